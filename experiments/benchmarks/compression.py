"""MMD compression of n standard normal points to about √n, as error against time.

The error is the MMD to all n. That is slow to find at ten times as many, so there it is the MMD to the normal itself.
"""

from functools import partial

import numpy as np
import torch

import torchquant as tq
from experiments import peers
from experiments.measure import print_table, timed


def methods(x: np.ndarray, kernel: tq.GaussianKernel, seed: int) -> dict:
    size, lengthscale = round(len(x) ** 0.5), float(kernel.lengthscale)

    def ours(**options):
        return tq.Quantiser(kernel, seed=seed, **options)(x, size).indices

    one_descent = tq.MiniBatch(4 * size, size, solver=tq.LocalSearch(0))
    return {
        "**torchquant** `KernelThinning()`": partial(ours, strategy=tq.KernelThinning()),
        "**torchquant** `Greedy()` on every 16th point": lambda: 16 * tq.Quantiser(kernel)(x[::16], size).indices,
        "**torchquant** `MiniBatch(1024, 256, solver=LocalSearch(0))`": partial(ours, strategy=one_descent),
        "**torchquant** `MiniBatch(2048, 256)`": partial(ours, strategy=tq.MiniBatch(8 * size, size)),
        "**torchquant** `Greedy()`, `refine=3`": partial(ours, refine=3),
        **{
            f"goodpoints Compress++, g = {g}": partial(peers.compress_plus_plus, x, lengthscale, g, seed)
            for g in (0, 2, 4)
        },
        "coreax herding": partial(peers.coreax_herding, x, lengthscale, size),
    }


def kernel_thinnings(n: int, size: int, quick: bool):
    """The peers take a power of four of the points, and drop the rest."""
    x = np.random.default_rng(0).standard_normal((n, 10))
    kernel = tq.GaussianKernel().resolve(x)
    lengthscale = float(kernel.lengthscale)
    normal = torch.distributions.Normal(torch.zeros(10, dtype=torch.float64), 1.0)
    quantiser = tq.Quantiser(kernel, strategy=tq.KernelThinning())
    calls = {"**torchquant** `KernelThinning()`": lambda: quantiser(x, size).indices}
    for g in (2, 4):
        calls[f"goodpoints Compress++, g = {g}"] = partial(peers.compress_plus_plus, x, lengthscale, g, 0)
    if not quick:  # it compiles for a long time
        calls["coreax Compress++, g = 1"] = partial(peers.coreax_compress_plus_plus, x, lengthscale, size, 0)
    for name, call in calls.items():
        if "goodpoints" not in name:
            call()  # compiles
        seconds, indices = timed(call)
        yield n, len(indices), name, seconds, 1000 * float(tq.mmd(x[np.asarray(indices)], normal, kernel))


def main(quick: bool) -> None:
    n, seeds = (256, 1) if quick else (65_536, 1)
    against_time(n, seeds)
    cases = [(n, round(n**0.5)), (10 * n, 2 * round(n**0.5))]
    rows = (row for case in cases for row in kernel_thinnings(*case, quick))
    print_table(["n", "size", "method", "seconds", "MMD × 1000"], rows)


def against_time(n: int, seeds: int) -> None:
    results = {}
    for d in (2, 10):
        x = np.random.default_rng(d).standard_normal((n, d))
        kernel = tq.GaussianKernel().resolve(x)
        within = float(tq.mmd(x[:1], x, kernel, weights=[0.0]) ** 2)
        for seed in range(seeds + 1):
            for name, method in methods(x, kernel, seed).items():
                if seed > 1 and ("coreax" in name or "Greedy" in name):
                    continue  # they draw no random numbers
                seconds, indices = timed(method)
                chosen = x[np.asarray(indices)]
                squared = kernel(chosen).mean() - 2 * kernel(chosen, x).mean() + within
                if seed:  # the first call warms up
                    results.setdefault(name, {}).setdefault(d, []).append((seconds, 1000 * float(squared) ** 0.5))
    rows = (
        [name, *np.concatenate([np.mean(runs, axis=0) for runs in by_d.values()])] for name, by_d in results.items()
    )
    print_table(["method", *(f"d = {d}: {what}" for d in (2, 10) for what in ("seconds", "MMD × 1000"))], rows)
