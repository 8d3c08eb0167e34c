"""Weighted quadrature on n standard normal points, as error against time, at n and 10n.

The error is the MMD to all n points under a Gaussian kernel, or the KSD under an IMQ kernel. Each method's points and
weights are judged by the same code. Times leave out a first call, which compiles, though goodpoints compiles some
of its code again in every call.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import torchquant as tq
from experiments import weighted_peers as peers
from experiments.measure import print_table, timed

STRATEGIES = (tq.Recombination(), tq.PivotedCholesky(), tq.Greedy())
Method = Callable[[int], tuple[np.ndarray, np.ndarray]]  # from a seed to indices and weights


def ours(kernel: tq.Kernel, x: np.ndarray, size: int, scores: np.ndarray | None = None) -> dict[str, Method]:
    def run(strategy, seed):
        selection = tq.Quantiser(kernel, strategy=strategy, seed=seed, progress=False)(x, size, scores=scores)
        return selection.indices.numpy(), selection.weights.numpy()

    return {f"**torchquant** `{strategy}`": partial(run, strategy) for strategy in STRATEGIES}


def mmd_case(x: np.ndarray, size: int) -> tuple[dict[str, Method], Callable]:
    kernel = tq.GaussianKernel().resolve(x)
    within = float(tq.mmd(x[:1], x, kernel, weights=[0.0]) ** 2)

    def error(indices, weights):
        chosen = x[indices]
        squared = weights @ kernel(chosen).numpy() @ weights - 2 * weights @ kernel(chosen, x).mean(1).numpy() + within
        return max(squared, 0) ** 0.5

    return ours(kernel, x, size) | peers.for_mmd(x, float(kernel.lengthscale), size), error


def ksd_case(x: np.ndarray, size: int) -> tuple[dict[str, Method], Callable]:
    kernel = tq.SteinKernel(tq.IMQKernel(1.0))

    def error(indices, weights):
        return float(tq.ksd(x[indices], -x[indices], kernel, weights=weights))

    return ours(kernel, x, size, -x) | peers.for_ksd(x, -x, size), error


def measured(case: Callable, n: int, d: int, size: int, seeds: int) -> Iterator[tuple[str, list]]:
    methods, error = case(np.random.default_rng(d).standard_normal((n, d)), size)
    for name, method in methods.items():
        method(0)
        runs = [timed(partial(method, seed)) for seed in range(seeds)]
        seconds = float(np.mean([seconds for seconds, _ in runs]))
        yield name, [seconds, 1000 * float(np.mean([error(*result) for _, result in runs]))]


# Each has its values of n, its d and its number of seeds. goodpoints takes seconds for each KSD, so that case is small.
CASES = (
    (mmd_case, "MMD", [3000, 30_000], 2, 2),
    (mmd_case, "MMD", [3000, 30_000], 10, 2),
    (ksd_case, "KSD", [1000], 4, 1),
)


def main(quick: bool) -> None:
    for case, label, counts, d, seeds in CASES[:1] if quick else CASES:
        counts, size = ([100], 8) if quick else (counts, 64)
        columns = [dict(measured(case, count, d, size, seeds)) for count in counts]
        header = [f"n = {count:,}: {what}" for count in counts for what in ("seconds", f"{label} × 1000")]
        rows = ([name, *(cell for column in columns for cell in column[name])] for name in columns[0])
        print_table([f"{label}, {size} points, d = {d}", *header], rows)
