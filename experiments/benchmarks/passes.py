"""How far a step of greedy KSD is from the limit of one pass, and how much its lead over the fastest peer varies."""

from functools import partial

import numpy as np
import torch

import torchquant as tq
from experiments import peers
from experiments.benchmarks.greedy import ours
from experiments.measure import print_table, timed_in_turns
from torchquant.engine import Objective, Pool, Problem


def bare_passes(x: np.ndarray, count: int):
    """A call that makes the screening pass so many times, with no preparing, confirming or Python between."""
    kernel = tq.SteinKernel(tq.IMQKernel(1.0))
    objective = Objective(Problem(kernel, Pool(kernel, torch.from_numpy(x), torch.from_numpy(-x)), None), unique=False)
    objective.add(0)
    objective.best(2)
    job = objective._sums._pass  # noqa: SLF001 (nothing else runs a pass alone)
    return lambda: [(job.start(), job.finish()) for _ in range(count)]


def bare_reads(x: np.ndarray, count: int):
    """A call that only sums as many bytes as those passes read: four for each coordinate with its score."""
    words = torch.from_numpy(x).float()
    return lambda: [words.sum() for _ in range(count)]


def row(n: int, d: int, size: int, turns: int, rival):
    x = np.random.default_rng(0).standard_normal((n, d))
    calls = partial(ours, x, -x, size), bare_passes(x, size), bare_reads(x, size), partial(rival, x, -x, size)
    seconds = timed_in_turns(calls, turns)
    step, one_pass, one_read, _ = (1e6 / size * np.median(seconds, 0)).tolist()
    leads = seconds[:, 3] / seconds[:, 0]
    lead = f"{leads.min():.0f} to {leads.max():.0f}"
    return f"{n:,} × {d}", size, step, one_pass, one_read, step / one_pass, step / one_read, lead


def main(quick: bool) -> None:
    cases = [(15_000, 38, 3, 1)] if quick else [(200_000, 4, 1000, 5), (200_000, 38, 500, 5)]
    rival = peers.stein_thinning_greedy if quick else peers.kernax_greedy  # stein-thinning has nothing to compile
    times = ["µs a step", "µs a pass", "µs a read", "passes a step", "reads a step"]
    print_table(["candidates", "points", *times, "speed over kernax's"], (row(*case, rival) for case in cases))
