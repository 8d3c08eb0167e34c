"""Print what the tests need, one requirement to a line, with each floor in setup.cfg made an exact pin."""

import re
from collections.abc import Iterator
from configparser import ConfigParser
from pathlib import Path

# Libraries that we only compare against, or whose output we read. Some of their requirements are newer than our floors.
PEERS = {"blackjax", "coreax", "dynesty", "emcee", "goodpoints", "kernax", "proxsuite", "pymc"}

# Old releases set no upper bound on these, and break with their newest versions.
CONTEMPORARIES = [
    "jax<0.5",  # for NumPyro
    "peft<0.16",  # for transformers
    "pyarrow<19",  # for NumPy
]


def requirements(config: ConfigParser, listing: str) -> Iterator[str]:
    """The lines of a listing, with the project's own extras expanded."""
    for line in listing.strip().splitlines():
        own = re.fullmatch(r"torchquant\[(.+)\]", line)
        if own is None:
            yield line
            continue
        for extra in own[1].split(","):
            yield from requirements(config, config["options.extras_require"][extra.strip()])


def main() -> None:
    config = ConfigParser()
    config.read(Path(__file__).parents[1] / "setup.cfg", encoding="utf-8")
    listing = config["options"]["install_requires"] + "\ntorchquant[test]"
    for requirement in requirements(config, listing):
        if requirement not in PEERS:
            print(requirement.replace(">=", "=="))
    print(*CONTEMPORARIES, sep="\n")


if __name__ == "__main__":
    main()
