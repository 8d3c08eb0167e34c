"""A function's quantiles under the target, with the edges of a band of doubt about them.

Two curves estimate the quantiles: that of the emulator's predictions plus its held-out residuals, and that of the runs
alone. The first leads where the residuals are small beside the curve's slope, and the second where they are not.
"""

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from torchquant.thinning.estimating.curves import (
    SCORES,
    at,
    curves_of,
    sampling_errors,
    slopes,
    through,
    with_normal_tails,
)
from torchquant.thinning.estimating.emulator import Emulation

EDGE = 2.0  # standard errors from the estimate to each edge
POPULATION = 4096  # predictions that are given a residual each
NEAR = 0.5  # in normal scores: how far a run's residual speaks for the size of its neighbours'
# The scores at which that size is measured. Beyond them it is taken to stay the same, since few runs lie there.
PLACES = torch.linspace(-2, 2, 21, dtype=torch.float64, device="cpu")
FAILURE_DOUBT = 2.0  # local residuals by which a quantile may be off, if the failed runs could fill its tail
USELESS = 1.3  # times a sample quantile's error: the most that any emulator is charged for its residuals
STRAIGHTENING = 1.5  # times the way from a bounded tail to a straight one, by which the outer edge moves
MAX_SKEW = 4.0  # of the outer side of the band over the inner, which a strong warp would blow up
_GOLDEN = (5**0.5 - 1) / 2  # its multiples pair two sequences more evenly than random numbers would
_SIDES = torch.tensor([-EDGE, 0, EDGE], dtype=torch.float64, device="cpu")[:, None, None]


def band(emulation: Emulation, values: Tensor, weights: Tensor, pooled: Tensor, pool_errors: Tensor) -> Tensor:
    """The lower edges, the estimates and the upper edges, as `[3, k, scores]` rising curves.

    Args:
        emulation: of the `[m, k]` `values`.
        values: as they were given.
        weights: of the runs, with none on a repeat.
        pooled: the curves of the emulator's predictions at the pool.
        pool_errors: the pool's own standard errors, in normal scores, at each point of the curves.
    """
    lent = weights[emulation.known] / weights[emulation.known].sum()
    run_errors, lost = sampling_errors(1 / lent.square().sum()), weights[emulation.failed].sum()
    predicted, link_variances = emulation.linked(pooled)
    emulated, plain = _with_residuals(predicted, emulation.residuals, lent), curves_of(emulation.runs, weights)
    misses = _local_misses(emulation, lent)
    share = (misses.square() / (misses.square() + slopes(plain).square())).nan_to_num(1)
    middle = emulated.lerp(plain, share).sort().values

    # A poor emulator misses everywhere, however small the few residuals in a tail happen to be.
    sampled = (0.5 + share) * run_errors * misses.maximum(emulation.typical_miss.clamp_max(1).square())
    sampled = sampled.minimum(USELESS * run_errors * slopes(middle).clamp_min(1))
    modelled = (1 - share) * (link_variances + share * (emulated - plain).square() / 2)
    failed = FAILURE_DOUBT * misses * (lost / ndtr(-SCORES.abs())).clamp_max(1)
    errors = (sampled.square() + modelled + failed.square() + (pool_errors * slopes(middle)).square()).sqrt()
    curves = _with_safe_tails(emulation.unwarped(middle + _SIDES * errors), 1 / len(lent) + lost)
    if emulation.atoms.any():
        levels = ndtr(SCORES + _SIDES * run_errors.hypot(pool_errors)) + _SIDES.sign() * lost
        runs = torch.where(emulation.failed, emulation.unwarped(emulation.runs), values.T)
        curves = _with_atoms(curves, levels, runs, weights, emulation.atoms)
    # A quantile is above the lower edge of every lesser one, and below the upper edge of every greater.
    low, high = curves[:2].amin(0).cummax(1).values, curves[1:].amax(0).flip(1).cummin(1).values.flip(1)
    return torch.stack([low, curves[1], high])


def _with_safe_tails(curves: Tensor, unseen: Tensor) -> Tensor:
    """A warp may put a bound just past the last run, which a few runs cannot prove. `unseen` is the share past it."""
    low, middle, high = curves
    last = -ndtri(unseen.clamp_max(0.25))[None, None]
    freed = STRAIGHTENING * (with_normal_tails(middle, -last, last) - middle)
    lower = low.maximum(middle - MAX_SKEW * (high - middle)) + freed.clamp_max(0)
    higher = high.minimum(middle + MAX_SKEW * (middle - low)) + freed.clamp_min(0)
    return torch.stack([torch.where(SCORES < 0, lower, low), middle, torch.where(SCORES > 0, higher, high)])


def _with_residuals(curves: Tensor, residuals: Tensor, weights: Tensor) -> Tensor:
    places = torch.arange(POPULATION, dtype=torch.float64) + 0.5
    ordered, order = residuals.sort()
    owners = torch.searchsorted(weights[order].cumsum(1), (places * _GOLDEN).frac().repeat(len(order), 1))
    population = at(curves, ndtri(places / POPULATION)) + ordered.gather(1, owners.clamp_max(len(weights) - 1))
    return curves_of(population, torch.full_like(places, 1 / POPULATION))


def _local_misses(emulation: Emulation, weights: Tensor) -> Tensor:
    """The root mean square residual of the runs near each quantile. A run's place is half way to its prediction."""
    order = (emulation.runs + emulation.held_out)[:, emulation.known].argsort(stable=True)
    masses = weights[order]
    places = ndtri((masses.cumsum(1) - masses / 2).clamp(0, 1))
    near = (-((places[:, None] - PLACES[:, None]) / NEAR).square() / 2).exp() * masses[:, None] / weights.square().sum()
    squares = (near @ emulation.residuals.gather(1, order).square()[..., None])[..., 0]
    misses = ((squares + emulation.typical_miss.square()) / (near.sum(2) + 1)).sqrt()  # with one typical run more
    return through(PLACES, misses)


def _with_atoms(curves: Tensor, levels: Tensor, runs: Tensor, weights: Tensor, atoms: Tensor) -> Tensor:
    """An emulator blurs an atom, so hold each curve between the runs' atoms on either side of its level."""
    ordered, order = runs.sort()
    atoms, shares = atoms.gather(1, order), weights[order].cumsum(1)
    floors = torch.where(atoms, ordered, -torch.inf).cummax(1).values
    ceilings = torch.where(atoms, ordered, torch.inf).flip(1).cummin(1).values.flip(1)
    places = [torch.searchsorted(shares, own).clamp_max(len(weights) - 1) for own in levels]
    held = torch.stack(
        [own.clamp(floors.gather(1, i), ceilings.gather(1, i)) for own, i in zip(curves, places, strict=True)]
    )
    # The runs cannot show that nothing lies beyond them, so in the outermost run's share an edge may pass an atom.
    held[0] = torch.where(levels[0] < 1 / len(weights), held[0].minimum(curves[0]), held[0])
    held[2] = torch.where(levels[2] > 1 - 1 / len(weights), held[2].maximum(curves[2]), held[2])
    return held
