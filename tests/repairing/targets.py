"""Targets whose means and deviations are known in closed form, each with poor draws to start from."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import special, stats

from tests.reference import normal


class Target(NamedTuple):
    log_prob: Callable
    mean: object
    sd: object
    start: torch.Tensor

    def errors(self, samples):
        """The errors of the means, in deviations, and of the log deviations."""
        x = np.asarray(samples, dtype=float)
        return np.array([(x.mean(0) - self.mean) / self.sd, np.log(x.std(0) / self.sd)])


def chain(correlation, width, count=1500):
    """Unit normals, each correlated with the last, and the mean-field guide that fits them best."""

    def log_prob(x):
        return -(x[:, 0] ** 2 + (x[:, 1:] - correlation * x[:, :-1]).square().sum(1) / (1 - correlation**2)) / 2

    return Target(log_prob, 0, 1, normal(count, width) * ((1 - correlation**2) / (1 + correlation**2)) ** 0.5)


def log_gamma(shape, start):
    sd = special.polygamma(1, shape) ** 0.5
    return Target(lambda x: (shape * x - x.exp()).sum(1), special.digamma(shape), sd, start)


def half_normal(log_prob):
    return Target(log_prob, stats.halfnorm.mean(), stats.halfnorm.std(), 1 + normal(500, 2) / 5)


def funnel(scale, width):
    def log_prob(x):
        return -((x[:, 0] / scale) ** 2 + (x[:, 1:] ** 2 / x[:, :1].exp()).sum(1) + (width - 1) * x[:, 0]) / 2

    return Target(log_prob, 0, np.r_[scale, [np.exp(scale**2 / 4)] * (width - 1)], normal(500, width) / 2)


def student(freedom, width):
    def log_prob(x):
        return -(freedom + 1) / 2 * (x**2 / freedom).log1p().sum(1)

    return Target(log_prob, 0, stats.t.std(freedom), normal(500, width))


def two_modes(share, visited, gap=10.0):
    """The second of two columns has a mode at `gap`, with this `share` of the mass and `visited` of the draws."""

    def log_prob(x):
        far = np.log(share) - (x[:, 1] - gap) ** 2 / 2
        return torch.logaddexp(np.log1p(-share) - x[:, 1] ** 2 / 2, far) - x[:, 0] ** 2 / 2

    start = normal(1000, 2)
    start[: int(1000 * visited), 1] += gap
    return Target(log_prob, np.array([0, share * gap]), np.array([1, 1 + share * (1 - share) * gap**2]) ** 0.5, start)


EASY = {
    "mean field": chain(0.95, 12),
    "fewer draws than columns": chain(0.9, 30, count=8),
    "one column": Target(lambda x: -(x[:, 0] - 3).square() / 8, 3, 2, normal(300, 1)),
    "far away": chain(0.9, 5)._replace(start=normal(500, 5) + 1e4),
    "skewed": log_gamma(1.5, normal(500, 4)),
    "all but a point": log_gamma(2.0, 1 + normal(500, 3) / 1e5),
    "up a steep slope": log_gamma(2.0, 10 + normal(500, 3)),
    "far too wide": log_gamma(2.0, 8 * normal(500, 3)),
    "a wall": half_normal(lambda x: torch.where((x > 0).all(1), -x.square().sum(1) / 2, -torch.inf)),
    "NaN outside": Target(lambda x: (2 * x.log() - x).sum(1), 3, 3**0.5, 1 + normal(500, 2)),
    "flat between walls": Target(
        lambda x: torch.where(x[:, 0].abs() < 1, -x[:, 1].square() / 2, -torch.inf),
        0,
        np.array([3**-0.5, 1]),
        normal(500, 2) / 5,
    ),
    "a peak of no mass": two_modes(1e-40, 0.3, gap=30.0),
}
