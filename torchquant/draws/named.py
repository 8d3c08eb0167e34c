"""Draws in a dict of sites."""

import functools
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchquant._support.conversion import as_tensor
from torchquant._support.points import as_scores
from torchquant.draws.draws import Draws, Variables
from torchquant.draws.sites import Layout, count_draws, take


def from_sites(sites: Mapping[str, Any], scores: Any, draws: Any) -> Draws:
    """Candidates at `sites`, with scores by site or already flat, that restore to `draws`."""
    if not sites:
        raise ValueError("there are no sites to thin; pass a dict with at least one array of draws")
    sites = {name: as_tensor(values, f"site {name!r}") for name, values in sites.items()}
    count = count_draws(sites)
    layout = Layout({name: tuple(values.shape[1:]) for name, values in sites.items()})
    if layout.width == 0:
        raise ValueError("every site is empty; pass draws with at least one column")
    points = layout.flatten(sites, count)
    if isinstance(scores, Mapping):
        scores = layout.flatten(scores, count, "the score of site").to(points.device)
    elif scores is not None:
        scores = as_scores(scores, points).detach()
    return Draws(points, scores, functools.partial(take, draws), layout.names, layout=layout)


def variables_of(sites: Mapping[str, Tensor]) -> Variables:
    layout = Layout({name: tuple(values.shape[1:]) for name, values in sites.items()})
    return Variables(layout.names, functools.partial(_rows, layout, sites))


def _rows(layout: Layout, sites: Mapping[str, Tensor], indices: Tensor) -> Tensor:
    return layout.joined(take(sites, indices))
