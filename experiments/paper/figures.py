"""What the paper's scripts share."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch.distributions import Categorical, Independent, MixtureSameFamily, Normal

import torchquant as tq
from experiments.measure import command_line, timed

IMAGES = Path(__file__).parents[2] / "docs" / "images"


def options(description: str | None) -> argparse.ArgumentParser:
    parser = command_line(description)
    parser.add_argument("--out", type=Path, help="the folder for images: docs/images, or here with --quick")
    return parser


def panels(rows: int, columns: int, size: tuple[float, float], **settings):
    return plt.subplots(rows, columns, figsize=(size[0] * columns, size[1] * rows), layout="constrained", **settings)


def save(figure, name: str, arguments: argparse.Namespace) -> None:
    folder = arguments.out or (Path() if arguments.quick else IMAGES)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=100)


def mixture(centres, spreads) -> MixtureSameFamily:
    """Equally weighted Gaussians with independent coordinates."""
    centres, spreads = (torch.as_tensor(values, dtype=torch.float64) for values in (centres, spreads))
    return MixtureSameFamily(Categorical(torch.ones_like(centres[:, 0])), Independent(Normal(centres, spreads), 1))


def ksd_against_time(chain, scores, strategy, sizes: list[int], seeds: int) -> tuple[np.ndarray, np.ndarray]:
    """Seconds and KSD of a separate whole call for each size, as geometric means over seeds."""
    kernel = tq.SteinKernel(tq.IMQKernel())
    tq.Quantiser(kernel, strategy=strategy)(chain, 2, scores=scores)  # loads the compiled code
    runs = [
        [timed(lambda size=size, q=quantiser: q(chain, size, scores=scores).discrepancy) for size in sizes]
        for quantiser in (tq.Quantiser(kernel, strategy=strategy, seed=seed) for seed in range(seeds))
    ]
    return tuple(np.exp(np.log(runs).mean(0)).T)


def plot_against_time(pair, label: str, sizes: list[int], seconds, ksd, **style) -> None:
    """The paper's two views: KSD against time, and KSD × time against the number of points."""
    pair[0].loglog(seconds, ksd, marker="o", markersize=3, label=label, **style)
    pair[1].loglog(sizes, seconds * ksd, marker="o", markersize=3, label=label, **style)
    pair[0].set(xlabel="seconds", ylabel="KSD")
    pair[1].set(xlabel="number of points", ylabel="KSD × seconds")
