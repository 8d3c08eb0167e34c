"""The mean and variance of the descriptions of a whole run, as the two rows of a tensor, and the choice they guide."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchquant._support.points import as_weights
from torchquant._support.precision import widen
from torchquant.ensembles.compress import default_quantiser
from torchquant.networks.descriptions import features
from torchquant.targets import Empirical


def updated_moments(moments: Tensor | None, description: Tensor, count: float) -> Tensor:
    """Update the running mean and variance with the nth description x, where n is `count` (Welford, 1962).

    With δ = x − mean, the mean becomes mean + δ / n, and the variance becomes (1 − 1/n) (variance + δ² / n).
    """
    if moments is None:
        return torch.stack([description, torch.zeros_like(description)])
    mean, variance = moments
    share = 1 / count
    deviation = description - mean
    return torch.stack([mean + share * deviation, (1 - share) * (variance + share * deviation.square())])


def held_moments(held: Mapping[str, Tensor]) -> Tensor:
    """The weighted mean and variance of what a reservoir holds."""
    descriptions, weights = widen(held["points"]), as_weights(held["weights"], held["points"])
    mean = weights @ descriptions
    return torch.stack([mean, weights @ (descriptions - mean).square()])


def best_indices(held: Mapping[str, Tensor], moments: Tensor, size: int, kind: str, seed: int) -> Tensor:
    """The indices of the `size` snapshots in a reservoir that best represent a run with these moments."""
    descriptions = widen(held["points"])
    (mean, variance), (held_mean, held_variance) = moments, held_moments(held)

    # The reservoir only approximates the whole run, but the run's mean and variance are known exactly. So the target
    # is the reservoir with each column shifted and rescaled to have that mean and variance.
    stretch = torch.where(held_variance > 0, variance / held_variance, 0).sqrt()
    matched = mean + (descriptions - held_mean) * stretch
    target = Empirical(features(matched, mean, variance, kind), as_weights(held["weights"], held["points"]))

    quantiser = default_quantiser(kind, seed, progress=False, target=target)
    return held["indices"][quantiser(features(descriptions, mean, variance, kind), size).indices]
