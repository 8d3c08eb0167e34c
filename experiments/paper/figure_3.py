"""Figure 3: KSD against time for several batch and block sizes, with full greedy selection beside them.

With --chain and --scores it runs on those files alone. Each is .npy, or numbers separated by commas or spaces with one
state to a line and no header.
"""

from pathlib import Path

import numpy as np

import torchquant as tq
from experiments.measure import print_table
from experiments.models.chains import lotka_volterra_chain
from experiments.models.logistic import stand_in_chain
from experiments.paper.figures import ksd_against_time, options, panels, plot_against_time, save

SETTINGS = [(10, 1), (100, 1), (100, 10), (100, 50), (1000, 1), (1000, 10), (1000, 100)]


def read(path: Path) -> np.ndarray:
    if path.suffix == ".npy":
        return np.load(path, mmap_mode="r")
    try:
        with path.open(encoding="utf-8-sig") as file:
            return np.loadtxt(file, delimiter="," if path.suffix.lower() == ".csv" else None, comments=None, ndmin=2)
    except ValueError as error:
        cure = "Use UTF-8 and plain numbers with no header, split by commas in a .csv and otherwise by spaces."
        raise SystemExit(f"{path}: {error}\n{cure}") from error


def chains(arguments):
    if arguments.chain:
        return {arguments.chain.name: lambda: (read(arguments.chain), read(arguments.scores))}
    shrink = 1000 if arguments.quick else 1
    return {
        "Lotka–Volterra": lambda: lotka_volterra_chain(2_000_000 // shrink),
        "logistic stand-in": lambda: stand_in_chain(4_000_000 // shrink),
    }


def main(arguments) -> None:
    sizes, seeds = ([10, 20], 1) if arguments.quick else ([100, 200, 500, 1000], 5)
    sources = chains(arguments)
    figure, grid = panels(len(sources), 2, (5.2, 3.8), squeeze=False)
    for pair, (name, load) in zip(grid, sources.items(), strict=True):
        chain, scores = load()
        table = []
        for b, s in [*SETTINGS, (None, 1)]:
            label, style = (f"b = {b}, s = {s}", {}) if b else ("full greedy", {"color": "black"})
            strategy = tq.MiniBatch(b, s) if b else tq.Greedy()
            seconds, ksd = ksd_against_time(chain, scores, strategy, sizes, seeds if b else 1)
            plot_against_time(pair, label, sizes, seconds, ksd, **style)
            table.append([label, ksd[-1], seconds[-1], ksd[-1] * seconds[-1]])
        pair[0].set_title(f"{name}: {len(chain):,} × {chain.shape[1]}")
        print_table([f"{name}, {sizes[-1]} points", "KSD", "seconds", "KSD × seconds"], table)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save(figure, "figure-3-own-chain" if arguments.chain else "figure-3", arguments)


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--chain", type=Path)
    parser.add_argument("--scores", type=Path)
    arguments = parser.parse_args()
    if (arguments.chain is None) != (arguments.scores is None):
        parser.error("give both --chain and --scores, or neither")
    main(arguments)
