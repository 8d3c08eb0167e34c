"""Any source of draws as `Draws`. Arrays, frames and trees are read directly, and the rest by adapters."""

from dataclasses import replace
from typing import Any

import torch

from torchquant.adapters.arviz.posterior import read_data_array, read_groups
from torchquant.adapters.jax import jax_forms
from torchquant.adapters.numpyro.posterior import from_numpyro
from torchquant.adapters.pyro.posterior import from_pyro
from torchquant.candidates import Candidates
from torchquant.draws.containers import read_container
from torchquant.draws.contents import Contents, check_finite_variables, draws_from, refuse_complex, without_bookkeeping
from torchquant.draws.doubts import warn_of_doubts, warn_of_text, without_counters
from torchquant.draws.draws import Draws, as_draws
from torchquant.draws.log_prob import with_function
from torchquant.draws.per_draw import with_stored_values
from torchquant.draws.scores import with_scores
from torchquant.draws.weight_columns import Weighed, warn_of_unused_weights, weighed_table
from torchquant.draws.weights import read_weights, with_repeats, with_weights
from torchquant.targets import Empirical

# What to pass in place of another library's object that holds a table.
_HOLDERS = {
    ("getdist", "WeightedSamples"): "source.samples, with weights=source.weights",
    ("cobaya", "SampleCollection"): "source.data",
    ("bilby", "Result"): "source.posterior, or source.nested_samples",
}


def adapted(source: Any, *, scored: bool, progress: bool | None = None) -> Any:
    """A Pyro or NumPyro run as candidates, with its model's scores if `scored`. Any other source is left as it is."""
    lineage = _lineage(source)
    if lineage & {("pyro", "MCMC"), ("pyro", "SVI")}:
        return from_pyro(source, scored=scored, progress=progress)
    if lineage & {("numpyro", "MCMC"), ("numpyro", "SVI")}:
        return from_numpyro(source, scored=scored, progress=progress)
    return source


def read_contents(source: Any, group_by_chain: bool = False) -> Contents:
    """Open any container of draws."""
    lineage = _lineage(source)
    for kind in lineage & _HOLDERS.keys():
        raise TypeError(f"source is {kind[0]}'s {type(source).__name__}; pass {_HOLDERS[kind]}")
    if lineage & {("arviz", "InferenceData"), ("xarray", "DataTree"), ("xarray", "Dataset")}:
        return read_groups(source)
    if ("xarray", "DataArray") in lineage:
        return read_data_array(source, group_by_chain)
    return read_container(source.points if isinstance(source, Empirical) else source, group_by_chain)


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
    if isinstance(source, Empirical):
        if weights is not None:
            raise ValueError("source is an Empirical, which has its own weights; leave out weights=")
        weights = source.weights
    if isinstance(source, Candidates):
        contents, may_be_chain = None, True
        draws = replace(as_draws(source), nest=None)  # a function sees the columns of candidates, never their sites
        weights = None if weights is None else read_weights(weights, draws)
    else:
        has_scores = scores is not None or callable(log_prob)
        found = _read_variables(source, group_by_chain, weights, focus, has_scores)
        contents, weights = found.contents, found.weights
        may_be_chain = not found.nested and not isinstance(source, Empirical)
        if callable(log_prob) and weights is None:  # the function is tried on a few draws, which must be finite
            check_finite_variables(contents)
        draws = draws_from(contents)
        draws.run = replace(draws.run, notes=[*draws.run.notes, *found.notes], weight_columns=found.columns)
    if weights is not None:
        draws = with_weights(with_repeats(draws, weights) if may_be_chain else draws, weights)
    if draws.weights is not None and draws.run.repeats is None:
        return draws
    draws = with_scores(draws, scores, contents)
    if callable(log_prob):
        return with_function(draws, log_prob, jax_forms, progress)
    return draws if log_prob is None else with_stored_values(draws, log_prob)


def _read_variables(source: Any, group_by_chain: bool, weights: Any, focus: Any, has_scores: bool) -> Weighed:
    """Open a container, find its weights, and carry along whatever is not a variable."""
    contents = without_bookkeeping(read_contents(source, group_by_chain))
    given = None if weights is None or not contents.variables else read_weights(weights, contents)
    wanted = [name for name in (focus if isinstance(focus, list | tuple) else [focus]) if isinstance(name, str)]
    # A plain dict may be a table too, unless its entries have scores, which only a model's sites do.
    is_columns = isinstance(source, dict) and {*contents.variables} <= {*source} and not has_scores
    if contents.noun in ("column", None) or is_columns:
        found = weighed_table(contents, given, wanted)
    else:
        warn_of_unused_weights(contents, given)
        found = Weighed(contents, given)
    if found.weights is None:  # with weights, an evenly spaced column may be the grid of a histogram
        found = found._replace(contents=without_counters(found.contents, wanted))
    if found.nested and found.weights is None and not has_scores:
        note = "the rows climb the likelihood, so they were taken for nested samples of equal weight"
        equal = torch.ones(len(contents), dtype=torch.float64, device="cpu")
        found = found._replace(weights=equal, notes=(*found.notes, note))
    warn_of_doubts(found.contents, wanted)
    if focus is None:
        refuse_complex(found.contents)
        warn_of_text(found.contents)
    return found


def _lineage(source: Any) -> set[tuple[str, str]]:
    """Types are told by name, so that no optional library is imported to find that it is not in use."""
    return {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(source).__mro__}
