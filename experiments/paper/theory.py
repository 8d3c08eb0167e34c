"""Measured MMD² under the bounds of Theorems 1 to 3, and the rate on a Markov chain (Theorem 4).

The target is the standard normal in two dimensions. Theorems 1 to 3 use a Gaussian kernel, for which k(x, x) = 1. Then
C_{n,k} = 1, log(C₁)/γ = 1 and C_{μ,k}² = ∫k(x, x)dμ = 1, as the proofs use it. Letting γ grow, log(nC₁)/γ falls to 1.
"""

import numpy as np
import torch

import torchquant as tq
from experiments.measure import print_table
from experiments.paper.figures import options, panels, save

KERNEL, TARGET = tq.GaussianKernel(0.5), torch.distributions.Normal(torch.zeros(2), 1.0)
BLOCKS, CORRELATION = (1, 2, 4), 0.9


def draws(count: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal((count, 2))


def autoregression(count: int, seed: int) -> np.ndarray:
    """A reversible, geometrically ergodic chain that leaves the target invariant, begun off centre."""
    chain = draws(count, seed) * (1 - CORRELATION**2) ** 0.5
    chain[0] = 3
    for step in range(1, count):
        chain[step] += CORRELATION * chain[step - 1]
    return chain


def squared_history(strategy, candidates: np.ndarray, steps: int) -> np.ndarray:
    """MMD² after each block, every one of them solved exactly, as the theorems require."""
    s = strategy.block_size
    selection = tq.Quantiser(KERNEL, TARGET, strategy=strategy)(candidates, steps * s)
    assert selection.optimal
    return selection.history[s - 1 :: s].square().numpy()


def main(arguments) -> None:
    steps, n, b, seeds = (8, 20, 10, 2) if arguments.quick else (200, 100, 50, 20)
    m, exact = np.arange(1, steps + 1), tq.BranchAndBound()
    decay, fixed = 4 * (1 + np.log(m)) / m, draws(n, 0)
    floor = float(tq.mmd(fixed, TARGET, KERNEL, weights=tq.optimal_weights(fixed, TARGET, KERNEL))) ** 2
    theorems = {
        f"Theorem 1: {n} fixed candidates": (floor + decay, lambda s: [(tq.NonMyopic(s, exact), fixed)]),
        f"Theorem 2: {n} random candidates": (
            1 / n + decay,
            lambda s: [(tq.NonMyopic(s, exact), draws(n, seed)) for seed in range(seeds)],
        ),
        f"Theorem 3: batches of {b}": (
            1 / b + decay,
            lambda s: [(tq.MiniBatch(b, s, "consecutive", exact), draws(b * steps, seed)) for seed in range(seeds)],
        ),
    }
    figure, grid = panels(2, 2, (5.0, 3.6))
    table = []
    for axes, (title, (bound, runs)) in zip(grid.flat, theorems.items(), strict=False):
        axes.loglog(m, bound, "k--", label="bound")
        curves = [np.mean([squared_history(*run, steps) for run in runs(s)], axis=0) for s in BLOCKS]
        for s, curve in zip(BLOCKS, curves, strict=True):
            axes.loglog(m, curve, label=f"s = {s}")
        axes.set(title=title, xlabel="blocks, m", ylabel="MMD²")
        table.append([title, *(float((curve / bound).max()) for curve in curves)])
    grid[0, 0].legend()
    print_table(["greatest MMD² / bound", *(f"s = {s}" for s in BLOCKS)], table)

    lengths, axes = 2 ** np.arange(6, 8 if arguments.quick else 11), grid[1, 1]
    for s in (1, 4):
        quantiser = tq.Quantiser(tq.SteinKernel(tq.IMQKernel(1.0), score=torch.neg), strategy=tq.NonMyopic(s))
        runs = [
            [quantiser(autoregression(n, seed), s * n // 8).discrepancy for n in lengths] for seed in range(seeds // 2)
        ]
        squared = np.square(runs).mean(0)
        axes.loglog(lengths, squared, "o-", color=f"C{BLOCKS.index(s)}", label=f"s = {s}")
        print(f"\nTheorem 4, s = {s}: KSD² falls as n^{np.polyfit(np.log(lengths), np.log(squared), 1)[0]:.2f}")
    rate = np.log(lengths) * (1 + np.log(lengths / 8)) / lengths
    axes.loglog(lengths, 3 * rate, "k--", label="the bound's rate, with an arbitrary constant")
    axes.set(title="Theorem 4: a Markov chain, m = n / 8", xlabel="chain length, n", ylabel="KSD²")
    axes.legend()
    save(figure, "theory", arguments)


if __name__ == "__main__":
    main(options(__doc__).parse_args())
