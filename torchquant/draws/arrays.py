"""Draws in one array, or in a list of chains."""

from typing import Any

from torch import Tensor

from torchquant._support.conversion import as_tensor
from torchquant._support.labels import labels_of
from torchquant.draws.contents import Contents
from torchquant.draws.table import VariableDraws

_MANY_CHAINS = 100  # and four times their length: such an array is more often [draw, chain, d]
_CHAINS_TO_COMPARE = 20


def read_array(source: Any, group_by_chain: bool) -> Contents:
    doubts = []
    if group_by_chain or is_ragged(source):
        stack, chains = by_chain(source, "source")
    else:
        values = as_tensor(source, "source")
        if values.ndim not in (1, 2, 3):
            raise ValueError(
                f"source must have shape [n], [n, d] or [chain, draw, d], not {list(values.shape)}; "
                "for [chain, draw, ...], pass group_by_chain=True, and for [n, ...], pass {'x': source}"
            )
        stack, chains = by_chain(values, "source") if values.ndim == 3 else (VariableDraws([values]), [])
        if chains and _looks_swapped(values):
            doubts.append(
                f"source was read as {len(chains)} chains of {chains[0]} draws. If it is [draw, chain, d], as from "
                "emcee or CmdStanPy, pass source.swapaxes(0, 1); if not, pass group_by_chain=True"
            )
    contents = Contents({"x": stack}, stack.__getitem__, None, chains=chains or None, doubts=doubts)
    contents.labels = labels_of(source)
    return contents


def _looks_swapped(values: Tensor) -> bool:
    """Whether this is more likely `[draw, chain, d]`: by its shape, or as each "chain" follows on from the last."""
    chains, length, _ = values.shape
    if chains >= max(_MANY_CHAINS, 4 * length):
        return True
    if chains < _CHAINS_TO_COMPARE or length < 2:
        return False
    corner = values[:_MANY_CHAINS, :_MANY_CHAINS, :1].detach().cpu().double()
    return bool(corner.diff(dim=0).square().mean() < corner.diff(dim=1).square().mean() / 2)


def is_ragged(values: Any) -> bool:
    """Whether this is a list of chains of unequal length, and not a list of rows with one of the wrong length."""
    if not _is_list_of_lists(values) or len(lengths := set(map(len, values))) < 2:
        return False
    return min(lengths) > len(values) or all(len(part) and length_of(part[0]) for part in values)


def _is_list_of_lists(values: Any) -> bool:
    return isinstance(values, list | tuple) and bool(values) and all(length_of(part) is not None for part in values)


def length_of(values: Any) -> int | None:
    """`None` for anything but a list or an array with a first dimension."""
    return len(values) if isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) > 0 else None


def by_chain(values: Any, name: str) -> tuple[VariableDraws, list[int]]:
    """`[chain, draw, ...]` values, or a list of `[draw, ...]` chains, with the chains' lengths."""
    if _is_list_of_lists(values):
        chains = [as_tensor(chain, name) for chain in values if len(chain)] or [as_tensor([], name)]
        shapes = sorted({tuple(chain.shape[1:]) for chain in chains})
        if len(shapes) > 1:
            raise ValueError(
                f"the chains of {name} have draws of shapes {list(shapes[0])} and {list(shapes[1])}; "
                "give every chain the shape [draw, ...] or, if these are different variables, put them in a dict"
            )
        return VariableDraws(chains), [len(chain) for chain in chains]
    tensor = as_tensor(values, name)
    if tensor.ndim < 2:
        raise ValueError(f"{name} has shape {list(tensor.shape)}, but group_by_chain=True needs [chain, draw, ...]")
    return VariableDraws([tensor], 2), [tensor.shape[1]] * len(tensor)
