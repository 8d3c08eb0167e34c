"""What every container is read into, and how that becomes draws."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._support.headers import is_telling, names_weights
from torchquant._support.labels import Labels
from torchquant._support.printing import listed
from torchquant._support.roles import NEVER_COMPARED, UNREAD, Column, chain_and_step, with_roles
from torchquant._support.tiles import TILE_ELEMENTS, tiles
from torchquant.draws.draws import Draws, NotFinite, Run
from torchquant.draws.sites import Layout
from torchquant.draws.table import VariableDraws, rows_from

DIVERGENCE_FLAGS = ("divergent__", "diverging")  # as Stan and ArviZ call them
SAMPLERS_LOG_DENSITIES = ("lp", "logp", "lp__")  # in sample_stats, as ArviZ, nutpie and Stan call it
COMPLEX = "complex"  # as a reason to be carried along


@dataclass
class Contents:
    """Named variables with known chains, and the way to put a selection back by position."""

    variables: dict[str, VariableDraws]
    take: Callable[[Tensor], Any]
    noun: str | None  # what errors call a variable; a plain array has no names
    nest: Callable[[dict[str, Any]], Any] | None = None
    # From scores in a container like this one to each variable's, unless they are a plain dict or one plain array.
    scores_by_name: Callable[[Any], Mapping[str, Any] | None] | None = None
    chains: list[int] | None = None
    order: Tensor | None = None
    labels: Labels = field(default_factory=Labels)
    carried: dict[str, str] = field(default_factory=dict)  # what is returned but not compared, and why
    columns: list[Column] = field(default_factory=list)  # the variables and the text, with their roles
    doubts: list[str] = field(default_factory=list)  # about which dimension counts the chains
    log_densities: Tensor | None = None  # the sampler's own
    divergences: int = 0  # if they are flagged elsewhere than in a variable of the usual name
    record: Callable[[Any, Mapping[str, Any]], None] | None = None  # writes attributes on the restored draws

    @property
    def layout(self) -> Layout:
        return Layout({name: stack.shape for name, stack in self.variables.items()})

    @property
    def compared(self) -> dict[str, VariableDraws]:
        return {name: stack for name, stack in self.variables.items() if name not in self.carried}

    def __len__(self) -> int:
        return next(map(len, self.variables.values()), 0)

    def label(self, name: str) -> str:
        return "source" if self.noun is None else f"{self.noun} {name!r}"


def draws_from(contents: Contents) -> Draws:
    """The variables that are not carried along, side by side. Any that are not finite are listed in the run."""
    check_counts(contents)
    flags = [contents.variables[name].whole() for name in DIVERGENCE_FLAGS if name in contents.variables]
    divergences = contents.divergences or sum(
        int((flag == 1).sum()) for flag in flags if ((flag == 0) | (flag == 1)).all()
    )
    contents = replace(contents, variables=contents.compared)
    layout = contents.layout
    if layout.width == 0:
        carried = f", only {listed(list(contents.carried))}" if contents.carried else ""
        raise ValueError(f"source has no numbers to compare{carried}; pass at least one variable's draws")
    named = contents.noun is not None
    not_finite, start = [], 0
    for name, stack in contents.variables.items():
        if _first_non_finite(stack) is not None:
            not_finite.append(NotFinite(contents.label(name), _cure(contents), range(start, start + stack.width)))
        start += stack.width
    notes = [_carried_note(contents.carried, reason) for reason in dict.fromkeys(contents.carried.values())]
    return Draws(
        rows_from(list(contents.variables.values())),
        contents.take,
        names=layout.names if named else None,
        layout=layout if named else None,
        nest=contents.nest,
        chains=contents.chains,
        order=contents.order,
        labels=contents.labels,
        run=Run(
            contents.log_densities, notes, record=contents.record, divergences=divergences, not_finite=(*not_finite,)
        ),
    )


def refuse_complex(contents: Contents) -> None:
    for name, reason in contents.carried.items():
        if reason == COMPLEX:
            raise TypeError(
                f"{contents.label(name)} is complex; pass its real and imaginary parts separately or, if it is a "
                "derived quantity, name the others in thin's focus=, and it will be carried along"
            )


def check_counts(contents: Contents) -> None:
    first = next(iter(contents.variables), "")
    for name, stack in contents.variables.items():
        if len(stack) == 0:
            raise ValueError(f"{contents.label(name)} is empty; pass at least one draw")
        if len(stack) != len(contents.variables[first]):
            raise ValueError(
                f"{contents.label(name)} has {len(stack)} draws but {first!r} has {len(contents.variables[first])}; "
                "give every one the same number of draws, as its first dimension"
            )


def without_bookkeeping(contents: Contents) -> Contents:
    """Give each variable a role, as a frame's columns have, and carry along an index and a sampler's own records."""
    check_counts(contents)
    if contents.noun != "column":
        opened = {column.name: column for column in contents.columns}
        columns = [opened.get(name) or _as_column(contents, name) for name in contents.variables | contents.carried]
        contents = replace(contents, columns=with_roles(columns, in_file=False))
    carried = {column.name: "bookkeeping" for column in contents.columns if column.role in NEVER_COMPARED}
    contents = replace(contents, carried=contents.carried | carried)
    chain, step = chain_and_step(contents.columns, contents.labels.index if contents.noun == "column" else None)
    if contents.chains is None and (chain is not None or step is not None):
        chains, contents.order = chains_from(np.zeros(len(contents)) if chain is None else chain, step)
        contents.chains = None if chain is None else chains
    return contents


def _as_column(contents: Contents, name: str) -> Column:
    """Values that are in a file or on a device are fetched only for the sake of their name."""
    stack = contents.variables.get(name)
    if stack is None or stack.shape != ():
        return Column(name, UNREAD, UNREAD)
    if (stack.mapped or stack.device.type != "cpu") and not (is_telling(name) or names_weights(name)):
        return Column(name, UNREAD, UNREAD)
    values = stack.whole().cpu().double().numpy()
    return Column(name, values, values)


def without_missing(contents: Contents) -> Contents:
    """Carry along the values that are NaN in every draw."""
    variables, carried = dict(contents.variables), dict(contents.carried)
    for name, stack in contents.compared.items():
        if contents.noun is not None and stack[:1].isnan().any():
            missing = torch.stack([stack[tile].isnan().all(0) for tile in _tiles(stack)]).all(0)
            if missing.all():
                carried[name] = "always NaN"
            elif missing.any():  # a constant takes no part in the comparison
                carried[f"part of {name}"] = "always NaN"
                variables[name] = VariableDraws([stack.whole().masked_fill(missing, 0)])
    return replace(contents, variables=variables, carried=carried)


def check_finite_variables(contents: Contents) -> None:
    for name, stack in contents.compared.items():
        refuse_non_finite(stack, contents.label(name), _cure(contents))


def _cure(contents: Contents) -> str:
    how = " with adapters.from_arviz(data, var_names=...)" if contents.noun == "variable" else ""
    return "remove or repair those draws" + ("" if contents.noun is None else f", or leave it out{how}")


def _tiles(stack: VariableDraws) -> Any:
    return tiles(len(stack), stack.width, TILE_ELEMENTS)


def _first_non_finite(stack: VariableDraws, weights: Tensor | None = None) -> tuple[list[int], float] | None:
    for tile in _tiles(stack):
        values = stack[tile]
        if weights is not None:
            values = values.cpu().index_fill(0, (weights[tile] == 0).nonzero()[:, 0], 0)
        # A sum is the quickest full read, and is finite whenever all is well.
        if values.is_floating_point() and not values.sum().isfinite() and not values.isfinite().all():
            row, *element = (~values.isfinite()).nonzero()[0].tolist()
            return [tile.start + row, *element], float(values[(row, *element)])
    return None


def refuse_non_finite(stack: VariableDraws, label: str, cure: str, weights: Tensor | None = None) -> None:
    """Rows of no weight may hold anything."""
    found = _first_non_finite(stack, weights)
    if found is not None:
        (row, *element), value = found
        where = f", column {', '.join(map(str, element))}" if element else ""
        raise ValueError(f"{label} has {'NaN' if np.isnan(value) else 'an infinite value'} in row {row}{where}; {cure}")


def chains_from(labels: np.ndarray, times: np.ndarray | None) -> tuple[list[int], Tensor | None]:
    """The chains' lengths, and the order that puts rows one chain after another unless they already are."""
    _, firsts, codes, counts = np.unique(labels.astype(str), return_index=True, return_inverse=True, return_counts=True)
    first_rows = firsts[codes]  # so that chains keep the order in which they appear
    order = np.argsort(first_rows, kind="stable")
    if times is not None:
        by_time = np.lexsort((times, first_rows))
        repeated = (np.diff(times[by_time]) == 0) & (np.diff(first_rows[by_time]) == 0)
        order = order if repeated.any() else by_time  # runs that were joined repeat their labels
    in_order = np.array_equal(order, np.arange(len(order)))
    return counts[firsts.argsort()].tolist(), None if in_order else torch.from_numpy(order)


def _carried_note(carried: dict[str, str], reason: str) -> str:
    return f"carried along but not compared ({reason}): {listed([name for name in carried if carried[name] == reason])}"
