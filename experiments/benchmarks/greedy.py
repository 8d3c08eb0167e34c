"""Greedy KSD beside the peers: whole calls, warm, float64, with the IMQ kernel of lengthscale 1."""

from functools import partial

import numpy as np

import torchquant as tq
from experiments import peers
from experiments.measure import print_table, timed
from experiments.models.chains import lotka_volterra_chain

PEERS = {
    "kernax": peers.kernax_greedy,
    "goodpoints": peers.goodpoints_greedy,
    "coreax": peers.coreax_greedy,
    "stein-thinning": peers.stein_thinning_greedy,
}
COMPILED_FOR_EACH_SIZE = ("goodpoints", "coreax")


def ours(x: np.ndarray, scores: np.ndarray, size: int) -> np.ndarray:
    return tq.Quantiser(tq.SteinKernel(tq.IMQKernel(1.0)))(x, size, scores=scores).indices.numpy()


def compare(label: str, x: np.ndarray, scores: np.ndarray, size: int, rivals):
    ours(x, scores, 2)
    own_seconds, expected = timed(partial(ours, x, scores, size), 3 if rivals else 1)
    yield label, size, "**torchquant**", own_seconds, 1, ""
    for name in rivals:
        PEERS[name](x, scores, size if name in COMPILED_FOR_EACH_SIZE else 2)
        seconds, indices = timed(partial(PEERS[name], x, scores, size))
        same = np.array_equal(indices, np.sort(expected) if name == "goodpoints" else expected)  # it sorts them
        yield "", "", name, seconds, seconds / own_seconds, "yes" if same else "no"


def cases(quick: bool):
    normal_cases = [
        (200_000, 4, 1000, PEERS),
        (200_000, 38, 500, PEERS),
        (2_000_000, 4, 200, ["kernax"]),
        (2_000_000, 4, 1000, []),
        (4_000_000, 38, 50, ["kernax"]),
        (4_000_000, 38, 1000, []),
    ]
    for n, d, size, rivals in [(400, 4, 20, PEERS)] if quick else normal_cases:
        x = np.random.default_rng(0).standard_normal((n, d))
        yield from compare(f"{n:,} × {d}, normal", x, -x, size, rivals)
    chain, scores = lotka_volterra_chain(400 if quick else 2_000_000)
    deviation = chain[len(chain) // 2 :].std(0).mean()  # so that a lengthscale of 1 suits it
    rivals = ["stein-thinning" if quick else "kernax"]  # stein-thinning has nothing to compile
    yield from compare(f"{len(chain):,} × 4, Metropolis", chain / deviation, scores * deviation, 200, rivals)


def main(quick: bool) -> None:
    print_table(["candidates", "points", "library", "seconds", "ratio", "same indices"], cases(quick))
