"""The semidefinite relaxation in the appendix of Teymur et al. (2021).

Relax Y = (1, v)(1, v)ᵀ to any Y ⪰ 0 with Y₀₀ = 1, Σⱼ Y₀ⱼ = s and Yⱼⱼ = Y₀ⱼ. This is the appendix's programme, written
in v and not in 2v − 1. One constraint is added, the square of 1ᵀv = s, without which the energy kernel's is useless.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchquant._support.checks import as_count, check_memory, require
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
        anchored, constant = programme.anchored(programme.best_singleton())
        moments, bound = _relax(anchored)
        eigenvalues, eigenvectors = np.linalg.eigh(moments)
        vectors = eigenvectors * np.sqrt(eigenvalues.clip(0))  # their inner products are Y
        roundings = [_round(programme, vectors, random) for _ in range(self.roundings)]
        return min(roundings, key=programme.value), bound + constant


def _round(programme: Programme, vectors: ndarray, random: np.random.Generator) -> ndarray:
    """The picks above a random hyperplane, which is translated until there are `count` of them."""
    projections = vectors @ random.standard_normal(len(vectors))
    unit = projections[0]  # of the vector that stands for the constant 1
    copies = 1 if programme.unique else programme.count
    heights = np.sign(unit) * projections[1:, None] - abs(unit) * np.arange(copies)  # [n, copies]
    highest = np.argsort(-heights, axis=None, kind="stable")[: programme.count]
    return highest // copies


class _Constraints(NamedTuple):
    """First the equalities Aᵢ • Y = bᵢ, then the inequalities Aᵢ • Y ≥ bᵢ."""

    matrices: Any  # sparse, with one flattened Aᵢ in each row
    right_sides: ndarray
    equalities: int


def _relax(programme: Programme) -> tuple[ndarray, float]:
    """The relaxation's Y, and a bound on its value that holds however roughly it was solved."""
    scs = require("scs", "sdp", "SemidefiniteRelaxation")
    sparse = require("scipy.sparse", "sdp", "SemidefiniteRelaxation")

    # SCS's tolerances suit costs of order one, so measure them by the longest vector that cannot be avoided.
    squared_lengths = programme.squared_lengths()
    fewest_distinct = programme.count if programme.unique else 1
    unit = np.sort(squared_lengths)[fewest_distinct - 1]
    shift = np.median(programme.linear)
    cost = np.zeros((len(programme) + 1, len(programme) + 1))
    cost[1:, 1:] = programme.gram / (2 * unit)
    cost[0, 1:] = (programme.linear - shift) / (2 * unit)
    cost[1:, 0] = cost[0, 1:]
    # Longer vectors are shrunk to that length, or outliers would set the tolerance.
    scales = np.concatenate([[1.0], np.sqrt(unit / squared_lengths.clip(unit))])

    constraints = _constraints(programme, sparse)
    moments, multipliers = _solve_dual(cost, constraints, scales, scs, sparse)
    bound = _dual_bound(programme, cost, constraints, multipliers)
    return moments, float(unit * bound + programme.count * shift)


def _solve_dual(
    cost: ndarray, constraints: _Constraints, scales: ndarray, scs: Any, sparse: Any
) -> tuple[ndarray, ndarray]:
    """Maximise bᵀy such that cost − Σ yᵢAᵢ ⪰ 0, with yᵢ ≥ 0 for the inequalities. Returns the primal Y, and y."""
    # SCS wants a symmetric matrix as a triangle, with √2 off the diagonal.
    rows, columns = np.triu_indices(len(cost))
    triangle = rows * len(cost) + columns
    packing = np.where(rows == columns, 1, np.sqrt(2))
    factors = packing * scales[rows] * scales[columns]

    total = len(constraints.right_sides)
    inequalities = total - constraints.equalities
    sign_rows = -sparse.eye(total, format="csr")[constraints.equalities :]
    cone_rows = sparse.diags(factors) @ constraints.matrices.T.tocsr()[triangle]
    data = {
        "A": sparse.vstack([sign_rows, cone_rows], format="csc"),
        "b": np.concatenate([np.zeros(inequalities), factors * cost.flat[triangle]]),
        "c": -constraints.right_sides,
    }
    result = scs.SCS(data, {"l": inequalities, "s": [len(cost)]}, **_SCS_SETTINGS).solve()
    if result["info"]["status_val"] == scs.SIGINT:
        raise KeyboardInterrupt
    if not (np.isfinite(result["x"]).all() and np.isfinite(result["y"]).all()):
        raise RuntimeError(f"SCS ended as {result['info']['status']!r}; rescale the kernel, or use LocalSearch()")

    moments = np.empty_like(cost)
    moments[rows, columns] = result["y"][inequalities:] * factors / packing**2
    moments[columns, rows] = moments[rows, columns]
    multipliers = result["x"]
    multipliers[constraints.equalities :] = multipliers[constraints.equalities :].clip(0)
    return moments, multipliers


def _dual_bound(programme: Programme, cost: ndarray, constraints: _Constraints, multipliers: ndarray) -> float:
    """Weak duality, less the most that a slack matrix which is not quite positive semidefinite could take away."""
    slack = cost - (constraints.matrices.T @ multipliers).reshape(cost.shape)
    # Every feasible Y maps (−s, 1, …, 1) to zero, so only the directions orthogonal to that one matter.
    null_vector = np.concatenate([[-programme.count], np.ones(len(programme))])
    face = np.linalg.qr(null_vector[:, None], "complete").Q[:, 1:]
    eigenvalues = np.linalg.eigvalsh(face.T @ slack @ face)
    rounding = 16 * np.finfo(float).eps * abs(eigenvalues).max()
    shortfall = min(eigenvalues[0] - rounding, 0)
    most_trace = 1 + (programme.count if programme.unique else programme.count**2)
    return constraints.right_sides @ multipliers + shortfall * most_trace


def _constraints(programme: Programme, sparse: Any) -> _Constraints:
    n = len(programme)
    count = programme.count

    def entries(rows: ndarray, columns: ndarray) -> Any:
        """For each entry of Y that is named, the symmetric A for which A • Y is that entry."""
        which = np.tile(np.arange(len(rows)), 2)
        places = np.concatenate([rows * (n + 1) + columns, columns * (n + 1) + rows])
        halves = np.full(len(places), 0.5)
        return sparse.csr_matrix((halves, (which, places)), shape=(len(rows), (n + 1) ** 2))

    candidates = np.arange(1, n + 1)
    zeros = np.zeros_like(candidates)
    corner = entries(zeros[:1], zeros[:1])  # Y₀₀, which stands for 1
    counts = entries(zeros, candidates)  # Y₀ⱼ, for vⱼ
    squares = entries(candidates, candidates)  # Yⱼⱼ, for vⱼ²
    total = sparse.csr_matrix(counts.sum(0))  # for 1ᵀv
    squared_total = sparse.csr_matrix(np.pad(np.ones((n, n)), (1, 0)).reshape(1, -1))  # for (1ᵀv)²

    if programme.unique:
        equalities = [corner, total, squared_total, squares - counts]  # v² = v
        inequalities = []
    else:
        equalities = [corner, total, squared_total]
        inequalities = [squares - counts, count * counts - squares]  # v ≤ v² ≤ sv
    matrices = sparse.vstack(equalities + inequalities, format="csr")
    right_sides = np.zeros(matrices.shape[0])
    right_sides[:3] = [1, count, count**2]
    return _Constraints(matrices, right_sides, equalities=sum(block.shape[0] for block in equalities))
