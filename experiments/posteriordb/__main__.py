"""Thin five real posteriors to 64 draws, beside every-k-th thinning and the peers.

Each method sees five of a posterior's ten reference chains and is judged against the other five, both ways round.
"""

import argparse
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np

import torchquant as tq
from experiments import peers
from experiments.measure import print_table, timed
from experiments.posteriordb.models import POSTERIORS, load
from experiments.summary_errors import NAMES, Judge

SIZE = 64  # Compress++ returns the root of the greatest power of four below n, and n is 5000
METHODS = {
    "**torchquant `thin`**": lambda x, scores: tq.thin(x, SIZE, scores=scores).indices.numpy(),
    "torchquant `thin`, without scores": lambda x, scores: tq.thin(x, SIZE).indices.numpy(),
    "goodpoints Compress++, whitened": lambda x, scores: peers.whitened_compress_plus_plus(x, seed=0),
    "goodpoints Stein kernel thinning": partial(peers.stein_kernel_thinning, size=SIZE, seed=0),
    "stein-thinning, defaults": partial(peers.stein_thinning_default, size=SIZE),
    "every k-th draw": lambda x, scores: np.arange(SIZE) * (len(x) // SIZE),
}


def main(checkout: Path, posteriors: list[str]) -> None:
    errors, seconds = defaultdict(list), defaultdict(list)
    for posterior in posteriors:
        data, draws = load(checkout, posterior)
        candidates = tq.adapters.from_pyro(POSTERIORS[posterior], draws, model_args=(data,))
        halves, scores = (np.split(values.numpy(), 2) for values in (candidates.points, candidates.scores))
        for seen in (0, 1):
            judge = Judge(halves[1 - seen], SIZE)
            for name, method in METHODS.items():
                elapsed, indices = timed(partial(method, halves[seen], scores[seen]))
                errors[name].append(judge(halves[seen][indices]))
                seconds[name].append(elapsed)
    logs = {name: np.log(values) for name, values in errors.items()}
    overall = ([name, *(f"{e:.2f}" for e in np.exp(logs[name].mean(0))), np.median(seconds[name])] for name in METHODS)
    print_table(["method", *NAMES, "seconds"], overall)
    energies = ([name, *(f"{e:.2f}" for e in np.exp(logs[name][:, 0].reshape(-1, 2).mean(1)))] for name in METHODS)
    print_table(["energy", *(posterior.partition("-")[0] for posterior in posteriors)], energies)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="a checkout of github.com/stan-dev/posteriordb")
    parser.add_argument("--only", choices=POSTERIORS, help="one posterior in place of all five")
    arguments = parser.parse_args()
    main(arguments.checkout, [arguments.only] if arguments.only else list(POSTERIORS))
