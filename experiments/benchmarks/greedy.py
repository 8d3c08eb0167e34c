"""Greedy KSD beside the peers: whole calls, warm, float64."""

from functools import partial

import numpy as np

import torchquant as tq
from experiments import peers
from experiments.measure import command_line, in_new_process, print_table, private_megabytes, timed, watched

PEERS = {"stein-thinning": peers.stein_thinning_greedy, "kernax": peers.kernax_greedy}


def ours(x: np.ndarray, scores: np.ndarray, size: int) -> np.ndarray:
    return tq.Quantiser(tq.SteinKernel(tq.IMQKernel(1.0)))(x, size, scores=scores).indices.numpy()


def compare(n: int, d: int, size: int):
    x = np.random.default_rng(0).standard_normal((n, d))
    scores = -x
    ours(x, scores, 2)
    own_seconds, expected = timed(partial(ours, x, scores, size), 3)
    yield n, d, size, "torchquant", own_seconds, 1, ""
    for name, peer in PEERS.items():
        peer(x, scores, 2)
        seconds, indices = timed(partial(peer, x, scores, size))
        yield n, d, size, name, seconds, seconds / own_seconds, np.array_equal(indices, expected)


def memory(n: int) -> tuple:
    imports = private_megabytes()
    x = np.random.default_rng(0).standard_normal((n, 4))
    seconds, peak = watched(partial(ours, x, -x, 1000))
    return n, seconds, 2 * x.nbytes / 1e6, peak - imports


if __name__ == "__main__":
    shrink = 100 if command_line(__doc__).parse_args().quick else 1
    cases = [(200_000 // shrink, 4, 1000), (200_000 // shrink, 38, 500)]
    header = ["n", "d", "points", "library", "seconds", "ratio", "same indices"]
    print_table(header, (row for case in cases for row in compare(*case)))
    print_table(["n", "seconds", "input, MB", "peak with input, MB"], [in_new_process(memory, 2_000_000 // shrink)])
