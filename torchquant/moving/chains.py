"""Chains that tune themselves as they go, and remember the later half of their run."""

import math

import numpy as np
import torch
from torch import Tensor

from torchquant.moving.hamiltonian import Evaluate, State, init, tuned, update
from torchquant.moving.metric import Metric, fit_metric, rows_for_metric

MOST_KEPT = 32  # states of each chain. A longer run is kept at a stride
NEW_METRIC = 3.0  # a factor in some column's width, beyond which the old step size is no guide
OUTLYING = 10  # times the gap between the median log density and its upper quartile


class Chains:
    """From `starts`, with a first metric fitted to `sample`. Only the columns in the mask `free` move.

    The tuning never stops. No one chain of so many has much say in it, so it leaves no bias that could be measured.
    """

    def __init__(
        self,
        evaluate: Evaluate,
        starts: State,
        sample: State,
        free: Tensor,
        most_steps: int,
        random: np.random.Generator,
    ) -> None:
        self.state, self.free = starts, free
        self.metric = _metric_of(sample, free)
        self.tuning = init(int(free.sum()), most_steps)
        self.transitions = 0
        self.caution = torch.ones_like(starts.log_densities)  # which the caller may raise for a chain that is stuck
        self._evaluate, self._random = evaluate, random
        self._history = {0: (starts, torch.zeros_like(self.caution, dtype=torch.bool))}  # by number of transitions
        self._stride = 1

    def advance(self) -> Tensor:
        """Take one transition, and return each chain's chance of acceptance."""
        transition = update(self._evaluate, self.state, self.metric, self.tuning, self.caution, self._random)
        self.state, self.tuning = transition.state, tuned(self.tuning, transition)
        self.transitions += 1
        if self.transitions > 2 * MOST_KEPT * self._stride:
            self._stride *= 2
        if self.transitions % self._stride == 0:
            self._history[self.transitions] = transition.state, transition.refused
            later = range(self.transitions, self.transitions // 2, -self._stride)
            self._history = {time: entry for time, entry in self._history.items() if time in later}
        return transition.chances

    def refit(self) -> None:
        """Fit a metric to most of the chains, and take it if the others find it better. A fit to few rows is noisy."""
        kept, wanted, held_out = self.kept, rows_for_metric(int(self.free.sum())), len(self.caution) // 4
        count = len(kept) * len(self.caution)
        if count < wanted // 2:
            return
        kept = kept[:: -max(1, count // wanted)]
        old, new = self.metric, _metric_of(State.joined([s.rows(slice(held_out, None)) for s in kept]), self.free)
        positions, _, scores = State.joined([state.rows(slice(held_out)) for state in kept])
        if new.misfit(positions, scores) < old.misfit(positions, scores):
            self.metric = new
            if (new.deviations / old.deviations)[self.free].log().abs().max() > math.log(NEW_METRIC):
                self.tuning = init(int(self.free.sum()), self.tuning.most_steps)

    @property
    def kept(self) -> list[State]:
        return [state for state, _ in self._history.values()]

    @property
    def refusals(self) -> Tensor:
        """A `[kept, chains]` mask of the states that a chain stayed at because its steps were too long."""
        return torch.stack([refused for _, refused in self._history.values()])


def _metric_of(sample: State, free: Tensor) -> Metric:
    """The scores of a few points far out could be all that a fit sees, so those points are left out."""
    median, quartile = sample.log_densities.quantile(sample.log_densities.new_tensor([0.5, 0.75]))
    typical = sample.rows(sample.log_densities >= median - OUTLYING * (1 + quartile - median))
    if not (typical.positions != typical.positions[0]).any(0)[free].all():
        typical = sample
    return fit_metric(typical.positions, typical.scores, free)
