"""The private names that compiled code needs, of Numba and of torch's own library. Each has a test.

Numba's are looked up when they are used. If one has changed, the loops are slower or uncached, and the log says so.
"""

import pickle
from collections.abc import Callable
from importlib import import_module
from typing import Any

import torch

from torchquant._support.fallbacks import Attempt

# Compiled code allocates nothing, which lets reference counting go and keeps it out of inner loops.
NUMBA_WITHOUT_REFERENCE_COUNTS = {"_nrt": False}


def _unless_numba_has_changed(fallback: str = "compiled in each process") -> Attempt:
    return Attempt("compiled code", fallback, AttributeError, ImportError, TypeError, ValueError, pickle.PickleError)


def known_numba_options(**options: Any) -> dict[str, Any]:
    """Those of some undocumented options that Numba still takes. They only save time."""
    known = {}
    for name, value in options.items():
        with _unless_numba_has_changed(f"without Numba's option {name}"):
            getattr(import_module("numba.core.cpu").CPUTargetOptions, name)
            known[name] = value
    return known


def cache_numba_function(
    dispatcher: Any, read: Callable[[str], bytes | None], write: Callable[[str, bytes], None]
) -> None:
    """Make a jitted function `read` and `write` its machine code, under keys that name the types and the processor."""

    def key_of(signature: Any, *_: Any) -> str:
        return f"{[str(kind) for kind in signature]} {dispatcher.targetctx.codegen().magic_tuple()}"

    def load(*arguments: Any, **_: Any) -> Any:
        with _unless_numba_has_changed() as keying:
            key = key_of(*arguments)
        if keying.error is None and (code := read(key)) is not None:
            with _unless_numba_has_changed():
                dispatcher.targetctx.refresh()
                rebuild = import_module("numba.core.compiler").CompileResult._rebuild
                return rebuild(dispatcher.targetctx, *pickle.loads(code))
        return None

    def save(*arguments: Any, **_: Any) -> None:
        with _unless_numba_has_changed() as packing:
            signature, result = arguments
            if result.library.has_dynamic_globals:  # addresses that hold only in this process
                return
            key, code = key_of(signature), import_module("numba.core.serialize").dumps(result._reduce())
        if packing.error is None:
            write(key, code)

    # Numba's own cache is set for every library at once, and loads files that it has not checked. So these two replace
    # the methods of the dispatcher's empty cache, whose other methods go on doing nothing.
    with _unless_numba_has_changed():
        vars(dispatcher._cache).update(load_overload=load, save_overload=save)


def torch_library() -> str:
    """The file of torch's compiled module, through which the libraries that it links to can be reached."""
    return str(torch._C.__file__)
