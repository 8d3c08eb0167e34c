"""How many independent draws a chain, or a set of weights, is worth."""

import math

import numpy as np
import torch
from torch import Tensor

from torchquant._support.tiles import tiles

MIN_LENGTH = 4  # draws, the fewest from which an autocorrelation can be estimated
FALSE_ALARMS = 1e-3  # the chance that a test finds fault with draws that have none


def effective_sizes(chains: Tensor) -> Tensor:
    """The effective size of the mean of each of `[variables, chains, draws]`, by Geyer's initial monotone sequence.

    ESS = N / τ, with τ = −1 + 2 Σₜ Pₜ and Pₜ = ρ₂ₜ + ρ₂ₜ₊₁. The sum stops at the first negative pair, and no pair may
    exceed the one before. The autocorrelations ρ are pooled over the chains (Vehtari et al., 2021, section 3.2).
    """
    _, count, length = chains.shape
    means = chains.mean(2, keepdim=True)
    autocovariance = autocovariances(chains - means)
    within = autocovariance[:, :1] * length / (length - 1)
    total = autocovariance[:, :1] + (means.var(1) if count > 1 else 0)
    autocorrelation = 1 - (within - autocovariance) / total
    autocorrelation[:, 0] = 1

    pairs = autocorrelation[:, 0 : length - 2 : 2] + autocorrelation[:, 1 : length - 1 : 2]
    initial = (pairs[:, :-1] > 0).cumprod(1)
    stop = initial.sum(1, keepdim=True)
    next_lag = autocorrelation.gather(1, 2 * stop)[:, 0]
    ran_out = pairs.gather(1, stop)[:, 0] >= 0  # The lags ended before any pair was negative.
    last_term = torch.where(ran_out, next_lag, next_lag.clamp_min(0))
    time = 2 * (pairs[:, :-1].cummin(1).values * initial).sum(1) - 1 + last_term
    return count * length / time.clamp_min(1 / math.log10(count * length))


@np.errstate(all="ignore")
def autocovariances(centred: Tensor) -> Tensor:
    """The `[variables, lags]` autocovariances of centred `[variables, chains, draws]`, averaged over the chains."""
    length = centred.shape[2]
    transform = np.fft.rfft(centred.numpy(), 2 * length)  # NumPy keeps a transform's plan, where torch makes one anew.
    spectrum = (np.square(transform.real) + np.square(transform.imag)).mean(1)
    return torch.from_numpy(np.fft.irfft(spectrum, 2 * length)[:, :length] / length)


def standard_errors(series: Tensor) -> Tensor:
    """The Monte Carlo error of the mean of each column of `[n, k]` values, which are in the order of sampling."""
    if len(series) < 2 * MIN_LENGTH:
        return series.new_full(series.shape[1:], math.inf)
    parts = [effective_sizes(series[:, tile].T[:, None]) for tile in tiles(series.shape[1], len(series))]
    return series.std(0) / torch.cat(parts).nan_to_num(1).clamp_max(len(series)).sqrt()


def critical_value(tests: int) -> float:
    """The number of standard errors that the worst of some two-sided tests seldom reaches (Bonferroni's bound)."""
    return -float(torch.special.ndtri(torch.tensor(FALSE_ALARMS / (2 * tests))))


def kish_size(weights: Tensor) -> float:
    """1 / Σ wᵢ², for weights that sum to one: how many equally weighted draws have the same variance (Kish, 1965)."""
    return float(1 / weights.square().sum())
