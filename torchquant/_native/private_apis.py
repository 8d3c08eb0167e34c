"""The private names that compiled code needs, of Numba and of torch's own library. Each has a test."""

from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from numba.core.caching import CompileResultCacheImpl, FunctionCache

NUMBA_WITHOUT_REFERENCE_COUNTS = {"_nrt": False}


class _OptionalCache(FunctionCache):
    """A cache that cannot be read or written costs only a compilation."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(OSError):
            return super().load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):
            super().save_overload(*arguments)


def cache_numba_function_in(dispatcher: Any, folder: Path) -> None:
    """Keep a jitted function's machine code in `folder`. Numba's own setting would move every library's cache."""
    locator: Any = SimpleNamespace(
        from_function=lambda function, file: locator,
        get_cache_path=lambda: str(folder),
        ensure_cache_path=lambda: folder.mkdir(parents=True, exist_ok=True),
        get_disambiguator=lambda: str(dispatcher.py_func.__code__.co_firstlineno),
        get_source_stamp=lambda: folder.name,
    )

    class Located(CompileResultCacheImpl):
        _locator_classes = (locator,)

    class Cache(_OptionalCache):
        _impl_class = Located

    with suppress(RuntimeError):  # the user has named locators of their own, and none has a folder to offer
        dispatcher._cache = Cache(dispatcher.py_func)


def torch_library() -> str:
    """The file of torch's compiled module, through which the libraries that it links to can be reached."""
    return str(torch._C.__file__)
