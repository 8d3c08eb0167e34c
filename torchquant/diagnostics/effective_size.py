"""How many independent draws a chain, or a set of weights, is worth."""

import math

import numpy as np
import torch
from torch import Tensor

from torchquant._support.columns import by_columns, transposed

MIN_LENGTH = 4  # draws, the fewest from which an autocorrelation can be estimated
FEW_LAGS = 14  # within which most sums of autocorrelations end, and which are quicker to find than all
FALSE_ALARMS = 1e-3  # the chance that a test finds fault with draws that have none


def effective_sizes(chains: Tensor) -> Tensor:
    """The effective size of the mean of each of `[variables, chains, draws]`, by Geyer's initial monotone sequence.

    ESS = N / τ, with τ = −1 + 2 Σₜ Pₜ and Pₜ = ρ₂ₜ + ρ₂ₜ₊₁. The sum stops at the first negative pair, and no pair may
    exceed the one before. The autocorrelations ρ are pooled over the chains (Vehtari et al., 2021, section 3.2).
    """
    means = chains.mean(2, keepdim=True)
    centred = torch.sub(chains, means, out=chains.new_empty(chains.shape))
    sizes, unfinished = _geyer(centred, means, min(FEW_LAGS, chains.shape[2]))
    if unfinished.any():
        sizes[unfinished] = _geyer(centred[unfinished], means[unfinished], chains.shape[2])[0]
    return sizes


def _geyer(centred: Tensor, means: Tensor, lags: int) -> tuple[Tensor, Tensor]:
    """The effective sizes from so many lags, and whether those ended before any pair was negative."""
    _, count, length = centred.shape
    autocovariance = autocovariances(centred, lags)
    within = autocovariance[:, :1] * length / (length - 1)
    total = autocovariance[:, :1] + (means.var(1) if count > 1 else 0)
    autocorrelation = 1 - (within - autocovariance) / total
    autocorrelation[:, 0] = 1

    pairs = autocorrelation[:, 0 : lags - 2 : 2] + autocorrelation[:, 1 : lags - 1 : 2]
    initial = (pairs[:, :-1] > 0).cumprod(1)
    stop = initial.sum(1, keepdim=True)
    next_lag = autocorrelation.gather(1, 2 * stop)[:, 0]
    ran_out = pairs.gather(1, stop)[:, 0] >= 0
    last_term = torch.where(ran_out, next_lag, next_lag.clamp_min(0))
    time = 2 * (pairs[:, :-1].cummin(1).values * initial).sum(1) - 1 + last_term
    return count * length / time.clamp_min(1 / math.log10(count * length)), ran_out


@np.errstate(all="ignore")
def autocovariances(centred: Tensor, lags: int | None = None) -> Tensor:
    """The `[variables, lags]` autocovariances of centred `[variables, chains, draws]`, averaged over the chains."""
    (_, count, length), values = centred.shape, centred.numpy()
    if lags is not None and lags <= FEW_LAGS:
        products = [values[..., None, lag:] @ values[..., : length - lag, None] for lag in range(lags)]
        return torch.from_numpy(np.concatenate(products, axis=3).sum((1, 2)) / (count * length))
    transform = np.fft.rfft(values, 2 * length)  # NumPy keeps a transform's plan, where torch makes one anew.
    spectrum = (np.square(transform.real) + np.square(transform.imag)).mean(1)
    return torch.from_numpy(np.fft.irfft(spectrum, 2 * length)[:, : lags or length] / length)


def standard_errors(series: Tensor) -> Tensor:
    """The Monte Carlo error of the mean of each column of `[n, k]` values, which are in the order of sampling."""
    if len(series) < 2 * MIN_LENGTH:
        return series.new_full(series.shape[1:], math.inf)

    def errors(columns: Tensor) -> Tensor:
        rows = transposed(columns)
        sizes = effective_sizes(rows[:, None]).nan_to_num(1).clamp_max(len(series))
        return (rows - rows.mean(1, keepdim=True)).norm(dim=1) / (sizes * (len(series) - 1)).sqrt()

    return by_columns(errors, series)


def critical_value(tests: int) -> float:
    """The number of standard errors that the worst of some two-sided tests seldom reaches (Bonferroni's bound)."""
    return -float(torch.special.ndtri(torch.tensor(FALSE_ALARMS / (2 * tests))))


def kish_size(weights: Tensor) -> float:
    """1 / Σ wᵢ², for weights that sum to one: how many equally weighted draws have the same variance (Kish, 1965)."""
    return float(1 / weights.square().sum())
