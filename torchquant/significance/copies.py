"""A warning of rows that were copied, as by oversampling or a join. A test mistakes copies for independent evidence.

A sample from a smooth density has no ties at all. Two samples may be discrete, but then under the null hypothesis their
ties are shared: if x has a fraction f of all the rows, the c rows with one value all lie in x with a chance of about
fᶜ. Copies show as far more repeated values that lie in one sample alone.
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchquant._support.notices import InputWarning, warn
from torchquant._support.tiles import tiles
from torchquant.significance.samples import Sample

# A smaller fraction of copies inflates the variance of a sample's mean by less than a twentieth.
_LEAST_FRACTION = 0.02
_STANDARD_ERRORS = 5.0
_ROWS_READ = 2**18


def warn_of_copies(*samples: Sample, units: Tensor) -> None:
    """Warn of copies in one sample from a smooth density, or in either of two samples that may be discrete."""
    keys = [_keys(sample.points, samples[0].points[0], units) for sample in samples]
    values, places, totals = np.unique(np.concatenate(keys), return_inverse=True, return_counts=True)
    # A real shift in discrete data also leaves values to one sample, but beyond the range of the other.
    repeated = (totals > 1) & (values >= max(map(np.min, keys))) & (values <= min(map(np.max, keys)))
    for sample, own in zip(samples, np.split(places, [len(keys[0])]), strict=False):
        unshared = totals[repeated & (np.bincount(own, minlength=len(values)) == totals)]
        chances = (len(own) / len(places) if len(samples) > 1 else 0.0) ** totals[repeated]
        # The variance is at least 1, so that a few point masses or new categories are not called copies.
        error = max(1, (chances * (1 - chances)).sum()) ** 0.5
        copies = int((unshared - 1).sum())
        if len(unshared) - chances.sum() >= _STANDARD_ERRORS * error and copies >= _LEAST_FRACTION * len(own):
            warn(
                InputWarning,
                f"at least {copies:,} rows of {sample.name} repeat others. If they are copies, as from oversampling or "
                "a join, the p-value is too small; test the rows from before the copying, or drop the duplicates, "
                "since samples may be of any size. If they are a Markov chain's repeats, pass chain=True",
            )


def _keys(points: Tensor, origin: Tensor, units: Tensor) -> ndarray:
    """Project the rows on one fixed direction, so that equal rows have equal keys and others almost never do."""
    random = np.random.default_rng(0)
    direction = random.uniform(1, 2, points.shape[1]) / units.numpy()
    # Evenly spaced rows would miss copies that lie side by side.
    rows = torch.from_numpy(random.choice(len(points), min(len(points), _ROWS_READ), replace=False))
    parts = (points[rows[tile]].cpu().double().contiguous().numpy() for tile in tiles(len(rows), points.shape[1]))
    centre = origin.cpu().double().numpy()
    # A matrix product would use BLAS, whose rounding depends on where a row lies.
    return np.concatenate([((part - centre) * direction).sum(1) for part in parts])
