"""Running a compiled loop on torch's own OpenMP threads.

After any parallel operation those threads spin for some milliseconds, and other threads get only a part of each core.
So in a training loop, a brief job on our own threads runs at about half speed.
"""

import ctypes
import os
from collections.abc import Callable
from functools import cache
from itertools import starmap
from pathlib import Path
from typing import Any

from torchquant._native.private_apis import torch_library

_IMPORTED_IN = os.getpid()
_FORKED_WITHOUT_EXEC = 0x40  # among the flags that Linux keeps for a process

# Each thread calls `next` on an iterator that makes one of the calls. No Python code runs there, which matters because
# Ctrl-C would be raised in it, and would be lost on the way out through C.
_Body = ctypes.CFUNCTYPE(None, ctypes.py_object)
_MAKE_NEXT_CALL = _Body(next)


def can_borrow() -> bool:
    """OpenMP's threads do not survive a fork, and a child that asks for them hangs."""
    return os.getpid() == _IMPORTED_IN and _start_team() is not None


def on_torch_threads(loop: Callable[..., None], calls: list[tuple[Any, ...]]) -> None:
    """Call a loop with each tuple of arguments at once, and wait. OpenMP may make only the first few of the calls.

    The loop must have been compiled for those arguments, and must raise nothing.
    """
    _start_team()(_MAKE_NEXT_CALL, starmap(loop, calls), len(calls), 0)


@cache
def _start_team() -> Any:
    """The call that compilers emit for a parallel region, or `None` if torch lacks it or it might hang."""
    start = getattr(ctypes.CDLL(torch_library()), "GOMP_parallel", None)
    if start is None or _may_be_forked():
        return None
    start.argtypes = [_Body, ctypes.py_object, ctypes.c_uint, ctypes.c_uint]
    start.restype = None
    return start


def _may_be_forked() -> bool:
    """Whether this process could be a copy of one that had used OpenMP before this module was imported."""
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        return bool(int(fields[6]) & _FORKED_WITHOUT_EXEC)
    except (OSError, IndexError, ValueError):
        return True
