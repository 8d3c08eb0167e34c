"""Σᵢⱼ vᵢ wⱼ k(xᵢ, yⱼ) and its gradients, from the compiled loops. Nothing here records a graph."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchquant._native.lanes import LANES, aligned_empty
from torchquant._native.threads import in_parallel
from torchquant._support.tiles import rounded_up
from torchquant.engine.gradients.loops import PAIR_ARRAYS, radial_sums, stein_sums
from torchquant.engine.gradients.summands import RadialSummand

_PROFILE_WORK = 12  # a profile costs about as much as this many columns


class Measure(NamedTuple):
    """Weighted rows, with the columns that one summand makes of them."""

    rows: Tensor
    weights: Tensor
    columns: Tensor

    @property
    def requires_grad(self) -> bool:
        return self.columns.requires_grad or self.weights.requires_grad


class Partials(NamedTuple):
    """A total's gradients with respect to one measure, where they are wanted."""

    weights: Tensor | None = None
    columns: Tensor | None = None


def total_and_partials(summand: RadialSummand, x: Measure, y: Measure) -> tuple[Tensor, Partials, Partials]:
    """The total of the unscaled summand, and its gradients for each measure. If `x is y`, the first has them all."""
    if x is y and not x.requires_grad:
        sums, _ = _sums(summand, x, x, triangular=True)
        return x.weights.detach() @ sums, Partials(), Partials()
    if x is y:
        total, by_x = _from_one_side(summand, x, x, copies=2)  # by symmetry
        return total, by_x, Partials()
    if not x.requires_grad:
        total, by_y = _from_one_side(summand, y, x)
        return total, Partials(), by_y
    total, by_x = _from_one_side(summand, x, y)
    by_y = _from_one_side(summand, y, x)[1] if y.requires_grad else Partials()
    return total, by_x, by_y


def _from_one_side(summand: RadialSummand, x: Measure, y: Measure, copies: int = 1) -> tuple[Tensor, Partials]:
    """The total, and `copies` times its gradients with respect to x."""
    sums, gradients = _sums(summand, x, y)
    weights = x.weights.detach()
    by_weights = copies * sums if x.weights.requires_grad else None
    by_columns = gradients.mul_(copies * weights[:, None]) if x.columns.requires_grad else None
    return weights @ sums, Partials(by_weights, by_columns)


def _sums(summand: RadialSummand, x: Measure, y: Measure, triangular: bool = False) -> tuple[Tensor, Tensor]:
    """Σⱼ wⱼ k(xᵢ, yⱼ) for each i, and its gradient with respect to the columns of xᵢ if they need one."""
    count, width = x.columns.shape
    sums = np.empty(rounded_up(count, LANES))
    gradients = np.empty((count if x.columns.requires_grad else 0, width))
    threads = torch.get_num_threads()
    block_space = aligned_empty(threads, 2, width, LANES)
    pair_space = aligned_empty(threads, PAIR_ARRAYS, LANES, LANES)
    loop = stein_sums if summand.stein else radial_sums
    work = LANES * len(y.columns) * (2 * width + _PROFILE_WORK)
    profile = int(summand.form), float(summand.parameter)
    inputs = _array(x.columns), _array(y.columns), _array(y.weights), triangular
    in_parallel(loop, len(sums) // LANES, work, *profile, *inputs, block_space, pair_space, sums, gradients)
    return torch.from_numpy(sums[:count]), torch.from_numpy(gradients)


def _array(values: Tensor) -> ndarray:
    return np.ascontiguousarray(values.numpy(force=True))
