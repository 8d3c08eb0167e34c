"""Time and peak memory at n and 10n, each in a new process, and the cost of a first call."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchquant as tq
from experiments.measure import in_new_process, print_table, private_megabytes, timed, watched

STEIN = tq.SteinKernel(tq.IMQKernel())
METHODS = {
    "`Greedy()`": tq.Quantiser(STEIN),
    "`Greedy()`, `refine=2`": tq.Quantiser(STEIN, refine=2),
    "`NonMyopic(10)`": tq.Quantiser(STEIN, strategy=tq.NonMyopic(10)),
    "`Simultaneous()`": tq.Quantiser(STEIN, strategy=tq.Simultaneous()),
    "`MiniBatch(100, 10)`": tq.Quantiser(STEIN, strategy=tq.MiniBatch(100, 10)),
    "`thin`": tq.thin,
}
MAPPED = {
    "`Greedy()`": METHODS["`Greedy()`"],
    "`Greedy()`, MMD": lambda x, size, scores: tq.Quantiser(
        tq.GaussianKernel(), torch.distributions.Normal(torch.zeros(x.shape[1]), 1.0)
    )(x, size),
    "`MiniBatch(100, 10)`": METHODS["`MiniBatch(100, 10)`"],
    "`thin`": tq.thin,
}
FIRST_CALL = """
import time, torch, torchquant as tq
x, start = torch.randn(5000, 10), time.perf_counter()
{}
print(time.perf_counter() - start)
"""


def in_memory(name: str, n: int, d: int, size: int) -> tuple[float, float]:
    """Warm seconds, and the peak megabytes of a first call, above the imports and the input."""
    x = np.random.default_rng(0).standard_normal((n, d))
    call = partial(METHODS[name], x, size, scores=-x)
    before = private_megabytes()
    _, peak = watched(call)
    return timed(call)[0], peak - before


def from_files(name: str, folder: Path) -> tuple[float, float]:
    x, scores = (np.load(folder / file, mmap_mode="r") for file in ("x.npy", "scores.npy"))
    before = private_megabytes()
    seconds, peak = watched(partial(MAPPED[name], x, 20, scores=scores))
    return seconds, peak - before


def first_calls():
    for name, call in {"`Greedy()`": "tq.Quantiser(tq.SteinKernel(tq.IMQKernel()))", "`thin`": "tq.thin"}.items():
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", FIRST_CALL.format(f"{call}(x, 64, scores=-x)")]
            run = partial(subprocess.check_output, command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
            x = torch.randn(5000, 10)
            yield name, float(run()), float(run()), timed(partial(METHODS[name], x, 64, scores=-x), 5)[0]


def main(quick: bool) -> None:
    n, names = (300, ["`thin`"]) if quick else (100_000, METHODS)
    rows = ([name, *(v for m in (n, 10 * n) for v in in_new_process(in_memory, name, m, 10, 100))] for name in names)
    print_table(
        ["100 points, d = 10", *(f"n = {m:,}: {what}" for m in (n, 10 * n) for what in ("seconds", "MB"))], rows
    )
    seconds, peak = in_new_process(in_memory, "`Greedy()`", 20 * n, 4, 1000)
    print(f"\n1000 of {20 * n:,} × 4: {seconds:.1f} s, and {peak:.0f} MB beside {20 * n * 64 / 1e6:.0f} MB of input")
    with tempfile.TemporaryDirectory() as folder:
        x = np.random.default_rng(0).standard_normal((40 * n, 38))
        np.save(Path(folder) / "x.npy", x)
        np.save(Path(folder) / "scores.npy", -x)
        rows = ([name, *in_new_process(from_files, name, Path(folder))] for name in (names if quick else MAPPED))
        print_table([f"20 points from {2 * x.nbytes / 1e6:,.0f} MB of files", "seconds", "MB"], rows)
    if not quick:
        print_table(
            ["seconds for 64 of 5000 × 10", "first ever call", "first in a later process", "warm"], first_calls()
        )
