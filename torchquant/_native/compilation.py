"""Numba compilation, cached on disk."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from torchquant._native.code_cache import CodeCache
from torchquant._native.private_apis import NUMBA_WITHOUT_REFERENCE_COUNTS, cache_numba_function, known_numba_options

# With NUMBA_DISABLE_JIT=1, "compiled" functions run as plain Python, some hundreds of times more slowly.
INTERPRETED = bool(numba.config.DISABLE_JIT)

_OPTIONS = {"nogil": True, "error_model": "numpy"}
_OPTIONS |= known_numba_options(no_cfunc_wrapper=True, **NUMBA_WITHOUT_REFERENCE_COUNTS)
_INLINED_OPTIONS = _OPTIONS | known_numba_options(forceinline=True, no_cpython_wrapper=True)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    if INTERPRETED:
        return np.errstate(all="ignore")(function)  # compiled arithmetic overflows without a warning
    dispatcher, cache = numba.jit(**_OPTIONS)(function), CodeCache(function)
    cache_numba_function(dispatcher, cache.read, cache.write)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls."""
    return numba.jit(**_INLINED_OPTIONS)(function)
