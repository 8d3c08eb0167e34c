"""A user's log density that is written in JAX."""

import itertools
import sys
from collections.abc import Callable, Iterator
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
        # Compiling a whole function is much quicker than compiling each of its operations, but not every one allows it.
        for compiled, of_one in itertools.product((True, False), (False, True)):
            yield _InJax(function, of_one, compiled)


class _InJax:
    def __init__(self, function: Callable[[Any], Any], of_one: bool, compiled: bool) -> None:
        import jax

        def values_and_gradients(rows: Any) -> tuple[Any, Any]:
            values, pull_back = jax.vjp(jax.vmap(function) if of_one else function, jax.numpy.asarray(rows))
            return values, pull_back(jax.numpy.ones_like(values))[0]

        self._differentiated = jax.jit(values_and_gradients) if compiled else values_and_gradients
        self._function, self._of_one, self._tried = function, of_one, False

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        import jax

        rows = points.numpy(force=True)
        if not self._tried:  # JAX can trace some NumPy code, but in less precision, and only where it is imported
            with Attempt("log_prob on NumPy's arrays", "JAX's own arrays", TypeError, ValueError) as attempt:
                result = self._function(rows[0].copy() if self._of_one else rows.copy())
            if attempt.error is None and not isinstance(result, jax.Array):
                raise TypeError("this is not a JAX function")
            self._tried = True
        values, gradients = self._differentiated(rows)
        checked = log_density(lambda _: np.array(values), points).to(points.device)
        scores = torch.from_numpy(np.array(gradients)).to(points)
        return checked, torch.where(checked.isfinite()[:, None], scores, torch.nan)
