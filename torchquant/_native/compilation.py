"""Numba compilation, cached on disk."""

import ast
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np

from torchquant._support.private_apis import NUMBA_WITHOUT_REFERENCE_COUNTS

# With NUMBA_DISABLE_JIT=1, "compiled" functions run as plain Python, some hundreds of times more slowly.
INTERPRETED = bool(numba.config.DISABLE_JIT)

# Compiled code allocates nothing, which lets reference counting go and keeps it out of inner loops.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **NUMBA_WITHOUT_REFERENCE_COUNTS}
_INSTALL_FOLDER = Path(__file__).parents[2]


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    if INTERPRETED:
        return np.errstate(all="ignore")(function)  # compiled arithmetic overflows without a warning
    # Numba notices edits only to the function's own file, so name its cache after everything that it could inline.
    function.__qualname__ += "_" + _fingerprint(function.__module__)
    try:
        return numba.jit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # there is no writable folder for a cache
        return numba.jit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls."""
    return numba.jit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


@cache
def _fingerprint(module: str) -> str:
    """A hash of a module's source and of all that it imports from this package, however indirectly."""
    sources: set[Path] = set()
    unread = {_source_of(module)}
    while unread:
        source = unread.pop()
        if source is not None and source not in sources:
            sources.add(source)
            unread |= _imported_by(source)
    return hashlib.sha256(b"".join(source.read_bytes() for source in sorted(sources))).hexdigest()[:8]


@cache
def _imported_by(source: Path) -> set[Path | None]:
    """Modules here import one another only as `from torchquant.a import b`, where b may be a module too."""
    statements = ast.parse(source.read_bytes()).body
    return {
        _source_of(f"{statement.module}.{alias.name}") or _source_of(str(statement.module))
        for statement in statements
        if isinstance(statement, ast.ImportFrom) and str(statement.module).startswith("torchquant")
        for alias in statement.names
    }


def _source_of(module: str) -> Path | None:
    stem = _INSTALL_FOLDER.joinpath(*module.split("."))
    return next((path for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.is_file()), None)
