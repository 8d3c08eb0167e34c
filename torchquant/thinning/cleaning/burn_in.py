"""Burn-in, as the trace of the log density shows it: a chain begins far below the level at which it settles."""

import itertools

import numpy as np
from numpy import ndarray

MIN_DEPTH = 6.0  # nats below the median: rarely reached by chance, even in one dimension
DEPTH_IN_SPREADS = 5.0
MIN_SETTLED = 20  # draws, and the next constant's share of them, that are needed to show a level
MIN_SETTLED_SHARE = 0.02
_LOOK_AHEAD = 40
_STAY = 5  # draws for which a plunge must last


def stretches(trace: ndarray, chains: list[int]) -> list[slice]:
    """The chains, cut again wherever the trace plunges and stays down. No sampler does that, so another chain began."""
    falls = -np.diff(trace)
    depth = max(MIN_DEPTH, DEPTH_IN_SPREADS * np.median(abs(falls))) if len(falls) else MIN_DEPTH
    starts = {0, *np.cumsum(chains).tolist()}
    for start in (np.flatnonzero(falls > depth) + 1).tolist():
        if MIN_SETTLED <= start <= len(trace) - MIN_SETTLED:
            before = trace[start - MIN_SETTLED : start]
            if trace[start : start + _STAY].max() < before.min() - max(depth / 2, np.ptp(before)):
                starts.add(start)
    return [slice(start, stop) for start, stop in itertools.pairwise(sorted(starts))]


def burn_in_length(trace: ndarray) -> int:
    """How many draws pass before one chain reaches its settled median, if it begins far below that."""
    if len(trace) < 2 * MIN_SETTLED:
        return 0
    low, median = np.quantile(trace[_settling_time(trace) :], [0.16, 0.5])
    if trace[0] > median - max(MIN_DEPTH, DEPTH_IN_SPREADS * (median - low)):
        return 0
    return int(np.argmax(has_settled(trace >= median)))


def has_settled(typical: ndarray) -> ndarray:
    """Whether each draw is in the better half, and so are about half of the next few. One alone may be by chance."""
    totals = np.concatenate([[0], np.cumsum(typical)])
    starts = np.arange(len(typical))
    stops = np.minimum(starts + _LOOK_AHEAD, len(typical))
    return typical & (totals[stops] - totals[starts] >= 0.45 * (stops - starts))


def _settling_time(trace: ndarray) -> int:
    """The marginal standard error rule (White, 1997): cut where the mean of what is left is most precise."""
    backwards = trace[::-1] - trace[-1]
    counts = np.arange(1, len(trace) + 1)
    variances = np.cumsum(backwards**2) / counts - (np.cumsum(backwards) / counts) ** 2
    fewest = max(MIN_SETTLED, int(MIN_SETTLED_SHARE * len(trace)))
    return len(trace) - fewest - int(np.argmin((variances / counts)[fewest - 1 :]))
