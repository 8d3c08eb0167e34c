"""The one reader of containers that need no optional library to be told apart."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from torch import Tensor

from torchquant._support.cells import is_frame
from torchquant.draws.arrays import read_array
from torchquant.draws.contents import Contents, check_finite_variables, draws_from
from torchquant.draws.draws import Draws
from torchquant.draws.frames import is_list_of_frames, read_frame, read_frames
from torchquant.draws.scores import with_scores
from torchquant.draws.sites import take
from torchquant.draws.table import VariableDraws
from torchquant.draws.trees import is_tree, read_tree


def read_container(source: Any, group_by_chain: bool = False) -> Contents:
    if is_frame(source):
        return read_frame(source)
    if is_list_of_frames(source):
        return read_frames(source)
    if is_tree(source):
        return read_tree(source, group_by_chain)
    return read_array(source, group_by_chain)


def from_sites(sites: Mapping[str, Tensor], scores: Mapping[str, Tensor] | None, samples: Any) -> Draws:
    """Draws at a model's `[n, ...]` sites, which restore to `samples`."""
    stacks = {name: VariableDraws([values]) for name, values in sites.items()}
    contents = Contents(stacks, partial(take, samples), "site")
    check_finite_variables(contents)
    return with_scores(draws_from(contents), scores)
