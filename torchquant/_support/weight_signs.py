"""Whether a column holds weights. A parameter may be called `weight`, so the rest of the table must agree."""

from collections.abc import Mapping

import numpy as np

from torchquant._support.headers import EVERYDAY_WORDS, FIT, LOG_WEIGHTS, NO_NAME, WEIGHTS, key

MIN_ROWS = 50  # with fewer, a parameter's values might show any of these signs by chance
NEGLIGIBLE = 1e-6  # of the greatest weight, and less than any ordinary parameter gets in a run
ROUNDING = 1e-3  # relative, which allows for a text file with four digits
_MIN_VARIATION = 1 / 3  # in deviations over the mean. Weights that vary less cost a tenth of the draws at most


def hold_weights(name: str, variables: Mapping[str, np.ndarray], in_file: bool) -> bool | None:
    """`None` unless the table follows a sampler's convention for weights, and then whether the values confirm it."""
    values = variables[name]
    if not WEIGHTS.fullmatch(key(name)):
        return None
    if key(name) == "weight" and "minuslogpost" in map(key, variables):  # Cobaya
        return True
    if (values < 0).any():
        return None
    fits = [other for other in variables if FIT.fullmatch(key(other)) and is_real_column(variables[other])]
    # Nested sampling climbs the likelihood, from draws that have next to no weight.
    climbs = values[0] < NEGLIGIBLE * values.max() and any(rises(variables[fit]) for fit in fits)
    if len(values) >= MIN_ROWS and (sums_to_one(values) or climbs):
        return True
    telling_name = "mult" in key(name) or any(key(fit) not in EVERYDAY_WORDS for fit in fits)
    as_in_getdist = in_file and len(variables) > 2 and list(variables)[:2] == [name, *fits[:1]]
    if not as_in_getdist and not (len(values) >= MIN_ROWS and _are_counts(values) and (fits or telling_name)):
        return None
    if (values == 1).all() or look_like_weights(values) or (telling_name and _are_counts(values)):
        return True
    return False if telling_name or key(fits[0]) == "like" or vary_widely(values) else None


def lead_a_bare_file(name: str, variables: Mapping[str, np.ndarray]) -> bool:
    """A GetDist, MontePython or PolyChord file has no header, and begins with the weights and then the fit."""
    if name != next(iter(variables)) or len(variables) < 3 or not all(map(NO_NAME.fullmatch, variables)):
        return False
    weights, fit, *_ = variables.values()
    return is_real_column(fit) and look_like_weights(weights, fit)


def look_like_weights(values: np.ndarray, fit: np.ndarray | None = None) -> bool:
    """Whether few parameters would have these values. For a column with no name, the `fit` must agree as well."""
    if len(values) < MIN_ROWS or (values < 0).any():
        return False
    if are_whole(values):  # A chain's pauses are about geometric, so the commonest is one.
        ones, twos = ((values == count).sum() for count in (1, 2))
        return _are_counts(values) and bool(ones > twos > 0 and values.max() > 3 * np.median(values))
    # In importance and nested sampling, many draws have next to no weight, and a cluster of them have the most.
    negligible, great = values < NEGLIGIBLE * values.max(), values > values.max() / 2
    scaled_to_one = values.max() == 1 and (values == 1).sum() == 1 and negligible.any()  # as by PolyChord
    uneven = negligible.mean() > 0.05 and great.mean() > 0.01
    if fit is not None:  # A fit, of either sign, is sorted in a nested run, and otherwise parts light rows from heavy.
        parts_them = uneven and any(side[negligible].max() < side[great].min() for side in (fit, -fit))
        uneven = parts_them or (negligible[0] and (rises(fit) or rises(-fit)))
    return bool(sums_to_one(values) or scaled_to_one or uneven)


def unlogged(name: str, values: np.ndarray) -> np.ndarray:
    return np.exp(values - np.fmax.reduce(values)) if LOG_WEIGHTS.fullmatch(key(name)) else values


def vary_widely(values: np.ndarray) -> bool:
    return bool(values.std() > _MIN_VARIATION * values.mean())


def rises(values: np.ndarray) -> bool:
    return len(values) >= MIN_ROWS and bool((values[1:] >= values[:-1]).all() and values[-1] > values[0])


def sums_to_one(values: np.ndarray) -> bool:
    return abs(float(values.sum()) - 1) < ROUNDING


def are_whole(values: np.ndarray) -> bool:
    return values.dtype.kind in "iu" or (
        values.dtype.kind == "f" and bool((np.isfinite(values) & (values == values.round())).all())
    )


def is_real_column(values: np.ndarray) -> bool:
    return values.ndim == 1 and len(values) > 0 and values.dtype.kind in "iuf"


def _are_counts(values: np.ndarray) -> bool:
    """A chain's pauses are whole numbers that begin at one, and often differ from each row to the next."""
    return are_whole(values) and bool(values.min() == 1 and (values[1:] != values[:-1]).sum() > len(values) / 10)
