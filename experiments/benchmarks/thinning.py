"""`thin` on wide draws and for large summaries. The draws are standard normal, and come with their scores.

Each error is divided by that of as many independent draws. Memory is measured in a new process.
"""

from functools import partial

import numpy as np
from scipy.special import ndtr

import torchquant as tq
from experiments.measure import in_new_process, print_table, private_megabytes, timed_in_turns, watched

ERRORS = ("error of means", "of deviations", "of 5% and 95% quantiles")
_TAILS = np.array([0.05, 0.95])


def normal_draws(n: int, d: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((n, d))


def errors(points: np.ndarray) -> list[float]:
    """Root mean squares over the columns, against the standard normal."""
    levels = ndtr(np.quantile(points, _TAILS, axis=0, method="hazen")).T
    gaps = points.mean(0), 2**0.5 * np.log(points.std(0)), (levels - _TAILS) / np.sqrt(_TAILS * (1 - _TAILS))
    return [float(np.sqrt(len(points) * np.square(gap).mean())) for gap in gaps]


def thinned(n: int, d: int, size: int) -> list[float]:
    """Warm seconds, the peak megabytes above the imports and the input, and the errors."""
    for width in (3, 200):  # load the compiled loops
        few = normal_draws(300, width)
        tq.thin(few, 5, scores=-few)
    x = normal_draws(n, d)
    call = partial(tq.thin, x, size, scores=-x)
    chosen = []
    before = private_megabytes()
    seconds, peak = watched(lambda: chosen.append(call().indices))
    return [seconds, peak - before, *errors(x[chosen[0]])]


def beside_compress(n: int, d: int):
    from experiments import peers  # JAX is slow to import, and the new processes do not need it

    x = normal_draws(n, d)
    size, chosen = round(n**0.5), {}
    calls = {
        "goodpoints Compress++, g = 4": partial(peers.compress_plus_plus, x, d**0.5, 4, 0),
        "`thin`": lambda: tq.thin(x, size).indices,
        "`thin`, with scores": lambda: tq.thin(x, size, scores=-x).indices,
    }
    timings = [lambda name=name: chosen.update({name: calls[name]()}) for name in calls]
    seconds = np.median(timed_in_turns(timings, 9 if d < 500 else 3), axis=0)
    for name, time in zip(calls, seconds, strict=True):
        yield d, name, time, seconds[0] / time, *errors(x[chosen[name]])


def main(quick: bool) -> None:
    n, widths = (256, [150]) if quick else (4096, [10, 100, 1000])
    rows = (row for d in widths for row in beside_compress(n, d))
    print_table(["d", f"√n of {n}", "seconds", "speed over Compress++'s", *ERRORS], rows)

    wide = [(512, 1000, 64), (512, 10_000, 64), (512, 50_000, 64), (4096, 10_000, 64)]
    large = [(100_000, 10, 500), (100_000, 10, 5000), (1_000_000, 10, 5000)]
    for cases in ([(200, 300, 16)], [(2400, 3, 600)]) if quick else (wide, large):
        rows = ([*case, *in_new_process(thinned, *case)] for case in cases)
        print_table(["n", "d", "size", "seconds", "MB", *ERRORS], rows)
