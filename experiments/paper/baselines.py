"""The methods of Figure 4, after Chen et al. (2019). Each returns `size` points.

A method's `effort` is the most evaluations of the density or its gradient that it may make, and `scale` is its step.
"""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch

import torchquant as tq
from experiments.models.chains import langevin, random_walk, scores_along


class Counted:
    """A target that counts the points at which it is evaluated. A density and a gradient at one point count once."""

    def __init__(self, target) -> None:
        self._points: set[bytes] = set()
        self._log_prob, self._score = (cache(partial(self._call, method)) for method in (target.log_prob, target.score))

    def _call(self, method, key: bytes):
        self._points.add(key)
        return method(np.frombuffer(key).copy())

    def log_prob(self, x: np.ndarray) -> float:
        return self._log_prob(x.tobytes())

    def score(self, x: np.ndarray) -> np.ndarray:
        return self._score(x.tobytes())

    @property
    def evaluations(self) -> int:
        return len(self._points)


@dataclass
class Run:
    """What every method is told: where to start, and a root of the target's rough covariance."""

    target: Counted
    kernel: tq.SteinKernel
    start: np.ndarray
    root: np.ndarray
    size: int
    effort: int
    scale: float
    random: np.random.Generator

    def chain(self, sampler, start: np.ndarray, steps: int) -> np.ndarray:
        return sampler(self.target, start, steps, self.scale * self.root, self.random)

    def around(self, centres: np.ndarray, count: int) -> np.ndarray:
        """Draws from an equal mixture of Gaussians at `centres`."""
        noise = self.random.standard_normal((count, len(self.start))) @ self.root.T
        return self.random.choice(centres, count) + self.scale * noise

    def scores(self, points: np.ndarray) -> np.ndarray:
        return scores_along(self.target, points)

    def gram(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.kernel(x, y, scores_x=self.scores(x), scores_y=self.scores(y)).numpy()

    def best_addition(self, points: np.ndarray, offered: np.ndarray) -> np.ndarray:
        """`points` with whichever of `offered` lowers their KSD most."""
        costs = self.kernel.diag(offered, scores=self.scores(offered)).numpy() / 2
        return np.vstack([points, offered[np.argmin(costs + self.gram(offered, points).sum(1))]])


def thinned_chain(run: Run, sampler) -> np.ndarray:
    """Every k-th state, ending with the last."""
    return run.chain(sampler, run.start, run.effort)[:: -(run.effort // run.size)][: run.size]


def batch_uniform(run: Run) -> np.ndarray:
    """Algorithm 3's windows, with 10 of each taken at random."""
    windows = run.chain(random_walk, run.start, run.effort).reshape(run.size // 10, -1, len(run.start))
    return np.concatenate([run.random.choice(window, 10, replace=False) for window in windows])


def mini_batch(run: Run, block_size: int) -> np.ndarray:
    """Algorithm 3 on consecutive windows that together cover the random walk."""
    chain = run.chain(random_walk, run.start, run.effort)
    strategy = tq.MiniBatch(run.effort * block_size // run.size, block_size, "consecutive")
    return tq.Quantiser(run.kernel, strategy=strategy)(chain, run.size, scores=run.scores(chain)).points.numpy()


def svgd(run: Run) -> np.ndarray:
    """Stein variational gradient descent (Liu and Wang, 2016) in whitened coordinates, with their AdaGrad steps."""
    white, squares, steps = run.random.standard_normal((run.size, len(run.start))), None, run.effort // run.size
    for step in range(steps):
        gaps = white[:, None] - white
        squared = np.square(gaps).sum(-1)
        bandwidth = np.median(squared) / np.log(run.size)
        closeness = np.exp(-squared / bandwidth)
        attraction = closeness @ np.nan_to_num(run.scores(run.start + white @ run.root.T)) @ run.root
        force = (attraction + 2 / bandwidth * np.einsum("ij,ijk->ik", closeness, gaps)) / run.size
        squares = force**2 if squares is None else 0.9 * squares + 0.1 * force**2
        white = white + run.scale * (1 - step / steps) * force / (1e-6 + np.sqrt(squares))
    return run.start + white @ run.root.T


def minimum_energy_design(run: Run) -> np.ndarray:
    """Joseph et al. (2015): add the point that minimises Σᵢ (q(x) q(xᵢ) / ‖x − xᵢ‖)^4d, with charge q = p^(−1/2d)."""
    points, logs, d = run.start[None], [run.target.log_prob(run.start)], len(run.start)
    whiten = np.linalg.inv(run.root).T
    while len(points) < run.size:
        offered = run.around(points, run.effort // run.size)
        values = np.array([run.target.log_prob(x) for x in offered])
        distances = np.linalg.norm((offered[:, None] - points) @ whiten, axis=-1)
        energies = torch.from_numpy(-2 * (values[:, None] + logs) - 4 * d * np.log(distances)).logsumexp(1)
        best = int(energies.argmin())
        points, logs = np.vstack([points, offered[best]]), [*logs, values[best]]
    return points


def stein_points(run: Run) -> np.ndarray:
    """Chen et al. (2018): greedy KSD, by Monte Carlo search around the points so far."""
    points = run.start[None]
    while len(points) < run.size:
        offered = run.around(points, run.effort // run.size)
        points = run.best_addition(points, offered[[np.isfinite(run.target.log_prob(x)) for x in offered]])
    return points


def stein_point_mcmc(run: Run, sampler, influential: bool) -> np.ndarray:
    """Greedy KSD over a short chain, begun at the last point or at the one whose removal would raise the KSD most."""
    points = run.start[None]
    while len(points) < run.size:
        begin = points[-1]
        if influential:
            gram = run.gram(points, points)
            begin = points[np.argmax(gram.diagonal() - 2 * gram.sum(1))]
        points = run.best_addition(points, run.chain(sampler, begin, run.effort // run.size))
    return points


METHODS = {
    "RWM": partial(thinned_chain, sampler=random_walk),
    "MALA": partial(thinned_chain, sampler=langevin),
    "SVGD": svgd,
    "MED": minimum_energy_design,
    "SP": stein_points,
    "SP-RWM LAST": partial(stein_point_mcmc, sampler=random_walk, influential=False),
    "SP-RWM INFL": partial(stein_point_mcmc, sampler=random_walk, influential=True),
    "SP-MALA LAST": partial(stein_point_mcmc, sampler=langevin, influential=False),
    "SP-MALA INFL": partial(stein_point_mcmc, sampler=langevin, influential=True),
    "B-UNIF 100-10": batch_uniform,
    "OPT MB 10-1": partial(mini_batch, block_size=1),
    "OPT MB 100-10": partial(mini_batch, block_size=10),
}
