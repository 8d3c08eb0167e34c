"""The samples that the jobs are given, and judges that know the truth and use none of the library."""

import numpy as np
import torch
from scipy.spatial.distance import cdist

COUNT = 800
ROOT = np.array([[1.0, 0.0, 0.0], [0.6, 0.8, 0.0], [0.0, -0.5, 1.0]])
PRECISION = np.linalg.inv(ROOT @ ROOT.T)


def exact(seed, count=COUNT):
    return np.random.default_rng(seed).normal(size=(count, 3)) @ ROOT.T


def log_prob(x):
    return -((x @ x.new_tensor(PRECISION)) * x).sum(-1) / 2


def scores_at(x):
    return -x @ PRECISION


def log_prob_of_two_modes(x):
    return torch.logaddexp(log_prob(x), log_prob(x - 12) + np.log(3))


EXACT = exact(0)
OTHER = exact(1, 200) + 0.15
BIASED = 1.3 * EXACT + 0.3
WEIGHTS = np.exp(-((BIASED @ PRECISION) * BIASED - (EXACT @ PRECISION) * EXACT).sum(1) / 2)  # that undo the bias
WITH_BURN_IN = EXACT + 30 * 0.95 ** np.arange(COUNT)[:, None]
WITH_REJECTIONS = EXACT[np.sort(np.random.default_rng(2).integers(COUNT, size=COUNT))]
UNCONVERGED = EXACT.cumsum(0) / 15
TWO_MODES = EXACT + 12 * (np.arange(COUNT) < COUNT / 2)[:, None]  # where the target has 3 : 1
REFERENCE = exact(3, 2000)
REFERENCE_OF_TWO_MODES = REFERENCE + 12 * (np.arange(2000) < 1500)[:, None]


def energy_distance(points, weights, reference):
    within = cdist(reference[::2], reference[1::2]).mean()
    squared = 2 * weights @ cdist(points, reference).mean(1) - weights @ cdist(points, points) @ weights - within
    return abs(squared) ** 0.5
