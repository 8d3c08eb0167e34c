"""A user's log density that is written in JAX."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._support.autodiff import log_density
from torchquant._support.fallbacks import Attempt
from torchquant.draws.log_prob import Form


def jax_forms(function: Callable[[Any], Any]) -> Iterator[Form]:
    """The ways of calling the function with JAX's arrays. No function can be in JAX unless JAX has been imported."""
    if "jax" in sys.modules:
        yield partial(_in_jax, function, False)
        yield partial(_in_jax, function, True)


def _in_jax(function: Callable[[Any], Any], of_one: bool, points: Tensor) -> tuple[Tensor, Tensor]:
    import jax

    rows = points.numpy(force=True)
    # JAX can trace some NumPy code, but in less precision, and only where it happens to be imported.
    gives_jax = True
    with Attempt("log_prob on NumPy's arrays", "JAX's own arrays", TypeError, ValueError):
        gives_jax = isinstance(function(rows[0].copy() if of_one else rows.copy()), jax.Array)
    if not gives_jax:
        raise TypeError("this is not a JAX function")
    values, pull_back = jax.vjp(jax.vmap(function) if of_one else function, jax.numpy.asarray(rows))
    (gradients,) = pull_back(jax.numpy.ones_like(values))
    checked = log_density(lambda _: np.array(values), points).to(points.device)
    scores = torch.from_numpy(np.array(gradients)).to(points)
    return checked, torch.where(checked.isfinite()[:, None], scores, torch.nan)
