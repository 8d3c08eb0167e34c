"""Cholesky's factorisation, a pivot at a time and in any order."""

from torch import Tensor


class Elimination:
    """A ≈ FᵀF for a positive semidefinite A, exactly in the rows of the pivots so far.

    `residuals` is the diagonal of A − FᵀF, the Schur complement.
    """

    def __init__(self, diagonal: Tensor, most_pivots: int) -> None:
        self.residuals = diagonal.clone()
        self.pivots: list[int] = []
        self._factor = diagonal.new_empty(most_pivots, len(diagonal))

    @property
    def factor(self) -> Tensor:
        return self._factor[: len(self.pivots)]

    def remainders(self, places: Tensor, rows: Tensor) -> Tensor:
        """The rows of A − FᵀF at some places, from those of A."""
        return rows.addmm(self.factor[:, places].T, self.factor, alpha=-1)

    def eliminate(self, pivot: int, row: Tensor, done: int = 0) -> Tensor:
        """Take in A's `row` at the pivot, less the part of the first `done` pivots, and return the new row of F."""
        factor = self.factor[done:]
        new_row = row.addmv(factor.T, factor[:, pivot], alpha=-1).div_(self.residuals[pivot].sqrt())
        self._factor[len(self.pivots)] = new_row
        self.residuals.addcmul_(new_row, new_row, value=-1)
        self.residuals[pivot] = 0
        self.pivots.append(pivot)
        return new_row
