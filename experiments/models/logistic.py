"""A stand-in for the paper's 38-parameter calcium-signalling posterior: logistic regression on simulated data."""

import numpy as np
from scipy.special import expit

from experiments.models.chains import cached, curvature_root, random_walk, scores_along


class LogisticRegression:
    """200 observations of 38 correlated predictors, with a standard normal prior."""

    def __init__(self) -> None:
        random = np.random.default_rng(0)
        predictors = random.standard_normal((200, 38)) + 0.5 * random.standard_normal((200, 1))
        self.truth = 0.4 * random.standard_normal(38)
        self._signed = predictors * np.where(random.random(200) < expit(predictors @ self.truth), 1, -1)[:, None]

    def log_prob(self, x: np.ndarray) -> float:
        return -np.logaddexp(0, -(self._signed @ x)).sum() - x @ x / 2

    def score(self, x: np.ndarray) -> np.ndarray:
        return expit(-(self._signed @ x)) @ self._signed - x


def stand_in_chain(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """States and scores of a random walk with round proposals, begun far from the mode."""

    def make():
        target = LogisticRegression()
        step = 0.4 * np.linalg.svd(curvature_root(target, target.truth), compute_uv=False).min()
        chain = random_walk(target, np.full(38, 5.0), steps, step * np.eye(38), np.random.default_rng(0))
        return chain, scores_along(target, chain)

    return cached(f"stand-in-{steps}", make)
