"""Conversion and checking of what users pass in."""

import math
import mmap
import numbers
import operator
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

TILE_ELEMENTS = 2**18  # 2 MiB of float64: a tile and its temporaries stay in the processor's caches
MEMORY_LIMIT = 4 * 2**30  # bytes, for any one array that grows faster than the input


def tiles(count: int, width: int, elements: int = TILE_ELEMENTS) -> Iterator[slice]:
    """Cut `count` rows of `width` numbers into slices of about `elements` numbers."""
    step = max(1, elements // max(1, width))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def wide_dtype(device: torch.device) -> torch.dtype:
    """The dtype of running sums on this device."""
    return torch.float32 if device.type == "mps" else torch.float64


def widen(values: Tensor) -> Tensor:
    return values.to(wide_dtype(values.device))


def floating(values: Tensor) -> Tensor:
    """Promote integers and half precision to a dtype that arithmetic can trust."""
    if not values.is_floating_point():
        return widen(values)
    return values if values.element_size() >= 4 else values.float()


def as_tensor(values: Any, name: str) -> Tensor:
    """View any real array as a tensor, without a copy where its layout allows."""
    if isinstance(values, list | tuple) and values and all(isinstance(value, Tensor) for value in values):
        if len({value.shape for value in values}) > 1:
            raise ValueError(f"the rows of {name} differ in shape; give every row the same length")
        values = torch.stack(values)
    tensor = values if isinstance(values, Tensor) else _from_numpy(_as_array(values, name))
    if tensor.is_complex():
        raise TypeError(f"{name} is complex; pass its real and imaginary parts as separate columns")
    if tensor.layout != torch.strided:
        raise TypeError(f"{name} is sparse; call .to_dense() on it first")
    return tensor


def _as_array(values: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(values):
        values = values.astype(np.float64).filled(np.nan)
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O" and array.ndim:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} is not a rectangular array of numbers ({error}); remove text and missing values, "
            "and give every row the same length"
        ) from error
    if array.dtype.kind not in "biufc" and array.dtype.name != "bfloat16":
        raise TypeError(f"{name} must be a tensor, array, list or data frame of numbers, not {type(values).__name__}")
    return array.astype(np.float64) if array.dtype.kind == "f" and array.itemsize > 8 else array


def _from_numpy(array: np.ndarray) -> Tensor:
    if array.dtype.name == "bfloat16":
        return _from_numpy(array.view(np.int16)).view(torch.bfloat16)
    if not array.dtype.isnative or any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    mapped = isinstance(owner, mmap.mmap)
    if not array.flags.writeable:
        # Nothing here writes to its input, so spare users the warning that torch gives for read-only memory.
        interface = {**array.__array_interface__, "data": (array.ctypes.data, False)}
        array = np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))
    tensor = torch.from_numpy(array)
    if mapped:  # noted on the storage, which every view shares
        tensor.untyped_storage()._torchquant_mapped = True  # type: ignore[attr-defined]
    return tensor


def is_mapped(values: Tensor) -> bool:
    """Whether a tensor is a view of a NumPy memory map."""
    return hasattr(values.untyped_storage(), "_torchquant_mapped")


def as_points(values: Any, name: str, *, allow_empty: bool = False) -> Tensor:
    """Return finite `[n, d]` points in their own dtype. `[n]` is read as n points on a line."""
    points = as_tensor(values, name)
    if points.ndim not in (1, 2):
        raise ValueError(
            f"{name} must have shape [n] or [n, d], not {list(points.shape)}; reshape it to one row per point"
        )
    points = points if points.ndim == 2 else points[:, None]
    if (len(points) == 0 and not allow_empty) or points.shape[1] == 0:
        raise ValueError(f"{name} is empty, with shape {list(points.shape)}; pass at least one row and one column")
    check_finite(points, name)
    return points


def as_scores(values: Any, points: Tensor, name: str = "scores") -> Tensor:
    """Return one finite score for each of `points`, on their device."""
    scores = as_points(values, name, allow_empty=len(points) == 0)
    if scores.shape != points.shape:
        raise ValueError(
            f"{name} has shape {list(scores.shape)} but the points have shape {list(points.shape)}; "
            "pass the gradient of the log density at every point"
        )
    return scores.to(points.device)


def aligned(scores: Any, points: Any) -> Any:
    """A data frame of scores with its columns in the order of the points', if both have the same names."""
    theirs, ours = (list(getattr(frame, "columns", ())) for frame in (scores, points))
    return scores[ours] if theirs != ours and set(theirs) == set(ours) else scores


def as_weights(values: Any, points: Tensor, *, signed: bool = False) -> Tensor:
    """Return one weight for each of `points`. Unless `signed`, they are checked for sign and scaled to sum to one."""
    if values is None:
        return torch.full((len(points),), 1 / len(points), dtype=wide_dtype(points.device), device=points.device)
    weights = widen(as_tensor(values, "weights").to(points.device))
    if weights.shape != (len(points),):
        raise ValueError(f"weights has shape {list(weights.shape)}; pass one weight for each of {len(points)} points")
    check_finite(weights[:, None], "weights")
    if signed:
        return weights
    if (weights < 0).any():
        raise ValueError(f"weights is negative in row {int((weights < 0).nonzero()[0])}; pass weights of 0 or more")
    if not weights.any():
        raise ValueError("weights are all zero; give at least one point a positive weight")
    return weights / weights.sum()


def check_finite(values: Tensor, name: str, row_numbers: Tensor | None = None) -> None:
    """Refuse NaN and infinity in `[n, d]` values. `row_numbers` says what the user calls each row."""
    # A kernel may be called from inside another's `forward`, where vmap forbids looking at values.
    if not values.is_floating_point() or torch._C._functorch.is_functorch_wrapped_tensor(values):
        return
    values = values.detach()
    for tile in tiles(len(values), values.shape[1], 4 * TILE_ELEMENTS):
        # A sum is the quickest full read, and is finite whenever all is well.
        if values[tile].sum().isfinite() or values[tile].isfinite().all():
            continue
        row, column = (~values[tile].isfinite()).nonzero()[0].tolist()
        row += tile.start
        found = "NaN" if values[row, column].isnan() else "an infinite value"
        raise ValueError(
            f"{name} has {found} in row {row if row_numbers is None else int(row_numbers[row])}, column {column}; "
            "remove or repair the rows that are not finite"
        )


def check_same_width(first: Tensor, first_name: str, width: int, second_name: str) -> None:
    if first.shape[1] != width:
        raise ValueError(
            f"{first_name} has dimension {first.shape[1]} but {second_name} has dimension {width}; "
            "give both the same number of columns"
        )


def as_count(value: Any, name: str, least: int = 1) -> int:
    try:
        value = operator.index(None if isinstance(value, bool) else value)  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return value


def as_positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return float(value)


def check_choice(value: Any, name: str, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_instance(value: Any, name: str, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, such as {example}, not {value!r}")


def check_memory(needed: float, what: str, cure: str) -> None:
    if needed > MEMORY_LIMIT:
        raise ValueError(
            f"{what} needs {needed / 2**30:,.1f} GiB of memory, and the limit is {MEMORY_LIMIT / 2**30:g} GiB; {cure}"
        )
