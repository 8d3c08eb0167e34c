"""Posteriors over the log parameters of differential equations, by compiled Runge–Kutta with forward sensitivities.

A system's state has one row for the species, and one more for their derivative with respect to each parameter.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numba
import numpy as np


@numba.njit(error_model="numpy")
def _solve(field, rates, start, times, interval, substeps, rows):
    state = np.zeros((rows, len(start)))
    state[0] = start
    path, trial, slopes = np.empty((times, *state.shape)), state.copy(), np.empty((4, *state.shape))
    flat, flat_trial, flat_slopes = state.reshape(-1), trial.reshape(-1), slopes.reshape(4, -1)
    step = interval / substeps
    for time in range(times):
        for _ in range(substeps):
            field(state, rates, slopes[0])
            for stage in range(1, 4):
                for i in range(len(flat)):
                    flat_trial[i] = flat[i] + (step if stage == 3 else step / 2) * flat_slopes[stage - 1, i]
                field(trial, rates, slopes[stage])
            for i in range(len(flat)):
                flat[i] += (
                    step / 6 * (flat_slopes[0, i] + 2 * (flat_slopes[1, i] + flat_slopes[2, i]) + flat_slopes[3, i])
                )
        path[time] = state
    return path


@dataclass
class Posterior:
    """The first two species are observed with Gaussian noise. The data are simulated from `truth`."""

    field: Callable
    prior: Callable  # from log parameters to the log density and its gradient
    truth: np.ndarray
    start: np.ndarray
    times: int
    interval: float
    substeps: int
    noise: float

    def __post_init__(self) -> None:
        clean = self._path(np.log(self.truth), 1)[:, 0]
        self.data = clean + self.noise * np.random.default_rng(0).standard_normal(clean.shape)

    def _path(self, x: np.ndarray, rows: int) -> np.ndarray:
        return _solve(self.field, np.exp(x), self.start, self.times, self.interval, self.substeps, rows)[..., :2]

    def log_prob(self, x: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            residuals = (self.data - self._path(x, 1)[:, 0]).ravel()
            value = self.prior(x)[0] - residuals @ residuals / (2 * self.noise**2)
        return value if np.isfinite(value) else -np.inf

    def score(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            path = self._path(x, 1 + len(x))
            fit = np.einsum("ts,tps->p", self.data - path[:, 0], path[:, 1:]) / self.noise**2
            return self.prior(x)[1] + fit * np.exp(x)


@numba.njit(error_model="numpy", inline="always")
def _predator_and_prey(state, rates, out):
    prey, predators = state[0, 0], state[0, 1]
    growth, decline = rates[0] - rates[1] * predators, rates[3] * prey - rates[2]
    out[0, 0], out[0, 1] = growth * prey, decline * predators
    if len(state) > 1:
        for p in range(1, 5):
            out[p, 0] = growth * state[p, 0] - rates[1] * prey * state[p, 1]
            out[p, 1] = rates[3] * predators * state[p, 0] + decline * state[p, 1]
        out[1, 0] += prey
        out[2, 0] -= prey * predators
        out[3, 1] -= predators
        out[4, 1] += prey * predators


def lotka_volterra() -> Posterior:
    """u′ = (θ₁ − θ₂v)u and v′ = (θ₄u − θ₃)v, observed 250 times, with a standard normal prior on log θ."""
    truth = np.array([0.67, 1.33, 1.0, 1.0])
    return Posterior(_predator_and_prey, lambda x: (-x @ x / 2, -x), truth, np.ones(2), 250, 0.1, 1, 0.2)


@numba.njit(error_model="numpy", inline="always")
def _feedback_loop(state, rates, out):
    """The rates are a₁, a₂, k₁ to k₇, and α."""
    last, decay = state[0, 7], rates[9]
    repression = 1 / (1 + rates[1] * last**10)
    feedback = -10 * rates[0] * rates[1] * last**9 * repression**2
    for row in range(len(state)):
        out[row, 0] = (feedback * state[row, 7] if row else rates[0] * repression) - decay * state[row, 0]
        for i in range(1, 8):
            out[row, i] = rates[i + 1] * state[row, i - 1] - decay * state[row, i]
    if len(state) > 1:
        out[1, 0] += repression
        out[2, 0] -= rates[0] * last**10 * repression**2
        for i in range(8):
            out[10, i] -= state[0, i]
            if i:
                out[i + 2, i] += state[0, i - 1]


def goodwin() -> Posterior:
    """The eight-species oscillator of Chen et al. (2019), observed at times 1 to 40, with Gamma(2, 1) priors."""

    def prior(x):
        return np.sum(2 * x - np.exp(x)), 2 - np.exp(x)

    return Posterior(_feedback_loop, prior, np.array([1, 3, 2, 1, 1, 1, 1, 1, 1, 0.5]), np.zeros(8), 40, 1.0, 8, 0.1)
