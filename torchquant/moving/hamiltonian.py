"""Hamiltonian Monte Carlo (Duane et al., 1987) for many chains at once, so that each step is one call of the density.

A transition draws a momentum p ~ N(0, I), takes leapfrog steps of size ε,

    p ← p + ε Lᵀs(x) / 2,    x ← x + ε L p,    p ← p + ε Lᵀs(x) / 2,

and accepts the end with probability min(1, exp(−ΔH)), where H = ‖p‖² / 2 − log density. That leaves the target as it
is, even across walls and jumps. A trajectory that meets a point of no density is rejected.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant.moving.metric import Metric

Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]  # from `[m, d]` positions to their log densities and scores

JITTER = (0.7, 1.3)  # each chain's step size, over the common one. Equal steps could resonate with the target
SHORT_SHARE = 0.06  # of the chains take steps up to 20 times shorter, which suit a spike or the neck of a funnel
HOPELESS = 1000.0  # an energy error that no trajectory comes back from, as in Stan
MAX_STEP_SIZE = 0.8  # times the width that the metric expects. Two such steps make a quarter of a period


class State(NamedTuple):
    positions: Tensor  # [chains, d], in float64 on the CPU
    log_densities: Tensor
    scores: Tensor

    @classmethod
    def at(cls, positions: Tensor, evaluate: Evaluate) -> "State":
        return cls(positions, *(values.cpu().double() for values in evaluate(positions)))

    @classmethod
    def joined(cls, states: list["State"]) -> "State":
        return cls(*map(torch.cat, zip(*states, strict=True)))

    @property
    def finite(self) -> Tensor:
        return (self.log_densities + self.scores.sum(1)).isfinite()

    def rows(self, which: Tensor | slice) -> "State":
        return State(*(values[which] for values in self))

    def where(self, chosen: Tensor, other: "State") -> "State":
        """This state in the `chosen` chains, and the other in the rest."""
        pairs = zip(self, other, strict=True)
        return State(*(torch.where(chosen.view(-1, *[1] * (own.ndim - 1)), own, rest) for own, rest in pairs))


class Tuning(NamedTuple):
    step_size: float
    length: float  # of a trajectory. A quarter of a standard normal's period gives independent draws
    most_steps: int
    acceptance: float = 0.85  # the mean rate to aim for

    @property
    def steps(self) -> int:
        return min(self.most_steps, max(1, round(self.length / self.step_size)))


class Transition(NamedTuple):
    state: State
    # Each chain's chance of acceptance as far as its step size is to blame. A wall that is some steps away is not.
    chances: Tensor
    refused: Tensor  # a mask of the chains that were rejected for their energy error
    efficiencies: list[float]  # the effective draws that a trajectory would give if it ended at each step


def init(dimension: int, most_steps: int) -> Tuning:
    """The tuning for a standard normal, whose best step size falls as the fourth root of the dimension."""
    return Tuning(min(MAX_STEP_SIZE, 1.2 * dimension**-0.25), math.pi / 2, most_steps)


def update(
    evaluate: Evaluate, start: State, metric: Metric, tuning: Tuning, caution: Tensor, random: np.random.Generator
) -> Transition:
    """One transition of every chain. Each chain's step size is divided by its `caution`."""
    count = len(start.positions)
    shortening = np.where(random.random(count) < SHORT_SHARE, 20 ** -random.random(count), 1)
    sizes = (torch.from_numpy(tuning.step_size * random.uniform(*JITTER, count) * shortening) / caution)[:, None]
    momenta = torch.from_numpy(random.standard_normal(start.positions.shape)) * (metric.scales > 0)
    energies = momenta.square().sum(1) / 2 - start.log_densities
    jumps = _Jumps(start.positions, metric)

    positions, forces, efficiencies = start.positions, metric.forces(start.scores), []
    alive = torch.ones(count, dtype=torch.bool)
    errors = torch.full_like(energies, math.inf)
    for _ in range(tuning.steps):
        momenta.addcmul_(sizes, forces, value=0.5)
        positions = positions.addcmul(sizes, metric.velocities(momenta))
        alive &= positions.sum(1).isfinite()
        # A chain whose trajectory has failed waits at its start, where the density is known to be safe to call.
        positions = torch.where(alive[:, None], positions, start.positions)
        state = State.at(positions, evaluate)
        forces = metric.forces(state.scores)
        momenta.addcmul_(sizes, forces, value=0.5)
        alive &= state.finite
        errors = torch.where(alive, momenta.square().sum(1) / 2 - state.log_densities - energies, errors)
        alive &= errors < HOPELESS
        chances = (-errors).exp().clamp_max(1).nan_to_num(0)
        efficiencies.append(jumps.efficiency(positions, chances * alive))
    refused = torch.from_numpy(random.random(count)) >= chances
    return Transition(state.where(alive & ~refused, start), chances, refused & errors.isfinite(), efficiencies)


def tuned(tuning: Tuning, transition: Transition) -> Tuning:
    """Move the step size towards the wanted acceptance, and the length towards the most effective draws a step."""
    acceptance, steps = float(transition.chances.mean()), len(transition.efficiencies)
    if acceptance < 0.2:
        return tuning._replace(step_size=tuning.step_size / 3, length=tuning.length / 2)
    # The rate of rejection grows as the square of the step size. Half of the correction is made, since it is noisy.
    ratio = ((1 - tuning.acceptance) / max(1 - acceptance, 0.01)) ** 0.25
    best = 1 + int(np.argmax(np.array(transition.efficiencies) / np.arange(1, steps + 1)))
    wanted = best if best < steps else steps + max(1, steps / 2)
    length = tuning.step_size * math.sqrt(wanted * min(tuning.length / tuning.step_size, tuning.most_steps))
    return tuning._replace(step_size=min(MAX_STEP_SIZE, tuning.step_size * min(ratio, 1.5)), length=length)


class _Jumps:
    """How far trajectories move each free column, and its distance from the centre, beside independent draws.

    The distance matters since a jump to the mirror image of a start does nothing for a variance (Hoffman et al., 2021).
    """

    # E|z − z′| and E||z| − |z′|| for independent normals, in units of E|z|.
    INDEPENDENT = (math.sqrt(2), 2 * math.sqrt(2) - 2)

    def __init__(self, positions: Tensor, metric: Metric) -> None:
        self._free = metric.scales > 0
        self._start = positions - positions.mean(0)
        self._unit = self._start.abs().mean(0).maximum(metric.deviations * math.sqrt(2 / math.pi))

    def efficiency(self, positions: Tensor, chances: Tensor) -> float:
        """(1 − ρ) / (1 + ρ), for the autocorrelation ρ of the slowest statistic."""
        total = float(chances.sum())
        if not total:
            return 0.0
        end = positions - chances @ positions / total
        linear = chances @ (end - self._start).abs_() / self.INDEPENDENT[0]
        folded = chances @ end.abs_().sub_(self._start.abs()).abs_() / self.INDEPENDENT[1]
        slowest = float((linear.minimum(folded) / self._unit)[self._free].min())
        forgotten = min(1.0, slowest**2 / total / len(chances))
        return forgotten / (2 - forgotten)
