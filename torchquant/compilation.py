"""Numba compilation, cached on disk."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

# Compiled code allocates nothing, which lets reference counting go and keeps it out of inner loops.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INLINED_SOURCES = ("kernels/profiles.py", "kernels/terms.py", "engine/lanes.py", "engine/threads.py")


@cache
def _fingerprint() -> str:
    sources = (Path(__file__).parent / name for name in _INLINED_SOURCES)
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources if path.is_file())).hexdigest()[:8]


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    # Numba notices edits only to the function's own file, so name its cache after the files that it inlines.
    function.__qualname__ += "_" + _fingerprint()
    try:
        return numba.jit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # there is no writable folder for a cache
        return numba.jit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls."""
    return numba.jit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
