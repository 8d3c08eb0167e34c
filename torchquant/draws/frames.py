"""Draws in a data frame or a structured array, one to a row."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchquant._support.cells import column_labels, is_frame
from torchquant._support.headers import outside_the_posterior
from torchquant._support.labels import for_each_point, labels_of, take_rows
from torchquant._support.printing import listed
from torchquant._support.roles import read_columns
from torchquant.draws.contents import (
    COMPLEX,
    DIVERGENCE_FLAGS,
    SAMPLERS_LOG_DENSITIES,
    Contents,
    refuse_complex,
    without_bookkeeping,
)
from torchquant.draws.draws import Draws
from torchquant.draws.sites import Layout
from torchquant.draws.table import VariableDraws


def is_list_of_frames(source: Any) -> bool:
    return isinstance(source, list | tuple) and bool(source) and all(map(is_frame, source))


def read_frame(source: Any, name: str = "source") -> Contents:
    columns = read_columns(source, name)
    variables, carried = {}, {}
    for column in columns:
        numbers = column.numbers
        if numbers is None:
            carried[column.name] = "not numbers"
            continue
        if numbers.dtype.kind == "c":
            carried[column.name] = COMPLEX
            numbers = np.where(numbers.imag == 0, numbers.real, np.nan)  # in case only rows of no weight are complex
        variables[column.name] = VariableDraws.of(numbers, f"column {column.name!r}")
    take = partial(_take, source.reshape(-1) if isinstance(source, np.ndarray) else source)
    contents = Contents(variables, take, "column", labels=labels_of(source), carried=carried, columns=columns)
    contents.labels.columns = column_labels(source)  # a focus given by number may count the bookkeeping too
    for title, (group, statistic) in outside_the_posterior(list(variables)).items():
        if group == "sample_stats" and statistic in SAMPLERS_LOG_DENSITIES:
            contents.log_densities = variables[title].whole().double()
        elif group == "sample_stats" and statistic in DIVERGENCE_FLAGS:
            contents.divergences += int((variables[title].whole() == 1).sum())
    contents = without_bookkeeping(contents)
    if contents.chains is None and isinstance(source, np.ndarray) and source.ndim == 2:
        contents.chains, contents.order = [source.shape[1]] * len(source), None
    return contents


def read_frames(frames: Sequence[Any]) -> Contents:
    """One frame for each chain."""
    contents = read_frame(joined(frames, "source"))
    lengths = [len(frame) for frame in frames if len(frame)]
    if len(contents.chains or []) < len(lengths):
        contents.chains, contents.order = lengths, None
    return contents


def joined(frames: Sequence[Any], name: str) -> Any:
    """The rows of every frame, with the columns in the order of the first."""
    names = [column_labels(frame) for frame in frames]
    for number, own in enumerate(names):
        if odd := set(own) ^ set(names[0]):
            raise ValueError(
                f"only one of frames 0 and {number} of {name} has {listed(sorted(map(str, odd)))}; "
                "give every frame the same columns"
            )
    if isinstance(frames[0], np.ndarray):
        return np.concatenate([frame[names[0]] for frame in frames])
    if hasattr(frames[0], "iloc"):
        import pandas

        return pandas.concat(frames)
    import narwhals

    return narwhals.concat([narwhals.from_native(frame, eager_only=True)[names[0]] for frame in frames]).to_native()


def _take(source: Any, indices: Tensor) -> Any:
    return take_rows(source, indices.numpy(force=True))


def read_beside(draws: Draws, frame: Any, name: str, strict: bool = True) -> tuple[dict[str, Tensor], set[str]]:
    """Another frame's columns of numbers, with a row for each draw in turn, and which of them are bookkeeping."""
    contents = read_frame(for_each_point(frame, draws.labels, name, points="source", strict=strict), name)
    refuse_complex(contents)
    columns: dict[str, Tensor] = {}
    for variable, stack in contents.variables.items():
        if len(stack) != len(draws):
            raise ValueError(
                f"{name} has {len(stack)} rows but must match source; pass one for each of {len(draws)} draws"
            )
        values = stack.whole().reshape(len(stack), stack.width)
        columns.update(zip(Layout({variable: stack.shape}).names, values.T, strict=True))
    return columns, set(contents.carried)
