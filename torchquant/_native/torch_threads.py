"""Running a job on torch's own OpenMP threads.

After any parallel operation those threads spin for some milliseconds, and other threads get only a part of each core.
So in a training loop, a brief job on our own threads runs at about half speed.
"""

import ctypes
import multiprocessing
import os
from collections.abc import Callable
from functools import cache
from typing import Any

from torchquant._support.private_apis import torch_library

_IMPORTED_IN = os.getpid()
_Body = ctypes.CFUNCTYPE(None, ctypes.py_object)


def can_borrow() -> bool:
    """OpenMP's threads do not survive a fork, and a child that asks for them hangs."""
    return os.getpid() == _IMPORTED_IN and multiprocessing.parent_process() is None and _start_team() is not None


def on_torch_threads(work: Callable[[int], None], threads: int) -> None:
    """Call `work(thread)` at once for threads 0, 1, …, and wait for them. OpenMP may give fewer than were asked for."""
    errors: list[BaseException] = []
    _start_team()(_take_part, (work, iter(range(threads)), errors), threads, 0)
    if errors:
        raise errors[0]


@_Body
def _take_part(job: Any) -> None:
    work, numbers, errors = job
    try:
        work(next(numbers))
    except BaseException as error:  # nothing can be raised through C, not even Ctrl-C
        errors.append(error)


@cache
def _start_team() -> Any:
    """The call that compilers emit for a parallel region, or `None` in a build of torch without it."""
    start = getattr(ctypes.CDLL(torch_library()), "GOMP_parallel", None)
    if start is not None:
        start.argtypes = [_Body, ctypes.py_object, ctypes.c_uint, ctypes.c_uint]
        start.restype = None
    return start
