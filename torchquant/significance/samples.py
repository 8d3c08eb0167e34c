"""Reading a test's arguments into checked draws, and deciding whether they come from Markov chains."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchquant._support.cells import is_frame
from torchquant._support.conversion import as_tensor, side_by_side
from torchquant._support.labels import labels_of, usual_sample_dims, warn_of_index_weights
from torchquant._support.points import as_points
from torchquant._support.printing import listed
from torchquant._support.roles import Column, Role, compared_columns, compared_labels, read_columns
from torchquant.draws.frames import is_list_of_frames
from torchquant.selection import Selection

_WEIGHTS_CURE = (
    "no p-value holds for weighted rows. If the weights count a chain's repeats, repeat the rows and pass chain=True, "
    "and otherwise measure the distance with tq.mmd, which takes weights"
)


class Sample(NamedTuple):
    """One sample of draws.

    Attributes:
        name: the name of the argument, for messages.
        points: the `[n, d]` draws, with one chain after another.
        layout: `(chains, draws)` if the sample was given as `[chain, draw, d]`, and otherwise empty.
        columns: the names of the d columns, for messages, or empty if they have none.
        named_axes: whether the sample itself says which of its axes count chains and draws.
    """

    name: str
    points: Tensor
    layout: tuple[int, ...]
    columns: Sequence[Any] = ()
    named_axes: bool = False


def read_sample(values: Any, name: str) -> Sample:
    if isinstance(values, Selection):
        raise TypeError(
            f"{name} is a Selection, but chosen points are not independent draws, so no p-value holds for them; "
            "test the draws that they were chosen from, or pass its points and weights to tq.mmd or tq.ksd"
        )
    if is_list_of_frames(values):
        raise TypeError(f"{name} is a list of frames; join them into one, chain after chain, and pass chain=True")
    if is_frame(values):
        numbers = side_by_side(tested_columns(values, name), name)
        return Sample(name, as_points(numbers, name, source=values), (), compared_labels(values))
    warn_of_index_weights(values, name, _WEIGHTS_CURE)
    tensor = as_tensor(values, name).detach()
    sample_dims = labels_of(values).sample_dims
    # An ArviZ variable names its chain and draw dimensions. They go first, and all its others are flattened into one.
    if sample_dims:
        leading = tuple(range(len(sample_dims)))
        tensor = tensor.movedim(tuple(map(values.dims.index, sample_dims)), leading)
        tensor = tensor.reshape(*tensor.shape[: len(leading)], -1)
    if tensor.ndim == 3:
        joined = as_points(tensor.flatten(0, 1), f"{name}, with its chains joined,")
        named_axes = bool(sample_dims and usual_sample_dims(values))
        return Sample(name, joined, tuple(tensor.shape[:2]), named_axes=named_axes)
    if tensor.ndim not in (1, 2):
        raise ValueError(
            f"{name} must have shape [n], [n, d] or [chain, draw, d], not {list(tensor.shape)}; "
            f"reshape it to one row per draw, as {name}.reshape(len({name}), -1) does for a batch of images"
        )
    return Sample(name, as_points(tensor, name), ())


def tested_columns(frame: Any, name: str) -> list[Column]:
    """A frame's data. A sampler's own columns are refused, since a p-value depends on how the rows form chains."""
    columns = read_columns(frame, name)
    if samplers := [column.name for column in columns if column.role in (Role.CHAIN, Role.STEP, Role.STATISTIC)]:
        raise ValueError(
            f"{name} has the columns {listed(samplers)}, which are a sampler's bookkeeping; put the rows one chain "
            "after another, leave those columns out and pass chain=True, or rename them if they are variables"
        )
    warn_of_index_weights(frame, name, _WEIGHTS_CURE)
    return compared_columns(columns, name, _WEIGHTS_CURE)


def are_chains(chain: Any, *samples: Sample) -> bool:
    """Whether to allow for autocorrelation. If `chain` is `None`, it is true if any sample is `[chain, draw, d]`."""
    if chain is None:
        return any(sample.layout for sample in samples)
    if not isinstance(chain, bool | np.bool_):
        raise TypeError(
            f"chain must be True, False or None, not {type(chain).__name__}; "
            "for several chains, put one after another and pass chain=True"
        )
    return bool(chain)
