"""Finite draws with their scores, from an opened container or from a model's sites."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from torch import Tensor

from torchquant.draws.contents import Contents, check_finite_variables, draws_from, refuse_complex
from torchquant.draws.draws import Draws
from torchquant.draws.scores import with_scores
from torchquant.draws.sites import take
from torchquant.draws.table import VariableDraws


def finite_draws(contents: Contents, scores: Any) -> Draws:
    refuse_complex(contents)
    check_finite_variables(contents)
    return with_scores(draws_from(contents), scores, contents)


def from_sites(sites: Mapping[str, Tensor], scores: Mapping[str, Tensor] | None, samples: Any) -> Draws:
    """Draws at a model's `[n, ...]` sites, which restore to `samples`."""
    stacks = {name: VariableDraws([values]) for name, values in sites.items()}
    return finite_draws(Contents(stacks, partial(take, samples), "site"), scores)
