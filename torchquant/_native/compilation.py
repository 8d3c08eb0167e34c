"""Numba compilation, cached on disk."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding

from torchquant._native.code_cache import CodeCache
from torchquant._native.private_apis import NUMBA_WITHOUT_REFERENCE_COUNTS, cache_numba_function, known_numba_options
from torchquant._support.fallbacks import Attempt

# With NUMBA_DISABLE_JIT=1, "compiled" functions run as plain Python, some hundreds of times more slowly.
INTERPRETED = bool(numba.config.DISABLE_JIT)


def _has_long_registers() -> bool:
    """Whether Numba compiles for AVX-512. Cached code is keyed by the same features."""
    if numba.config.CPU_FEATURES is not None:
        return "+avx512f" in numba.config.CPU_FEATURES
    with Attempt("processor's features", "assuming short registers", RuntimeError):
        return bool(numba.config.ENABLE_AVX and binding.get_host_cpu_features().get("avx512f"))
    return False


HAS_LONG_REGISTERS = _has_long_registers()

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


def inlined_sum(function: Callable[..., Any]) -> Any:
    """`inlined`, for a loop whose additions the compiler may reorder, and so vectorise. Equal inputs round equally."""
    return numba.jit(**_INLINED_OPTIONS, fastmath={"reassoc", "contract"})(function)
