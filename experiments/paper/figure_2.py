"""Figure 2: MMD against the number of points for several block sizes, on random mixtures of 20 Gaussians."""

import numpy as np
import torch

import torchquant as tq
from experiments.measure import print_table
from experiments.paper.figures import mixture, options, panels, save

SIZE, BLOCKS, KERNEL = 60, (1, 2, 5, 10, 20, 30, 60), tq.GaussianKernel(0.25)


def one_mixture(seed: int, count: int):
    """The candidates, and for each block size the MMD and the cubature deviation after each block."""
    torch.manual_seed(seed)
    target = mixture(3 * torch.rand(20, 2), 0.1 + 0.15 * torch.rand(20, 2))
    candidates, curves = target.sample((count,)), {}
    for s in BLOCKS:
        selection = tq.Quantiser(KERNEL, target, strategy=tq.NonMyopic(s), seed=seed)(candidates, SIZE)
        prefixes = [selection.points[:m] for m in range(s, SIZE + 1, s)]
        deviations = [float(tq.cubature(points, points[:, 0], target, KERNEL).std) for points in prefixes]
        curves[s] = np.array([selection.history[s - 1 :: s], deviations])
    return candidates, curves


def main(arguments) -> None:
    runs = [one_mixture(seed, 80 if arguments.quick else 1000) for seed in range(2 if arguments.quick else 50)]
    figure, (sample, *pair) = panels(1, 3, (4.0, 3.7))
    pair[1].sharey(pair[0])
    sample.plot(*runs[0][0].T, ".", color="0.5", markersize=2)
    sample.set(title=f"the first of {len(runs)} mixtures", aspect="equal")
    logs = {s: np.log([curves[s] for _, curves in runs]) for s in BLOCKS}
    table = []
    for s in BLOCKS:
        for axes, curve in zip(pair, np.exp(logs[s].mean(0)), strict=True):
            axes.semilogy(range(s, SIZE + 1, s), curve, "o-", markersize=2 + s**0.5 / 2, linewidth=1, label=f"s = {s}")
        final = (logs[s] - logs[1][..., -1:])[..., -1]
        ratios = [
            f"{np.exp(values.mean()):.2f} ± {np.exp(values.mean()) * values.std() / len(runs) ** 0.5:.2f}"
            for values in final.T
        ]
        table.append([s, *ratios, f"{(final[:, 0] < 0).sum()}/{len(runs)}"])
    for axes, name in zip(pair, ("MMD", "cubature standard deviation"), strict=True):
        axes.set(xlabel="number of points", ylabel=name)
    pair[0].legend()
    print_table(["s", "final MMD / greedy's", "cubature deviation / greedy's", "beats greedy"], table)
    rises = sum((np.diff(curves[1][0]) > 0).any() for _, curves in runs)
    print(f"\nGreedy's MMD rises at some step on {rises} of {len(runs)} mixtures.")
    print(f"Its final cubature deviation is {np.exp(np.diff(logs[1][..., -1]).mean()):.2f} of its MMD.")
    save(figure, "figure-2", arguments)


if __name__ == "__main__":
    main(options(__doc__).parse_args())
