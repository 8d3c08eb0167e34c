"""Keeping torch's work to the calling thread.

There are two reasons to. LAPACK rounds differently on each number of threads, which is enough to change the points that
a strategy chooses. And once woken, torch's threads spin for some milliseconds, which slows any of ours that follow.

`torch.set_num_threads` would also set the number that every new thread of the process starts with. OpenMP and MKL
each have a setting that belongs to the calling thread alone, so those are set instead. They start and end no thread.
"""

import ctypes
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import torch

from torchquant._native.private_apis import torch_library
from torchquant._support.fallbacks import log_path


@contextmanager
def one_thread() -> Iterator[None]:
    """It does nothing in a build of torch where these settings cannot be reached, such as that for Windows."""
    openmp_threads = torch.get_num_threads()  # a thread's first call also applies torch's own setting, so it goes first
    set_openmp_threads = _c_function("omp_set_num_threads")
    swap_mkl_threads = _c_function("MKL_Set_Num_Threads_Local")
    set_openmp_threads(1)
    mkl_threads = swap_mkl_threads(1)
    try:
        if torch.get_num_threads() > 1:
            log_path("serial work", "on all of torch's threads", "its OpenMP runtime cannot be reached")
        yield
    finally:
        set_openmp_threads(openmp_threads)
        swap_mkl_threads(mkl_threads)


@cache
def _c_function(name: str) -> Callable[[int], int]:
    """The function of this name that torch itself would call, or else one that does nothing.

    The linker looks in the whole process before torch's own libraries, so a preloaded runtime, such as Intel's, wins.
    """
    libraries = map(ctypes.CDLL, [None, torch_library()] if os.name == "posix" else [torch_library()])
    return next((getattr(library, name) for library in libraries if hasattr(library, name)), lambda threads: 0)
