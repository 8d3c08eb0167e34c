"""Any array as a tensor, in place where that is possible."""

import mmap
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchquant._support.cells import is_frame
from torchquant._support.roles import Column, compared_columns, numbers_of, read_columns

_MAPPED_MARK = "torchquant_mapped"


def as_tensor(values: Any, name: str) -> Tensor:
    """View any real array as a tensor, without a copy where its layout allows."""
    if isinstance(values, (list, tuple)) and values and all(isinstance(value, Tensor) for value in values):
        if len({value.shape for value in values}) > 1:
            raise ValueError(f"the rows of {name} differ in shape; give every row the same length")
        values = torch.stack(values)
    tensor = values if isinstance(values, Tensor) else _from_numpy(_as_array(values, name))
    if tensor.is_complex():
        raise TypeError(f"{name} is complex; pass its real and imaginary parts as separate columns")
    if tensor.layout != torch.strided:
        raise TypeError(f"{name} is sparse; call .to_dense() on it first")
    return tensor


def as_data(values: Any, name: str) -> Tensor:
    """As `as_tensor`, but of a frame only the columns that are data. If all are, the frame is read in place."""
    if is_frame(values):
        columns = read_columns(values, name)
        compared = compared_columns(columns, name)
        if compared != columns or any(column.numbers is not column.cells for column in columns):
            values = side_by_side(compared, name)
    return as_tensor(values, name)


def side_by_side(columns: list[Column], name: str) -> np.ndarray:
    if not columns:
        raise ValueError(f"{name} has no columns to compare, apart from any bookkeeping; pass at least one variable")
    return np.column_stack([numbers_of(column, name) for column in columns])


def _as_array(values: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(values):
        values = values.astype(np.float64).filled(np.nan)
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O" and array.ndim:
            array = array.astype(np.float64)
        if array.dtype.kind in "biufc" or array.dtype.name == "bfloat16":
            return array.astype(np.float64) if array.dtype.kind == "f" and array.itemsize > 8 else array
        fault = f"it is a {type(values).__name__} of {array.dtype}"
    except (TypeError, ValueError) as error:
        fault = str(error)
    # A frame or a series that NumPy cannot convert has missing values, or is refused with the cell at fault.
    if is_frame(values):
        return side_by_side(read_columns(values, name), name)
    if isinstance(values, Dataset | DataLoader):
        raise TypeError(f"{name} is a {type(values).__name__}; to choose among its items, use adapters.from_dataset")
    if hasattr(values, "to_frame"):
        return _as_array(values.to_frame(), name)[:, 0]
    raise TypeError(
        f"{name} is not a rectangular array or a data frame of numbers ({fault}); remove text and missing values, "
        "and give every row the same length"
    )


def _from_numpy(array: np.ndarray) -> Tensor:
    if array.dtype.name == "bfloat16":
        return _from_numpy(array.view(np.int16)).view(torch.bfloat16)
    if not array.dtype.isnative or any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    mapped = isinstance(_owner(array), mmap.mmap)
    if not array.flags.writeable:
        # Nothing here writes to its input, so spare users the warning that torch gives for read-only memory.
        interface = {**array.__array_interface__, "data": (array.ctypes.data, False)}
        array = np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))
    tensor = torch.from_numpy(array)
    if mapped:  # noted on the storage, which every view shares
        setattr(tensor.untyped_storage(), _MAPPED_MARK, True)
    return tensor


def _owner(array: Any) -> Any:
    while isinstance(array, np.ndarray):
        array = array.base
    return array


def is_mapped(values: Tensor) -> bool:
    """Whether a tensor is a view of a NumPy memory map."""
    return hasattr(values.untyped_storage(), _MAPPED_MARK)
