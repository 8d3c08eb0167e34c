"""A squared MMD and its witness function by float32 matrix products, with an estimate of what rounding has cost.

A product of gaps (aᵢ − aⱼ)ᵀ(bᵢ − bⱼ) is aᵢᵀbᵢ + aⱼᵀbⱼ − aᵢᵀbⱼ − bᵢᵀaⱼ. Its error is relative to the lengths of the
rows and not to the gap, so a pair's "cancellation" is the ratio of the two, and it multiplies that pair's rounding.
Rows are cut into blocks, and each pair of blocks meets once. Nothing here records a graph or waits for a device.
"""

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchquant._support.precision import widen
from torchquant._support.tiles import tiles
from torchquant.engine.gradients.families import Family
from torchquant.engine.gradients.squared_mmd import SignedRows, Witness

_ROUNDING = 2.0**-24  # the greatest relative error of one float32 operation
_CPU_BLOCK = 512  # rows, so that a pair of blocks has arrays that stay in the processor's caches
_DEVICE_BLOCK = 2048
_LEAST_SQUARE = 1e-20  # counts as noise in any squared distance, so that points near float32's underflow are refused


class Rounded(NamedTuple):
    """A squared MMD, and what may be wrong with it."""

    total: Tensor
    error: Tensor  # about the most by which `total` can be off
    worst: Tensor  # the greatest relative error in a squared distance that matters


class _Product(NamedTuple):
    """The dot product of two parts of the columns, or of their gaps."""

    left: int
    right: int
    of_gaps: bool = True


# The parts are the point; the point and its score; or z, u and the score. The order is that of `Family.stein_parts`.
_PRODUCTS = {
    1: [_Product(0, 0)],
    2: [_Product(0, 0), _Product(0, 1), _Product(1, 1, of_gaps=False)],
    3: [_Product(0, 0), _Product(1, 2), _Product(2, 2, of_gaps=False), _Product(1, 1)],
}


class _Block:
    """Some rows of one measure, and what the others have added to the witness function there."""

    def __init__(self, family: Family, measure: SignedRows, witness: Witness, tile: slice) -> None:
        columns = measure.columns[tile]
        count = 1 if not family.stein else 2 if family.lengthscale is None else 3
        d = (columns.shape[1] - (count == 3)) // count
        self.parts = [columns[:, i * d : (i + 1) * d] for i in range(count)]
        self.products = _PRODUCTS[count]
        self.own = [torch.linalg.vecdot(self.parts[left], self.parts[right]) for left, right, _ in self.products]
        self.trace = 2 * columns[0, -1] if count == 3 else d
        self.weights = measure.weights[tile].float()
        self.wide_weights = widen(self.weights)
        magnitudes = family.magnitudes(self.own[0], self.own[2] if family.stein else None, self.trace)
        self.error_weights = self.weights.abs() * magnitudes**0.5
        self.values = witness.values[tile] if measure.weights.requires_grad else None
        self.gradients = witness.gradients[tile] if len(witness.gradients) else None
        self._gradient_parts = [] if self.gradients is None else self.gradients.split(d, dim=1)

    def product_with(self, other: "_Block", number: int) -> Tensor:
        left, right, of_gaps = self.products[number]
        if not of_gaps:
            return self.parts[left] @ other.parts[right].T
        out = self.own[number][:, None] + other.own[number]
        if left == right:
            return out.addmm_(self.parts[left], other.parts[left].T, alpha=-2)
        out.addmm_(self.parts[left], other.parts[right].T, alpha=-1)
        return out.addmm_(self.parts[right], other.parts[left].T, alpha=-1)

    def clear_gaps_to_self(self, matrices: list[Tensor]) -> None:
        """Where the block meets itself, zero the diagonal of each matrix that belongs to a product of gaps."""
        for product, matrix in zip(self.products, matrices, strict=True):
            if product.of_gaps:
                matrix.diagonal().zero_()

    def add_gradients(self, other: "_Block", partials: list[Tensor]) -> None:
        """The chain rule, from the `[rows, others]` derivatives of k by each product and then by any trace."""
        if len(partials) > len(self.products):
            self._gradient_parts[-1][:, 0].addmv_(partials[-1], other.weights)
        for (left, right, of_gaps), partial in zip(self.products, partials, strict=False):
            weighted = partial * other.weights
            if not of_gaps:
                self._gradient_parts[left].addmm_(weighted, other.parts[right])
                continue
            totals = weighted.sum(1, keepdim=True)
            for wanted, factor, copies in [(left, left, 2)] if left == right else [(left, right, 1), (right, left, 1)]:
                self._gradient_parts[wanted].addcmul_(totals, self.parts[factor], value=copies)
                self._gradient_parts[wanted].addmm_(weighted, other.parts[factor], alpha=-copies)


class _Tally:
    """What the pairs of blocks have summed to so far."""

    def __init__(self) -> None:
        self.total: Any = 0.0
        self.cancellation: Any = 0.0  # summed with the error weights
        self.worst_cancellation: Any = None
        self.noise: Any = 0.0  # in each row's squared distance from itself

    def meet(self, family: Family, a: _Block, b: _Block) -> None:
        copies = 1 if a is b else 2
        products = [a.product_with(b, number) for number in range(len(a.products))]
        if a is b:
            self.noise = self.noise + torch.linalg.vector_norm(products[0].diagonal(), 1)
            a.clear_gaps_to_self(products)
        products[0].clamp_min_(0)

        cancellation = (a.own[0][:, None] + b.own[0]).div_(products[0] + family.smooth_within)
        if a is b:
            cancellation.diagonal().zero_()
        worst = cancellation.max()
        self.worst_cancellation = worst if self.worst_cancellation is None else worst.maximum(self.worst_cancellation)
        self.cancellation = (cancellation @ b.error_weights).dot(a.error_weights).mul_(copies).add_(self.cancellation)

        if family.stein:
            values, *partials = family.stein_parts(
                a.trace, products, a.gradients is not None or b.gradients is not None
            )
        else:
            values, *partials = family.plain_parts(products[0])
        sums = values @ b.weights
        # The blocks' totals cancel, so they are kept wide. Both sides use the same rounded weights, whose error then
        # cancels too.
        self.total = widen(sums).dot(a.wide_weights).mul_(copies).add_(self.total)
        if a.values is not None:
            a.values.add_(sums)
        if a is not b and b.values is not None:
            b.values.addmv_(values.T, a.weights)

        if a is b and partials:
            a.clear_gaps_to_self(partials[: len(products)])
        if a.gradients is not None:
            a.add_gradients(b, partials)
        if a is not b and b.gradients is not None:
            b.add_gradients(a, [partial.T for partial in partials])


@torch.no_grad()
def squared_mmd_by_products(family: Family, measures: list[SignedRows]) -> tuple[Rounded, list[Witness]]:
    """For float32 columns of a sample, with or without a negated target."""
    witnesses = [Witness.zero_at(measure) for measure in measures]
    side = _CPU_BLOCK if measures[0].columns.is_cpu else _DEVICE_BLOCK
    blocks = [
        _Block(family, measure, witness, tile)
        for measure, witness in zip(measures, witnesses, strict=True)
        for tile in tiles(len(measure.columns), 1, side)
    ]
    tally = _Tally()
    for a, b in combinations_with_replacement(blocks, 2):
        tally.meet(family, a, b)

    # A row's distance from itself should be zero, so it shows how the matrix products really round. That may be far
    # more than float32 would, if the user has allowed TF32 or bfloat16 in them.
    lengths = torch.cat([block.own[0] for block in blocks])
    rounding = ((tally.noise + _LEAST_SQUARE * len(lengths)) / (2 * lengths.sum())).clamp_min_(_ROUNDING)
    mass = torch.cat([block.error_weights for block in blocks]).sum()
    error = (rounding if family.stein else _ROUNDING) * mass.square() + rounding * tally.cancellation
    for witness in witnesses:
        if len(witness.gradients):
            error.add_(witness.gradients.sum(), alpha=0)  # which is NaN if a gradient has overflowed
    return Rounded(tally.total, error, rounding * tally.worst_cancellation), witnesses
