"""Using the weights that a container holds, and warning of columns that may be weights."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant._support import headers
from torchquant._support import weight_signs as signs
from torchquant._support.headers import key
from torchquant._support.notices import InputWarning, warn
from torchquant._support.roles import Role
from torchquant.draws.contents import COMPLEX, Contents
from torchquant.draws.draws import WeightColumn
from torchquant.draws.weights import read_weights

Scalars = dict[str, np.ndarray]

_TELLING_NAMES = (headers.WEIGHTS, headers.LOG_WEIGHTS, headers.PERHAPS_WEIGHTS, headers.BESIDE_WEIGHTS)
# What pandas, Polars and Arrow call the columns of a file with no header, or its first row if that was taken for one.
_NO_NAME = re.compile(r"(column_|f)\d+|[-+]?\d[\d.]*([eE][-+]?[\d.]+)?")
# Columns that are a log density up to sign, best first. GetDist's "loglike" is negated and others' is not.
_LOG_DENSITIES = (
    *("minuslogpost", "minuslogposterior", "logp", "logpost", "logposterior"),
    *("minusloglike", "minusloglkl", "minuslogl", "minusloglikelihood", "logl", "loglikelihood"),
)
# A posterior's log likelihood has a deviation near √(d / 2), so this allows for thousands of parameters.
_WIDEST_LIKELIHOOD = 50
_SAME_TEMPERATURE = 0.01  # relative, which allows for a text file with few digits


class Weighed(NamedTuple):
    contents: Contents  # with the weights and the sampler's columns beside them carried along
    weights: Tensor | None
    columns: tuple[WeightColumn, ...] = ()  # the places that hold weights, which would be stale in a summary
    notes: tuple[str, ...] = ()
    nested: bool = False  # whether the rows are of nested sampling, and so are no chain


@np.errstate(all="ignore")
def weighed_table(contents: Contents, given: Tensor | None, wanted: list[str]) -> Weighed:
    """`given` is the argument `weights`, which takes the place of the table's own. `wanted` columns stay compared."""
    scalars = _scalars(contents)
    held = _held_weights(contents, scalars, given)
    weights, notes = given, []
    for column, values in held.items():
        label = _label(contents, column)
        if weights is None:
            weights = read_weights(values, contents, label)
            notes.append(f"the weights were read from {label}")
            _warn_if_tempered(scalars, column.name)
        elif given is None and not _proportional(values, weights):
            raise ValueError(f"{notes[0]}, but {label} holds different weights; pass the right ones as weights=")
        elif not _proportional(values, weights):
            notes.append(f"weights= took the place of {label}, and did not multiply it")
    if not held:
        warn_of_unused_weights(contents, given, can_be_reset=True)
    for name, values in scalars.items():  # copies of the weights, and their logarithms, would be stale too
        logarithmic = bool(headers.LOG_WEIGHTS.fullmatch(key(name)))
        if (logarithmic or headers.WEIGHTS.fullmatch(key(name))) and _proportional(_unlogged(name, values), weights):
            held[WeightColumn(name, logarithmic=logarithmic)] = np.exp(values) if logarithmic else values

    nested = any(_is_nested(scalars[name], weights) for name in scalars if key(name) in ("logl", "loglikelihood"))
    if not nested and given is None and weights is not None and bool((weights == weights[0]).all()):
        weights = None  # the rows may then be a chain like any other
    if held or any(key(name) in headers.NESTED_ONLY for name in scalars):
        contents = _carrying(contents, scalars, [column.name for column in held if not column.in_index], wanted)
    if weights is not None:  # a column that is complex only in rows of no weight is compared after all
        complex_ = [name for name in contents.variables if contents.carried.get(name) == COMPLEX]
        real = [name for name in complex_ if contents.variables[name].whole()[weights > 0].isfinite().all()]
        contents = replace(contents, carried={name: why for name, why in contents.carried.items() if name not in real})
    # A series comes back as a tensor, without the index that held its weights.
    stale = [column._replace(normalised=signs.sums_to_one(values)) for column, values in held.items() if contents.noun]
    notes += [f"{_label(contents, column)} holds the chosen draws' own weights in points" for column in stale]
    return Weighed(contents, weights, tuple(stale), tuple(notes), nested)


@np.errstate(all="ignore")
def warn_of_unused_weights(contents: Contents, given: Tensor | None, can_be_reset: bool = False) -> None:
    """Name each variable that may hold weights. Only a table's weights `can_be_reset` in a summary."""
    is_frame = contents.noun == "column"
    for name, values in _scalars(contents).items():
        plain, logarithmic = _unlogged(name, values), headers.LOG_WEIGHTS.fullmatch(key(name))
        named = logarithmic or headers.WEIGHTS.fullmatch(key(name))
        if not (named or headers.PERHAPS_WEIGHTS.fullmatch(key(name))) or (values == values[0]).all():
            continue
        subject = contents.label(name)
        if _proportional(plain, given):
            if named and not can_be_reset:
                _warn_of_stale(subject)
            continue
        # A model's sites are often called `weight`, so the name alone is a sign only in a frame.
        by_name = named and (is_frame or (can_be_reset and signs.vary_widely(plain)))
        doubted = (by_name and not (plain < 0).any()) or signs.look_like_weights(plain)
        is_stans = "lp__" in contents.variables  # Stan's draws have no weights
        if name == ".log_weight" or (doubted and len(contents.variables) > 1 and not is_stans):
            cure = "exp(w - w.max()), where w is its values" if logarithmic else f"source[{name!r}]"
            cure = f"pass weights={cure}" if given is None else "drop it, as it differs from weights= and will be stale"
            warn(
                InputWarning,
                f"{subject} may hold weights, such as {values[0]:g}, but was taken for a variable. If it does, "
                f"{cure}; if it is a variable, rename it",
            )
    _look_at_unnamed(contents, given)


def _scalars(contents: Contents) -> Scalars:
    """The variables of one number each whose names have to do with weights."""
    return {
        name: _values(contents, name)
        for name, stack in contents.variables.items()
        if stack.shape == () and contents.noun and any(names.fullmatch(key(name)) for names in _TELLING_NAMES)
    }


def _values(contents: Contents, name: str) -> np.ndarray:
    return contents.variables[name].whole().cpu().double().numpy()


def _held_weights(contents: Contents, scalars: Scalars, given: Tensor | None) -> dict[WeightColumn, np.ndarray]:
    index = contents.labels.index
    levels = [name for name in getattr(index, "names", ()) if headers.WEIGHTS.fullmatch(key(name))]
    held = {WeightColumn(name, in_index=True): index.get_level_values(name).to_numpy(float) for name in levels}
    counters = [column.name for column in contents.columns if column.role in (Role.COUNTER, Role.DOUBTFUL)]
    variables = {name: scalars.get(name, np.empty(0)) for name in contents.compared if name not in counters}
    for name in variables:
        evidence = signs.evidence_of_weights(name, variables, in_file_order=contents.noun == "column")
        if evidence is not signs.Evidence.NONE:
            held[WeightColumn(name)] = scalars[name]
        if evidence is signs.Evidence.HEADER_ONLY and not _proportional(scalars[name], given):
            warn(
                InputWarning,
                f"{contents.label(name)} ({scalars[name][0]:g}, ...) was taken for weights by its header alone, and "
                f"comes back equal. If it is a variable, rename it; if not, pass weights=source[{name!r}]",
            )
    return held


def _carrying(contents: Contents, scalars: Scalars, held: list[str], wanted: list[str]) -> Contents:
    """Carry along the columns that hold weights, and the columns that samplers put beside them."""
    names = list(contents.compared)
    beside = [name for name in (*contents.variables, *contents.carried) if headers.BESIDE_WEIGHTS.fullmatch(key(name))]
    beside = [] if {*contents.variables} <= {*held, *beside} else [name for name in beside if name not in wanted]
    for name in beside:
        if key(name) in headers.EVERYDAY_WORDS and name in scalars and name not in names[1:2]:
            warn(
                InputWarning,
                f"{contents.label(name)} ({scalars[name][0]:g}, ...) was taken for the sampler's fit, and was not "
                "compared. If it is a variable, rename it; if not, leave it out",
            )
    by_key = {key(name): values for name, values in scalars.items()}
    if fit := next((name for name in _LOG_DENSITIES if name in by_key), None):
        contents = replace(contents, log_densities=torch.tensor(by_key[fit]) * (-1 if "minus" in fit else 1))
    return replace(contents, carried=contents.carried | dict.fromkeys([*held, *beside], "bookkeeping"))


def _label(contents: Contents, column: WeightColumn) -> str:
    return f"the index level {column.name!r}" if column.in_index else contents.label(column.name)


def _unlogged(name: str, values: np.ndarray) -> np.ndarray:
    return (
        np.exp(values - np.nan_to_num(values, nan=-np.inf).max())
        if headers.LOG_WEIGHTS.fullmatch(key(name))
        else values
    )


def _proportional(values: np.ndarray, weights: Tensor | None) -> bool:
    if weights is None or not 0 < values.max() < np.inf:
        return False
    return np.allclose(values / values.max(), (weights / weights.max()).numpy(), signs.ROUNDING, signs.NEGLIGIBLE)


def _is_nested(log_likelihoods: np.ndarray, weights: Tensor | None) -> bool:
    """Nested sampling climbs the likelihood. So does a chain that is all burn-in, but over a far wider range."""
    if not signs.rises(log_likelihoods):
        return False
    total = (np.ones(len(log_likelihoods)) if weights is None else weights.numpy()).cumsum()
    lower, upper = log_likelihoods[total.searchsorted([total[-1] / 4, 3 * total[-1] / 4])].tolist()
    return upper - lower < _WIDEST_LIKELIHOOD


def _warn_if_tempered(scalars: Scalars, weight: str) -> None:
    """At a temperature T, Cobaya stores minuslogpost = (minuslogprior + chi2 / 2) / T, and weights to match."""
    by_key = {key(name): values for name, values in scalars.items()}
    if not {"minuslogpost", "minuslogprior", "chi2"} <= {*by_key}:
        return
    ratios = (by_key["minuslogprior"] + by_key["chi2"] / 2) / by_key["minuslogpost"]
    lower, temperature, upper = np.quantile(np.nan_to_num(ratios, posinf=0, neginf=0), [0.25, 0.5, 0.75])
    if upper - lower < _SAME_TEMPERATURE * temperature and abs(temperature - 1) > _SAME_TEMPERATURE:
        warn(
            InputWarning,
            f"column 'minuslogpost' ({by_key['minuslogpost'][0]:g}, ...) shows a chain that was tempered by "
            f"{temperature:.4g}, so the chosen draws are not of the posterior. With m for that column, "
            f"pass weights=w * exp({1 - temperature:.4g} * (m - m.min())), where w is {weight!r}",
        )


def _warn_of_stale(subject: str) -> None:
    warn(
        InputWarning,
        f"{subject} holds the weights, and comes back as it is, although the chosen draws already allow for "
        "them. Set it to 1 before another tool weights the rows again, or leave it out of source",
    )


def _look_at_unnamed(contents: Contents, given: Tensor | None) -> None:
    """A GetDist, MontePython or PolyChord file has no header, and begins with the weights and then the fit."""
    stacks = list(contents.compared.values())
    unnamed = contents.noun is None or (contents.noun == "column" and all(map(_NO_NAME.fullmatch, contents.compared)))
    if not unnamed or contents.chains or sum(stack.width for stack in stacks) < 3 or stacks[0].mapped:
        return
    leading = torch.cat([stack.whole().reshape(len(stack), -1)[:, :2].cpu().double() for stack in stacks[:2]], 1)
    first, fit = leading.numpy().T[:2]
    if len(first) < signs.MIN_ROWS or (first == first[0]).all() or not np.isfinite(first).all():
        return
    if _proportional(first, given):
        _warn_of_stale("the first column")
    elif given is None and signs.look_like_weights(first, fit):
        warn(
            InputWarning,
            "the first column looks like the weights that begin a GetDist, MontePython or PolyChord file, but was "
            "taken for a variable. If it holds weights, pass it as weights=; if not, give the columns names",
        )
