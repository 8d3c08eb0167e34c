"""Any source of draws as `Candidates`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch

from torchquant._support.conversion import as_tensor
from torchquant._support.points import aligned
from torchquant.adapters.arviz import from_arviz
from torchquant.adapters.numpyro.draws import from_numpyro
from torchquant.adapters.pyro.draws import from_pyro
from torchquant.candidates import Candidates, as_candidates
from torchquant.draws.sites import Layout, SiteCandidates, from_sites, take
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
    # Types are told by name, so that no optional library is imported to find that it is not in use.
    lineage = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(source).__mro__}
    from_model = {("pyro", "MCMC"): from_pyro, ("numpyro", "MCMC"): from_numpyro}
    if found := lineage & from_model.keys():
        wanted = scored and scores is None and log_prob is None
        source = from_model[found.pop()](source, scored=wanted, progress=progress)
    if isinstance(source, Candidates):
        candidates = as_candidates(source, None if scores is None else _flat(scores, "scores"))
    elif lineage & {("arviz", "InferenceData"), ("xarray", "DataTree")}:
        candidates = from_arviz(source, scores=scores)
    elif ("xarray", "Dataset") in lineage or (("xarray", "DataArray") in lineage and source.ndim != 3):
        raise TypeError("source is only part of a posterior; pass a whole InferenceData or DataTree, or a plain array")
    elif isinstance(source, Mapping):
        candidates = from_sites(source, scores, source)
    else:
        candidates = _from_array(source, scores)
    if isinstance(candidates, SiteCandidates) and callable(log_prob) and not isinstance(source, Candidates):
        log_prob = partial(_by_site, log_prob, candidates.layout)
    if log_prob is None or not scored:
        return candidates
    pool = Pool(SteinKernel(IMQKernel(), log_prob=log_prob), candidates.points, progress=progress)
    return as_candidates(candidates, pool.all_scores())


def _by_site(log_prob: Callable[[Any], Any], layout: Layout, points: torch.Tensor) -> Any:
    return log_prob(layout.unflatten(points))


def _from_array(source: Any, scores: Any) -> Candidates:
    draws, scores = as_tensor(source, "source"), aligned(scores, source)
    if draws.ndim not in (1, 2, 3):
        raise ValueError(f"source must have shape [n], [n, d] or [chain, draw, d], not {list(draws.shape)}")
    if scores is not None and (scores := as_tensor(scores, "scores")).ndim == 3 and scores.shape != draws.shape:
        raise ValueError(f"scores has shape {list(scores.shape)}; it must match source, which has {list(draws.shape)}")
    framed = hasattr(source, "columns") and hasattr(source, "iloc")
    return Candidates(
        _flat(draws, "source"),
        None if scores is None else _flat(scores, "scores"),
        restore=partial(take, source) if framed else None,
        names=[str(name) for name in source.columns] if framed else None,
    )


def _flat(values: Any, name: str) -> torch.Tensor:
    values = as_tensor(values, name)
    return values.flatten(0, 1) if values.ndim == 3 else values
