"""Checked weights, and the repeats of a Markov chain that whole weights stand for."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from torchquant._support.points import check_finite
from torchquant._support.weight_signs import ROUNDING, rises
from torchquant.draws.contents import Contents
from torchquant.draws.draws import Draws
from torchquant.draws.per_draw import numbers_per_draw

# Whole numbers beyond both limits are frequencies and not a sampler's pauses, so expanding them would only take long.
_LONGEST_CHAIN = 2**20
_LONGEST_MEAN_PAUSE = 100
_MIN_MULTIPLES = 5  # fewer different weights may be those of strata
_COUNT_ROUNDING = 1e-4  # of a count that was scaled in float32
_ROWS_CHECKED = 2048


def read_weights(weights: Any, draws: Draws | Contents, name: str = "weights") -> Tensor:
    values = numbers_per_draw(weights, name, draws)
    if (values < 0).any():
        raise ValueError(
            f"{name} is negative in row {int((values < 0).nonzero()[0])}; "
            "pass weights of 0 or more, and for log weights w, pass exp(w - w.max())"
        )
    check_finite(values[:, None], name)
    if not values.any():
        raise ValueError("weights are all zero; for log weights w, pass exp(w - w.max()), which cannot underflow")
    return values


def with_weights(draws: Draws, weights: Tensor) -> Draws:
    scaled = weights / weights.max()  # so that the sum cannot overflow
    return replace(draws, weights=scaled / scaled.sum())


def with_repeats(draws: Draws, weights: Tensor) -> Draws:
    """Note how long a chain stayed at each row, if the weights are whole numbers or many multiples of the least."""
    positive = weights[weights > 0]
    if (positive == positive[0]).all() or _is_tally(weights, draws.table[:_ROWS_CHECKED][:, 0].cpu().double()):
        return draws
    whole = bool((weights == weights.round()).all())
    counts = weights if whole else weights / positive.min()
    if counts.sum() > max(_LONGEST_CHAIN, _LONGEST_MEAN_PAUSE * len(counts)):
        return draws
    rounded = counts.round()
    if not whole and ((counts - rounded).abs().max() > _COUNT_ROUNDING or len(positive.unique()) < _MIN_MULTIPLES):
        return draws
    return replace(draws, run=replace(draws.run, repeats=rounded.long()))


def _is_tally(counts: Tensor, first_column: Tensor) -> bool:
    """A histogram or a table of frequencies is sorted by its counts or along a grid, which no chain is."""
    if len(counts) < 3:
        return False
    steps = first_column.diff()
    on_grid = (steps >= 0).all() and steps.any() and steps.isclose(steps.median(), ROUNDING, 0).double().mean() > 0.5
    return bool(on_grid) or rises(counts.numpy()) or rises(-counts.numpy())
