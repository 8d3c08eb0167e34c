"""The semidefinite relaxation in the appendix of Teymur et al. (2021).

Relax Y = (1, v)(1, v)ᵀ to any Y ⪰ 0 with Y₀₀ = 1, Σⱼ Y₀ⱼ = s and Yⱼⱼ = Y₀ⱼ. This is the appendix's programme, written
in v and not in 2v − 1. One constraint is added, the square of 1ᵀv = s, without which the energy kernel's is useless.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from torchquant._support.checks import as_count, check_memory
from torchquant._support.optional import require
from torchquant.solvers.base import ProgrammeSolver
from torchquant.solvers.programme import Programme

# Rounding needs no more accuracy than this, and the programme is always feasible.
_SCS_SETTINGS = {"eps_abs": 1e-4, "eps_rel": 1e-4, "eps_infeas": 1e-30, "max_iters": 1000, "verbose": False}
_BYTES_PER_ENTRY = 1000  # SCS keeps many copies of Y


@dataclass(frozen=True)
class SemidefiniteRelaxation(ProgrammeSolver):
    """Solves a semidefinite relaxation with SCS, then keeps the best of `roundings` translated random hyperplanes.

    When repeats are allowed, the relaxation asks only that v ≤ v² ≤ sv, so its bound holds for the integer problem.
    The hyperplane then cuts through copies of each candidate, one unit apart, so a heavy candidate is picked again.
    It needs the extra `sdp`.

    >>> tq.SemidefiniteRelaxation().solve(torch.eye(3), [0.0, -2.0, 0.0], 2).counts
    tensor([0, 2, 0])
    """

    roundings: int = 50

    def __post_init__(self) -> None:
        as_count(self.roundings, "roundings")

    def _search(self, programme: Programme, random: np.random.Generator) -> tuple[ndarray, float]:
        what = f"SemidefiniteRelaxation on {len(programme)} candidates"
        check_memory(_BYTES_PER_ENTRY * len(programme) ** 2, what, "use MiniBatch(batch_size=100, ...)")
        moved, constant = programme.anchored(int(np.argmin(programme.padded[1])))
        moments, bound = _relax(moved)
        spectrum, axes = np.linalg.eigh(moments)
        vectors = axes * np.sqrt(spectrum.clip(0))
        copies = np.arange(1 if programme.unique else programme.count)

        def round_once() -> ndarray:
            heights = vectors @ random.standard_normal(len(vectors))
            ladder = np.sign(heights[0]) * heights[1:, None] - abs(heights[0]) * copies
            return np.argsort(-ladder, axis=None, kind="stable")[: programme.count] // len(copies)

        return min((round_once() for _ in range(self.roundings)), key=programme.value), bound + constant


def _relax(programme: Programme) -> tuple[ndarray, float]:
    """The relaxation's Y, and a bound on its value that holds however roughly it was solved."""
    scs, sparse = (require(module, "sdp", "SemidefiniteRelaxation") for module in ("scs", "scipy.sparse"))
    n, count, squared = len(programme), programme.count, programme.squared_lengths()
    unit = np.sort(squared)[count - 1 if programme.unique else 0]  # the longest vector that cannot be avoided
    squared, shift = squared.clip(unit), np.median(programme.linear)
    cost = np.zeros((n + 1, n + 1))
    cost[1:, 1:] = programme.gram / (2 * unit)
    cost[0, 1:] = cost[1:, 0] = (programme.linear - shift) / (2 * unit)
    constraints, sides = _constraints(programme, sparse)
    inequalities = 0 if programme.unique else 2 * n

    # SCS takes the dual: maximise sidesᵀy such that cost − Σ yᵢAᵢ ⪰ 0. It wants a triangle, with √2 off the diagonal.
    rows, columns = np.triu_indices(n + 1)
    shrink = np.concatenate([[1.0], np.sqrt(unit / squared)])  # outliers would otherwise set the tolerance
    stretch = np.where(rows == columns, 1, np.sqrt(2))
    factors, flat = stretch * shrink[rows] * shrink[columns], rows * (n + 1) + columns
    signs = -sparse.eye(len(sides), format="csr")[len(sides) - inequalities :]
    matrix = sparse.vstack([signs, sparse.diags(factors) @ constraints.T.tocsr()[flat]], format="csc")
    data = {"A": matrix, "b": np.concatenate([np.zeros(inequalities), factors * cost.flat[flat]]), "c": -sides}
    result = scs.SCS(data, {"l": inequalities, "s": [n + 1]}, **_SCS_SETTINGS).solve()
    if result["info"]["status_val"] == scs.SIGINT:
        raise KeyboardInterrupt
    if not (np.isfinite(result["x"]).all() and np.isfinite(result["y"]).all()):
        raise RuntimeError(f"SCS ended as {result['info']['status']!r}; rescale the kernel, or use LocalSearch()")

    moments = np.empty_like(cost)
    moments[rows, columns] = moments[columns, rows] = result["y"][inequalities:] * factors / stretch**2
    multipliers = result["x"]
    multipliers[len(sides) - inequalities :].clip(0, out=multipliers[len(sides) - inequalities :])
    slack = cost - (constraints.T @ multipliers).reshape(cost.shape)
    face = np.linalg.qr(np.concatenate([[-count], np.ones(n)])[:, None], "complete").Q[:, 1:]  # spans every feasible Y
    spectrum = np.linalg.eigvalsh(face.T @ slack @ face)
    shortfall = min(spectrum[0] - 16 * np.finfo(float).eps * abs(spectrum).max(), 0)
    most_trace = 1 + (count if programme.unique else count**2)
    return moments, float(unit * (sides @ multipliers + shortfall * most_trace) + count * shift)


def _constraints(programme: Programme, sparse: Any) -> tuple[Any, ndarray]:
    """The flattened matrices Aᵢ, and the sides bᵢ of Aᵢ • Y = bᵢ. With repeats, all but three are Aᵢ • Y ≥ bᵢ."""
    n = len(programme)
    j = np.arange(1, n + 1)

    def entries(rows: ndarray, columns: ndarray) -> Any:
        """One constraint for each entry of Y that is named."""
        places = np.tile(np.arange(len(rows)), 2), np.concatenate([rows * (n + 1) + columns, columns * (n + 1) + rows])
        return sparse.csr_matrix((np.full(2 * len(rows), 0.5), places), shape=(len(rows), (n + 1) ** 2))

    counts, corner = entries(0 * j, j), entries(0 * j[:1], 0 * j[:1])
    square = sparse.csr_matrix(np.pad(np.ones((n, n)), (1, 0)).reshape(1, -1))
    squares = entries(j, j)
    blocks = [corner, sparse.csr_matrix(counts.sum(0)), square, squares - counts]
    constraints = sparse.vstack(
        blocks if programme.unique else [*blocks, programme.count * counts - squares], format="csr"
    )
    return constraints, np.pad([1.0, programme.count, programme.count**2], (0, constraints.shape[0] - 3))
