"""What other tools mean by the names of a table's columns."""

import re
from typing import Any

# What Stan's interfaces, R's posterior and BlackJAX keep beside the parameters.
BOOKKEEPING = re.compile(
    r"(lp|accept_stat|stepsize|treedepth|n_leapfrog|divergent|energy|int_time|chain|iter|draw|log_[pg]|lp_approx|path)__"
    r"|\.(chain|iteration|draw)|logdensity|logdensity_grad([.[].*)?"
)
PYMC_TRANSFORMED = re.compile(r".*_(log|interval|logodds|simplex|ordered|circular|zerosum|log_exp_m1|.*-packed)__")
# How pandas, Polars, Arrow and readr name an index that was saved, and names that an index shares with variables.
SAVED_INDEX = re.compile(r"unnamed: 0(\.\d+)?|__index_level_\d+__|\.\.\.1|")
PERHAPS_INDEX = re.compile(r"index|level_\d|unnamed: \d+|_duplicated_\d+")
# What pandas, Polars and Arrow call the columns of a file with no header, or its first row if that was taken for one.
NO_NAME = re.compile(r"(column_|f)\d+|[-+]?\d[\d.]*([eE][-+]?[\d.]+)?")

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
# Columns that are a log density up to sign, best first. GetDist's "loglike" is negated and others' is not.
LOG_DENSITIES = (
    *("minuslogpost", "minuslogposterior", "logp", "logpost", "logposterior"),
    *("minusloglike", "minusloglkl", "minuslogl", "minusloglikelihood", "logl", "loglikelihood"),
)

_ARVIZ_COLUMN = re.compile(r"\('(\w+)', '([^']*)'.*\)")
_ARVIZ_GROUPS = re.compile(
    r"(warmup|unconstrained)_\w+|sample_stats\w*|log_likelihood|log_prior|prior|(prior|posterior)_predictive|predictions"
)


def key(name: Any) -> str:
    """A name in lower case and without spaces or punctuation, such as the `#` that begins a header."""
    return re.sub(r"[\W_]", "", re.sub(r"^[#\s]*-", "minus", str(name).lower()))


def names_weights(name: str) -> bool:
    return bool(WEIGHTS.fullmatch(key(name)) or LOG_WEIGHTS.fullmatch(key(name)))


def is_telling(name: str) -> bool:
    """Whether a column of this name may be an index or a sampler's bookkeeping, depending on its values."""
    name = name.strip().lower()
    is_index = SAVED_INDEX.fullmatch(name) or PERHAPS_INDEX.fullmatch(name)
    return bool(is_index) or name.endswith("__") or key(name) in CHAINS + STEPS


def outside_the_posterior(names: list[str]) -> dict[str, tuple[str, str]]:
    """The group and variable of each column that `InferenceData.to_dataframe` took from another group."""
    found = {name: (match[1], match[2]) for name in names if (match := _ARVIZ_COLUMN.fullmatch(name))}
    if not any(group == "posterior" for group, _ in found.values()):
        return {}
    return {name: pair for name, pair in found.items() if _ARVIZ_GROUPS.fullmatch(pair[0])}
