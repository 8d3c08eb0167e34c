"""The quantities that a user wants the summary's accuracy spent on."""

import difflib
import numbers
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant._support.conversion import as_tensor
from torchquant._support.fallbacks import Attempt
from torchquant._support.points import check_finite
from torchquant._support.precision import floating
from torchquant.draws.draws import Draws
from torchquant.draws.frames import is_frame, read_beside
from torchquant.draws.per_draw import per_draw
from torchquant.draws.table import Table, VariableDraws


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
        stacks = [stack for stack in _stacks(focus, draws) if stack.width]
        if stacks:
            table = Table(stacks)
            return Focus(lambda indices: _checked(table[indices], indices), None)
    if not keys:
        raise ValueError("focus is empty; name at least one variable, or leave it out")
    if not all(_matching(key, names) for key in keys):  # a site may be too wide to be reported
        for sites_at in filter(None, (draws.restore, draws.model_sites)):
            samples = sites_at(torch.zeros(1, dtype=torch.int64, device="cpu"))
            if isinstance(samples, dict) and all(key in samples for key in keys):
                return Focus(partial(_sites, sites_at, keys), None)
    columns = list(dict.fromkeys(column for key in keys for column in _columns(key, draws)))
    return Focus(lambda indices: draws.variables.at(indices)[:, columns], columns)


def _sites(sites_at: Callable[[Tensor], Any], keys: list[Any], indices: Tensor) -> Tensor:
    sites = sites_at(indices)
    return _checked(_as_rows({key: sites[key] for key in keys}, len(indices)), indices)


def _stacks(focus: Any, draws: Draws) -> list[VariableDraws]:
    if isinstance(focus, Mapping):
        return [per_draw(values, f"focus[{name!r}]", draws) for name, values in focus.items()]
    if is_frame(focus):
        columns, bookkeeping = read_beside(draws, focus, "focus")
        return [VariableDraws([values]) for name, values in columns.items() if name not in bookkeeping]
    return [per_draw(focus, "focus", draws)]


def _as_keys(focus: Any, width: int, count: int) -> list[Any] | None:
    """Names and column numbers, or `None` if `focus` holds values for each draw."""
    if getattr(focus, "ndim", 1) != 1 or isinstance(focus, Mapping) or is_frame(focus):
        return None
    if not isinstance(focus, Iterable) and not hasattr(focus, "tolist"):
        raise TypeError(f"focus must be names, column numbers, a function or an [n, k] array, not {focus!r}")
    keys = focus.tolist() if hasattr(focus, "tolist") else list(focus)
    if keys and all(isinstance(key, bool | np.bool_) for key in keys):
        if len(keys) not in (width, count):
            raise ValueError(f"focus is a mask of {len(keys)} columns, but {width} are compared; pass their names")
        return [column for column, wanted in enumerate(keys) if wanted] if len(keys) == width else None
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


def _numbered(key: int, draws: Draws) -> int:
    names = draws.variables.names
    in_frame = [] if draws.names is None else list(map(str, draws.labels.columns))
    meanings = {own[key] for own in (names, in_frame) if -len(own) <= key < len(own)}
    meanings |= {str(key)} & {*in_frame}
    if not meanings:
        raise ValueError(f"focus has column {key}, but there are only {len(names)}; count them from 0")
    if len(meanings) > 1 or not -len(names) <= key < len(names):
        raise ValueError(
            f"focus has column {key}, but the frame's columns can be numbered in more than one way; "
            f"pass its name, as a string, such as {' or '.join(map(repr, sorted(meanings)))}"
        )
    return key % len(names)


def _labelled(key: str, draws: Draws) -> list[int]:
    """The element that has these coordinates, as ArviZ's summaries name it."""
    variable, _, inside = key.removesuffix("]").partition("[")
    labels = [label.strip() for label in inside.split(",")]
    dims = draws.labels.own_dims.get(variable, ())
    if len(dims) != len(labels):
        return []
    places = []
    for dim, label in zip(dims, labels, strict=True):
        known = list(map(str, draws.labels.coordinates.get(dim, ())))
        if known and label not in known:
            return []
        places.append(str(known.index(label)) if known else label)
    return _matching(f"{variable}[{','.join(places)}]", draws.variables.names)


def _columns(key: Any, draws: Draws) -> list[int]:
    if not isinstance(key, str):
        return [_numbered(int(key), draws)]
    names = draws.variables.names
    labelled = _labelled(key, draws)
    columns = _matching(key, names) or labelled
    if labelled and labelled != columns:
        raise ValueError(
            f"focus has {key!r}, which is one element by position and another by its coordinates; pass the values "
            f"themselves, as focus=data.posterior[{key.partition('[')[0]!r}].sel(...) or .isel(...)"
        )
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
        given = form()
        with Attempt("calling focus", "another kind of array", TypeError, ValueError, RuntimeError) as attempt:
            return _checked(_as_rows(function(given), len(indices)), indices)
        errors.append(attempt.error)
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
