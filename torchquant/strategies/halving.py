"""Kernel halving (Dwivedi and Mackey, 2024), and Compress (Shetty, Dwivedi and Mackey, 2022), which repeats it.

A pair (xᵢ, yᵢ) has fᵢ = k(xᵢ, ·) − k(yᵢ, ·), and its sign εᵢ says which point is kept. With ψ = Σ_{i′<i} εᵢ′ fᵢ′,

    P(εᵢ = 1) = ½ (1 − ⟨ψ, fᵢ⟩ / aᵢ),    aᵢ = max(‖fᵢ‖ σ √(2 log(2n / δ)), ‖fᵢ‖²),

where σ² bounds the variance of the walk ψ. The MMD between n points and their kept half is ‖ψ‖ / n. The bound on
that holds for any pairs, so we pair points that are near one another, which makes every ‖fᵢ‖ smaller.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchquant._native.compilation import compiled, inlined
from torchquant._native.serial import one_thread
from torchquant._support.progress import track
from torchquant._support.tiles import rounded_up, tiles
from torchquant._support.transfers import fetched
from torchquant.engine.problem import not_finite
from torchquant.engine.tiled import TiledEvaluator

_DELTA = 0.5  # the papers' chance that their bound fails
_BLOCK = 256  # rows whose Gram matrix is held at once
_SMALLEST_GROUP = 256  # a smaller one would be all overhead
_LARGEST_GROUP = 2**14  # keeps the time linear in the number of points, however many are to be left


def compress(
    evaluator: TiledEvaluator,
    rows_at: Callable[[Tensor], Tensor],
    counts: ndarray,
    size: int,
    random: np.random.Generator,
    progress: bool | None = False,
    worth: int | None = None,
) -> ndarray:
    """Halve the `[n]` counts of copies of each row, until they sum to at most `size`.

    Two copies of a row halve exactly, so only the rows with an odd count take part in a round. The result is
    about as accurate as the best that halving gives with `worth` rows, which is `size` by default.
    """
    while (total := int(counts.sum())) > size:
        odd = np.flatnonzero(counts % 2)
        counts = counts // 2
        # Compress's groups double as the points halve, so that each round costs the same and errs as much.
        group_size = min(max(4 * (size if worth is None else worth) ** 2 // total, _SMALLEST_GROUP), _LARGEST_GROUP)
        groups = list(tiles(len(odd), 1, rounded_up(group_size, 2)))
        for group in track(groups, f"Halving {total:,} points", progress):
            members = odd[group]
            with one_thread():  # Torch's threads would spin afterwards, and slow those of the kernel.
                rows = rows_at(torch.from_numpy(members))
            kept = halve(evaluator, rows, random)
            counts[members[kept.numpy()]] += 1
    return counts


def halve(evaluator: TiledEvaluator, rows: Tensor, random: np.random.Generator) -> Tensor:
    """The places of half of the `[n, width]` rows, in order. Each row is kept with probability ½."""
    signs = _balanced_signs(evaluator, rows[: len(rows) // 2 * 2], random)
    if len(rows) % 2:
        signs = np.append(signs, 1)
    kept_sign = random.choice([-1, 1])  # either half is as good as the other, and this makes the choice unbiased
    return torch.from_numpy(np.flatnonzero(signs == kept_sign))


def _balanced_signs(evaluator: TiledEvaluator, rows: Tensor, random: np.random.Generator) -> ndarray:
    """Each row's coefficient in ψ after the walk, and after one pass that turns any pair whose turning shortens ψ."""
    signs = np.zeros(len(rows))
    blocks = list(tiles(len(rows), 1, _BLOCK))
    pairs_by_block = [np.arange(block.stop - block.start).reshape(-1, 2) for block in blocks]

    def gram_and_psi(block: slice, signed: int) -> tuple[ndarray, ndarray]:
        """A block's Gram matrix, and ψ at its rows when the first `signed` of all the rows have their signs."""
        gram = evaluator.matrix(rows[block], rows[block])
        if signed == 0:
            return _checked(gram), np.zeros(len(gram))
        weights = torch.from_numpy(signs[:signed]).to(rows.dtype).to(rows.device)
        gram, psi = fetched([gram, evaluator.sums(rows[block], rows[:signed], weights)])
        return _checked(gram), _checked(psi)

    variance = 0.0
    for block, pairs in zip(blocks, pairs_by_block, strict=True):
        gram, psi = gram_and_psi(block, block.start)
        _pair_neighbours(gram, gram.diagonal().copy(), pairs.reshape(-1))
        log_factor = 2 * math.log(2 * len(rows) / _DELTA)
        variance = _walk(gram, psi, pairs, signs[block], random.random(len(pairs)), variance, log_factor)
        if block.stop == len(rows):  # ψ is now whole, so this block's descent needs no more kernel values
            _descend(gram, psi, pairs, signs[block])
    for block, pairs in zip(blocks[:-1], pairs_by_block, strict=False):
        _descend(*gram_and_psi(block, len(rows)), pairs, signs[block])
    return signs


def _checked(values: Tensor) -> ndarray:
    array = np.ascontiguousarray(values.numpy(force=True), np.float64)
    if not np.isfinite(array).all():
        raise not_finite()
    return array


@compiled
def _pair_neighbours(gram: ndarray, diagonal: ndarray, order: ndarray) -> None:
    """Reorder the points so that each in an even place is followed by the nearest of those that are left."""
    for place in range(0, len(order), 2):
        similarities = gram[order[place]]
        nearest = place + 1
        least = np.inf
        for other in range(place + 1, len(order)):
            distance = diagonal[order[other]] - 2 * similarities[order[other]]  # squared, less a constant
            if distance < least:
                least = distance
                nearest = other
        order[place + 1], order[nearest] = order[nearest], order[place + 1]


@compiled
def _walk(
    gram: ndarray, psi: ndarray, pairs: ndarray, signs: ndarray, uniforms: ndarray, variance: float, log_factor: float
) -> float:
    """Draw each pair's sign in turn, and return the new σ²."""
    for i in range(len(pairs)):
        x = pairs[i, 0]
        y = pairs[i, 1]
        squared_norm = _squared_norm(gram, x, y)
        threshold = max(math.sqrt(squared_norm) * math.sqrt(variance * log_factor), squared_norm)
        alignment = psi[x] - psi[y]  # ⟨ψ, fᵢ⟩
        _set_sign(gram, psi, signs, x, y, 1.0 if alignment < (1 - 2 * uniforms[i]) * threshold else -1.0)
        if threshold > 0:
            variance += squared_norm * max(0.0, 1 + (squared_norm / threshold - 2) * variance / threshold)
    return variance


@compiled
def _descend(gram: ndarray, psi: ndarray, pairs: ndarray, signs: ndarray) -> None:
    for i in range(len(pairs)):
        x = pairs[i, 0]
        y = pairs[i, 1]
        if signs[x] * (psi[x] - psi[y]) > _squared_norm(gram, x, y):
            _set_sign(gram, psi, signs, x, y, -signs[x])


@inlined
def _squared_norm(gram: ndarray, x: int, y: int) -> float:
    """‖k(x, ·) − k(y, ·)‖², which rounding could make negative."""
    return max(0.0, gram[x, x] + gram[y, y] - 2 * gram[x, y])


@inlined
def _set_sign(gram: ndarray, psi: ndarray, signs: ndarray, x: int, y: int, sign: float) -> None:
    change = sign - signs[x]
    signs[x] = sign
    signs[y] = -sign
    for j in range(len(psi)):
        psi[j] += change * (gram[x, j] - gram[y, j])
