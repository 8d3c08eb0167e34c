"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al., 2021)."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant._native.serial import one_thread
from torchquant._native.threads import for_each
from torchquant._support.columns import transposed
from torchquant._support.tiles import TILE_ELEMENTS, tiles
from torchquant.diagnostics.effective_size import MIN_LENGTH, effective_sizes
from torchquant.diagnostics.ranks import average_ranks, possible_ranks
from torchquant.draws.draws import Variables

ADVISED_R_HAT = 1.01  # by Vehtari et al. (2021), for four chains and an effective size of 400
# R-hat² − 1 is about the number of half-chains over the effective size, so short but sound runs often pass 1.01.
# Such runs get a note and a lower worth. A run is said to have failed only beyond Stan's older limit.
MAX_R_HAT = 1.05
MIN_ESS = 100  # below this, R-hat itself cannot be trusted
MIN_EFFICIENCY = 0.1  # effective draws for each draw: a run that beats this is short, but has not failed to mix
MIN_DRAWS_READ = 2**14  # a long run is read at a stride, so its effective size is understated
MAX_VALUES_READ = 2**21


class Convergence(NamedTuple):
    """For each variable. Both are NaN for one that is constant, or if there are too few draws."""

    r_hat: Tensor
    ess: Tensor
    draws_read: int
    strided: bool = False  # then `ess` is a lower bound

    @property
    def failed(self) -> bool:
        varying = max(1, int((~self.r_hat.isnan()).sum()))
        chance = 2 * math.log(100 * varying) / max(1, self.draws_read)  # In a short run, the worst R-hat is noisy.
        disagrees = self.r_hat > MAX_R_HAT + 2 * chance
        luck = max(1.0, math.log10(varying) - 1)  # Estimates of a short run's ESS have a long lower tail.
        slow = self.ess < min(MIN_ESS, MIN_EFFICIENCY * self.draws_read / luck)
        return bool((disagrees | slow).any())


def diagnose(variables: Variables, chains: Sequence[Tensor]) -> Convergence:
    """`chains` holds the indices of each chain's draws."""
    width = len(variables.names)
    stride = _stride(variables, chains)
    pieces = _split([chain[::stride] for chain in chains if len(chain)])
    if pieces is None:
        unknown = torch.full((width,), torch.nan, dtype=torch.float64)
        return Convergence(unknown, unknown, 0)
    # A chain that is shorter than a piece is repeated to fill one, and so still has a say in R-hat.
    whole, length = pieces.shape
    short = [chain[::stride] for chain in chains if 0 < len(chain[::stride]) < length]
    pieces = torch.cat([pieces, *(chain[torch.arange(length)[None] % len(chain)] for chain in short)])
    values = variables.at(pieces.flatten()).detach().cpu()
    normal_scores = torch.special.ndtri((possible_ranks(len(values)) - 3 / 8) / (len(values) + 1 / 4))
    r_hats, sizes = np.empty((2, width))

    @one_thread()  # NumPy sorts on one thread, so the threads take a tile each.
    def fill(tile: slice) -> None:
        rows = transposed(values[:, tile]).double()
        ordered = torch.from_numpy(np.sort(rows.numpy()))
        median = ordered[:, [(len(values) - 1) // 2, len(values) // 2]].mean(1, keepdim=True)
        bulk = average_ranks(rows, normal_scores).unflatten(1, pieces.shape)
        tails = average_ranks((rows - median).abs_(), normal_scores).unflatten(1, pieces.shape)
        varies = ordered[:, -1] > ordered[:, 0]
        r_hat, size = torch.fmax(_r_hat(bulk), _r_hat(tails)), effective_sizes(bulk[:, :whole])
        if short:  # R-hat also bounds the effective size, whatever the chains' lengths.
            size = size.minimum(len(pieces) / (1 - r_hat**-2).clamp_min(0))
        r_hats[tile], sizes[tile] = torch.where(varies, torch.stack([r_hat, size]), torch.nan).numpy()

    for_each(fill, list(tiles(width, len(values), TILE_ELEMENTS // 2)))
    return Convergence(torch.from_numpy(r_hats), torch.from_numpy(sizes), whole * length, stride > 1)


def _stride(variables: Variables, chains: Sequence[Tensor]) -> int:
    """The step at which to read a long run. Constant variables are not counted, so that they change no result."""
    count = sum(map(len, chains))
    if count <= max(MIN_DRAWS_READ, MAX_VALUES_READ // len(variables.names)):
        return 1
    some = variables.at(torch.cat(list(chains))[:: count // 64])
    varying = max(1, int((some != some[0]).any(0).sum()))
    return math.ceil(count / max(MIN_DRAWS_READ, MAX_VALUES_READ // varying))


def _split(chains: Sequence[Tensor]) -> Tensor | None:
    """`[pieces, length]` indices. Equal chains are halved, and longer ones are cut more often."""
    length = statistics.median_high(map(len, chains)) // 2 if chains else 0
    if length < MIN_LENGTH:
        return None
    pieces = []
    for chain in chains:
        count = len(chain) // length
        starts = (number * (len(chain) - length) // max(1, count - 1) for number in range(count))
        pieces += [chain[start : start + length] for start in starts]
    return torch.stack(pieces)


def _r_hat(chains: Tensor) -> Tensor:
    length = chains.shape[2]
    means = chains.mean(2, keepdim=True)
    within = (chains - means).square_().sum(2).mean(1) / (length - 1)  # several times quicker than torch's var
    return (means[:, :, 0].var(1) / within + (length - 1) / length).sqrt()
