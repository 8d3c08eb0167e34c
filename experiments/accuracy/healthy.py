"""What `thin` warns of and drops when nothing is wrong. ArviZ says whether each run is healthy."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import torch
from torch import distributions as dist

import torchquant as tq
from experiments.accuracy import everyday
from experiments.accuracy.comparison import SIZE
from experiments.accuracy.models import HELD_OUT, poisson
from experiments.accuracy.runs import DRAWS, QUICK_DRAWS, numpyro_run, pyro_run
from experiments.measure import print_table

MAX_R_HAT = 1.02
MIN_ESS = 150
MAX_DIVERGENT = 0.01  # of the draws
SMOOTH = {
    "normal, d = 2": dist.Normal(torch.zeros(2), 1.0),
    "normal, d = 100": dist.Normal(torch.zeros(100), torch.logspace(-2, 2, 100)),
    "Student's t with 4 degrees, d = 5": dist.StudentT(4.0, torch.zeros(5)),
    "Gumbel, d = 3": dist.Gumbel(torch.zeros(3), 1.0),
    "log of a gamma, d = 4": dist.TransformedDistribution(dist.Gamma(torch.ones(4) / 2, 1.0), dist.ExpTransform().inv),
}


class Case(NamedTuple):
    name: str
    source: Any
    sites: dict[str, Any]  # each `[chain, draw, ...]`
    divergences: int = 0
    log_prob: Any = None


def main(quick: bool) -> None:
    header = ["posterior", "draws", "R-hat", "ESS", "divergences", "healthy", "dropped", "warnings"]
    print_table(header, map(_row, _cases(quick)))


def _cases(quick: bool) -> Iterator[Case]:
    if quick:
        yield from _numpyro_cases(poisson, QUICK_DRAWS, 1)
        yield _exact_case("Gumbel, d = 3")
        return
    for model in HELD_OUT:
        yield from _numpyro_cases(model, DRAWS, 4)
    for model in everyday.NUMPYRO:
        yield from _numpyro_cases(model, 1000, 2)
    for model, draws in everyday.PYRO_DRAWS.items():
        yield _pyro_case(model, draws)
    yield from map(_exact_case, SMOOTH)


def _numpyro_cases(model, draws: int, chains: int) -> Iterator[Case]:
    mcmc = numpyro_run(model, draws, chains)
    samples = mcmc.get_samples(group_by_chain=True)
    latent = {name: samples[name] for name in mcmc.last_state.z}
    divergences = int(mcmc.get_extra_fields()["diverging"].sum())
    name = model.__name__.replace("_", " ")
    yield Case(f"NumPyro {name}", mcmc, latent, divergences)
    yield Case(f"ArviZ {name}", az.from_numpyro(mcmc, log_likelihood=False), latent, divergences)


def _pyro_case(model, draws: int) -> Case:
    mcmc = pyro_run(model, draws)
    divergences = len(mcmc.diagnostics()["divergences"]["chain 0"])
    return Case(f"Pyro {model.__name__.replace('_', ' ')}", mcmc, mcmc.get_samples(group_by_chain=True), divergences)


def _exact_case(name: str) -> Case:
    torch.manual_seed(0)
    target = dist.Independent(SMOOTH[name], 1)
    draws = target.sample((4, 500))
    return Case(f"exact {name}", draws, {"x": draws}, log_prob=target.log_prob)


def _row(case: Case) -> list[Any]:
    columns = [np.asarray(values).reshape(*values.shape[:2], -1) for values in case.sites.values()]
    draws = np.concatenate(columns, axis=2)
    chains, length, _ = draws.shape
    r_hat, ess = _diagnose(draws)
    healthy = r_hat < MAX_R_HAT and ess > MIN_ESS and case.divergences <= MAX_DIVERGENT * chains * length
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        report = tq.thin(case.source, SIZE, log_prob=case.log_prob).report
    messages = "; ".join(" ".join(str(warning.message).split()) for warning in caught)
    health = [f"{r_hat:.3f}", round(ess), case.divergences, "yes" if healthy else "no"]
    return [case.name, f"{chains} × {length}", *health, report.dropped, messages or "none"]


def _diagnose(draws: np.ndarray) -> tuple[float, float]:
    """The worst R-hat and bulk ESS of the columns that vary."""
    varying = draws[..., np.ptp(draws, axis=(0, 1)) > 0]
    if len(varying) == 1:  # ArviZ gives no R-hat of one chain
        varying = np.concatenate(np.split(varying, 2, axis=1))
    data = az.convert_to_dataset(varying)
    return float(az.rhat(data).x.max()), float(az.ess(data).x.min())
