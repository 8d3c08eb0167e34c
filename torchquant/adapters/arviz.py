"""ArviZ's `InferenceData` and xarray's `DataTree`, in and out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchquant._support.conversion import as_tensor
from torchquant._support.notices import warn
from torchquant._support.optional import require
from torchquant.candidates import Candidates
from torchquant.draws.arrays import chains_joined
from torchquant.draws.named import from_sites

_SAMPLE_DIMS = ("chain", "draw")


def from_arviz(
    data: Any, *, var_names: Sequence[str] | None = None, group: str = "posterior", scores: Any = None
) -> Candidates:
    """Candidates from an `InferenceData` or a `DataTree`.

    `points` is `[chain × draw, d]`, over `var_names` (by default all) in `group`. ArviZ stores no gradients, so there
    are scores only if they are given, by variable or as `[chain, draw, d]`. Chosen draws are restored to the same type
    as one chain, with every other per-draw group thinned to match and their origins in the coordinates `source_chain`
    and `source_draw`. Prior and warm-up groups are left whole.

    >>> import xarray
    >>> posterior = xarray.Dataset({"mu": (("chain", "draw"), torch.randn(4, 100).numpy())})
    >>> candidates = tq.adapters.from_arviz(xarray.DataTree.from_dict({"posterior": posterior}))
    >>> tq.thin(candidates, 10).points["posterior"].mu.shape
    (1, 10)
    """
    require("xarray", "arviz", "from_arviz")
    groups = _groups(data)
    if group not in groups:
        raise ValueError(f"the data have no group {group!r}; choose group= from {list(groups)}")
    source = groups[group]
    per_draw = [name for name, values in source.items() if {*_SAMPLE_DIMS} <= {*values.dims}]
    if var_names is None:
        var_names = [name for name in per_draw if source[name].dtype.kind in "biuf"]
    var_names = [var_names] if isinstance(var_names, str) else var_names
    if unknown := [name for name in var_names if name not in per_draw]:
        raise ValueError(f"{group} has no draws of {unknown[0]!r}; choose var_names from {per_draw}")
    if isinstance(scores, Mapping):
        scores = {name: _flat(values) for name, values in scores.items()}
    elif scores is not None:
        scores = chains_joined(as_tensor(scores, "scores"))
    return replace(
        from_sites({name: _flat(source[name]) for name in var_names}, scores, None),
        restore=partial(_restore, data, source),
        chains=[source.sizes["draw"]] * source.sizes["chain"],
        samplers_log_densities=_samplers_log_densities(groups, source) if group == "posterior" else None,
        record=_record,
    )


def _samplers_log_densities(groups: dict[str, Any], source: Any) -> Tensor | None:
    statistics = groups.get("sample_stats", {})
    if "lp" in statistics and statistics["lp"].sizes == {dim: source.sizes[dim] for dim in _SAMPLE_DIMS}:
        return _flat(statistics["lp"]).double()
    return None


def _record(data: Any, attributes: Mapping[str, Any]) -> None:
    data.attrs = {**data.attrs, **attributes}


def _groups(data: Any) -> dict[str, Any]:
    if hasattr(data, "subtree"):
        return {node.path.strip("/"): node.to_dataset() for node in data.subtree}
    if not callable(getattr(data, "groups", None)):
        raise TypeError(f"from_arviz takes an InferenceData or a DataTree, not {type(data).__name__}")
    return {name: data[name] for name in data.groups()}


def _flat(values: Any) -> Tensor:
    ordered = values.transpose(*_SAMPLE_DIMS, ...) if hasattr(values, "dims") else values
    return as_tensor(ordered, "a variable").flatten(0, 1)


def _restore(data: Any, source: Any, indices: Tensor) -> Any:
    import xarray

    places = dict(zip(_SAMPLE_DIMS, np.divmod(indices.numpy(force=True), source.sizes["draw"]), strict=True))
    labels = {dim: source[dim].to_numpy()[place] for dim, place in places.items()}

    def thinned(name: str, group: Any) -> Any:
        if not {*_SAMPLE_DIMS} <= {*group.dims} or "prior" in name or name.startswith("warmup"):
            return group.copy()
        if not all(np.isin(source[dim], group[dim]).all() for dim in _SAMPLE_DIMS):
            warn(f"group {name!r} does not have the posterior's draws, so it was left whole")
            return group.copy()
        chosen = group.sel({dim: xarray.DataArray(label, dims="chosen") for dim, label in labels.items()})
        chosen = chosen.drop_vars([*_SAMPLE_DIMS, "source_chain", "source_draw"], errors="ignore").rename(chosen="draw")
        for variable in [variable for variable, values in chosen.items() if "draw" in values.dims]:
            chosen[variable] = chosen[variable].expand_dims("chain").transpose(*_SAMPLE_DIMS, ...)
        origins = {f"source_{dim}": ("draw", label) for dim, label in labels.items()}
        return chosen.assign_coords(chain=[0], draw=np.arange(len(indices)), **origins)

    groups = {name: thinned(name, group) for name, group in _groups(data).items()}
    if isinstance(data, xarray.DataTree):
        return xarray.DataTree.from_dict({f"/{name}": group for name, group in groups.items()}, name=data.name)
    return type(data)(attrs=data.attrs, **groups)
