"""Warnings of an array whose axes can be read in two ways. On the wrong reading, a test may detect nothing."""

import numpy as np

from torchquant._support.notices import InputWarning, warn
from torchquant.significance.samples import Sample

# A matrix with at most `_MOST_CHAINS` rows and at least `_FEWEST_DRAWS` columns may really be `[chain, draw]`.
_MOST_CHAINS = 64
_FEWEST_DRAWS = 100
# The mean over independent, stationary chains varies from step to step by at most 1/chains of the draws' variance, on
# average. At this many times that bound, the steps do not share one distribution.
_MOST_VARIANCE_RATIO = 4.0
_ENTRIES_READ = 128  # along each axis


def warn_of_shapes(*samples: Sample, chain: bool | None) -> None:
    """The user confirms a matrix's rows with `chain=False`, and a 3-D array's chains with `chain=True`."""
    for sample in samples:
        name, (n, d) = sample.name, sample.points.shape
        if not sample.layout and (chain is None or chain) and n <= _MOST_CHAINS and d >= max(_FEWEST_DRAWS, 4 * n):
            warn(
                InputWarning,
                f"{name} is read as {n} draws in {d:,} dimensions; if it is [chain, draw] for one variable, "
                f"pass {name}[..., None], and otherwise pass chain=False",
            )
        if sample.layout and not chain and not sample.named_axes and not _could_be_chains(sample):
            chains, draws = sample.layout
            warn(
                InputWarning,
                f"{name} is read as {chains:,} chains of {draws:,} draws, which hides where in a chain a value lies; "
                f"if it is a batch of images or series, flatten each with {name}.reshape({chains}, -1), and if it is "
                "[chain, draw, d], drop any warm-up and pass chain=True",
            )


def _could_be_chains(sample: Sample) -> bool:
    """Chains are fewer than their draws, and the distribution of a draw does not depend on its step."""
    values = sample.points.unflatten(0, sample.layout)
    if values.shape[0] >= values.shape[1]:
        return False
    steps = tuple(slice(None, None, 1 + (size - 1) // _ENTRIES_READ) for size in values.shape)
    read = values[steps].cpu().double().numpy()
    read = read[..., np.ptp(read, axis=(0, 1)) > 0]
    ratios = len(read) * read.mean(0).var(0) / read.var((0, 1))
    return bool(ratios.sum() <= _MOST_VARIANCE_RATIO * len(ratios))
