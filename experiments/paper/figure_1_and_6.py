"""Figures 1 and 6: 12 points from a three-component mixture, myopic, in fours and all at once."""

import torch

import torchquant as tq
from experiments.measure import print_table
from experiments.paper.figures import mixture, options, panels, save

TARGET = mixture([[-0.6, -0.4], [0.6, -0.4], [0.0, 0.6]], [[0.2, 0.2], [0.25, 0.15], [0.15, 0.25]])
LENGTHSCALES = (0.025, 0.25, 2.5)
STRATEGIES = {"s = 1": tq.Greedy(), "s = 4": tq.NonMyopic(4, tq.BranchAndBound(20)), "s = 12": tq.Simultaneous()}


def draw(axes, candidates, title: str, selection: tq.Selection | None = None) -> None:
    axes.plot(*candidates.T, ".", color="0.7", markersize=2)
    axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    if selection is not None:
        axes.plot(*selection.points.T, "o", color="C3", markersize=11)
        for number, point in enumerate(selection.points, start=1):
            axes.text(*point, str(number), color="white", fontsize=7, ha="center", va="center")


def main(arguments) -> None:
    torch.manual_seed(0)
    candidates = TARGET.sample((30 if arguments.quick else 1000,))
    first, row = panels(1, 4, (2.8, 2.8))
    sixth, grid = panels(3, 3, (3.2, 3.0))
    draw(row[0], candidates, f"{len(candidates)} candidates")
    table = []
    for lengthscale, panel_row in zip(LENGTHSCALES, grid, strict=True):
        for column, (name, strategy) in enumerate(STRATEGIES.items()):
            selection = tq.Quantiser(tq.GaussianKernel(lengthscale), TARGET, strategy=strategy)(candidates, 12)
            judged = float(tq.mmd(selection.points, TARGET, tq.GaussianKernel(0.25)))
            table.append([lengthscale, name, *selection.history[3::4].tolist(), selection.optimal, judged])
            draw(panel_row[column], candidates, f"ℓ = {lengthscale}, {name}", selection)
            if lengthscale == 0.25:
                draw(row[column + 1], candidates, f"{name}: MMD {selection.discrepancy:.3f}", selection)
    print_table(["ℓ", "block", "MMD at 4", "at 8", "at 12", "blocks proved", "at 12, judged with ℓ = 0.25"], table)
    save(first, "figure-1", arguments)
    save(sixth, "figure-6", arguments)


if __name__ == "__main__":
    main(options(__doc__).parse_args())
