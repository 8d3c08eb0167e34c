"""Counting, selecting and joining the rows of a call, which are the entries along its tensors' first dimension."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchquant._support.fallbacks import Attempt
from torchquant._support.private_apis import tree_map_only
from torchquant.networks.running.arguments import Call, tensors_in
from torchquant.networks.running.outputs import agree

# A model is first tried on this many rows, which can be split into two batches of more than one row each.
TRIAL_ROWS = 4


def count_rows(call: Call) -> int:
    """Return the length of the call's first tensor that is not a scalar, which is taken to be the batch size."""
    return next((len(values) for values in tensors_in(call) if values.ndim), 0)


def row_tensors(call: Call) -> list[Tensor]:
    count = count_rows(call)
    return [values for values in tensors_in(call) if values.shape[:1] == (count,)]


def joined_rows(calls: list[Call]) -> Call:
    """Concatenate the rows of calls whose other arguments are the same."""
    columns = zip(*map(row_tensors, calls), strict=True)
    return map_rows(calls[0], lambda _: torch.cat(next(columns)))


def take_rows(call: Call, rows: slice | Tensor) -> Call:
    """Select rows of a call. Tensors whose length is not the batch size, such as a shared mask, are left whole."""
    return map_rows(call, lambda values: values[rows])


def map_rows(call: Call, function: Callable[[Tensor], Tensor]) -> Call:
    count = count_rows(call)
    return tree_map_only(Tensor, lambda values: function(values) if values.shape[:1] == (count,) else values, call)


def rows_are_examples(run: Callable[[Call], Any], call: Call, dtype: torch.dtype) -> bool:
    """Whether the rows are independent examples, judged by running the first few together and then in two halves.

    `run` returns `[1, rows, ...]` outputs, which it computes in `dtype`. The two results differ if the rows are the
    time steps of a sequence or the nodes of a graph.
    """
    trial = min(TRIAL_ROWS, count_rows(call))
    if trial < 2:
        return False
    # A model may raise any error when given part of a batch. A real fault is raised again on the whole batch.
    with Attempt("splitting the inputs by rows", "running each batch whole"):
        parts = slice(trial), slice(trial // 2), slice(trial // 2, trial)
        together, *apart = (run(take_rows(call, rows)) for rows in parts)
        if together.shape[1:2] == (trial,) and all(half.shape[2:] == together.shape[2:] for half in apart):
            return all(half.ndim > 1 for half in apart) and agree(together, torch.cat(apart, dim=1), dtype)
    return False
