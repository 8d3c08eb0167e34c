"""Scores that a user gives, matched to the draws by name wherever both have names."""

import re
from collections.abc import Mapping
from typing import Any

from torchquant._support.cells import is_frame
from torchquant._support.notices import InputWarning, warn
from torchquant._support.printing import listed
from torchquant.draws.contents import Contents, refuse_non_finite
from torchquant.draws.draws import Density, Draws
from torchquant.draws.frames import is_list_of_frames, joined, read_beside
from torchquant.draws.per_draw import per_draw
from torchquant.draws.sites import Layout
from torchquant.draws.table import VariableDraws, rows_from

Parts = dict[str, VariableDraws]  # in the order of the draws' columns, by what a message calls each


def with_scores(draws: Draws, scores: Any, contents: Contents | None = None) -> Draws:
    """`contents` is what the draws were read from, unless they came as candidates."""
    if scores is None:
        return draws
    if is_list_of_frames(scores):
        scores = joined(scores, "scores")
    everything = draws.layout if contents is None else contents.layout  # with any numbers that are carried along
    by_name = scores if contents is None or contents.scores_by_name is None else contents.scores_by_name(scores)
    layout = draws.layout or (everything if contents is not None and contents.scores_by_name else None)
    if is_frame(scores) and draws.names is not None and len({*draws.names}) == len(draws.names):
        parts = _from_frame(draws, scores, everything)
    elif isinstance(by_name, Mapping) and layout is not None:
        parts = _from_variables(draws, {str(name): values for name, values in by_name.items()}, layout, contents)
    else:
        parts = {"scores": _from_array(draws, scores, everything)}
    for label, part in parts.items():
        refuse_non_finite(part, label, "remove or repair the draws whose scores are not finite", draws.weights)
    return draws.with_density(Density(scores=rows_from(list(parts.values()))))


def _from_variables(draws: Draws, scores: Mapping[str, Any], layout: Layout, contents: Contents | None) -> Parts:
    parts = {}
    for name, shape in layout.shapes.items():
        label = f"the score of {f'site {name!r}' if contents is None else contents.label(name)}"
        if name not in scores:
            raise ValueError(f"{label} is missing; give one for each of {listed(list(layout.shapes))}")
        parts[label] = per_draw(scores[name], label, draws, shape)
    return parts


def _from_array(draws: Draws, scores: Any, everything: Layout | None) -> VariableDraws:
    """The array has the compared columns, or else every column."""
    stack = per_draw(scores, "scores", draws, strict=False)
    width = draws.table.shape[1]
    if stack.width != width and everything is not None and draws.layout is not None and stack.width == everything.width:
        stack = VariableDraws([draws.layout.joined(everything.unflatten(stack.whole().reshape(len(stack), -1)))])
    if stack.width != width:
        raise ValueError(
            f"scores has {stack.width} columns but must match source, which has {width}; "
            "pass the gradient of the log density at every draw"
        )
    shapes = [] if everything is None else list(everything.shapes.values())
    if len(shapes) == 1 and stack.shape != shapes[0] and min(_rank(stack.shape), _rank(shapes[0])) > 1:
        raise ValueError(
            f"each draw has shape {list(shapes[0])} in source but {list(stack.shape)} in scores; "
            "give scores the shape of source"
        )
    return stack


def _rank(shape: tuple[int, ...]) -> int:
    return sum(size > 1 for size in shape)


def _from_frame(draws: Draws, scores: Any, everything: Layout | None) -> Parts:
    names = draws.column_names
    columns, bookkeeping = read_beside(draws, scores, "scores", strict=False)
    matches = _by_name(names, list(columns))
    if matches is None and everything is not None and everything.width == len(columns):
        matches = _by_position(everything.names, list(columns))
    others = [column for column in columns if column not in bookkeeping]
    if matches is None and len(others) == len(names):
        matches = _by_position(names, others)
    if matches is None:
        missing = next(name for name in names if name not in columns)
        raise ValueError(f"the score of column {missing!r} is missing; give one for each of {listed(names)}")
    return {f"the score of column {name!r}": VariableDraws([columns[matches[name]]]) for name in names}


def _by_name(ours: list[str], theirs: list[str]) -> dict[str, str] | None:
    """Each of our names as it is, or all with the same affixes, as in `grad_mu`."""
    known = set(theirs)
    affixes = [("", "")]
    for name in theirs:
        starts = (found.start() for found in re.finditer(re.escape(ours[0]), name))
        affixes += [(name[:start], name[start + len(ours[0]) :]) for start in starts]
    for prefix, suffix in affixes:
        if all(prefix + name + suffix in known for name in ours):
            return {name: prefix + name + suffix for name in ours}
    return None


def _by_position(ours: list[str], theirs: list[str]) -> dict[str, str]:
    shared = set(ours) & set(theirs)
    pairs = list(zip(ours, theirs, strict=True))
    if all((our in shared) == (their in shared) for our, their in pairs):
        return {our: our if our in shared else their for our, their in pairs}  # Shared names at most changed places.
    # The names may be counted from 1 and not from 0, so a shared one need not mean the same.
    moved = next(our for our, their in pairs if our in shared and our != their)
    warn(
        InputWarning,
        f"the columns of scores were matched by position, although {moved!r} is not where source has it. "
        "Give them the names that they have in source",
    )
    return dict(pairs)
