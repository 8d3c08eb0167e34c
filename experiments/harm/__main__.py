"""Is `thin` ever worse than independent draws? Each figure is a ratio of errors, so above 1 is harm."""

import warnings

import numpy as np

from experiments.harm.families import KINDS
from experiments.harm.judge import NAMES, HarmJudge
from experiments.measure import command_line, print_table


def rows(size: int, seeds: int, quick: bool):
    for kind, families in KINDS.items():
        ratios = {}
        for name, family in list(families.items())[: 1 if quick else None]:
            summaries = [family.thin(size, seed).points.numpy() for seed in range(seeds)]
            ratios[name] = HarmJudge(family.target, size)(summaries)
        worst = max(ratios, key=lambda name: ratios[name].max())
        yield [kind, len(ratios), *(f"{ratio:.2f}" for ratio in np.max(list(ratios.values()), axis=0)), worst]


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "thin:")  # a warning does not excuse an error
    header = ["kind", "cases", *(f"worst {name}" for name in NAMES), "worst case"]
    print_table(header, rows(arguments.size, arguments.seeds, arguments.quick))
