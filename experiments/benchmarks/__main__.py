"""The timings on the page of evidence. Run nothing else meanwhile."""

import importlib

from experiments.measure import command_line, hardware

PARTS = (
    "greedy",
    "passes",
    "compression",
    "embeddings",
    "weighted",
    "scaling",
    "kernels",
    "gradients",
    "losses",
    "thinning",
    "repair",
    "serving",
)

if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--only", choices=PARTS)
    arguments = parser.parse_args()
    print(hardware())
    for part in [arguments.only] if arguments.only else PARTS:
        importlib.import_module(f"experiments.benchmarks.{part}").main(arguments.quick)
