"""How well a few points summarise reference draws, relative to as many independent draws."""

import numpy as np
from scipy.spatial.distance import cdist, pdist

NAMES = ("energy", "mean", "sd", "quantile", "joint")
_BASELINE_REPEATS = 50


class Judge:
    """Root energy distance after whitening, and root mean square errors of means, log deviations and 90% intervals.

    The joint error is that of the mean and the log deviation of the squared distance from the centre, after whitening.
    """

    def __init__(self, reference: np.ndarray, size: int) -> None:
        self._reference = reference
        self._whitener = np.linalg.inv(np.linalg.cholesky(np.cov(reference.T)))
        self._white = reference @ self._whitener.T
        self._centre = reference.mean(0)
        self._radial_deviation = self._squared_radii(reference).std()
        self._within = pdist(self._white).mean()
        self._statistics = self._describe(reference)
        samples = np.random.default_rng(1).choice(reference, (_BASELINE_REPEATS, size))
        self._independent = np.mean([self._squared(sample) for sample in samples], axis=0)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.sqrt(self._squared(points) / self._independent)

    def _describe(self, points: np.ndarray) -> list[np.ndarray]:
        scaled = points / self._reference.std(0)
        tails = np.quantile(scaled, [0.05, 0.95], axis=0, method="hazen")
        radii = self._squared_radii(points) / self._radial_deviation
        joint = np.array([radii.mean(), np.log(radii.std())])
        return [scaled.mean(0), np.log(scaled.std(0)), tails, joint]

    def _squared_radii(self, points: np.ndarray) -> np.ndarray:
        return np.square((points - self._centre) @ self._whitener.T).sum(1)

    def _squared(self, points: np.ndarray) -> np.ndarray:
        white = points @ self._whitener.T
        energy = 2 * cdist(white, self._white).mean() - cdist(white, white).mean() - self._within
        gaps = (ours - true for ours, true in zip(self._describe(points), self._statistics, strict=True))
        return np.array([abs(energy), *(np.square(gap).mean() for gap in gaps)])
