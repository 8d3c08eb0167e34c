"""Draws in a data frame or a structured array, one to a row."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchquant._support.cells import column_labels, is_frame
from torchquant._support.headers import outside_the_posterior
from torchquant._support.labels import for_each_point, labels_of, take_rows
from torchquant._support.roles import NEVER_COMPARED, chain_and_step, numbers_of, read_columns
from torchquant.draws.contents import (
    COMPLEX,
    DIVERGENCE_FLAGS,
    SAMPLERS_LOG_DENSITIES,
    Contents,
    chains_from,
    listed,
    refuse_complex,
)
from torchquant.draws.draws import Draws
from torchquant.draws.sites import Layout
from torchquant.draws.table import VariableDraws


def is_list_of_frames(source: Any) -> bool:
    return isinstance(source, list | tuple) and bool(source) and all(map(is_frame, source))


def read_frame(source: Any, name: str = "source", *, carry: bool = True) -> Contents:
    """Unless `carry`, every column must hold real numbers."""
    columns = read_columns(source, name)
    variables, carried = {}, {}
    for column in columns:
        numbers = column.numbers if carry else numbers_of(column, name)
        if column.role in NEVER_COMPARED:
            carried[column.name] = "bookkeeping"
        elif numbers is None:
            carried[column.name] = "not numbers"
        elif carry and numbers.dtype.kind == "c":
            carried[column.name] = COMPLEX
            numbers = np.where(numbers.imag == 0, numbers.real, np.nan)  # in case only rows of no weight are complex
        if numbers is not None:
            variables[column.name] = VariableDraws.of(numbers, f"column {column.name!r}")
    take = partial(_take, source.reshape(-1) if isinstance(source, np.ndarray) else source)
    contents = Contents(variables, take, "column", scores_by_name=_scores_by_name, carried=carried, columns=columns)
    contents.labels = labels_of(source)
    contents.labels.columns = column_labels(source)  # a focus given by number may count the bookkeeping too
    for title, (group, statistic) in outside_the_posterior(list(variables)).items():
        if group == "sample_stats" and statistic in SAMPLERS_LOG_DENSITIES:
            contents.log_densities = variables[title].whole().double()
        elif group == "sample_stats" and statistic in DIVERGENCE_FLAGS:
            contents.divergences += int((variables[title].whole() == 1).sum())
    chain, times = chain_and_step(source)
    if chain is not None and len(chain):
        contents.chains, contents.order = chains_from(chain, times)
    elif isinstance(source, np.ndarray) and source.ndim == 2:
        contents.chains = [source.shape[1]] * len(source)
    elif times is not None and len(times):  # one chain, whose rows may have been sorted by something else
        _, contents.order = chains_from(np.zeros(len(times), dtype=int), times)
    return contents


def read_frames(frames: Sequence[Any]) -> Contents:
    """One frame for each chain."""
    contents = read_frame(joined(frames, "source"))
    lengths = [len(frame) for frame in frames if len(frame)]
    if len(contents.chains or []) < len(lengths):
        contents.chains = lengths
        contents.order = None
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


def _scores_by_name(scores: Any) -> dict[str, Any] | None:
    return {str(name): values for name, values in scores.items()} if isinstance(scores, Mapping) else None
