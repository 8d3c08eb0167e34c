"""Choosing from wide draws, or choosing many, in time linear in the width and in the size.

The pool is cut into cells of equal mass, and each gives its share of the points from a Gram matrix of its own. What a
cell gets wrong in the means, variances and marginals is passed on for the next to make up, so errors do not add.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant._support.columns import by_columns
from torchquant._support.progress import track
from torchquant._support.tiles import tiles
from torchquant.kernels import EnergyKernel, LinearKernel
from torchquant.solvers import LocalSearch
from torchquant.solvers.greedy import greedy_picks
from torchquant.thinning.choosing.features import (
    TILE_WIDTH,
    Linear,
    Steps,
    rounded,
    scaled_features,
    side_by_side,
    whole_products,
)
from torchquant.thinning.kernel import Part
from torchquant.thinning.pooling import resampled

CELL_SIZE = 512  # the most points that are chosen together. The search for them costs the square of their number
CANDIDATES = 1024  # in a cell, plus two for each point. Their Gram matrix is most of the cost
SEARCH = 2**25  # swaps that are examined in a cell, which takes about as long as making that matrix
_PAIRS = 2**22  # of draws whose distances are held at once, which takes 32 MiB
_TIE = 1e-9  # of a cell's mass: more than rounding, so that equal weights are always cut at the same place


class _Cell(NamedTuple):
    members: Tensor
    size: int  # of its share of the summary


class Cells:
    """Each part comes with the `[n, k]` values that it is a kernel of. The first rows have `weights`."""

    def __init__(self, parts: list[tuple[Part, Tensor]], weights: Tensor, progress: bool | None) -> None:
        self._weights = torch.nn.functional.pad(weights, (0, len(parts[0][1]) - len(weights)))
        self._progress = progress
        self._additive: list[Linear | Steps] = []
        for part, values in parts:
            if isinstance(part.kernel, EnergyKernel):
                self._white = scaled_features(part, values, part.scale)
            elif isinstance(part.kernel, LinearKernel):
                self._additive.append(Linear(part, values))
            else:
                self._additive.append(Steps(part, values))

    def choose(self, size: int, held: Tensor, random: np.random.Generator) -> list[int]:
        """Distinct rows that make `size` with the `held`. The cells take turns, so any first few cover them."""
        cells = _with_room(list(self._cut(torch.arange(len(self._white)), size)), held)
        owed = [tile.new_zeros(tile.shape[1], dtype=torch.float64) for tile in self._features(torch.arange(1))]
        chosen, turns = [], []
        for cell in track(cells, "Selecting", self._progress):
            weights = size * self._weights[cell.members]
            self._add_to(owed, cell.members, weights)
            own = held[torch.isin(held, cell.members)]
            picks = own[:0]
            if cell.size > len(own):
                picks = self._choose_in(cell, own, [debt / cell.size for debt in owed], random)
            self._add_to(owed, torch.cat([own, picks]), -weights.new_ones(cell.size))
            chosen.append(picks)
            turns.append((torch.arange(len(picks)) + 0.5) / len(picks))
        return torch.cat(chosen)[torch.cat(turns).argsort(stable=True)].tolist()

    def _cut(self, members: Tensor, size: int) -> Iterator[_Cell]:
        """Halve the mass along the widest coordinate, until each cell's share is small enough."""
        if size <= CELL_SIZE:
            yield _Cell(members.sort().values, size)
            return
        weights = self._within(members)

        def spreads(columns: Tensor) -> Tensor:
            values = columns[members].double()
            return weights @ (values - weights @ values).abs()  # whitening left every variance the same

        order = self._white[members, int(by_columns(spreads, self._white).argmax())].argsort(stable=True)
        first = size // 2
        middles = weights[order].cumsum(0) - weights[order] / 2
        cut = int((middles < first / size + _TIE).sum().clamp(first, len(members) - (size - first)))
        yield from self._cut(members[order[:cut]], first)
        yield from self._cut(members[order[cut:]], size - first)

    def _within(self, members: Tensor) -> Tensor:
        """Weights that sum to one, even among draws that have none."""
        weights = self._weights[members].clamp_min(torch.finfo(torch.float32).tiny)
        return weights / weights.sum()

    def _features(self, places: Tensor) -> Iterator[Tensor]:
        return side_by_side(block for part in self._additive for block in part.at(places))

    def _add_to(self, totals: list[Tensor], places: Tensor, weights: Tensor) -> None:
        for tile in tiles(len(places), TILE_WIDTH):
            for total, features in zip(totals, self._features(places[tile]), strict=True):
                total += weights[tile] @ features.double()

    def _choose_in(self, cell: _Cell, held: Tensor, wanted: list[Tensor], random: np.random.Generator) -> Tensor:
        """The members, best first, that with the `held` match the cell and give the features the `wanted` means."""
        weights = self._within(cell.members)
        candidates = cell.members[_shortlist(weights, cell.size, random) | torch.isin(cell.members, held)]
        gram, means = self._energy(candidates, cell.members, weights)
        for features, mean in zip(self._features(candidates), wanted, strict=True):
            whole, units = rounded(features.sub_(mean.float()))
            gram += whole_products(whole, whole).mul_(units[:, None]).mul_(units)

        free, count = ~torch.isin(candidates, held), cell.size - len(held)
        from_held = gram[:, ~free].sum(1)[free]
        if len(held):
            candidates, gram, means = candidates[free], gram[free][:, free], means[free]

        seed = int(random.integers(2**62))
        solution = LocalSearch(SEARCH).solve(gram, from_held - cell.size * means, count, unique=True, seed=seed)
        picks = solution.counts.nonzero()[:, 0]
        among = gram[picks][:, picks].numpy()
        quadratic, sizes = among.diagonal() / 2 + from_held[picks].numpy(), range(len(held) + 1, cell.size + 1)
        order = greedy_picks(among.__getitem__, quadratic, -means[picks].numpy(), sizes, unique=True)
        return candidates[picks[order]]

    def _energy(self, candidates: Tensor, members: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The energy kernel's Gram matrix of the candidates, and its mean over the members at each of them."""
        gram = self._distances(candidates, candidates).neg_()
        listed = torch.isin(members, candidates)
        means = gram @ weights[listed]
        others, weights = members[~listed], weights[~listed]
        for tile in tiles(len(others), len(candidates), _PAIRS):
            means -= self._distances(candidates, others[tile]) @ weights[tile]
        return gram, means

    def _distances(self, rows: Tensor, others: Tensor) -> Tensor:
        squared = torch.zeros(len(rows), len(others), dtype=torch.float64)
        lengths = squared.new_zeros(len(rows)), squared.new_zeros(len(others))
        for tile in tiles(self._white.shape[1], 1, TILE_WIDTH):
            first = rounded(self._white[rows, tile])
            second = first if others is rows else rounded(self._white[others, tile])
            for total, (whole, units) in zip(lengths, (first, second), strict=True):
                total += whole.square().sum(1) * units.double().square()
            products = whole_products(first[0], second[0])
            for down in tiles(*squared.shape):
                scaled = products[down].double().mul_(second[1].double())
                squared[down].addcmul_(scaled, first[1][down, None].double(), value=-2)
        return squared.add_(lengths[0][:, None]).add_(lengths[1]).clamp_min_(0).sqrt_()


def _with_room(cells: list[_Cell], held: Tensor) -> list[_Cell]:
    """A cell that holds more than its share takes the excess from those that have most left to choose."""
    counts = np.array([int(torch.isin(held, cell.members).sum()) for cell in cells])
    left = np.array([cell.size for cell in cells]) - counts
    excess, left = -left.clip(max=0).sum(), left.clip(min=0)
    for _ in range(excess):
        left[left.argmax()] -= 1
    return [cell._replace(size=int(size)) for cell, size in zip(cells, counts + left, strict=True)]


def _shortlist(weights: Tensor, size: int, random: np.random.Generator) -> Tensor:
    """Which members may be chosen: a sample by weight, and the heaviest, so that there are enough."""
    count = CANDIDATES + 2 * size
    listed = torch.full(weights.shape, len(weights) <= count)
    listed[resampled(weights, count, random)[0]] = True
    if listed.sum() < size:
        listed[weights.argsort(descending=True, stable=True)[:size]] = True
    return listed
