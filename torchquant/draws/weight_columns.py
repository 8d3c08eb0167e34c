"""Using the weights that a container holds, and carrying along the columns that are then no variables."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant._support import headers
from torchquant._support import weight_signs as signs
from torchquant._support.headers import key
from torchquant._support.notices import InputWarning, warn
from torchquant._support.roles import WEIGHT_ROLES, Column, Role
from torchquant.draws.contents import COMPLEX, Contents
from torchquant.draws.draws import WeightColumn
from torchquant.draws.weights import read_weights

# A posterior's log likelihood has a deviation near √(d / 2), so this allows for thousands of parameters.
_WIDEST_LIKELIHOOD = 50
_SAME_TEMPERATURE = 0.01  # relative, which allows for a text file with few digits


class Weighed(NamedTuple):
    contents: Contents  # whose `columns` no longer include any that the weights have explained
    weights: Tensor | None
    columns: tuple[WeightColumn, ...]  # the places that hold weights, which would be stale in a summary
    notes: list[str]
    nested: bool  # whether the rows are of nested sampling, and so are no chain


@np.errstate(all="ignore")
def weighed(contents: Contents, given: Tensor | None, wanted: list[str], is_table: bool) -> Weighed:
    """`given` is the argument `weights`, which takes the place of a table's own. `wanted` columns stay compared."""
    columns = contents.columns or _leading_columns(contents)
    scalars = {column.name: column.scalars for column in columns if column.scalars is not None}
    by_key = {key(name): values for name, values in scalars.items() if is_table}
    levels = [name for name in getattr(contents.labels.index, "names", ()) if headers.WEIGHTS.fullmatch(key(name))]
    held = {WeightColumn(name, True): contents.labels.index.get_level_values(name).to_numpy(float) for name in levels}
    held |= {WeightColumn(one.name): scalars[one.name] for one in columns if is_table and one.role is Role.WEIGHTS}
    weights, notes = _settled(contents, held, given)
    if held and given is None:
        _warn_if_tempered(by_key)
    if held or not is_table:
        unheeded = (Role.LIKE_WEIGHTS, Role.PERHAPS_WEIGHTS) if held else (Role.PERHAPS_WEIGHTS,)
        columns = [column for column in columns if column.role not in unheeded]

    # Copies of the weights, and their logarithms, would be stale too.
    copies = [name for name, values in scalars.items() if _proportional(signs.unlogged(name, values), weights)]
    for name in copies:
        logarithmic = bool(headers.LOG_WEIGHTS.fullmatch(key(name)))
        if is_table and headers.names_weights(name):
            held[WeightColumn(name, logarithmic=logarithmic)] = np.exp(scalars[name]) if logarithmic else scalars[name]
        elif given is not None and np.ptp(scalars[name]):
            warn(
                InputWarning,
                f"column {name!r} holds the weights, and comes back as it is, although the chosen draws already allow "
                "for them. Set it to 1 before another tool weights the rows again, or leave it out of source",
            )
    if given is not None:
        columns = [column for column in columns if column.name not in copies or column.role not in WEIGHT_ROLES]

    nested = any(_is_nested(by_key[name], weights) for name in ("logl", "loglikelihood") if name in by_key)
    if not nested and given is None and weights is not None and bool((weights == weights[0]).all()):
        weights = None  # the rows may then be a chain like any other
    if held or by_key.keys() & headers.NESTED_ONLY:
        contents = _carrying(contents, [column.name for column in held if not column.in_index], wanted)
        if fit := next((name for name in headers.LOG_DENSITIES if name in by_key), None):
            contents.log_densities = torch.from_numpy(by_key[fit].astype(float) * (-1 if "minus" in fit else 1))
    if weights is not None:  # a column that is complex only in rows of no weight is compared after all
        complex_ = [name for name in contents.variables if contents.carried.get(name) == COMPLEX]
        real = [name for name in complex_ if contents.variables[name].whole()[weights > 0].isfinite().all()]
        contents = replace(contents, carried={name: why for name, why in contents.carried.items() if name not in real})
    # A series comes back as a tensor, without the index that held its weights.
    stale = [column._replace(normalised=signs.sums_to_one(values)) for column, values in held.items() if contents.noun]
    notes += [f"{_label(contents, column)} holds the chosen draws' own weights in points" for column in stale]
    return Weighed(replace(contents, columns=columns), weights, tuple(stale), notes, nested)


def _leading_columns(contents: Contents) -> list[Column]:
    """The start of a plain matrix, which may be a file with no header. Only weights are looked for there."""
    stack = next(iter(contents.variables.values()), None)
    if stack is None or contents.chains or len(stack.shape) != 1 or stack.width < 3 or stack.mapped:
        return []
    leading = {str(place): values for place, values in enumerate(stack.whole()[:, :3].cpu().double().numpy().T)}
    role = Role.PERHAPS_WEIGHTS if signs.lead_a_bare_file("0", leading) else Role.VARIABLE
    return [Column("0", leading["0"], leading["0"], role=role)]


def _settled(
    contents: Contents, held: dict[WeightColumn, np.ndarray], given: Tensor | None
) -> tuple[Tensor | None, list[str]]:
    """The weights to use, and notes that say where they came from."""
    weights, notes = given, []
    for column, values in held.items():
        label = _label(contents, column)
        if weights is None:
            weights = read_weights(values, contents, label)
            notes.append(f"the weights were read from {label}")
        elif given is None and not _proportional(values, weights):
            raise ValueError(f"{notes[0]}, but {label} holds different weights; pass the right ones as weights=")
        elif not _proportional(values, weights):
            notes.append(f"weights= took the place of {label}, and did not multiply it")
    return weights, notes


def _carrying(contents: Contents, held: list[str], wanted: list[str]) -> Contents:
    """Carry along the columns that hold weights, and the columns that samplers put beside them."""
    beside = [one for one in contents.columns if headers.BESIDE_WEIGHTS.fullmatch(key(one.name))]
    if {*contents.variables} <= {*held, *(column.name for column in beside)}:  # there would be nothing to compare
        beside = []
    for column in beside:  # GetDist's fit comes second.
        column.role = Role.FIT
        column.sure = key(column.name) not in headers.EVERYDAY_WORDS or column.name in [*contents.compared][1:2]
    names = [*held, *(column.name for column in beside if column.name not in wanted)]
    return replace(contents, carried=contents.carried | dict.fromkeys(names, "bookkeeping"))


def _label(contents: Contents, column: WeightColumn) -> str:
    return f"the index level {column.name!r}" if column.in_index else contents.label(column.name)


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


def _warn_if_tempered(by_key: dict[str, np.ndarray]) -> None:
    """At a temperature T, Cobaya stores minuslogpost = (minuslogprior + chi2 / 2) / T, and weights to match."""
    if not {"minuslogpost", "minuslogprior", "chi2"} <= {*by_key}:
        return
    ratios = (by_key["minuslogprior"] + by_key["chi2"] / 2) / by_key["minuslogpost"]
    lower, temperature, upper = np.quantile(np.nan_to_num(ratios, posinf=0, neginf=0), [0.25, 0.5, 0.75])
    if upper - lower < _SAME_TEMPERATURE * temperature and abs(temperature - 1) > _SAME_TEMPERATURE:
        warn(
            InputWarning,
            f"column 'minuslogpost' ({by_key['minuslogpost'][0]:g}, ...) shows a chain that was tempered by "
            f"{temperature:.4g}, so the chosen draws are not of the posterior. With m for that column and w for the "
            f"weights, pass weights=w * exp({1 - temperature:.4g} * (m - m.min()))",
        )
