"""The rivals of `thin` and the tables of errors, which the posteriordb experiment shares."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from experiments.measure import print_table
from experiments.summary_errors import NAMES

SIZE = 64  # Compress++ returns the root of the greatest power of four up to n, and n is 4096 or 5000
THIN = "**torchquant `thin`**"
UNSCORED = "torchquant `thin`, without scores"

Method = Callable[[np.ndarray, np.ndarray], np.ndarray]


def rivals(with_peers: bool = True) -> dict[str, Method]:
    """Functions from draws and their scores to indices."""
    plain = {"every k-th draw": lambda x, scores: np.arange(SIZE) * (len(x) // SIZE)}
    if not with_peers:
        return plain
    from experiments import peers  # which switches JAX to float64

    return {
        "goodpoints Compress++, whitened": lambda x, scores: peers.whitened_compress_plus_plus(x, seed=0),
        "goodpoints Stein kernel thinning": partial(peers.stein_kernel_thinning, size=SIZE, seed=0),
        "stein-thinning, defaults": partial(peers.stein_thinning_default, size=SIZE),
        **plain,
    }


def averaged(errors: Sequence[np.ndarray] | np.ndarray) -> list[str]:
    """The geometric mean of each column."""
    return [f"{error:.2f}" for error in np.exp(np.log(errors).mean(0))]


def print_by_posterior(quantity: str, posteriors: Sequence[str], errors: Mapping[str, Sequence[np.ndarray]]) -> None:
    """Each method's errors are in the order of the posteriors, with as many runs of each."""
    rows = []
    for method, values in errors.items():
        by_run = np.array(values)[:, NAMES.index(quantity)].reshape(len(posteriors), -1).T
        rows.append([method, *averaged(by_run)])
    print_table([quantity, *posteriors], rows)
