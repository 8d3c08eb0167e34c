"""xarray's containers as draws."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from torchquant._support.cells import is_frame
from torchquant._support.checks import require
from torchquant._support.conversion import as_tensor, is_mapped
from torchquant._support.labels import chains_first, for_each_point, labels_of, usual_sample_dims
from torchquant._support.precision import floating
from torchquant._support.roles import Column, Role, warn_of_roles
from torchquant.adapters.arviz.groups import groups_of, restore
from torchquant.candidates import Candidates
from torchquant.draws.arrays import read_array
from torchquant.draws.containers import finite_draws
from torchquant.draws.contents import (
    COMPLEX,
    DIVERGENCE_FLAGS,
    SAMPLERS_LOG_DENSITIES,
    Contents,
    chains_from,
    without_bookkeeping,
    without_missing,
)
from torchquant.draws.draws import keeping_warnings
from torchquant.draws.table import VariableDraws


@keeping_warnings
def from_arviz(
    data: Any,
    *,
    var_names: Sequence[str] | None = None,
    group: str = "posterior",
    scores: Any = None,
    sample_dims: Sequence[str] | None = None,
) -> Candidates:
    """Candidates from an `InferenceData`, a `DataTree` or a `Dataset`.

    `points` is `[chain × draw, d]`, over `var_names` (by default all) in `group`. ArviZ stores no gradients, so there
    are scores only if they are given, by variable or as `[chain, draw, d]`. `sample_dims` names the dimensions that
    count draws, if they are not `chain` and `draw`, `sample`, or `draw` alone.

    Chosen draws are restored to the same type. Draws from several chains become one chain, with their origins in the
    coordinates `source_chain` and `source_draw`. Every group with the same draws is thinned to match: for the
    posterior, all but the prior's and the warm-up's.

    >>> import xarray
    >>> posterior = xarray.Dataset({"mu": (("chain", "draw"), torch.randn(4, 100).numpy())})
    >>> candidates = tq.adapters.from_arviz(xarray.DataTree.from_dict({"posterior": posterior}))
    >>> tq.thin(candidates, 10).points["posterior"].mu.shape
    (1, 10)
    """
    contents = without_missing(read_groups(data, var_names, group, sample_dims))
    doubted = [column for column in contents.columns if column.role is not Role.PERHAPS_WEIGHTS]
    warn_of_roles(doubted, "data", contents.carried, "leave it out of var_names, and give it to thin as weights=")
    draws = finite_draws(contents, scores)
    if len(contents.variables) == 1 and isinstance(draws.table, Tensor) and not is_mapped(draws.table):
        draws.table = floating(draws.table).clone()  # or changing `points` in place would change the data
    return draws


def read_groups(
    data: Any,
    var_names: Sequence[str] | None = None,
    group: str = "posterior",
    sample_dims: Sequence[str] | None = None,
) -> Contents:
    require("xarray", "arviz", "from_arviz")
    groups = groups_of(data)
    if group == "posterior" and group not in groups and groups.get(""):
        group = ""
    if group not in groups:
        raise ValueError(f"the data have no group {group!r}; choose group= from {[name for name in groups if name]}")
    source = groups[group]
    given = [sample_dims] if isinstance(sample_dims, str) else sample_dims
    if given is not None and not {*given} <= {*source.dims}:
        raise ValueError(f"sample_dims is {list(given)}, but must be among the dimensions, {list(source.dims)}")
    dims = chains_first(given) if given else usual_sample_dims(source)
    if dims is None:
        raise _no_sample_dims(source, "pass adapters.from_arviz(data, sample_dims=[...])")
    per_draw = [name for name, values in source.items() if {*dims} <= {*values.dims}]
    wanted = per_draw if var_names is None else [var_names] if isinstance(var_names, str) else var_names
    for name in wanted:
        if name not in per_draw:
            raise ValueError(f"{group or 'data'} has no draws of {name!r}; choose var_names from {per_draw}")
    numeric = [name for name in wanted if source[name].dtype.kind in "biuf"]
    text = [name for name in wanted if source[name].dtype.kind not in "biufc"]
    contents = Contents(
        {str(name): _stack(source[name], dims, f"variable {name!r}") for name in numeric},
        partial(restore, data, group, dims),
        "variable",
        nest=dict,
        scores_by_name=partial(_scores_by_name, {str(name): source[name] for name in numeric}, dims, group),
        carried={str(name): "not numbers" if name in text else COMPLEX for name in wanted if name not in numeric},
        columns=[Column(str(name), source[name].to_numpy().ravel(), None) for name in text],
        record=_record,
    )
    contents = _with_chains(contents, source, dims)
    statistics = groups.get("sample_stats", {}) if group == "posterior" else {}
    contents.divergences = sum(int(statistics[name].sum()) for name in DIVERGENCE_FLAGS if name in statistics)
    density = next((name for name in SAMPLERS_LOG_DENSITIES if name in statistics), None)
    if density is not None and statistics[density].sizes == {dim: source.sizes[dim] for dim in dims}:
        in_order = for_each_point(statistics[density], contents.labels, density)
        contents.log_densities = _stack(in_order, dims, density).whole().double()
    return without_bookkeeping(contents)


def read_data_array(source: Any, group_by_chain: bool) -> Contents:
    """One variable. Like any array, it comes back as a tensor."""
    dims = usual_sample_dims(source)
    chains_come_first = dims == source.dims[1:2] and (group_by_chain or source.ndim == 3)  # under some other name
    if dims is not None and not chains_come_first:
        stack = _stack(source, dims, "source")
        contents = Contents({"x": stack}, stack.__getitem__, None)
        contents.scores_by_name = partial(_scores_by_name, {"x": source}, dims, "posterior")
        return _with_chains(contents, source, dims)
    unnamed = all(str(dim).startswith("dim_") for dim in source.dims)
    if not unnamed and not group_by_chain and source.ndim != 3:
        raise _no_sample_dims(source, "rename them")
    contents = read_array(source.data, group_by_chain)
    contents.labels = labels_of(source, source.dims[: 2 if contents.chains else 1])
    contents.scores_by_name = partial(_scores_by_name, {"x": source}, contents.labels.sample_dims, "posterior")
    if not unnamed and not group_by_chain:
        contents.doubts = [
            f"the dimensions {source.dims} were read as chain, draw and variable. Rename them to be sure"
        ]
    return contents


def _no_sample_dims(source: Any, cure: str) -> ValueError:
    return ValueError(
        f"source has dimensions {list(source.dims)}, but draws lie along 'chain' and 'draw', or 'sample'; {cure}"
    )


def _stack(values: Any, dims: tuple[str, ...], name: str) -> VariableDraws:
    return VariableDraws.of(values.transpose(*dims, ...).data, name, len(dims))


def _with_chains(contents: Contents, source: Any, dims: tuple[str, ...]) -> Contents:
    contents.labels = labels_of(source, dims)
    *chain_sizes, length = (source.sizes[dim] for dim in dims)
    labels = {
        name: source[name].to_numpy()
        for name in ("chain", "draw")
        if name in source.coords and source[name].dims == dims
    }
    if chain_sizes or dims == ("draw",):
        contents.chains = [length] * math.prod(chain_sizes)
    elif "chain" in labels:  # stacked, and perhaps shuffled, as by arviz.extract
        contents.chains, contents.order = chains_from(labels["chain"], labels.get("draw"))
    return contents


def _scores_by_name(
    variables: Mapping[str, Any], dims: tuple[str, ...], group: str, scores: Any
) -> Mapping[str, Any] | None:
    if hasattr(scores, "subtree") or callable(getattr(scores, "groups", None)):
        scores = groups_of(scores).get(group, scores)
    if isinstance(scores, Mapping):
        given = {str(name): values for name, values in scores.items()}
    elif len(variables) == 1 and _is_like(next(iter(variables.values())), dims, scores):
        given = dict.fromkeys(variables, scores)
    else:  # one array, with a column for every element
        return None
    return {name: _laid_out_as(own, dims, given[name]) for name, own in variables.items() if name in given}


def _own_dims(variable: Any, dims: tuple[str, ...]) -> list[str]:
    return [dim for dim in variable.dims if dim not in dims]


def _is_like(variable: Any, dims: tuple[str, ...], values: Any) -> bool:
    """Whether the values have the variable's own dimensions by name, or are a bare array of its very shape."""
    if hasattr(values, "dims"):
        return {*_own_dims(variable, dims)} <= {*values.dims}
    return getattr(values, "shape", None) == variable.shape and not is_frame(values)


def _laid_out_as(variable: Any, dims: tuple[str, ...], values: Any) -> Any:
    """The values with the draws first, and then the variable's own dimensions in its order."""
    own = _own_dims(variable, dims)
    if not _is_like(variable, dims, values):
        return values
    if hasattr(values, "dims"):
        return values.transpose(..., *own)
    return as_tensor(values, "scores").permute([variable.dims.index(dim) for dim in (*dims, *own)])


def _record(data: Any, attributes: Mapping[str, Any]) -> None:
    data.attrs = {**data.attrs, **attributes}
