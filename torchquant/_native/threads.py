"""Threads for compiled loops.

These are plain threads around code that releases the GIL. Numba's own would abort in a forked worker, and can change
the thread count that torch sees. Waking a thread can take as long as a whole greedy step. So a thread that ends its
share of the items takes over from the others, and a worker stays awake briefly after a job in case another follows.
"""

import os
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from torchquant._native.atomics import atomic_load, atomic_store, fetch_add, pause
from torchquant._native.compilation import compiled, inlined
from torchquant._support.fallbacks import Attempt
from torchquant._support.tiles import tiles

WORK_PER_THREAD = 2**19  # multiply-adds that take about as long as handing work to a thread
WORK_PER_CALL = 2**29  # a fraction of a second, after which Python can see Ctrl-C
_SPIN_LIMIT = 2**14  # pauses before sleeping: a few tenths of a millisecond
_HANDOVER_SPINS = 2**9  # further pauses once a job is posted, while the poster lets go of the GIL
_POLL_SECONDS = 5e-5

# A job's `shares` has a row for each thread, long enough that no two are in one cache line.
_ROW = 32
_NEXT = 0  # the first item of this thread's share that nobody has claimed
_END = 1
_BUSY = 2  # whether this thread has an item in hand
_FIRST = 3  # where the share begins
_SUPERSEDED = 15  # in the first row: whether a later job has been posted


class _ThreadPool:
    def __init__(self, workers: int) -> None:
        self._executor = ThreadPoolExecutor(workers, thread_name_prefix="torchquant")
        self._latest = np.zeros((1, _ROW), np.int64)

    def run(self, loop: Callable[..., None], shares: ndarray, arguments: tuple[Any, ...]) -> None:
        for thread in range(1, len(shares)):
            self.submit(_work, loop, thread, shares, arguments)
        self._latest[0, _SUPERSEDED] = 1
        self._latest = shares
        _take_part(loop, shares, arguments)

    def submit(self, *call: Any) -> Future[None] | None:
        with Attempt("threads", "the caller's alone", RuntimeError):  # none starts once the interpreter is closing
            return self._executor.submit(*call)
        return None


def _take_part(loop: Callable[..., None], shares: ndarray, arguments: tuple[Any, ...]) -> None:
    """Work as thread zero, until every item is done."""
    loop(0, shares, *arguments)
    while not _all_idle(shares):
        time.sleep(_POLL_SECONDS)


def _work(loop: Callable[..., None], thread: int, shares: ndarray, arguments: tuple[Any, ...]) -> None:
    loop(thread, shares, *arguments)
    _spin_until_superseded(shares)


@cache
def _thread_pool(process: int, workers: int) -> _ThreadPool:
    """Keyed by process, because threads do not survive a fork."""
    return _ThreadPool(workers)


def in_parallel(loop: Callable[..., None], count: int, work_each: int, *arguments: Any) -> None:
    """Run `loop(thread, shares, *arguments)` on some threads. The loop must `claim` items until none is left."""
    available = torch.get_num_threads()
    for tile in tiles(count, work_each, WORK_PER_CALL * available):
        shares = _shared_out(tile, work_each, available)
        if len(shares) == 1:
            loop(0, shares, *arguments)
        else:
            _thread_pool(os.getpid(), available - 1).run(loop, shares, arguments)


def most_threads(count: int) -> int:
    """How many threads `in_parallel` may give so many items, for a loop that needs space for each thread."""
    return min(torch.get_num_threads(), count)


def for_each(function: Callable[[Any], None], items: list[Any]) -> None:
    """Call a function on every item, on some threads. It should spend its time in code that releases the GIL."""
    waiting = list(items)
    remaining = iter(waiting)  # shared, for taking a list's next item is atomic

    def take_items() -> None:
        for item in remaining:
            function(item)

    available = torch.get_num_threads()
    helpers = min(available, len(items)) - 1
    workers = [_thread_pool(os.getpid(), available - 1).submit(take_items) for _ in range(helpers)]
    try:
        take_items()
    finally:
        waiting.clear()  # so that the others stop too, after an error or Ctrl-C
    for worker in workers:
        if worker is not None and not worker.cancel():
            worker.result()


def _shared_out(tile: slice, work_each: int, available: int) -> ndarray:
    items = tile.stop - tile.start
    threads = max(1, min(available, items, items * work_each // WORK_PER_THREAD))
    shares = np.zeros((threads, _ROW), np.int64)
    for thread in range(threads):
        shares[thread, _FIRST] = shares[thread, _NEXT] = tile.start + items * thread // threads
        shares[thread, _END] = tile.start + items * (thread + 1) // threads
    return shares


class RepeatedJob:
    """`in_parallel` for a brief job that runs again and again on the same arrays, whose contents may change between.

    The loop takes its items with `claim_or_wait`. So workers stay in compiled code from one run to the next, and never
    compete with the caller for the GIL, which would cost as much as the job.
    """

    def __init__(self, loop: Callable[..., None], count: int, work_each: int, *arguments: Any) -> None:
        available = torch.get_num_threads()
        self._loop = loop
        self._arguments = arguments
        self._shares = _shared_out(slice(0, count), work_each, available)
        self._shares[:, _NEXT] = self._shares[:, _END]
        self._pool = _thread_pool(os.getpid(), available - 1) if len(self._shares) > 1 else None
        self._workers: dict[int, Future[None] | None] = dict.fromkeys(range(1, len(self._shares)))

    def start(self) -> None:
        """Set the workers going. The arrays must then be left alone until `finish` returns."""
        _reopen(self._shares)
        for thread, worker in self._workers.items():
            if self._pool and (worker is None or worker.done()):
                self._workers[thread] = self._pool.submit(self._loop, thread, self._shares, *self._arguments)

    def finish(self) -> None:
        _take_part(self._loop, self._shares, self._arguments)


@inlined
def claim(thread: int, shares: ndarray) -> int:
    """The next item for this thread, from its own share and then from the others', or −1 when there is none."""
    if not shares[thread, _BUSY]:
        fetch_add(shares[thread], _BUSY, 1)
    for step in range(len(shares)):
        share = shares[thread + step - len(shares)]
        if atomic_load(share, _NEXT) < share[_END]:
            item = fetch_add(share, _NEXT, 1)
            if item < share[_END]:
                return item
    fetch_add(shares[thread], _BUSY, -1)
    return -1


@inlined
def claim_or_wait(thread: int, shares: ndarray) -> int:
    """`claim` for a `RepeatedJob`. A worker that finds no item waits a while for the next run."""
    item = claim(thread, shares)
    spins = 0
    while item < 0 and thread > 0 and spins < _SPIN_LIMIT:
        spins += 1
        pause()
        if atomic_load(shares[thread], _NEXT) < shares[thread, _END]:
            item = claim(thread, shares)
    return item


@compiled
def _reopen(shares: ndarray) -> None:
    for share in shares:
        atomic_store(share, _NEXT, share[_FIRST])


@compiled
def _all_idle(shares: ndarray) -> bool:
    """Wait a while for the items in hand. A worker that has not begun will find none left."""
    spins = 0
    for share in shares:
        while atomic_load(share, _BUSY) and spins < _SPIN_LIMIT:
            spins += 1
            pause()
    return spins < _SPIN_LIMIT


@compiled
def _spin_until_superseded(shares: ndarray) -> None:
    for _ in range(_SPIN_LIMIT):
        if atomic_load(shares[0], _SUPERSEDED):
            break
        pause()
    for _ in range(_HANDOVER_SPINS):
        pause()
