"""Arguments that hold something for each draw: scores, log densities, weights and quantities of interest."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._support.conversion import as_tensor
from torchquant._support.labels import for_each_point
from torchquant._support.notices import InputWarning, warn
from torchquant._support.points import check_finite
from torchquant.draws.arrays import is_ragged, length_of
from torchquant.draws.contents import Contents
from torchquant.draws.draws import Draws
from torchquant.draws.table import VariableDraws

_ROWS_CHECKED = 2048
_MIN_REPEATS = 10


def per_draw(
    values: Any, name: str, draws: Draws | Contents, shape: tuple[int, ...] | None = None, strict: bool = True
) -> VariableDraws:
    """`values` is flat, or grouped by chain as the draws are. Each draw's entry has `shape`, if that is given."""
    chains = draws.chains if draws.order is None else None
    if isinstance(values, str):
        raise TypeError(f"{name} must hold the values themselves; pass source[{values!r}], and not its name")
    values = for_each_point(values, draws.labels, name, points="source", strict=strict)
    if isinstance(values, list | tuple) and chains and list(map(length_of, values)) == chains:
        stacks = [VariableDraws([as_tensor(chain, name) for chain in values])]
        found = f"draws of shape {list(stacks[0].shape)}"
    elif is_ragged(values):
        expected = f"source's chains have {chains}" if chains else f"source has {len(draws)} in one array"
        raise ValueError(
            f"the chains of {name} have {list(map(len, values))} draws, but {expected}; give it the layout of source"
        )
    else:
        tensor = as_tensor(values, name)
        stacks = [VariableDraws([tensor], leading) for leading in _leading_dimensions(tensor, draws)]
        found = f"shape {list(tensor.shape)}"
    for stack in stacks:
        if shape is None or stack.shape == shape or (shape == () and stack.width == 1):
            return stack
    each = ["..."] if shape is None else list(shape)
    options = [[len(draws), *each], *([[len(chains), chains[0], *each]] if chains and len(set(chains)) == 1 else [])]
    shaped = " or ".join(f"[{', '.join(map(str, option))}]" for option in options)
    cure = f"pass one value for each draw, shaped {shaped}"
    if draws.order is not None:
        cure += ", in the order of source, whose chains are not one after another"
    if chains and tuple(getattr(values, "shape", ()))[:2] == (chains[0], len(chains)):
        array = name if isinstance(values, Tensor | np.ndarray) else f"numpy.asarray({name})"
        cure = f"it is [draw, chain], so pass {array}.swapaxes(0, 1), which is shaped {shaped.rpartition(' or ')[2]}"
    raise ValueError(f"{name} has {found} but must match source; {cure}")


def _leading_dimensions(values: Tensor, draws: Draws | Contents) -> list[int]:
    """Each number of first dimensions that could be counting the draws."""
    count = len(draws)
    grouped = values.ndim >= 2 and values.shape[0] * values.shape[1] == count
    if grouped and draws.chains is not None:  # flattening runs through the chains, as the rows must then do
        grouped = draws.order is None and [values.shape[1]] * values.shape[0] == draws.chains
    return [2] * grouped + [1] * (values.shape[:1] == (count,))


def numbers_per_draw(values: Any, name: str, draws: Draws | Contents) -> Tensor:
    return per_draw(values, name, draws, ()).whole().flatten().cpu().double()


def with_stored_values(draws: Draws, log_prob: Any) -> Draws:
    values = numbers_per_draw(log_prob, "log_prob", draws)
    if draws.weights is not None:
        values = values.masked_fill(draws.weights == 0, -torch.inf)
    check_finite(values.masked_fill(values == -torch.inf, 0)[:, None], "log_prob")
    if not values.isfinite().any():
        raise ValueError("log_prob is −inf for every draw; check that it is of the same model and space")
    if _misaligned(draws, values):
        warn(
            InputWarning,
            "log_prob differs between draws that are equal, so it was ignored. Check that its values are in the "
            "order of the draws: flat values must run through the chains one after another",
        )
        return draws
    # A model that was asked for no scores is not called later either.
    return draws.with_density(values=values, function=None if draws.density.scores is None else draws.density.function)


def _misaligned(draws: Draws, values: Tensor) -> bool:
    """A sampler that rejects a proposal repeats its draw, and so must repeat its log density."""
    rows = draws.table[:_ROWS_CHECKED].cpu()
    repeats = (rows[1:] == rows[:-1]).all(1)
    same_value = values[1 : len(rows)].isclose(values[: len(rows) - 1], rtol=1e-4, atol=1e-2)
    return int(repeats.sum()) >= _MIN_REPEATS and float(same_value[repeats].double().mean()) < 0.5
