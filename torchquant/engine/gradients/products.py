"""A squared MMD and its witness function on an accelerator, by matrix products. Nothing here waits for the device.

A product of gaps (aᵢ − aⱼ)ᵀ(bᵢ − bⱼ) is aᵢᵀbᵢ + aⱼᵀbⱼ − aᵢᵀbⱼ − bᵢᵀaⱼ. Its error is relative to the lengths of the
rows and not to the gap, so a pair's "cancellation" is the ratio of the two, and it multiplies that pair's rounding.
Rows are centred and cut into blocks, and each pair of blocks meets once.
"""

import math
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchquant._support.precision import widen
from torchquant._support.tiles import tile_elements, tiles
from torchquant.engine.gradients.families import Family
from torchquant.engine.gradients.measures import Rounded, SignedRows, Witness
from torchquant.engine.gradients.partials import plain_parts, smooth_within, stein_parts

_LEAST_SQUARE = 1e-20  # counts as noise in a squared distance, which refuses points so small that `TINY` matters


class _Product(NamedTuple):
    """The dot product of two parts of the columns, or of their gaps."""

    left: int
    right: int
    of_gaps: bool = True


class _ColumnParts(NamedTuple):
    """How the columns fall into parts of d each, and which products of those `partials.py` needs, in its order."""

    shifting_parts: int  # the first ones, which may be centred
    parts: int
    has_trace: bool  # in one more column
    products: list[_Product]


_POINTS = _ColumnParts(1, 1, False, [_Product(0, 0)])
_POINTS_AND_SCORES = _ColumnParts(1, 2, False, [_Product(0, 0), _Product(0, 1), _Product(1, 1, of_gaps=False)])
# These are z, u and the score, as `columns.py` makes them.
_SCALED_STEIN = _ColumnParts(
    2, 3, True, [_Product(0, 0), _Product(1, 2), _Product(2, 2, of_gaps=False), _Product(1, 1)]
)


@torch.no_grad()
def squared_mmd_by_products(family: Family, measure: SignedRows) -> tuple[Rounded, Witness]:
    """The measure's rows are the family's columns, and set the precision."""
    columns, weights, differentiated, _ = measure
    layout = _POINTS if not family.stein else _POINTS_AND_SCORES if family.lengthscale is None else _SCALED_STEIN
    d = (columns.shape[1] - layout.has_trace) // layout.parts
    centre = columns.mean(0)
    if family.stein:  # a shift of the points changes no kernel value, but one of the scores would
        centre[layout.shifting_parts * d :].zero_()

    witness = Witness(
        columns.new_zeros(len(columns)) if weights.requires_grad else None,
        columns.new_zeros(columns.shape) if columns.requires_grad else None,
    )
    blocks = []
    for tile in tiles(len(columns), 1, math.isqrt(tile_elements(columns.device))):
        own = Witness(*(part[tile] if part is not None and tile.start < differentiated else None for part in witness))
        blocks.append(_Block(columns[tile] - centre, d, layout, weights[tile], own))
    tally = _Tally(family)
    for a, b in combinations_with_replacement(blocks, 2):
        tally.meet(a, b)

    # A row's distance from itself should be zero, so it shows how the matrix products really round. That may be far
    # more than float32 would, if the user has allowed TF32 or bfloat16 in them.
    lengths = torch.cat([block.own[0] for block in blocks])
    noise = (tally.noise + _LEAST_SQUARE * len(lengths)) / (2 * lengths.sum())
    rounding = noise.clamp_min(torch.finfo(columns.dtype).eps / 2)
    error = rounding * (1 + family.exponent) * tally.magnified
    if witness.gradients is not None:
        error += 0 * witness.gradients.sum()  # which passes on any NaN or infinity in them
    return Rounded(tally.total, error, rounding * tally.worst_cancellation), witness


class _Block:
    """Some of the rows, and their part of the witness function."""

    def __init__(self, columns: Tensor, d: int, layout: _ColumnParts, weights: Tensor, witness: Witness) -> None:
        self.parts = columns.split(d, dim=1)
        self.products = layout.products
        # Each row's products with itself, for the products of gaps.
        self.own = {
            number: torch.linalg.vecdot(self.parts[left], self.parts[right])
            for number, (left, right, of_gaps) in enumerate(layout.products)
            if of_gaps
        }
        self.trace = 2 * columns[0, -1] if layout.has_trace else d
        self.weights = weights.to(columns.dtype)
        self.magnitudes = self.weights.abs()
        self.values = witness.values
        self.gradients = None if witness.gradients is None else witness.gradients.split(d, dim=1)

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
        for number in self.own:
            matrices[number].diagonal().zero_()

    def add_gradients(self, other: "_Block", partials: list[Tensor]) -> None:
        """The chain rule, from the `[rows, others]` derivatives of k by each product and then by any trace."""
        if self.gradients is None:
            return
        if len(partials) > len(self.products):
            self.gradients[-1].add_((partials[-1] @ other.weights)[:, None])
        for (left, right, of_gaps), partial in zip(self.products, partials, strict=False):
            weighted = partial * other.weights
            if not of_gaps:
                self.gradients[left].add_(weighted @ other.parts[right])
                continue
            totals = weighted.sum(1, keepdim=True)
            for wanted, factor, copies in [(left, left, 2)] if left == right else [(left, right, 1), (right, left, 1)]:
                gaps = (totals * self.parts[factor]).addmm_(weighted, other.parts[factor], alpha=-1)
                self.gradients[wanted].add_(gaps, alpha=copies)


class _Tally:
    """What the pairs of blocks have summed to so far."""

    def __init__(self, family: Family) -> None:
        self._family = family
        self._smooth_within = smooth_within(family)
        self.total: Any = 0.0
        self.magnified: Any = 0.0  # Σᵢⱼ |wᵢ wⱼ kᵢⱼ| (1 + cancellationᵢⱼ)
        self.worst_cancellation: Any = 0.0
        self.noise: Any = 0.0  # summed over each row's squared distance from itself

    def meet(self, a: _Block, b: _Block) -> None:
        products = [a.product_with(b, number) for number in range(len(a.products))]
        if a is b:
            self.noise = self.noise + products[0].diagonal().abs().sum()
            a.clear_gaps_to_self(products)
        distances = products[0].clamp_min_(0)
        family = self._family
        values, *partials = stein_parts(family, a.trace, products) if family.stein else plain_parts(family, distances)
        self._add_values(a, b, values)
        self._add_errors(a, b, values, distances)
        if a is b:
            a.clear_gaps_to_self(partials)
        else:
            b.add_gradients(a, [partial.T for partial in partials])
        a.add_gradients(b, partials)

    def _add_values(self, a: _Block, b: _Block, values: Tensor) -> None:
        # Unlike a matrix product, `sum` adds in pairs and is never lowered to TF32.
        sums = (values * b.weights).sum(1)
        # The blocks' totals cancel, so they are wide. Both sides use the rounded weights, whose errors cancel too.
        self.total = self.total + (1 if a is b else 2) * widen(sums).dot(widen(a.weights))
        if a.values is not None:
            a.values.add_(sums)
        if a is not b and b.values is not None:
            b.values.add_((values.T * a.weights).sum(1))

    def _add_errors(self, a: _Block, b: _Block, values: Tensor, distances: Tensor) -> None:
        cancellation = (a.own[0][:, None] + b.own[0]).div_(distances + self._smooth_within)
        if a is b:
            cancellation.diagonal().zero_()
        self.worst_cancellation = cancellation.max().clamp_min(self.worst_cancellation)
        magnified = cancellation.add_(1).mul_(values).abs_()
        self.magnified = self.magnified + (1 if a is b else 2) * (magnified @ b.magnitudes).dot(a.magnitudes)
