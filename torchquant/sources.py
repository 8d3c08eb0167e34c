"""Any source of draws as `Draws`. Arrays, frames and trees are read directly, and the rest by adapters."""

from dataclasses import replace
from typing import Any

import torch

from torchquant._support.cells import is_frame
from torchquant._support.notices import InputWarning, warn
from torchquant._support.roles import Role, warn_of_roles
from torchquant.adapters.arviz.posterior import read_data_array, read_groups
from torchquant.adapters.jax import jax_forms
from torchquant.adapters.numpyro.posterior import from_numpyro
from torchquant.adapters.pyro.posterior import from_pyro
from torchquant.candidates import Candidates
from torchquant.draws.arrays import read_array
from torchquant.draws.contents import (
    Contents,
    check_counts,
    check_finite_variables,
    draws_from,
    refuse_complex,
    without_bookkeeping,
    without_missing,
)
from torchquant.draws.draws import Draws, as_draws
from torchquant.draws.frames import is_list_of_frames, read_frame, read_frames
from torchquant.draws.log_prob import with_function
from torchquant.draws.per_draw import with_stored_values
from torchquant.draws.scores import with_scores
from torchquant.draws.trees import is_tree, read_tree
from torchquant.draws.weight_columns import Weighed, weighed
from torchquant.draws.weights import read_weights, with_repeats, with_weights
from torchquant.targets import Empirical

# What to pass in place of another library's object that holds a table.
_HOLDERS = {
    ("getdist", "WeightedSamples"): "source.samples, with weights=source.weights",
    ("cobaya", "SampleCollection"): "source.data",
    ("bilby", "Result"): "source.posterior, or source.nested_samples",
}
_WEIGHTS_CURE = "pass it as weights=, or for log weights w, pass weights=exp(w - w.max())"


def adapted(source: Any, *, scored: bool, progress: bool | None = None) -> Any:
    """A Pyro or NumPyro run as candidates, with its model's scores if `scored`. Any other source is left as it is."""
    lineage = _lineage(source)
    if lineage & {("pyro", "MCMC"), ("pyro", "SVI")}:
        return from_pyro(source, scored=scored, progress=progress)
    if lineage & {("numpyro", "MCMC"), ("numpyro", "SVI")}:
        return from_numpyro(source, scored=scored, progress=progress)
    return source


def read_contents(source: Any, group_by_chain: bool = False) -> Contents:
    """Open any container of draws, and give each of its variables a role."""
    lineage = _lineage(source)
    for kind in lineage & _HOLDERS.keys():
        raise TypeError(f"source is {kind[0]}'s {type(source).__name__}; pass {_HOLDERS[kind]}")
    if lineage & {("arviz", "InferenceData"), ("xarray", "DataTree"), ("xarray", "Dataset")}:
        return read_groups(source)
    if ("xarray", "DataArray") in lineage:
        return read_data_array(source, group_by_chain)
    if is_frame(source):
        return read_frame(source)
    if is_list_of_frames(source):
        return read_frames(source)
    if is_tree(source):
        return without_bookkeeping(read_tree(source, group_by_chain))
    return read_array(source.points if isinstance(source, Empirical) else source, group_by_chain)


@torch.no_grad()
def read_draws(
    source: Any,
    scores: Any = None,
    log_prob: Any = None,
    *,
    weights: Any = None,
    focus: Any = None,
    group_by_chain: bool = False,
    progress: bool | None = None,
) -> Draws:
    """Candidates or a container, as weighted draws with what is known of their density.

    Exact weights take the place of any density. Values that are not finite are left for `usable` to judge.
    """
    draws, contents = read_rows(source, weights, focus, group_by_chain, scores is not None or callable(log_prob))
    if draws.weights is not None and draws.run.repeats is None:
        return draws
    draws = with_scores(draws, scores, contents)
    if not callable(log_prob):
        return draws if log_prob is None else with_stored_values(draws, log_prob)
    if contents is not None and draws.weights is None:  # the function is tried on a few draws, which must be finite
        check_finite_variables(contents)
    return with_function(draws, log_prob, jax_forms, progress)


def read_rows(
    source: Any, weights: Any, focus: Any, group_by_chain: bool, has_scores: bool
) -> tuple[Draws, Contents | None]:
    """The weighted draws, and the container's contents unless the source is candidates."""
    if isinstance(source, Empirical):
        if weights is not None:
            raise ValueError("source is an Empirical, which has its own weights; leave out weights=")
        weights = source.weights
    if isinstance(source, Candidates):
        contents, may_be_chain = None, True
        draws = replace(as_draws(source), nest=None)  # a function sees the columns of candidates, never their sites
        weights = None if weights is None else read_weights(weights, draws)
    else:
        found = _read_variables(source, group_by_chain, weights, focus, has_scores)
        contents, weights = found.contents, found.weights
        may_be_chain = not found.nested and not isinstance(source, Empirical)
        draws = draws_from(contents)
        draws.run = replace(draws.run, notes=[*draws.run.notes, *found.notes], weight_columns=found.columns)
    if weights is not None:
        draws = with_weights(with_repeats(draws, weights) if may_be_chain else draws, weights)
    return draws, contents


def _read_variables(source: Any, group_by_chain: bool, weights: Any, focus: Any, has_scores: bool) -> Weighed:
    """Open a container, find its weights, and carry along whatever is not a variable."""
    contents = without_missing(read_contents(source, group_by_chain))
    check_counts(contents)
    for doubt in contents.doubts:
        warn(InputWarning, doubt)
    given = None if weights is None or not contents.variables else read_weights(weights, contents)
    wanted = [name for name in (focus if isinstance(focus, list | tuple) else [focus]) if isinstance(name, str)]
    # A plain dict may be a table too, unless its entries have scores, which only a model's sites do.
    is_columns = isinstance(source, dict) and {*contents.variables} <= {*source} and not has_scores
    found = weighed(contents, given, wanted, is_table=contents.noun in ("column", None) or is_columns)
    contents = found.contents
    columns = [column for column in contents.columns if column.name not in wanted or column.role is Role.WEIGHTS]
    if found.weights is None:  # with weights, an evenly spaced column may be the grid of a histogram
        contents.carried |= {column.name: "bookkeeping" for column in columns if column.role is Role.COUNTER}
    if found.nested and found.weights is None and not has_scores:
        found.notes.append("the rows climb the likelihood, so they were taken for nested samples of equal weight")
        found = found._replace(weights=torch.ones(len(contents), dtype=torch.float64, device="cpu"))
    if focus is None:
        refuse_complex(contents)
    for name in wanted:
        if name in contents.carried and name not in contents.variables:
            raise ValueError(f"focus has {name!r}, which is {contents.carried[name]}; name only real variables")
    if contents.compared:
        doubted = [column for column in columns if focus is None or column.role is not Role.TEXT]
        warn_of_roles(doubted, "source", contents.carried, _WEIGHTS_CURE)
    return found


def _lineage(source: Any) -> set[tuple[str, str]]:
    """Types are told by name, so that no optional library is imported to find that it is not in use."""
    return {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(source).__mro__}
