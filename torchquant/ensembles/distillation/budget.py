"""How many steps distillation takes, and on how many probes at a time, given what the model costs to run.

Costs are counts of work, in the units of `networks/running/tracing.py`, and not timings, so a seed fixes the result.
One core does about 10⁹ units a second.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

from torchquant._support.checks import as_count
from torchquant.networks.prober import Prober

# `distil=True` takes as many steps within this range as `TRAINING_COST` allows, which is about five minutes.
FEWEST_STEPS, MOST_STEPS = 250, 2000
TRAINING_COST = 3e11
# A minibatch has as many rows within this range as `STEP_COST` allows.
FEWEST_ROWS, MOST_ROWS = 32, 256
STEP_COST = 2e8
# The activations that are kept for the backward pass may hold this many elements, which is 512 MiB in float32.
SAVED_NUMBERS = 2**27
# A forward and a backward pass together cost about this many forward passes.
PASSES_PER_STEP = 3
# Only a run of this many steps has time to train BatchNorm, or to teach each head its own member.
LONG_RUN = 1000
# An accelerator is allowed this many times the work of a CPU.
ACCELERATION = 30


class Budget(NamedTuple):
    """The number of `steps`, the `rows` in each step's minibatch, and the `cost` of all the steps."""

    steps: int
    rows: int
    cost: float


def as_steps(distil: Any) -> int:
    """Check the `distil` argument. The result is 0 for no distillation, and stays `True` if the budget is to decide."""
    if isinstance(distil, bool):
        return distil
    try:
        return as_count(distil, "distil", 0)
    except TypeError:
        raise TypeError(f"distil must be True, False or a number of steps, not {distil!r}") from None


def budget_for(prober: Prober, steps: int, size: int, varied: Collection[str] | None) -> Budget:
    """Plan the training of `size` members that differ in the tensors named `varied`, or else as the given ones do."""
    work, numbers = prober.costs_together(size, varied)
    row_cost = PASSES_PER_STEP * work
    speed = 1 if prober.device.type == "cpu" else ACCELERATION
    rows = min(MOST_ROWS, max(FEWEST_ROWS, int(speed * STEP_COST / row_cost)))
    rows = max(2, min(rows, int(SAVED_NUMBERS / numbers)))
    if steps is True:
        steps = min(MOST_STEPS, max(FEWEST_STEPS, int(speed * TRAINING_COST / (rows * row_cost))))
    return Budget(steps, rows, steps * rows * row_cost)
