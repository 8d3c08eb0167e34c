"""Numba compilation, cached on disk."""

import ast
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.misc.appdirs import user_cache_dir

from torchquant._native.private_apis import NUMBA_WITHOUT_REFERENCE_COUNTS, cache_numba_function_in

# With NUMBA_DISABLE_JIT=1, "compiled" functions run as plain Python, some hundreds of times more slowly.
INTERPRETED = bool(numba.config.DISABLE_JIT)

# Compiled code allocates nothing, which lets reference counting go and keeps it out of inner loops.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **NUMBA_WITHOUT_REFERENCE_COUNTS}
_INSTALL_FOLDER = Path(__file__).parents[2]


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    if INTERPRETED:
        return np.errstate(all="ignore")(function)  # compiled arithmetic overflows without a warning
    dispatcher = numba.jit(**_OPTIONS)(function)
    cache_numba_function_in(dispatcher, _cache_folder(function.__module__))
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls."""
    return numba.jit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def _cache_folder(module: str) -> Path:
    """Where a module's compiled code is kept. Numba would put it in the installed package, which pip cannot then clean.

    Numba notices edits only to a function's own file. So the folder is named after all the source that the module
    could inline, and after Numba's version, which also keeps apart the installs that share one home folder.
    """
    root = Path(numba.config.CACHE_DIR, "torchquant") if numba.config.CACHE_DIR else user_cache_dir("torchquant", False)
    return Path(root, f"numba-{numba.__version__}", f"{module}-{_fingerprint(module)}")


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
    return hashlib.sha256(b"".join(source.read_bytes() for source in sorted(sources))).hexdigest()[:16]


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
