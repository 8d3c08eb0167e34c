"""Threads for compiled loops.

These are plain threads around code that releases the GIL. Numba's own would abort in a forked worker, and can change
the thread count that torch sees. Waking a thread can take as long as a whole greedy step. So a thread that ends its
share of the items takes over from the others, and a worker stays awake briefly after a job in case another follows.
"""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import torch
from numba import types
from numba.extending import intrinsic
from numpy import ndarray

from torchquant._native.compilation import compiled, inlined
from torchquant._support.tiles import tiles

WORK_PER_THREAD = 2**19  # multiply-adds that take about as long as handing work to a thread
WORK_PER_CALL = 2**29  # a fraction of a second, after which Python can see Ctrl-C
_PATIENCE = 2**19  # looks at a flag before sleeping: a few tenths of a millisecond
_COURTESY = 2**14  # further looks once a job is posted, while the poster lets go of the GIL
_NAP = 5e-5  # seconds

# A job's `shares` has a row for each thread, long enough that no two are in one cache line.
_NEXT, _END, _BUSY, _SUPERSEDED, _ROW = 0, 1, 2, 15, 32


class _Crew:
    def __init__(self, workers: int) -> None:
        self._executor = ThreadPoolExecutor(workers, thread_name_prefix="torchquant")
        self._latest = np.zeros((1, _ROW), np.int64)

    def run(self, loop: Callable[..., None], shares: ndarray, arguments: tuple[Any, ...]) -> None:
        with suppress(RuntimeError):  # no thread starts once the interpreter is closing, and this one takes over
            for thread in range(1, len(shares)):
                self._executor.submit(_work, loop, thread, shares, arguments)
        self._latest[0, _SUPERSEDED], self._latest = 1, shares
        loop(0, shares, *arguments)
        while not _all_idle(shares):
            time.sleep(_NAP)


def _work(loop: Callable[..., None], thread: int, shares: ndarray, arguments: tuple[Any, ...]) -> None:
    loop(thread, shares, *arguments)
    _linger(shares)


@cache
def _crew(process: int, workers: int) -> _Crew:
    """Keyed by process, because threads do not survive a fork."""
    return _Crew(workers)


def in_parallel(loop: Callable[..., None], count: int, work_each: int, *arguments: Any) -> None:
    """Run `loop(thread, shares, *arguments)` on some threads. It must `claim` items until none of `count` is left."""
    available = torch.get_num_threads()
    for tile in tiles(count, work_each, WORK_PER_CALL * available):
        items = tile.stop - tile.start
        threads = max(1, min(available, items, items * work_each // WORK_PER_THREAD))
        shares = np.zeros((threads, _ROW), np.int64)
        for thread in range(threads):
            shares[thread, _NEXT] = tile.start + items * thread // threads
            shares[thread, _END] = tile.start + items * (thread + 1) // threads
        if threads == 1:
            loop(0, shares, *arguments)
        else:
            _crew(os.getpid(), available - 1).run(loop, shares, arguments)


@intrinsic
def _add(typing: Any, row: Any, column: Any, amount: Any) -> Any:
    """Add atomically, and return the old value."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.gep(context.make_array(row)(context, builder, arguments[0]).data, [arguments[1]])
        return builder.atomic_rmw("add", address, arguments[2], "seq_cst")

    return types.int64(row, types.intp, types.int64), emit


@intrinsic
def _read(typing: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.gep(context.make_array(row)(context, builder, arguments[0]).data, [arguments[1]])
        return builder.load_atomic(address, "seq_cst", 8)

    return types.int64(row, types.intp), emit


@inlined
def claim(thread: int, shares: ndarray) -> int:
    """The next item for this thread, from its own share and then from the others', or −1 when there is none."""
    if not shares[thread, _BUSY]:
        _add(shares[thread], _BUSY, 1)
    for step in range(len(shares)):
        share = shares[thread + step - len(shares)]
        if _read(share, _NEXT) < share[_END]:
            item = _add(share, _NEXT, 1)
            if item < share[_END]:
                return item
    _add(shares[thread], _BUSY, -1)
    return -1


@compiled
def _all_idle(shares: ndarray) -> bool:
    """Wait a while for the items in hand. A worker that has not begun will find none left."""
    looks = 0
    for share in shares:
        while _read(share, _BUSY) and looks < _PATIENCE:
            looks += 1
    return looks < _PATIENCE


@compiled
def _linger(shares: ndarray) -> None:
    for _ in range(_PATIENCE):
        if _read(shares[0], _SUPERSEDED):
            break
    for _ in range(_COURTESY):
        _read(shares[0], _SUPERSEDED)
