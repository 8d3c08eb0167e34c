"""A squared MMD by the torch path, for what the compiled gradients cannot do."""

from torch import Tensor

from torchquant.engine.fused.evaluator import evaluator_for
from torchquant.kernels import Kernel

Sample = tuple[Tensor, Tensor]  # rows and their weights


def squared_mmd_in_torch(kernel: Kernel, samples: list[Sample]) -> Tensor:
    """For a sample with or without a target, whose weights come negated."""
    rows, weights = samples[0]
    evaluator = evaluator_for(kernel, rows[:1])
    total = weights @ evaluator.sums(rows, rows, weights)
    if len(samples) == 1:
        return total
    target_rows, target_weights = samples[1]
    between = weights @ evaluator.sums(rows, target_rows, target_weights)
    within_target = target_weights @ evaluator.sums(target_rows, target_rows, target_weights)
    return total + 2 * between + within_target
