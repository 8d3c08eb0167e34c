"""Threads for compiled loops.

These are plain threads around code that releases the GIL. Numba's own would abort in a forked worker, and can change
the thread count that torch sees.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any

import torch

from torchquant.inputs import tiles

WORK_PER_THREAD = 2**19  # multiply-adds that take about as long as waking a thread
WORK_PER_CALL = 2**29  # a fraction of a second, after which Python can see Ctrl-C


@cache
def _workers(process: int, count: int) -> ThreadPoolExecutor:
    """Keyed by process, because threads do not survive a fork."""
    return ThreadPoolExecutor(count, thread_name_prefix="torchquant")


def in_parallel(loop: Callable[..., None], count: int, work_each: int, *arguments: Any) -> None:
    """Run `loop(first, last, *arguments)` over disjoint ranges that cover `count` items."""
    available = torch.get_num_threads()
    for tile in tiles(count, work_each, WORK_PER_CALL * available):
        items = tile.stop - tile.start
        threads = max(1, min(available, items, items * work_each // WORK_PER_THREAD))
        own, *shared = pairwise(tile.start + items * part // threads for part in range(threads + 1))
        futures = [_workers(os.getpid(), available - 1).submit(loop, *bounds, *arguments) for bounds in shared]
        loop(*own, *arguments)
        for future in futures:
            future.result()
