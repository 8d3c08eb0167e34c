"""The quantities that a user wants the summary's accuracy spent on."""

import difflib
import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant._support.conversion import as_tensor
from torchquant._support.points import check_finite
from torchquant._support.precision import floating
from torchquant.draws.draws import Draws
from torchquant.draws.per_draw import per_draw


class Focus(NamedTuple):
    at: Callable[[Tensor], Tensor]  # from `[m]` indices to `[m, k]` values
    columns: list[int] | None  # of the draws' variables, if it is some of those


def read_focus(focus: Any, draws: Draws) -> Focus:
    if callable(focus):
        return Focus(partial(_call, focus, draws), None)
    names = draws.variables.names
    if isinstance(focus, slice):
        focus = range(len(names))[focus]
    if isinstance(focus, str | numbers.Integral):
        focus = [focus]
    keys = _as_keys(focus, len(names), len(draws))
    if keys is None:
        stack = per_draw(focus, "focus", draws)
        return Focus(lambda indices: _checked(stack[indices], indices), None)
    if not keys:
        raise ValueError("focus is empty; name at least one variable, or leave it out")
    samples = draws.restore(torch.zeros(1, dtype=torch.int64, device="cpu"))
    if (
        isinstance(samples, dict)
        and all(key in samples for key in keys)
        and not all(_matching(key, names) for key in keys)
    ):
        return Focus(partial(_call, lambda sites: [sites[key] for key in keys], draws), None)  # too wide to be reported
    columns = list(dict.fromkeys(column for key in keys for column in _columns(key, names)))
    return Focus(lambda indices: draws.variables.at(indices)[:, columns], columns)


def _as_keys(focus: Any, width: int, count: int) -> list[Any] | None:
    """Names and column numbers, or `None` if `focus` holds values for each draw."""
    if getattr(focus, "ndim", 1) != 1 or hasattr(focus, "column_names"):
        return None
    keys = focus.tolist() if hasattr(focus, "tolist") else list(focus)
    if len(keys) == width and all(isinstance(key, bool | np.bool_) for key in keys):
        return [column for column, wanted in enumerate(keys) if wanted]
    if not all(isinstance(key, str | numbers.Integral) for key in keys):
        return None
    if (
        len(keys) == count
        and not any(isinstance(key, str) for key in keys)
        and (count > width or len(set(keys)) < count)
    ):
        return None
    return keys


def _matching(key: Any, names: list[str]) -> list[int]:
    """A name stands for itself, or else for all of its elements and branches."""
    wanted = str(key).replace(" ", "")
    bare = [name.replace(" ", "") for name in names]
    if wanted in bare:
        return [bare.index(wanted)]
    return [column for column, name in enumerate(bare) if name.startswith((f"{wanted}[", f"{wanted}."))]


def _columns(key: Any, names: list[str]) -> list[int]:
    if not isinstance(key, str):
        if not -len(names) <= key < len(names):
            raise ValueError(f"focus has column {key}, but there are only {len(names)}; count them from 0")
        return [int(key) % len(names)]
    columns = _matching(key, names)
    if not columns:
        known = list(dict.fromkeys(name.partition("[")[0] for name in names))
        suggestions = difflib.get_close_matches(key, known) or known[:5]
        raise ValueError(f"focus has {key!r}, which is not among the variables; use names such as {suggestions}")
    return columns


def _call(function: Callable[[Any], Any], draws: Draws, indices: Tensor) -> Tensor:
    """The function gets the draws as `thin` would return them. If it cannot take that, it gets other arrays of them."""

    def as_tensors() -> Any:
        return draws.structured(floating(draws.table[indices]))

    def in_numpy() -> Any:
        return draws.structured(floating(draws.table[indices]).numpy(force=True).copy())

    forms: list[Callable[[], Any]] = [partial(draws.restore, indices)]
    if draws.constrained is None:
        forms += [as_tensors, in_numpy]
    errors = []
    for form in forms:
        try:
            return _checked(_as_rows(function(form()), len(indices)), indices)
        except Exception as error:
            errors.append(error)
    raise ValueError(
        f"focus failed on {len(indices)} of the draws ({type(errors[0]).__name__}: {errors[0]}). It must map many "
        "draws, in their own structure, to one row for each; or pass its values as an [n, k] array"
    ) from errors[0]


def _as_rows(result: Any, count: int) -> Tensor:
    if isinstance(result, Mapping):
        result = list(result.values())
    if isinstance(result, list | tuple) and len(result) != count:
        return torch.cat([_as_rows(part, count).cpu().double() for part in result], dim=1)
    dims = [dim for dim in ("chain", "draw", "sample") if dim in getattr(result, "dims", ())]
    values = as_tensor(result.transpose(*dims, ...) if dims else result, "the result of focus").detach()
    if values.shape[:2] == (1, count):  # one chain
        values = values[0]
    if values.shape[:1] != (count,):
        raise ValueError(f"the result has shape {list(values.shape)}")
    return values.reshape(count, -1)


def _checked(values: Tensor, indices: Tensor) -> Tensor:
    rows = floating(values).reshape(len(indices), -1)
    check_finite(rows, "focus", indices)
    return rows
