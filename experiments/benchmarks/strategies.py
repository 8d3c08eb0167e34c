"""Discrepancy and time of each strategy, relative to Greedy, and one very large mini-batch run."""

from functools import partial

import numpy as np
import torch

import torchquant as tq
from experiments.measure import command_line, print_table, timed

SETTINGS = {
    "Greedy()": {},
    "Greedy(), refine=3": {"refine": 3},
    "NonMyopic(10)": {"strategy": tq.NonMyopic(10)},
    "Simultaneous()": {"strategy": tq.Simultaneous()},
    "MiniBatch(100)": {"strategy": tq.MiniBatch(100)},
    "MiniBatch(100, 10)": {"strategy": tq.MiniBatch(100, 10)},
    "MiniBatch(1000, 100)": {"strategy": tq.MiniBatch(1000, 100)},
}


def run(options: dict, stein: bool, n: int, d: int, size: int, seed: int) -> tuple[float, float]:
    x = torch.from_numpy(np.random.default_rng(seed).standard_normal((n, d)))
    if stein:
        call = partial(tq.Quantiser(tq.SteinKernel(tq.IMQKernel()), **options), x, size, scores=-x)
    else:
        target = torch.distributions.Normal(torch.zeros(d), 1.0)
        call = partial(tq.Quantiser(tq.GaussianKernel(0.5), target, **options), x, size)
    seconds, selection = timed(call)
    return selection.discrepancy, seconds


def main(quick: bool) -> None:
    cases = [(False, 1000, 2, 60), (True, 5000, 10, 100), (True, 200_000, 4, 200)]
    cases, seeds = ([(True, 200, 2, 20)], 1) if quick else (cases, 5)
    for options in SETTINGS.values():
        run(options, True, 30, 2, 4, 0)
    results = np.array(
        [[[run(options, *case, seed) for seed in range(seeds)] for case in cases] for options in SETTINGS.values()]
    )
    results = np.exp(np.log(results).mean(2))
    results[..., 0] /= results[0, :, 0]
    header = [f"{'KSD' if stein else 'MMD'}, {size} of {n:,}, d = {d}" for stein, n, d, size in cases]
    cells = [[f"{ratio:.2f} in {seconds:.2g} s" for ratio, seconds in row] for row in results]
    print_table(["strategy", *header], ([f"`{name}`", *row] for name, row in zip(SETTINGS, cells, strict=True)))
    n = 4000 if quick else 4_000_000
    _, seconds = run(SETTINGS["MiniBatch(100, 10)"], True, n, 38, 1000, 0)
    print(f"\nMiniBatch(100, 10), 1000 of {n:,}, d = 38: {seconds:.2f} s")


if __name__ == "__main__":
    main(command_line(__doc__).parse_args().quick)
