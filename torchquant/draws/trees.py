"""Draws in nested dicts, named tuples, dataclasses and tuples of arrays."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._support.cells import as_numbers
from torchquant._support.conversion import as_tensor
from torchquant._support.labels import labels_of, warn_of_index_weights, with_same_columns
from torchquant._support.roles import Column
from torchquant.draws.arrays import by_chain, is_ragged, length_of
from torchquant.draws.contents import COMPLEX, Contents
from torchquant.draws.sites import take
from torchquant.draws.table import VariableDraws

Path = tuple[Any, ...]

_CHAIN_LIKE = 50  # a second dimension this long, shared by every site, may be counting draws


def is_tree(source: Any) -> bool:
    """A plain list or tuple is a tree only if it cannot be an array or a list of chains."""
    if _has_fields(source):
        return True
    if not isinstance(source, list | tuple) or not source:
        return False
    if isinstance(source[0], tuple) and all(isinstance(cell, Real) for cell in source[0]):
        return False  # rows, whether or not their cells have names
    if not all(hasattr(part, "shape") for part in source):
        return is_tree(source[0]) or is_tree(source[-1])
    shapes = {tuple(part.shape) for part in source}
    return len(shapes) > 1 and len({shape[:1] for shape in shapes}) == 1


def _has_fields(node: Any) -> bool:
    return isinstance(node, Mapping) or hasattr(node, "_fields") or dataclasses.is_dataclass(node)


def read_tree(source: Any, group_by_chain: bool) -> Contents:
    if isinstance(source, list | tuple) and _are_alike(source):
        return _read_list_of_trees(source, group_by_chain)
    # A list of equal arrays is a site's draws, unless only the arrays themselves agree with the other sites.
    leaves = dict(_leaves(source, is_tree))
    split = dict(_leaves(source, _holds_arrays))
    if not group_by_chain and len(_lengths(leaves)) > 1 and len(_lengths(split)) == 1:
        leaves = split
    contents = _read_leaves(source, leaves, group_by_chain)
    if not group_by_chain:
        contents.doubts = _doubts_of_grouping(list(contents.variables.values()))
    return contents


def _read_leaves(source: Any, leaves: dict[Path, Any], group_by_chain: bool) -> Contents:
    leaves = {path: leaf for path, leaf in leaves.items() if leaf is not None}
    if not leaves:
        raise ValueError("there are no sites to thin; pass a dict with at least one array of draws")
    names = {path: _name(path) for path in leaves}
    if len(set(names.values())) < len(names):
        raise ValueError(f"two sites of source have the same name among {list(names.values())}; rename one")
    first = next(iter(leaves))
    warn_of_index_weights(leaves[first], f"site {names[first]!r}", "pass the frame that it is a column of")
    variables, carried, text, chains = {}, {}, [], None
    longest = max(length or 0 for length in _lengths(leaves))
    for path, leaf in leaves.items():
        label = f"site {names[path]!r}"
        if length_of(leaf) is None and as_tensor(leaf, label).ndim == 0:
            raise ValueError(f"{label} is a single number; give it one value for each draw, or leave it out")
        if _is_text(leaf):
            cells = np.asarray(leaf)
            numbers = as_numbers(cells, label) if cells.shape == (longest,) and not group_by_chain else None
            if numbers is not None:
                variables[names[path]] = VariableDraws.of(numbers, label)
                continue
            carried[names[path]] = "not numbers"
            text += [Column(names[path], cells.ravel(), None)] if len(cells) == longest else []
        elif "complex" in str(getattr(leaf, "dtype", "")):
            carried[names[path]] = COMPLEX
        elif group_by_chain:
            variables[names[path]], own_chains = by_chain(leaf, label)
            if own_chains != (chains := chains or own_chains):
                raise ValueError(f"{label} has other chains than the first site; give every site the same")
        elif is_ragged(leaf):
            raise ValueError(f"the parts of {label} differ in length; if they are chains, pass group_by_chain=True")
        else:
            variables[names[path]] = VariableDraws.of(leaf, label)
    count = len(chains) if chains else next(map(len, variables.values()), 0)
    # Text of another length, such as the names of the parameters, is not of the draws.
    fixed = {path: leaf for path, leaf in leaves.items() if names[path] in carried and len(leaf) != count}
    return Contents(
        variables,
        partial(_take, source, leaves, fixed, chains),
        "site",
        nest=partial(_nest, source, names),
        scores_by_name=partial(_scores_by_name, names, leaves),
        chains=chains,
        carried=carried,
        columns=text,
    )


def _read_list_of_trees(source: Any, group_by_chain: bool) -> Contents:
    """Each tree is a chain, or each is one draw."""
    each = [dict(_leaves(tree, is_tree)) for tree in source]
    leaves = {path: [tree[path] for tree in each] for path, leaf in each[0].items() if leaf is not None}
    lengths = [_lengths(tree) for tree in each]
    could_be_chains = all(len(own) == 1 and None not in own for own in lengths)
    if could_be_chains and (group_by_chain or len(set.union(*lengths)) > 1):
        return _read_leaves(source[0], leaves, True)
    if group_by_chain or (could_be_chains and max(lengths[0]) > len(source)):  # type: ignore[operator, type-var]
        raise ValueError(
            f"source is a list of {len(source)} trees; if each is a chain of [draw, ...] arrays, pass "
            "group_by_chain=True, and otherwise put them in one dict of [n, ...] arrays"
        )
    return dataclasses.replace(_read_leaves(source[0], leaves, False), take=partial(take, source))


def _are_alike(trees: Any) -> bool:
    if _has_fields(trees) or not all(map(_has_fields, trees)):
        return False
    first = [path for path, _ in _leaves(trees[0], is_tree)]
    return all({path for path, _ in _leaves(tree, is_tree)} == set(first) for tree in trees[1:])


def leaves_by_name(tree: Any) -> dict[str, Any]:
    return {_name(path): leaf for path, leaf in _leaves(tree, is_tree)}


def _holds_arrays(node: Any) -> bool:
    return is_tree(node) or (isinstance(node, list | tuple) and all(getattr(part, "ndim", 0) for part in node))


def _children(node: Any) -> list[tuple[Any, Any]]:
    if isinstance(node, Mapping):
        return list(node.items())
    if dataclasses.is_dataclass(node):
        fields = ((field.name, getattr(node, field.name)) for field in dataclasses.fields(node))
        return [(name, value) for name, value in fields if is_tree(value) or length_of(value)]  # others are settings
    return list(zip(getattr(node, "_fields", range(len(node))), node, strict=True))


def _leaves(node: Any, is_branch: Callable[[Any], bool], path: Path = ()) -> Iterator[tuple[Path, Any]]:
    for key, child in _children(node):
        if is_branch(child):
            yield from _leaves(child, is_branch, (*path, key))
        else:
            yield (*path, key), child


def _rebuilt(node: Any, leaves: Mapping[Path, Any], path: Path = ()) -> Any:
    """The tree with new leaves. Any that are not given become `None`, or are left out of a dict."""
    if path in leaves or not _holds_arrays(node):
        return leaves.get(path)
    children = {key: _rebuilt(child, leaves, (*path, key)) for key, child in _children(node)}
    if isinstance(node, Mapping):
        return {key: child for key, child in children.items() if child is not None or node[key] is None}
    if dataclasses.is_dataclass(node):
        twin = copy.copy(node)
        for name, child in children.items():
            object.__setattr__(twin, name, child)  # it may be frozen
        return twin
    return type(node)(**children) if hasattr(node, "_fields") else type(node)(children.values())


def _name(path: Path) -> str:
    first, *rest = path
    return str(first) + "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in rest)


def _lengths(leaves: Mapping[Path, Any]) -> set[int | None]:
    return {length_of(leaf) for leaf in leaves.values() if leaf is not None}


def _is_text(leaf: Any) -> bool:
    if isinstance(leaf, Tensor) or not length_of(leaf) or hasattr(leaf, "columns"):  # A frame iterates over its names.
        return False
    return isinstance(next(iter(leaf)), str | bytes) or getattr(getattr(leaf, "dtype", None), "kind", "f") in "USMm"


def _doubts_of_grouping(stacks: list[VariableDraws]) -> list[str]:
    seconds = {stack.shape[:1] for stack in stacks}
    if len(seconds) != 1 or seconds == {()}:
        return []
    first, second = len(stacks[0]), stacks[0].shape[0]
    differ_after = len({stack.shape[1:] for stack in stacks}) > 1
    if second < _CHAIN_LIKE or not (second > first or (differ_after and 4 * second >= first)):
        return []
    return [
        f"every site has shape [{first}, {second}, ...], which was read as {first} draws. "
        f"If it is {first} chains of {second} draws, pass group_by_chain=True"
    ]


def _take(
    source: Any, leaves: Mapping[Path, Any], fixed: dict[Path, Any], chains: list[int] | None, indices: Tensor
) -> Any:
    leaves = {path: leaf for path, leaf in leaves.items() if path not in fixed}
    if chains is None:
        return _rebuilt(source, fixed | {path: take(leaf, indices) for path, leaf in leaves.items()})
    flat = indices.numpy(force=True)
    starts = np.cumsum([0, *chains], dtype=np.int64)
    chain = np.searchsorted(starts, flat, "right") - 1
    draw = flat - starts[chain]
    return _rebuilt(source, fixed | {path: _grouped(leaf, chain, draw) for path, leaf in leaves.items()})


def _grouped(leaf: Any, chain: np.ndarray, draw: np.ndarray) -> Any:
    """Some draws of a `[chain, draw, ...]` leaf, in its own type."""
    if isinstance(leaf, Tensor):
        return leaf.detach()[torch.from_numpy(chain), torch.from_numpy(draw)]
    if not isinstance(leaf, list | tuple):
        return getattr(leaf, "values", leaf)[chain, draw]
    chains = [values.to_numpy() if hasattr(values, "iloc") else values for values in leaf if len(values)]
    picked = [chains[c][i] for c, i in zip(chain.tolist(), draw.tolist(), strict=True)]
    if isinstance(chains[0], Tensor):
        return torch.stack(picked).detach()
    return (chains[0].__array_namespace__() if hasattr(chains[0], "__array_namespace__") else np).stack(picked)


def _nest(source: Any, names: Mapping[Path, str], variables: dict[str, Any]) -> Any:
    return _rebuilt(source, {path: variables[name] for path, name in names.items() if name in variables})


def _scores_by_name(names: Mapping[Path, str], leaves: Mapping[Path, Any], scores: Any) -> dict[str, Any] | None:
    top_level = {path[0] for path in names}
    if isinstance(scores, list | tuple) and _are_alike(scores):
        each = [_scores_by_name(names, leaves, tree) or {} for tree in scores]
        return {name: [tree[name] for tree in each] for name in each[0]}
    if not (_has_fields(scores) or (is_tree(scores) and top_level == set(range(len(scores))))):
        return None
    found = dict(_leaves(scores, _holds_arrays)) | dict(_leaves(scores, is_tree))
    if "position" in top_level:  # a BlackJAX state, whose gradients are shaped like its position alone
        found = {("position", *path): leaf for path, leaf in found.items()} | found
    return {
        name: with_same_columns(found[path], labels_of(leaves[path]), f"site {name!r} and its scores")
        for path, name in names.items()
        if path in found
    }
