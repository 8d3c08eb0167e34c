"""Training the chosen members with Adam (Kingma and Ba, 2015).

A "position" is a value of all the tensors that are being trained, as described in `Student`. Learning rates are in
units of each tensor's standard deviation across the ensemble, so they do not depend on the scale of the weights.
"""

import math
from collections.abc import Iterator

import torch

from torchquant._support.fallbacks import Attempt
from torchquant._support.notices import AccuracyWarning, warn
from torchquant._support.progress import Progress, track
from torchquant.ensembles.distillation.budget import PASSES_PER_STEP, Budget
from torchquant.ensembles.distillation.student import Student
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


def train(student: Student, budget: Budget, seed: int, progress: Progress) -> tuple[State, int]:
    """Return the position with the lowest validation loss among those checked, and the step at which it was reached.

    A stall may mean only that the learning rate is too high. So the first stall lowers the rate and restarts from the
    best position, and the second ends the training.
    """
    best, best_step = student.start, 0
    if not _has_gradients(student):
        return best, best_step
    steps = budget.steps
    ticks = iter(track(range(steps + _trial_steps(budget) * (MOST_TRIALS + 1) // 2), "Distilling", progress))
    rate = _best_rate(student, budget, seed, ticks)
    best_loss = _validation_loss(student, best)
    affordable = CHECKING_SHARE * PASSES_PER_STEP * steps * budget.rows / sum(b.rows for b in student.validation)
    interval = math.ceil(steps / min(MOST_CHECKS, max(2, int(affordable))))
    positions = _descend(student, best, rate, budget, seed)
    lowered_at = 0
    for step in range(1, steps + 1):
        next(ticks, None)
        position = next(positions)
        if step % interval != 0 and step != steps:
            continue
        loss = _validation_loss(student, position)
        if loss < best_loss:
            best = {name: values.detach().clone() for name, values in position.items()}
            best_step, best_loss = step, loss
        elif step - max(best_step, lowered_at) >= PATIENCE * steps:
            if lowered_at:
                break
            lowered_at = step
            positions = _descend(student, best, rate / RATE_FACTOR, budget._replace(steps=steps - step), seed + 1)
    for _ in ticks:
        pass
    return best, best_step


def _has_gradients(student: Student) -> bool:
    position = {name: values.detach().requires_grad_() for name, values in student.start.items()}
    with torch.enable_grad():
        if student.loss(position, 2, torch.Generator("cpu")).requires_grad:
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


def _best_rate(student: Student, budget: Budget, seed: int, ticks: Iterator[int]) -> float:
    """Search a geometric grid of learning rates with short runs, until one does better than both its neighbours."""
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
        for position in _descend(student, student.start, first * RATE_FACTOR ** untried[0], trial, seed):  # noqa: B007
            next(ticks, None)
        losses[untried[0]] = _validation_loss(student, position)
        best = min(sorted(losses), key=losses.__getitem__)
    # The lowest point of the parabola through the best trial and its neighbours lies between the grid's rates.
    below, above = (losses.get(best + side, math.inf) - losses[best] for side in (-1, 1))
    offset = (below - above) / (2 * (below + above)) if 0 < below + above < math.inf else 0
    factor = LONG_RUN_FACTOR_WITH_TRUNK if student.trunk else LONG_RUN_FACTOR
    return factor * first * RATE_FACTOR ** (best + offset)


def _validation_loss(student: Student, position: State) -> float:
    # Too long a step can give a distribution a parameter that its constructor refuses.
    with Attempt("validating the members", "an infinite loss", only=ValueError):
        errors, _ = student.errors(position, student.validation)
        return float(errors.discrepancy.mean().nan_to_num(math.inf))
    return math.inf


def _descend(student: Student, start: State, rate: float, budget: Budget, seed: int) -> Iterator[State]:
    """Yield the position after each step of Adam, with a learning rate that warms up and then decays linearly.

    The same tensors are updated in place and yielded each time, so a caller must clone any that it keeps.
    """
    position = {name: values.clone().requires_grad_() for name, values in start.items()}
    units = {name: spread * (TRUNK_RATE if name in student.trunk else 1) for name, spread in student.spreads.items()}
    groups = [{"params": [values], "unit": units[name]} for name, values in position.items()]
    optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99), eps=1e-16)
    generator = torch.Generator("cpu").manual_seed(seed)
    steps = budget.steps
    for step in range(steps):
        schedule = min(1.0, (step + 1) / (WARM_UP * steps)) * (1 - step / steps)
        for group in optimiser.param_groups:
            group["lr"] = rate * schedule * group["unit"]
        optimiser.zero_grad()
        with torch.enable_grad(), Attempt("training the members", "skipping a step", only=ValueError):
            loss = student.loss(position, budget.rows, generator)
            # `backward()` would also write gradients to any of the user's parameters that a transform or closure uses.
            gradients = torch.autograd.grad(loss, list(position.values()), materialize_grads=True)
            for values, gradient in zip(position.values(), gradients, strict=True):
                values.grad = gradient.nan_to_num(0, 0, 0)
        optimiser.step()
        yield position
