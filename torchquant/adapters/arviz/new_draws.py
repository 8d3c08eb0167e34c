"""Putting new draws in an object like one that has been thinned."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchquant.adapters.arviz.groups import groups_of


def with_new_draws(one: Any, two: Any, variables: Mapping[str, np.ndarray]) -> Any:
    """`one` and `two` hold that many draws. Only the group of `variables` is kept, since the rest would be stale."""
    import xarray

    groups = groups_of(one)
    name = min((name for name, group in groups.items() if {*variables} <= {*map(str, group)}), key="posterior".__ne__)
    group = groups[name][[key for key in groups[name] if str(key) in variables]]
    (dim,) = (dim for dim, size in group.sizes.items() if groups_of(two)[name].sizes[dim] != size)
    count = len(next(iter(variables.values())))
    group = group.drop_vars([key for key, labels in group.coords.items() if dim in labels.dims])
    group = group.isel({dim: np.zeros(count, dtype=int)}).assign_coords({dim: np.arange(count)})
    for key, old in list(group.items()):
        draws_first = old.transpose(dim, ...)
        group[key] = draws_first.copy(data=variables[str(key)].reshape(draws_first.shape)).transpose(*old.dims)
    if isinstance(one, xarray.Dataset):
        return group
    return (
        xarray.DataTree.from_dict({f"/{name}": group})
        if isinstance(one, xarray.DataTree)
        else type(one)(**{name: group})
    )
