"""Any source of draws as `Draws`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from torchquant._support.conversion import as_tensor
from torchquant._support.points import as_scores
from torchquant.adapters.arviz import from_arviz
from torchquant.adapters.numpyro.draws import from_numpyro
from torchquant.adapters.pyro.draws import from_pyro
from torchquant.candidates import Candidates
from torchquant.draws.arrays import chains_joined, from_array
from torchquant.draws.draws import Draws, as_draws
from torchquant.draws.log_prob import with_function, with_stored_values
from torchquant.draws.named import from_sites


@torch.no_grad()
def read_draws(
    source: Any,
    scores: Any = None,
    log_prob: Any = None,
    *,
    scored: bool = True,
    progress: bool | None = None,
) -> Draws:
    """Scores come from `scores`, `log_prob` or the source's model, in that order. Unless `scored`, none is computed."""
    if scores is not None and callable(log_prob):
        raise ValueError("scores and log_prob were both given; pass only one, or the stored values of log_prob")
    draws = _read(source, scores, scored and scores is None and not callable(log_prob), progress)
    if log_prob is None or not scored:
        return draws
    if callable(log_prob):
        return with_function(draws, log_prob, progress)
    return with_stored_values(draws, log_prob)


def _read(source: Any, scores: Any, from_model: bool, progress: bool | None) -> Draws:
    # Types are told by name, so that no optional library is imported to find that it is not in use.
    lineage = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(source).__mro__}
    if ("pyro", "MCMC") in lineage:
        source = from_pyro(source, scored=from_model, progress=progress)
    if ("numpyro", "MCMC") in lineage:
        source = from_numpyro(source, scored=from_model, progress=progress)
    if isinstance(source, Candidates):
        draws = replace(as_draws(source), layout=None)  # a function sees the columns of candidates, never their sites
        if scores is None:
            return draws
        scores = as_scores(chains_joined(as_tensor(scores, "scores")), draws.points).detach()
        return replace(draws, scores=scores, log_densities=None, density=None, exact_sampler=False)
    if lineage & {("arviz", "InferenceData"), ("xarray", "DataTree")}:
        return as_draws(from_arviz(source, scores=scores))
    if ("xarray", "Dataset") in lineage or (("xarray", "DataArray") in lineage and source.ndim != 3):
        raise TypeError("source is only part of a posterior; pass a whole InferenceData or DataTree, or a plain array")
    if isinstance(source, Mapping):
        return from_sites(source, scores, source)
    return from_array(source, scores)
