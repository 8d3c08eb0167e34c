"""Machine code on disk, kept so that a damaged, shared or read-only folder costs only a compilation.

A folder is named after all the source that a module could inline. In it, each compilation is a `.nbc` file named after
the hash of its own contents, and a `.nbi` file named after its key holds that hash. Nothing is unpickled until the hash
and the key have been checked. So no process can load part of a file, or another's code, in whatever order they write.
"""

import ast
import hashlib
import os
import sys
import uuid
from collections.abc import Callable
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import llvmlite
import numba

from torchquant._support.fallbacks import Attempt, log_path

_STEP = "compiled code"
_PACKAGE = resources.files("torchquant")  # which may be in a zip file


class CodeCache:
    """One function's compilations."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = function.__name__
        # The source is read now, since the package may be upgraded before this process first calls the function.
        fingerprint = _fingerprint(function.__module__)
        self._folder = _root() / f"numba-{numba.__version__}" / f"{function.__module__}-{fingerprint}"
        self._has_source = fingerprint is not None

    def read(self, key: str) -> bytes | None:
        with Attempt(_STEP, f"compiling {self._name}", OSError):
            digest = self._path(self._digest(key), "nbi").read_bytes()
            code = self._path(digest, "nbc").read_bytes()
            if self._digest(key, code) == digest:
                log_path(_STEP, f"{self._name} from {self._folder}")
                return code
            log_path(_STEP, f"compiling {self._name}", f"its copy in {self._folder} is damaged")
        return None

    def write(self, key: str, code: bytes) -> None:
        if not self._has_source:
            log_path(_STEP, "compiled in each process", "releases cannot be told apart without their source")
            return
        with Attempt(_STEP, "compiled in each process", OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            digest = self._digest(key, code)
            _replace(self._path(digest, "nbc"), code)
            _replace(self._path(self._digest(key), "nbi"), digest)

    def _digest(self, key: str, code: bytes = b"") -> bytes:
        versions = f"{self._folder.name} {sys.version} {numba.__version__} {llvmlite.__version__}"
        return hashlib.sha256(f"{versions} {self._name} {key}".encode() + code).digest()

    def _path(self, digest: bytes, suffix: str) -> Path:
        return self._folder / f"{self._name}-{digest[:8].hex()}.{suffix}"


def _replace(path: Path, contents: bytes) -> None:
    """Write a file so that a reader sees the whole of it or none."""
    temporary = path.with_name(f"{uuid.uuid4().hex[:16]}.tmp")
    try:
        temporary.write_bytes(contents)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _root() -> Path:
    """Numba would keep the code in the installed package, which pip cannot then clean."""
    if sys.platform == "win32":
        usual = os.environ.get("LOCALAPPDATA") or "~/AppData/Local"
    else:
        usual = "~/Library/Caches" if sys.platform == "darwin" else os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(numba.config.CACHE_DIR or os.path.expanduser(usual), "torchquant")


@cache
def _fingerprint(module: str) -> str | None:
    """A hash of a module's source and of all that it imports from this package, or `None` if some cannot be read."""
    sources: dict[str, bytes] = {}
    unread = {module}
    while unread:
        name = unread.pop()
        if (source := _source_of(name)) is None:
            return None
        sources[name] = source
        unread |= _imported_by(source) - sources.keys()
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()[:16]


@cache
def _imported_by(source: bytes) -> set[str]:
    """Modules here import one another only as `from torchquant.a import b`, where b may be a module too."""
    return {
        module if _source_of(module := f"{statement.module}.{alias.name}") else str(statement.module)
        for statement in ast.parse(source).body
        if isinstance(statement, ast.ImportFrom) and str(statement.module).startswith("torchquant")
        for alias in statement.names
    }


def _source_of(module: str) -> bytes | None:
    stem = "/".join(module.split(".")[1:])
    files = (_PACKAGE / f"{stem}.py", _PACKAGE / f"{stem}/__init__.py")
    return next((file.read_bytes() for file in files if file.is_file()), None)
