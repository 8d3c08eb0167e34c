"""Thin five real posteriors to 64 draws, beside every-k-th thinning and the peers.

Each method sees five of a posterior's ten reference chains and is judged against the other five, both ways round.
"""

import argparse
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np

import torchquant as tq
from experiments.accuracy.comparison import SIZE, THIN, UNSCORED, averaged, print_by_posterior, rivals
from experiments.measure import print_table, timed
from experiments.posteriordb.models import POSTERIORS, load
from experiments.summary_errors import NAMES, Judge

METHODS = {
    THIN: lambda x, scores: tq.thin(x, SIZE, scores=scores).indices.numpy(),
    UNSCORED: lambda x, scores: tq.thin(x, SIZE).indices.numpy(),
    **rivals(),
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
    overall = ([name, *averaged(errors[name]), np.median(seconds[name])] for name in METHODS)
    print_table(["method", *NAMES, "seconds"], overall)
    print_by_posterior("energy", [posterior.partition("-")[0] for posterior in posteriors], errors)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="a checkout of github.com/stan-dev/posteriordb")
    parser.add_argument("--only", choices=POSTERIORS, help="one posterior in place of all five")
    arguments = parser.parse_args()
    main(arguments.checkout, [arguments.only] if arguments.only else list(POSTERIORS))
