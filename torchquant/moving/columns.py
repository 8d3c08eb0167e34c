"""Which columns a density lets move."""

from typing import NamedTuple

from torch import Tensor

from torchquant.moving.hamiltonian import Evaluate, State

_FAR = 1000  # times a column's range, which is beyond any wall that confines the draws


class MovableColumns(NamedTuple):
    """Masks of the `[d]` columns. A constant that the density ignores is in none of them."""

    free: Tensor
    fixed: Tensor  # constant, though the density depends on them
    ignored: Tensor  # varying, though the density does not depend on them, as a derived quantity is


def sort_columns(sample: State, evaluate: Evaluate) -> MovableColumns:
    """A score of zero may be of a density that is flat between walls, or at its peak, so the density is asked again."""
    ranges = sample.positions.amax(0) - sample.positions.amin(0)
    constant, sloped, point = ranges == 0, sample.scores.any(0), sample.positions[:1]
    flat = ~constant & ~sloped
    if flat.any() and not State.at(point + _FAR * ranges * flat, evaluate).log_densities.isclose(
        sample.log_densities[:1], atol=0.01
    ):
        flat[:] = False
    if (constant & ~sloped).any():
        nudged = State.at(point + (point.abs() + 1) / 100 * (constant & ~sloped), evaluate)
        sloped = sloped | (nudged.scores[0] != 0)
    return MovableColumns(~constant & ~flat, constant & sloped, flat)
