"""What other tools mean by the names of a table's columns."""

import re
from typing import Any

# What Stan's interfaces, R's posterior and BlackJAX keep beside the parameters.
BOOKKEEPING = {
    *("lp__", "accept_stat__", "stepsize__", "treedepth__", "n_leapfrog__", "divergent__", "energy__", "int_time__"),
    *("chain__", "iter__", "draw__", "log_p__", "log_g__", "lp_approx__", "path__"),
    *(".chain", ".iteration", ".draw", ".log_weight", "logdensity", "logdensity_grad"),
}
PYMC_TRANSFORMED = re.compile(r".*_(log|interval|logodds|simplex|ordered|circular|zerosum|log_exp_m1|.*-packed)__")
# How pandas, Polars, Arrow and readr name an index that was saved, and names that an index shares with variables.
SAVED_INDEX = re.compile(r"unnamed: 0(\.\d+)?|__index_level_\d+__|\.\.\.1|")
PERHAPS_INDEX = re.compile(r"index|level_\d|unnamed: \d+|_duplicated_\d+")

# The names below are in the form that `key` gives. Chains and steps are listed with the most telling name first.
CHAINS = ("chain", "walker")
STEPS = ("iter", "iteration", "draw")
WEIGHTS = re.compile(r"(sample|importance|posterior|norm|normali[sz]ed)?(weights?|wg?ts?)|mult|multiplicity|repeats")
LOG_WEIGHTS = re.compile(r"(log|ln)((importance)?(weights?|wg?ts?|w)|importanceratios?)")
PERHAPS_WEIGHTS = re.compile(r"[a-z]*weight[a-z]*|i?w|p|n|prob|probability|importance|counts?|freq|frequency")
# What Cobaya, GetDist, MontePython, PolyChord, UltraNest, CosmoSIS, anesthetic and bilby put beside their weights.
FIT = re.compile(r"(minus|neg|m)?2?(log|ln)(l|lkl|likes?|likelihood|p|post|posterior|prob)|chi2|like|post")
EVERYDAY_WORDS = ("like", "post")  # fits whose names are as likely to be those of variables
NESTED_ONLY = ("loglbirth", "nlive")  # anesthetic keeps these columns even where it drops the weights
BESIDE_WEIGHTS = re.compile(
    FIT.pattern + r"|(minuslogprior|chi2).*|logprior|loglbirth|nlive|insertion|logw|bootstrappedweights|upoints"
)

_ARVIZ_COLUMN = re.compile(r"\('(\w+)', '([^']*)'.*\)")
_ARVIZ_GROUPS = re.compile(
    r"(warmup|unconstrained)_\w+|sample_stats\w*|log_likelihood|log_prior|prior|(prior|posterior)_predictive|predictions"
)


def key(name: Any) -> str:
    """A name in lower case and without spaces or punctuation, such as the `#` that begins a header."""
    return re.sub(r"[\W_]", "", re.sub(r"^[#\s]*-", "minus", str(name).lower()))


def outside_the_posterior(names: list[str]) -> dict[str, tuple[str, str]]:
    """The group and variable of each column that `InferenceData.to_dataframe` took from another group."""
    found = {name: (match[1], match[2]) for name in names if (match := _ARVIZ_COLUMN.fullmatch(name))}
    if not any(group == "posterior" for group, _ in found.values()):
        return {}
    return {name: pair for name, pair in found.items() if _ARVIZ_GROUPS.fullmatch(pair[0])}
