"""New rows, in a container like the one that the old draws came in."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._support.cells import column_labels, is_frame
from torchquant.adapters.arviz.new_draws import with_new_draws
from torchquant.draws.draws import Draws
from torchquant.draws.sites import Layout
from torchquant.draws.trees import leaves_by_name


def container_of(draws: Draws) -> Callable[[Tensor], Any]:
    """A function from `[m, d]` rows to their container. What was only carried along is stale, so it is left out."""
    one, two = (draws.restore(torch.zeros(count, dtype=torch.int64)) for count in (1, 2))
    layout = draws.layout
    if layout is None:  # an array, or candidates whose `restore` knows only their own rows
        is_array = isinstance(one, Tensor) and one.flatten().tolist() == draws.table[:1].flatten().tolist()
        return partial(_array, one.shape[1:] if is_array else (-1,))
    if type(one).__module__.startswith(("xarray", "arviz")):
        return partial(_in_groups, one, two, layout)
    if is_frame(one):
        return partial(_frame, one, layout)
    return partial(_tree, draws.nest or dict, leaves_by_name(one), layout)


def _array(shape: tuple[int, ...], rows: Tensor) -> Tensor:
    return rows.reshape(len(rows), *shape)


def _in_groups(one: Any, two: Any, layout: Layout, rows: Tensor) -> Any:
    return with_new_draws(one, two, layout.unflatten(rows.numpy(force=True)))


def _frame(example: Any, layout: Layout, rows: Tensor) -> Any:
    labels = {str(label): label for label in column_labels(example)}
    columns = {labels[name]: values for name, values in layout.unflatten(rows.numpy(force=True)).items()}
    if isinstance(example, np.ndarray):
        fields = [(name, values.dtype, values.shape[1:]) for name, values in columns.items()]
        return np.rec.fromarrays(list(columns.values()), dtype=fields).view(type(example))
    if hasattr(example, "iloc"):
        import pandas

        return pandas.DataFrame({name: list(values) if values.ndim > 1 else values for name, values in columns.items()})
    import narwhals

    backend = narwhals.get_native_namespace(narwhals.from_native(example, eager_only=True))
    return narwhals.from_dict(columns, backend=backend).to_native()


def _tree(nest: Callable[[dict[str, Any]], Any], examples: dict[str, Any], layout: Layout, rows: Tensor) -> Any:
    return nest({name: _like(examples.get(name), values) for name, values in layout.unflatten(rows).items()})


def _like(example: Any, values: Tensor) -> Any:
    """In the library of the example, and in its precision if it has fractions."""
    if isinstance(example, Tensor):
        return values.to(example.device, example.dtype if example.is_floating_point() else None, copy=True)
    arrays = example.__array_namespace__() if hasattr(example, "__array_namespace__") else np
    dtype: Any = getattr(example, "dtype", None)
    return arrays.array(values.numpy(force=True), dtype=dtype if getattr(dtype, "kind", "") == "f" else None)
