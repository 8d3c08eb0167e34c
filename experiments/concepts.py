"""The pictures on the page of concepts: what MMD measures, and what scores add."""

import torch
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal, Normal

import torchquant as tq
from experiments.paper.figures import options, panels, save

CHOSEN, DRAWS, TARGET = "#c2185b", "#78909c", "#263238"
LENGTHSCALE = 0.6
CENTRES, SPREADS, SHARES = torch.tensor([[-1.5, 1.5], [0.6, 0.9], [0.4, 0.6]])


def two_humps(blur: float = 0.0) -> MixtureSameFamily:
    return MixtureSameFamily(Categorical(SHARES), Normal(CENTRES, (SPREADS**2 + blur**2).sqrt()))


def mmd_picture(count: int, size: int = 8):
    """With a Gaussian kernel, MMD is proportional to the L² distance between densities blurred by lengthscale / √2."""
    target, kernel, blur = two_humps(), tq.GaussianKernel(LENGTHSCALE), LENGTHSCALE / 2**0.5
    draws = target.sample((count,))
    subsets = sorted(draws.split(size), key=lambda subset: float(tq.mmd(subset, target, kernel)))
    typical = subsets[len(subsets) // 2]
    chosen = tq.Quantiser(kernel, target, strategy=tq.Simultaneous())(draws, size).points

    grid = torch.linspace(-4.5, 5, 400)
    wanted = two_humps(blur).log_prob(grid).exp()
    figure, pair = panels(1, 2, (4.2, 2.9), sharey=True)
    for axes, name, points in zip(pair, ("random", "chosen"), (typical, chosen), strict=True):
        found = Normal(points, blur).log_prob(grid[:, None]).exp().mean(1)
        axes.plot(grid, wanted, color=TARGET, label="the target, blurred")
        axes.plot(points, torch.zeros(size), "o", color=CHOSEN, mec="white", clip_on=False, zorder=3, label="points")
        axes.plot(grid, found, color=CHOSEN, label="the points, blurred")
        axes.fill_between(grid, wanted, found, color=CHOSEN, alpha=0.2, lw=0, label="the gap")
        axes.set(title=f"{size} {name} points: MMD {tq.mmd(points, target, kernel):.2f}", xticks=[], yticks=[])
        axes.spines[["left", "right", "top"]].set_visible(False)
    pair[0].set_ylim(bottom=0)
    figure.legend(*pair[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def square_grid(reach: float, side: int) -> torch.Tensor:
    ticks = torch.linspace(-reach, reach, side)
    return torch.cartesian_prod(ticks, ticks)


def ksd_picture(count: int, size: int = 20):
    """The same biased draws, quantised towards themselves and towards the target that their scores describe."""
    target = MultivariateNormal(torch.zeros(2), torch.tensor([[1.0, 0.4], [0.4, 1.0]]))

    def score(x):
        return -x @ target.precision_matrix

    draws = torch.tensor([1.6, -1.0]) + 1.4 * torch.randn(count, 2)
    by_mmd = tq.Quantiser(tq.EnergyKernel(), strategy=tq.Simultaneous())(draws, size)
    by_ksd = tq.Quantiser(tq.SteinKernel(tq.IMQKernel(1.0)), strategy=tq.Simultaneous())(
        draws, size, scores=score(draws)
    )

    figure, (arrows, *pair) = panels(1, 3, (2.8, 3.5))
    fine, coarse = square_grid(4, 101), square_grid(3.2, 8)
    radii = (-fine * score(fine)).sum(1).sqrt()
    for axes in (arrows, *pair):
        axes.tricontour(*fine.T, radii, levels=[1, 2], colors=TARGET, linewidths=1)
        axes.set(xlim=(-3.7, 5.3), ylim=(-4.8, 4.2), xticks=[], yticks=[], aspect="equal")
    arrows.quiver(*coarse.T, *score(coarse).T, color="#1565c0", angles="xy", scale_units="xy", scale=6, width=0.007)
    arrows.set(title="Scores point uphill", xlim=(-4, 4), ylim=(-4, 4))
    pair[0].plot([], [], color=TARGET, lw=1, label="the target")
    titles = "MMD follows the draws", "KSD follows the scores"
    for axes, title, selection in zip(pair, titles, (by_mmd, by_ksd), strict=True):
        axes.scatter(*draws.T, s=5, color=DRAWS, alpha=0.45, lw=0, label="draws from a biased sampler")
        axes.scatter(*selection.points.T, s=36, color=CHOSEN, ec="white", lw=0.6, zorder=3, label="chosen points")
        axes.set_title(title)
    figure.legend(*pair[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


if __name__ == "__main__":
    arguments = options(__doc__).parse_args()
    torch.manual_seed(1)
    count = 80 if arguments.quick else 2000
    save(mmd_picture(count), "concepts-mmd", arguments)
    save(ksd_picture(count), "concepts-ksd", arguments)
