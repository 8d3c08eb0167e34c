"""Errors in normal scores, so that no skew or heavy tail can hide one, relative to those of independent draws."""

import numpy as np
import torch
from scipy.special import ndtri

from experiments.harm.targets import Target

NAMES = ("mean", "sd", "tails", "joint")
_REFERENCE_DRAWS = 20_000
_BASELINE_REPEATS = 60
_TAILS = np.array([0.05, 0.95])


class HarmJudge:
    """The joint quantity is the log density."""

    def __init__(self, target: Target, size: int) -> None:
        random = np.random.default_rng(2021)
        self._target = target
        self._reference = np.sort(self._with_log_density(target.sample(random, _REFERENCE_DRAWS)).T)
        self._independent = np.mean([self._squared(target.sample(random, size)) for _ in range(_BASELINE_REPEATS)], 0)

    def __call__(self, summaries: list[np.ndarray]) -> np.ndarray:
        return np.sqrt(np.mean([self._squared(points) for points in summaries], axis=0) / self._independent)

    def _with_log_density(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([points, self._target.log_prob(torch.from_numpy(points)).numpy()])

    def _squared(self, points: np.ndarray) -> np.ndarray:
        columns = zip(self._reference, self._with_log_density(points).T, strict=True)
        levels = (np.array([known.searchsorted(values) for known, values in columns]) + 0.5) / (_REFERENCE_DRAWS + 1)
        means = ndtri(levels).mean(1) ** 2
        spreads = np.log(ndtri(levels).std(1)) ** 2
        tails = (np.quantile(levels[:-1], _TAILS, axis=1, method="hazen").T - _TAILS) ** 2
        return np.array([means[:-1].mean(), spreads[:-1].mean(), tails.mean(), means[-1] + 2 * spreads[-1]])
