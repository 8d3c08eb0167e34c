"""Algorithm 1 of Teymur et al. (2021), for a Gram matrix that is held in memory."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy import ndarray


def greedy_picks(
    gram_row: Callable[[int], ndarray], quadratic: ndarray, linear: ndarray, factors: Sequence[float], unique: bool
) -> ndarray:
    """One pick for each factor: the first candidate with the least `quadratic + factor * linear`.

    `quadratic[j]` is ½k(xⱼ, xⱼ) plus the sum of k(xⱼ, ·) over any earlier points. `gram_row(j)` is k(xⱼ, ·) at every
    candidate; it is a function so that a caller with a part of a matrix need not copy that part.
    """
    quadratic = quadratic.copy()
    picks = np.empty(len(factors), np.int64)
    for step, factor in enumerate(factors):
        pick = int(np.argmin(quadratic + factor * linear))
        picks[step] = pick
        quadratic += gram_row(pick)
        if unique:
            quadratic[pick] = np.inf
    return picks
