"""Keeping torch's work to the calling thread.

There are two reasons to. LAPACK rounds differently on each number of threads, which is enough to change the points that
a strategy chooses. And once woken, torch's threads spin for some milliseconds, which slows any of ours that follow.

`torch.set_num_threads` would also set the number that every new thread of the process starts with. OpenMP and MKL
each have a setting that belongs to the calling thread alone, so those are set instead.
"""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import torch

from torchquant._native.private_apis import torch_library


@contextmanager
def one_thread() -> Iterator[None]:
    """It does nothing in a build of torch where these settings cannot be reached, such as that for Windows."""
    openmp_threads = torch.get_num_threads()  # a thread's first call also applies torch's own setting, so it goes first
    set_openmp_threads = _c_function("omp_set_num_threads")
    swap_mkl_threads = _c_function("MKL_Set_Num_Threads_Local")
    set_openmp_threads(1)
    mkl_threads = swap_mkl_threads(1)
    try:
        yield
    finally:
        set_openmp_threads(openmp_threads)
        swap_mkl_threads(mkl_threads)


@cache
def _c_function(name: str) -> Callable[[int], int]:
    """The function of this name in a library that torch is linked to, or else one that does nothing."""
    return getattr(ctypes.CDLL(torch_library()), name, lambda threads: 0)
