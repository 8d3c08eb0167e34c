"""Two samples indexed as one, with x first and then y, without copying them into one tensor."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchquant._support.notices import AccuracyWarning, warn
from torchquant._support.precision import moved, wide_dtype, widen
from torchquant.engine import Pool, Problem
from torchquant.kernels import Kernel
from torchquant.kernels.lengthscale import sample_indices
from torchquant.significance.bins import bin_means

# Kernel means that vary by less than this fraction of their size have only a few significant digits left in float64.
_LEAST_RELATIVE_VARIATION = 1e-11


class Pooled:
    """The pooled sample. A `"median"` lengthscale is found from both samples together, so that it favours neither."""

    def __init__(self, x: Tensor, y: Tensor, kernel: Kernel) -> None:
        self._x = x
        self._y = y
        self.sizes = len(x), len(y)
        problem = Problem(kernel, Pool(kernel, self.rows(sample_indices(len(x) + len(y)))), None)
        self.kernel = problem.kernel
        self.evaluator = problem.evaluator

    def rows(self, indices: Tensor) -> Tensor:
        """The `[m, d]` points at `[m]` indices, in full precision and on the device of x."""
        x, y = self._x, self._y
        if indices.max() < len(x):
            return widen(x.index_select(0, indices.to(x.device)))
        if indices.min() >= len(x):
            return widen(moved(y.index_select(0, indices.to(y.device) - len(x)), x.device))
        in_x = indices < len(x)
        rows = x.new_empty((len(indices), x.shape[1]), dtype=wide_dtype(x.device))
        rows[in_x] = self.rows(indices[in_x])
        rows[~in_x] = self.rows(indices[~in_x])
        return rows

    def are_identical(self) -> bool:
        x, y = self._x, self._y
        return x.dtype == y.dtype and x.device == y.device and torch.equal(x, y)

    def bin_means(self, bins: list[ndarray], progress: bool | None) -> ndarray:
        """The kernel's `[bins, bins]` means, with a warning if rounding hides the centred part, which is the MMD's."""
        means = bin_means(self.evaluator, self.rows, bins, progress)
        centred = means - means.mean(0) - means.mean(1)[:, None] + means.mean()
        if np.abs(centred).max() < _LEAST_RELATIVE_VARIATION * np.abs(means).max():
            rows = self.rows(sample_indices(sum(self.sizes)))
            if (rows != rows[0]).any():
                warn(
                    AccuracyWarning,
                    "the kernel's values on these draws differ by little more than rounding, so the test can find "
                    "nothing; shorten the lengthscale, or centre the columns of a LinearKernel",
                )
        return means
