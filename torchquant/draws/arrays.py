"""Draws in one array or data frame."""

from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from torchquant._support.conversion import as_tensor
from torchquant._support.points import aligned
from torchquant.candidates import Candidates
from torchquant.draws.draws import Draws, as_draws
from torchquant.draws.sites import take


def from_array(source: Any, scores: Any) -> Draws:
    draws = as_tensor(source, "source")
    if draws.ndim not in (1, 2, 3):
        raise ValueError(f"source must have shape [n], [n, d] or [chain, draw, d], not {list(draws.shape)}")
    if scores is not None:
        scores = as_tensor(aligned(scores, source), "scores")
        if scores.ndim == 3 and scores.shape != draws.shape:
            raise ValueError(
                f"scores has shape {list(scores.shape)}; it must match source, which has {list(draws.shape)}"
            )
        scores = chains_joined(scores)
    if hasattr(source, "columns") and hasattr(source, "iloc"):
        return as_draws(
            Candidates(draws, scores, restore=partial(take, source), names=[str(name) for name in source.columns])
        )
    chains = [draws.shape[1]] * len(draws) if draws.ndim == 3 else None
    return replace(as_draws(Candidates(chains_joined(draws), scores)), chains=chains)


def chains_joined(values: Tensor) -> Tensor:
    return values.flatten(0, 1) if values.ndim == 3 else values
