"""Metropolis samplers, and the long chains that the experiments thin."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from experiments.models.odes import lotka_volterra

CACHE = Path(__file__).parents[1] / "cache"


def random_walk(target, start: np.ndarray, steps: int, root: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Random-walk Metropolis, with proposals of covariance `root @ root.T`."""
    chain, x, value = random.standard_normal((steps, len(start))) @ root.T, start, target.log_prob(start)
    for step, threshold in enumerate(np.log(random.random(steps))):
        proposal = x + chain[step]
        if threshold < (proposed := target.log_prob(proposal)) - value:
            x, value = proposal, proposed
        chain[step] = x
    return chain


def langevin(target, start: np.ndarray, steps: int, root: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The Metropolis-adjusted Langevin algorithm, preconditioned by `root @ root.T`."""
    chain = np.empty((steps, len(start)))
    x, value, drift = start, target.log_prob(start), root.T @ target.score(start) / 2
    for step in range(steps):
        noise = random.standard_normal(len(x))
        proposal = x + root @ (drift + noise)
        proposed, their_drift = target.log_prob(proposal), root.T @ target.score(proposal) / 2
        back = noise + drift + their_drift
        if np.isfinite(proposed) and np.log(random.random()) < proposed - value + (noise @ noise - back @ back) / 2:
            x, value, drift = proposal, proposed, their_drift
        chain[step] = x
    return chain


def scores_along(target, chain: np.ndarray) -> np.ndarray:
    """The score at every state, computed once for each run of repeats."""
    moved = np.append(True, (chain[1:] != chain[:-1]).any(1))
    return np.array([target.score(x) for x in chain[moved]])[moved.cumsum() - 1]


def curvature_root(target, x: np.ndarray) -> np.ndarray:
    """A root of the covariance that the curvature of the log density at `x` suggests."""
    hessian = np.array([target.score(x - step) - target.score(x + step) for step in 1e-5 * np.eye(len(x))]) / 2e-5
    spectrum, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return axes / np.sqrt(abs(spectrum))


def cached(name: str, make: Callable[[], tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    path = CACHE / f"{name}.npy"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        np.save(unfinished := path.with_suffix(".partial.npy"), make())
        unfinished.rename(path)
    return tuple(np.load(path))


def lotka_volterra_chain(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """States and scores of a random walk with round proposals, begun far from the mode."""

    def make():
        target = lotka_volterra()
        chain = random_walk(target, np.log([0.55, 1.0, 0.8, 0.8]), steps, 0.0035 * np.eye(4), np.random.default_rng(0))
        return chain, scores_along(target, chain)

    return cached(f"lotka-volterra-{steps}", make)
