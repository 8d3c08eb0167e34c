"""Training the chosen members with Adam (Kingma and Ba, 2015).

A "position" is a value of all the tensors that are being trained, as described in `Student`. Learning rates are in
units of each tensor's standard deviation across the ensemble, so they do not depend on the scale of the weights.

Several ranks each take a part of every minibatch, and add up their gradients.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchquant._support.fallbacks import Attempt
from torchquant._support.notices import AccuracyWarning, warn
from torchquant._support.progress import Progress, track
from torchquant.ensembles.distillation import normalising
from torchquant.ensembles.distillation.budget import PASSES_PER_STEP, Budget
from torchquant.ensembles.distillation.student import Student
from torchquant.ensembles.distillation.training_batches import ProbeBatch
from torchquant.ensembles.team import Team
from torchquant.networks.states import State

# The validation loss is computed up to this many times during a run, as long as that adds only this share to its cost.
MOST_CHECKS = 20
CHECKING_SHARE = 0.1
# A run has stalled once this share of it has gone by with no better validation loss.
PATIENCE = 0.35
# The learning rate rises from zero over this fraction of a run.
WARM_UP = 0.1
# The first learning rate to try is this, divided by the root of the number of members unless they share a trunk.
FIRST_RATE = 0.1
# A shared trunk moves at this share of the heads' rate, since each of its steps disturbs all of them.
TRUNK_RATE = 0.3
# Neighbouring trial rates differ by this factor, and a run that stalls divides its rate by it.
RATE_FACTOR = 3.0
MOST_TRIALS = 7
# A trial is this share of a run. One of fewer steps than this tells nothing, so a short run has no trials.
TRIAL_SHARE = 1 / 37
FEWEST_TRIAL_STEPS = 15
# A full run has more time to settle than a trial, so it does best at a higher rate than the best trial's. The
# gain is smaller for heads on one trunk.
LONG_RUN_FACTOR = 2.0
LONG_RUN_FACTOR_WITH_TRUNK = 1.4
# BatchNorm undoes any growth of the weights before it, so one high rate suits every such trunk, with no trials.
RATE_WITH_BATCH_STATISTICS = 0.5
# These are Adam's decay rates, and the least root mean square of a gradient.
DECAYS, EPSILON = (0.9, 0.99), 1e-16

Minibatches = Callable[[Budget, int], Iterator[tuple[ProbeBatch, Tensor]]]


def train(
    student: Student, minibatches: Minibatches, budget: Budget, seed: int, team: Team, progress: Progress
) -> tuple[State, int]:
    """Return the position with the lowest validation loss among those checked, and the step at which it was reached.

    A stall may mean only that the learning rate is too high. So the first stall lowers the rate and restarts from the
    best position, and the second ends the training.
    """
    best, best_step = student.start, 0
    if not _has_gradients(student):
        return best, best_step
    steps = budget.steps
    trials = 0 if student.statistics else _trial_steps(budget) * (MOST_TRIALS + 1) // 2
    ticks = iter(track(range(steps + trials), "Distilling", progress))
    descent = _Descent(student, minibatches, team)
    rate = RATE_WITH_BATCH_STATISTICS if student.statistics else _best_rate(descent, budget, seed, ticks)
    best_loss = descent.validation_loss(best)
    affordable = CHECKING_SHARE * PASSES_PER_STEP * steps * budget.rows / sum(b.rows for b in student.validation)
    interval = math.ceil(steps / min(MOST_CHECKS, max(2, int(affordable))))
    positions = descent.positions(best, rate, budget, seed)
    lowered_at = 0
    for step in range(1, steps + 1):
        next(ticks, None)
        position = next(positions)
        if step % interval != 0 and step != steps:
            continue
        loss = descent.validation_loss(position)
        if loss < best_loss:
            best = {name: values.detach().clone() for name, values in position.items()}
            best_step, best_loss = step, loss
        elif step - max(best_step, lowered_at) >= PATIENCE * steps:
            if lowered_at:
                break
            lowered_at = step
            positions = descent.positions(best, rate / RATE_FACTOR, budget._replace(steps=steps - step), seed + 1)
    for _ in ticks:
        pass
    return best, best_step


def _has_gradients(student: Student) -> bool:
    position = student.start | {name: student.start[name].detach().requires_grad_() for name in student.spreads}
    batch = student.validation[0]
    with torch.enable_grad():
        if student.loss(position, batch, torch.arange(min(2, batch.rows), device="cpu"))[0].requires_grad:
            return True
    warn(
        AccuracyWarning,
        "distil left the members as they were: their predictions have no gradient in any parameter in which they "
        "differ",
    )
    return False


def _trial_steps(budget: Budget) -> int:
    steps = int(TRIAL_SHARE * budget.steps)
    return steps if steps >= FEWEST_TRIAL_STEPS else 0


def _best_rate(descent: "_Descent", budget: Budget, seed: int, ticks: Iterator[int]) -> float:
    """Search a geometric grid of learning rates with short runs, until one does better than both its neighbours."""
    student = descent.student
    first = FIRST_RATE / (1 if student.trunk else student.count**0.5)
    trial = budget._replace(steps=_trial_steps(budget))
    if not trial.steps:
        return first
    losses: dict[int, float] = {}
    best = 0
    for _ in range(MOST_TRIALS):
        untried = [power for power in (best, best - 1, best + 1) if power not in losses]
        if not untried:
            break
        for position in descent.positions(student.start, first * RATE_FACTOR ** untried[0], trial, seed):  # noqa: B007
            next(ticks, None)
        losses[untried[0]] = descent.validation_loss(position)
        best = min(sorted(losses), key=losses.__getitem__)
    # The lowest point of the parabola through the best trial and its neighbours lies between the grid's rates.
    below, above = (losses.get(best + side, math.inf) - losses[best] for side in (-1, 1))
    offset = (below - above) / (2 * (below + above)) if 0 < below + above < math.inf else 0
    factor = LONG_RUN_FACTOR_WITH_TRUNK if student.trunk else LONG_RUN_FACTOR
    return factor * first * RATE_FACTOR ** (best + offset)


@dataclass
class _Descent:
    student: Student
    minibatches: Minibatches
    team: Team

    def validation_loss(self, position: State) -> float:
        loss = math.inf
        # Too long a step can give a distribution a parameter that its constructor refuses.
        with Attempt("validating the members", "an infinite loss", only=ValueError):
            errors, _ = self.student.errors(position, self.student.validation)
            loss = float(errors.discrepancy.mean().nan_to_num(math.inf))
        return self.team.agreed(loss)

    def positions(self, start: State, rate: float, budget: Budget, seed: int) -> Iterator[State]:
        """Yield the position after each step of Adam, with a learning rate that warms up and then decays linearly.

        The same tensors are updated in place and yielded each time, so a caller must clone any that it keeps. Those
        that are trained are views of one vector, so a step takes a few operations however many they are.
        """
        student = self.student
        sizes = [start[name].numel() for name in student.spreads]
        flat = torch.cat([start[name].flatten() for name in student.spreads])
        units, mean, square = (torch.zeros_like(flat) for _ in range(3))
        position = {name: start[name].clone() for name in student.statistics}
        for (name, spread), part, unit in zip(
            student.spreads.items(), flat.split(sizes), units.split(sizes), strict=True
        ):
            position[name] = part.view(start[name].shape).detach().requires_grad_()
            unit.fill_(spread * (TRUNK_RATE if name in student.trunk else 1))
        taken = 0
        for step, (batch, rows) in zip(range(budget.steps), self.minibatches(budget, seed), strict=False):
            normalise = bool(student.statistics) and step < normalising.SHARE * budget.steps
            if (gradient := self._gradient(position, batch, rows, normalise, flat)) is not None:
                taken += 1
                mean.lerp_(gradient, 1 - DECAYS[0])
                square.lerp_(gradient.square_(), 1 - DECAYS[1])
                root = torch.div(square, 1 - DECAYS[1] ** taken, out=gradient).sqrt_().add_(EPSILON)
                schedule = min(1.0, (step + 1) / (WARM_UP * budget.steps)) * (1 - step / budget.steps)
                flat.addcmul_(torch.div(mean, root, out=root), units, value=-rate * schedule / (1 - DECAYS[0] ** taken))
            yield position

    def _gradient(
        self, position: State, batch: ProbeBatch, rows: Tensor, normalise: bool, like: Tensor
    ) -> Tensor | None:
        """The flat gradient of the mean loss on these rows, or `None` if a distribution refused its parameters."""
        student, team = self.student, self.team
        own = rows[team.share(len(rows))]
        parts = [torch.zeros_like(like), like.new_zeros(1)] if team.count > 1 else []
        with torch.enable_grad(), Attempt("training the members", "skipping a step", only=ValueError) as attempt:
            if len(own):
                loss, count = student.loss(position, batch, own, normalise)
                # `backward()` would also write gradients to any of the user's parameters that a transform uses.
                trained = [position[name] for name in student.spreads]
                parts = [*map(Tensor.flatten, torch.autograd.grad(loss, trained, materialize_grads=True)), count[None]]
        failed = attempt.error is not None
        if team.count > 1:
            statistics = [position[name] for name in student.statistics]
            shared = [*(values / team.count for values in statistics), like.new_full([1], failed)]
            total = team.total(torch.cat([part.to(like) for part in parts + shared]))
            *parts, failures = total.split([len(like), 1, *map(len, shared)])
            failed = bool(failures)
            for values in reversed(statistics):
                values.copy_(parts.pop())
        if failed:
            return None
        return torch.cat(parts[:-1]).div_(parts[-1]).nan_to_num_(0, 0, 0)
