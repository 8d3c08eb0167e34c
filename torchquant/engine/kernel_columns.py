"""Columns of the kernel matrix, kept for as long as they are likely to be wanted again."""

from collections.abc import Callable, Mapping

from numpy import ndarray

MOST_KEPT = 2**23  # kernel values, which take 64 MiB


class KernelColumns:
    """`compute(index)` is the kernel between one candidate and all of them.

    A swap takes one point's column out of the running sums and puts another's in, and most swaps put the same point
    back. So if the columns of the points that are `held` are kept, a pass of swaps computes only those of new points.
    """

    def __init__(self, compute: Callable[[int], ndarray], held: Mapping[int, int] | None = None) -> None:
        self._compute = compute
        self.held = held
        self._kept: dict[int, ndarray] = {}
        self._recent: set[int] = set()  # the only columns that may be kept though their points are not held

    def __getitem__(self, index: int) -> ndarray:
        """The column is kept until the next change, which is usually to add that candidate."""
        self._recent.add(index)
        if index not in self._kept:
            self._kept[index] = self._compute(index)
        return self._kept[index]

    def add_to(self, totals: ndarray, changes: Mapping[int, int]) -> None:
        for index, copies in changes.items():
            totals += self[index] if copies == 1 else copies * self[index]
            if self.held is None:
                del self._kept[index]
        for index in self._recent - changes.keys():
            if self.held is None or not self.held.get(index):
                self._kept.pop(index, None)
        self._recent = set(changes)
