"""Training a shared trunk with its BatchNorm layers on each minibatch's statistics, as the members were trained.

That lets the trunk take far longer steps. It also upsets the trunk at first, so only a long run gains, and
only if the upset is small beside what there is to learn. The run ends on the running statistics, which will serve it.
"""

from collections.abc import Callable, Collection, Iterable
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

# Each rank needs this many rows in a step. More rows than the second number gain little.
FEWEST_ROWS, MOST_ROWS = 16, 128
# At the start, the minibatch's statistics may raise the loss by this factor at most, over this many trials.
MOST_UPSET, UPSET_TRIALS = 2.0, 8
# They are used for this share of a run.
SHARE = 0.85
# The statistics are to serve real inputs, so repeats of the user's own probes are added, up to this share of all.
REPEATED_SHARE = 0.25
MOMENTUM = 0.1

_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


def statistics_of(template: nn.Module) -> list[tuple[str, str]]:
    """The names of each BatchNorm's running mean and variance."""
    layers = [name for name, layer in template.named_modules() if isinstance(layer, _BATCH_NORMS)]
    return [(f"{layer}.running_mean", f"{layer}.running_var") for layer in layers]


class BatchStatistics(TorchFunctionMode):
    """Puts into train mode each BatchNorm that is run with one of these running `statistics`, and nothing else."""

    def __init__(self, statistics: Iterable[Tensor]) -> None:
        super().__init__()
        self._ids: Collection[int] = set(map(id, statistics))

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        # Torch hands on the input and the statistics by position, and the rest by name. One value has no variance.
        if function is nn.functional.batch_norm and id(args[1]) in self._ids and args[0].numel() > args[0].shape[1]:
            kwargs = kwargs | {"training": True, "momentum": MOMENTUM}
        return function(*args, **kwargs)
