"""The columns that the fused loops read, for a kernel's terms."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchquant._native.lanes import aligned_empty
from torchquant._native.piecewise import COEFFICIENTS, FUNCTIONS, ROWS
from torchquant.engine.fused import sweeps
from torchquant.kernels.terms import Form, Term


class TermColumns:
    """One term's view of the rows: centred, and turned so that its metric is diagonal."""

    def __init__(self, term: Term, typical_row: Tensor) -> None:
        self.term = term
        columns = self._mapped(typical_row)
        self.width = columns.shape[1]
        self.size = self.width // 2 if term.stein else self.width
        self._centre = np.zeros(self.width)
        if term.form != Form.DOT:
            self._centre[: self.size] = columns[0, : self.size]
        self._axes: ndarray | None = None
        lengths = np.ones(()) if term.lengthscale is None else term.lengthscale.cpu().double().numpy(force=True)
        if lengths.ndim == 2:
            axes, lengths, _ = np.linalg.svd(lengths)
            self._axes = np.kron(np.eye(self.width // self.size), axes)
        self._inverse_lengths = np.broadcast_to(1 / lengths, self.size)
        self.metric = np.resize(self._inverse_lengths**2, self.width)

    def __call__(self, rows: Tensor | ndarray) -> ndarray:
        columns = np.subtract(self._mapped(rows), self._centre, order="C")
        if self._axes is not None:
            turned = np.zeros_like(columns)
            sweeps.rotate(columns, self._axes, turned)
            columns = turned
        if not self.term.stein:  # only a Stein term needs the metric inside the loop
            columns *= self._inverse_lengths
        return columns

    def shift(self) -> ndarray | None:
        return self._centre if self.term.stein and self._axes is None and self.term.features is None else None

    def _mapped(self, rows: Tensor | ndarray) -> ndarray:
        if self.term.features is not None:
            with torch.no_grad():
                rows = self.term.features(torch.as_tensor(rows, device="cpu"))
        return rows if isinstance(rows, ndarray) else rows.numpy(force=True)


class Features:
    """All the terms' columns side by side, with the table that says which are whose."""

    def __init__(self, terms: list[Term], typical_row: Tensor) -> None:
        products = [[TermColumns(factor, typical_row) for factor in (term, *term.cofactors)] for term in terms]
        self._parts = [part for parts in products for part in parts]
        self.metric = np.concatenate([part.metric for part in self._parts])
        self.width = len(self.metric)
        table = np.zeros((len(products), max(map(len, products))), sweeps.TERM)
        # A product of sums names one profile in several terms, and they share its table.
        factors = [part.term for part in self._parts]
        self.profiles = list(dict.fromkeys((term.profile, term.stein) for term in factors if term.profile))
        self.tables = aligned_empty(len(self.profiles), ROWS, COEFFICIENTS, FUNCTIONS)
        start = 0
        for i, parts in enumerate(products):
            for j, part in enumerate(parts):
                term = part.term
                trace = part.metric[: part.size].sum()
                number = self.profiles.index((term.profile, term.stein)) if term.profile else -1
                table[i, j] = (term.form, term.stein, start, part.size, number, term.parameter, term.scale, trace)
                start += part.width
        self.table = table if table.shape[1] > 1 else table.ravel()

    def __call__(self, rows: Tensor | ndarray) -> ndarray:
        parts = [part(rows) for part in self._parts]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def shift(self) -> ndarray | None:
        """The vector that is subtracted from a row, if that is all it takes to make its features."""
        return self._parts[0].shift() if len(self._parts) == 1 else None

    def tabulated_distances(self, points: ndarray, others: ndarray) -> Iterator[tuple[int, ndarray]]:
        """For each tabulated term, the number of its table, and its t for all pairs of two arrays of features."""
        for term in self.table.ravel():
            if term["form"] == Form.TABULATED:
                t = np.zeros((len(points), len(others)))
                sweeps.add_squared_distances(term, self.metric, points, others, t)
                yield term["table"], t.ravel()
