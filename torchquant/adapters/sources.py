"""Any source of draws as `Candidates`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch

from torchquant._support.conversion import as_tensor
from torchquant.adapters.arviz import read_arviz
from torchquant.adapters.numpyro.draws import from_numpyro
from torchquant.adapters.pyro.draws import from_pyro
from torchquant.candidates import Candidates, already_checked, as_candidates
from torchquant.draws.arrays import chains_joined, from_array
from torchquant.draws.sites import Layout, from_sites
from torchquant.engine import Pool
from torchquant.kernels import IMQKernel, SteinKernel


@torch.no_grad()
def read_draws(
    source: Any,
    scores: Any = None,
    log_prob: Callable[[Any], Any] | None = None,
    *,
    scored: bool = True,
    progress: bool | None = None,
) -> Candidates:
    """Scores come from `scores`, `log_prob` or the source's model, in that order. Unless `scored`, none is computed."""
    if scores is not None and log_prob is not None:
        raise ValueError("scores and log_prob were both given; pass only one")
    candidates, layout = _read(source, scores, scored and scores is None and log_prob is None, progress)
    if log_prob is None or not scored:
        return candidates
    if layout is not None and callable(log_prob):
        log_prob = partial(_by_site, log_prob, layout)
    pool = Pool(SteinKernel(IMQKernel(), log_prob=log_prob), candidates.points, progress=progress)
    return already_checked(candidates.points, pool.all_scores(), candidates.restore, candidates.names)


def _read(source: Any, scores: Any, from_model: bool, progress: bool | None) -> tuple[Candidates, Layout | None]:
    """The candidates, and their layout if `log_prob` is to see them by site."""
    # Types are told by name, so that no optional library is imported to find that it is not in use.
    lineage = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(source).__mro__}
    if ("pyro", "MCMC") in lineage:
        source = from_pyro(source, scored=from_model, progress=progress)
    if ("numpyro", "MCMC") in lineage:
        source = from_numpyro(source, scored=from_model, progress=progress)
    if isinstance(source, Candidates):
        return as_candidates(source, None if scores is None else chains_joined(as_tensor(scores, "scores"))), None
    if lineage & {("arviz", "InferenceData"), ("xarray", "DataTree")}:
        return read_arviz(source, None, "posterior", scores)
    if ("xarray", "Dataset") in lineage or (("xarray", "DataArray") in lineage and source.ndim != 3):
        raise TypeError("source is only part of a posterior; pass a whole InferenceData or DataTree, or a plain array")
    if isinstance(source, Mapping):
        return from_sites(source, scores, source)
    return from_array(source, scores), None


def _by_site(log_prob: Callable[[Any], Any], layout: Layout, points: torch.Tensor) -> Any:
    return log_prob(layout.unflatten(points))
