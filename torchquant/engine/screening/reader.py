"""The exact features of chosen candidates, read from the user's arrays where they lie.

A step fetches a few rows, and through torch or NumPy that would take as long as its pass over all the candidates.
"""

import numpy as np
import torch
from numpy import ndarray

from torchquant._native.compilation import compiled
from torchquant.engine.fused.features import Features
from torchquant.engine.pool import Pool


class FeatureReader:
    def __init__(self, pool: Pool, features: Features) -> None:
        self._pool = pool
        self._features = features
        columns = pool.columns()
        readable = len(pool) > 0 and all(part.dtype in (torch.float32, torch.float64) for part in columns)
        self._arrays = [part.numpy(force=True) for part in columns] if readable else None
        self._shift = features.shift()

    def __call__(self, indices: ndarray) -> ndarray:
        if self._arrays is None or self._shift is None:
            return self._features(self._pool.rows(torch.from_numpy(indices)))
        out = np.empty((len(indices), len(self._shift)))
        _gather(*self._arrays, indices, self._shift, out)
        return out


@compiled
def _gather(points: ndarray, scores: ndarray, indices: ndarray, shift: ndarray, out: ndarray) -> None:
    d = np.uint64(points.shape[1])  # unsigned indices never wrap round
    for i in range(len(indices)):
        point, score, features = points[indices[i]], scores[indices[i]], out[i]
        for j in range(d):
            features[j] = point[j] - shift[j]
            features[d + j] = score[j]
