"""Kernel halving (Dwivedi and Mackey, 2024), and Compress (Shetty, Dwivedi and Mackey, 2022), which repeats it.

Pair i has fᵢ = k(x₂ᵢ, ·) − k(x₂ᵢ₊₁, ·), and its sign εᵢ says which point is kept. With ψ = Σ_{i′<i} εᵢ′ fᵢ′,

    P(εᵢ = 1) = ½ (1 − ⟨ψ, fᵢ⟩ / aᵢ),    aᵢ = max(‖fᵢ‖ σ √(2 log(2n / δ)), ‖fᵢ‖²),

where σ² bounds the variance of the walk ψ. The MMD between n points and their kept half is ‖ψ‖ / n.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchquant._native.compilation import compiled, inlined
from torchquant._support.progress import track
from torchquant._support.tiles import rounded_up, tiles
from torchquant.engine.problem import finite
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
) -> ndarray:
    """Halve the `[n]` counts of copies of each row, until they sum to at most `size`.

    Two copies of a row halve exactly, so only the rows with an odd count take part in a round.
    """
    while (total := int(counts.sum())) > size:
        odd = np.flatnonzero(counts % 2)
        counts = counts // 2
        # Compress's groups double as the points halve, so that each round costs the same and errs as much.
        group_size = min(max(4 * size**2 // total, _SMALLEST_GROUP), _LARGEST_GROUP)
        groups = list(tiles(len(odd), 1, rounded_up(group_size, 2)))
        for group in track(groups, f"Halving {total:,} points", progress):
            members = odd[group]
            kept = halve(evaluator, rows_at(torch.from_numpy(members)), random)
            counts[members[kept.numpy()]] += 1
    return counts


def halve(evaluator: TiledEvaluator, rows: Tensor, random: np.random.Generator) -> Tensor:
    """The places of half of the `[n, width]` rows, in order. Each row is kept with probability ½."""
    pairs = len(rows) // 2
    signs = _balanced_signs(evaluator, rows[: 2 * pairs], random)
    signs *= random.choice([-1, 1])  # either half is as good as the other, and this makes the choice unbiased
    kept = 2 * np.arange(pairs) + (signs < 0)
    if len(rows) % 2 and random.random() < 0.5:
        kept = np.append(kept, len(rows) - 1)
    return torch.from_numpy(kept)


def _balanced_signs(evaluator: TiledEvaluator, rows: Tensor, random: np.random.Generator) -> ndarray:
    """The walk's signs, after one pass that turns any sign whose turning shortens ψ."""
    signs = np.zeros((len(rows) // 2, 2))  # of both points of each pair
    blocks = list(tiles(len(rows), 1, _BLOCK))

    def in_block(block: slice, signed: int) -> tuple[ndarray, ndarray, ndarray]:
        """A block's Gram matrix, ψ at its rows from the first `signed` of all the rows, and its signs."""
        gram = _checked(evaluator.matrix(rows[block], rows[block]))
        psi = np.zeros(len(gram))
        if signed:
            weights = torch.from_numpy(signs.ravel()[:signed]).to(rows.dtype).to(rows.device)
            psi = _checked(evaluator.sums(rows[block], rows[:signed], weights))
        return gram, psi, signs[block.start // 2 : block.stop // 2]

    variance = 0.0
    for block in blocks:
        uniforms = random.random((block.stop - block.start) // 2)
        variance = _walk(*in_block(block, block.start), uniforms, variance, 2 * math.log(2 * len(rows) / _DELTA))
    for block in blocks:
        _descend(*in_block(block, len(rows)))
    return signs[:, 0]


def _checked(values: Tensor) -> ndarray:
    return np.ascontiguousarray(finite(values).numpy(force=True), np.float64)


@compiled
def _walk(gram: ndarray, psi: ndarray, signs: ndarray, uniforms: ndarray, variance: float, log_factor: float) -> float:
    """Draw each pair's sign in turn, and return the new σ²."""
    for i in range(len(signs)):
        squared_norm = _squared_norm(gram, i)
        threshold = max(math.sqrt(squared_norm) * math.sqrt(variance * log_factor), squared_norm)
        alignment = psi[2 * i] - psi[2 * i + 1]  # ⟨ψ, fᵢ⟩
        _set_sign(gram, psi, signs, i, 1.0 if alignment < (1 - 2 * uniforms[i]) * threshold else -1.0)
        if threshold > 0:
            variance += squared_norm * max(0.0, 1 + (squared_norm / threshold - 2) * variance / threshold)
    return variance


@compiled
def _descend(gram: ndarray, psi: ndarray, signs: ndarray) -> None:
    for i in range(len(signs)):
        if signs[i, 0] * (psi[2 * i] - psi[2 * i + 1]) > _squared_norm(gram, i):
            _set_sign(gram, psi, signs, i, -signs[i, 0])


@inlined
def _squared_norm(gram: ndarray, i: int) -> float:
    """‖fᵢ‖², which rounding could make negative."""
    return max(0.0, gram[2 * i, 2 * i] + gram[2 * i + 1, 2 * i + 1] - 2 * gram[2 * i, 2 * i + 1])


@inlined
def _set_sign(gram: ndarray, psi: ndarray, signs: ndarray, i: int, sign: float) -> None:
    change = sign - signs[i, 0]
    signs[i, 0] = sign
    signs[i, 1] = -sign
    for j in range(len(psi)):
        psi[j] += change * (gram[2 * i, j] - gram[2 * i + 1, j])
