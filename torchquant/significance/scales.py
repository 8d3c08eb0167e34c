"""The columns' spreads, and the default kernel of the two-sample test, which gives each column its say.

A column's spread is the upper quartile of |a − b| over pairs of its values that differ. The quartile is 1.6 deviations
for a normal variable, and 1 for a flag however rare. The deviation would let one outlier hide a column, and would let
many rare indicators hide all the others. The median absolute deviation of a flag is zero.

Spreads come from both samples together, so they favour neither.
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchquant._support.columns import by_columns
from torchquant._support.notices import AccuracyWarning, warn
from torchquant.kernels import GaussianKernel
from torchquant.kernels.lengthscale import median_heuristic, sample_indices
from torchquant.significance.samples import Sample

# Spreads within this ratio share one lengthscale, which costs little power and keeps the geometry of the points.
_SIMILAR_SPREADS = 2.0
# With fewer rows than this, the spreads are estimated too poorly to warn about.
_ENOUGH_ROWS = 30
# Each value is paired with this many others, at evenly spaced ranks, to find the quartile to within about a tenth.
_PARTNERS = 8
# Values that differ by no more than this many units of rounding are taken to be equal.
_ROUNDINGS = 4


def spreads_of(*samples: Tensor) -> Tensor:
    """Return the `[d]` spreads of `[n, d]` samples taken together. A constant column has a spread of zero."""
    precision = max(
        torch.finfo(points.dtype if points.is_floating_point() else torch.float64).eps for points in samples
    )

    def quartiles(columns: Tensor) -> Tensor:
        return torch.from_numpy(_quartile_of_gaps(columns.numpy(), precision))

    spreads = by_columns(quartiles, _some_rows(*samples))
    if not spreads.all():
        # A rare flag may be set in none of the rows that were read, but it shows in the extremes.
        arrays = [points if points.is_floating_point() else points.long() for points in samples]
        extremes = torch.stack([end.cpu().double() for points in arrays for end in points.aminmax(dim=0)])
        spreads = torch.where(spreads > 0, spreads, by_columns(quartiles, extremes))
    return spreads


def as_units(spreads: Tensor) -> Tensor:
    """Spreads to divide by. A constant column takes the widest, so that its rounding errors are not magnified."""
    return spreads.masked_fill(spreads == 0, float(spreads.max()) or 1.0)


def default_kernel(x: Tensor, y: Tensor, spreads: Tensor) -> GaussianKernel:
    """A Gaussian kernel with the median heuristic, in units of each column's spread if those differ."""
    units = as_units(spreads)
    if units.max() <= _SIMILAR_SPREADS * units.min():
        return GaussianKernel()
    return GaussianKernel(units * median_heuristic(_some_rows(x, y) / units))


def warn_if_scales_differ(*samples: Sample, spreads: Tensor, most_ratio: float) -> None:
    """Warn if the columns' spreads differ greatly, for a kernel that has one lengthscale."""
    ratio = float(spreads.max() / as_units(spreads).min())
    if ratio > most_ratio and sum(len(sample.points) for sample in samples) >= _ENOUGH_ROWS:
        names = samples[0].columns or range(len(spreads))
        widest, narrowest = names[int(spreads.argmax())], names[int(as_units(spreads).argmin())]
        cure = "pass a kernel with a lengthscale for each column"
        warn(
            AccuracyWarning,
            f"column {widest!r} is {ratio:,.0f} times as wide as column {narrowest!r}, so a kernel with one scale is "
            f"nearly blind to the narrower; {cure}{', or leave out kernel' if len(samples) > 1 else ''}",
        )


def _some_rows(*samples: Tensor) -> Tensor:
    """Evenly spaced rows of the samples, as if they were joined."""
    indices, rows = sample_indices(sum(map(len, samples))), []
    for points in samples:
        rows.append(points[indices[(indices >= 0) & (indices < len(points))]].cpu().double())
        indices = indices - len(points)
    return torch.cat(rows)


def _quartile_of_gaps(rows: ndarray, precision: float) -> ndarray:
    values = np.sort(rows.T)
    count = values.shape[1]
    # A value that went through float32 in only one sample, as in a saved table, still equals its original.
    with np.errstate(over="ignore"):
        narrowed = values.astype(np.float32)
    gaps = []
    for shift in np.ceil((np.arange(_PARTNERS) + 0.5) * count / (2 * _PARTNERS)).astype(int):
        others = np.roll(values, shift, axis=1)
        gap = np.abs(values - others)
        equal = (gap <= _ROUNDINGS * precision * np.abs(values)) | (narrowed == others)
        gaps.append(np.where(equal | (np.roll(narrowed, shift, axis=1) == values), 0.0, gap))
    ordered = np.sort(np.hstack(gaps))
    return ordered[np.arange(len(ordered)), -1 - np.count_nonzero(ordered, axis=1) // 4]
