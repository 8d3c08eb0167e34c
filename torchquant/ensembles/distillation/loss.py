"""The loss of distillation: how far the student's predictions are from the teacher's, at each output of each probe.

As in an MMD, the teacher is summarised by the mean of its members' features. These are (y, y²) for a regression's
output y, and (p, H(p)) for a classifier's probabilities p with entropy H. Below, s marks the student and t the teacher.

For a regression, with mean μ and standard deviation σ across members, the loss is

    ((μₛ − μₜ)² + (σₛ − σₜ)²) / σₜ².

The numerator is the squared 2-Wasserstein distance between two normals (Dowson and Landau, 1982).

For a classifier, with mean probabilities p̄ and mutual information I = H(p̄) − mean H(p), the loss is

    KL(p̄ₜ ‖ p̄ₛ) + SPREAD_WEIGHT × (√(Iₛ + c) − √(Iₜ + c))²,

where c is the teacher's average mutual information. The two losses are analogous: to second order, KL is half a squared
distance in the Fisher metric, and I is half the members' variance in that metric.

If there is a head for each member, and a long run in which to learn their quirks, head i also copies member i, through
COPYING_WEIGHT × mean KL(pᵢ ‖ qᵢ). The heads then disagree more as the members do on inputs unlike any probe.

For other distributions, with mixture density p̄ and samples y of the teacher's mixture, the loss is

    −mean log p̄ₛ(y) + MOMENT_WEIGHT × ((μₛ − μₜ)² + (σₛ − σₜ)²) / vₜ.

The first term is KL(p̄ₜ ‖ p̄ₛ) plus a constant. In the second, μ and σ are the mean and standard deviation of the
members' means, and v is the mixture's variance. Without it the members could trade their disagreement for noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchquant._support.precision import average
from torchquant.networks.heads import Head, entropy

# A larger weight preserves a classifier's mutual information better, and its mean probabilities worse.
SPREAD_WEIGHT = 4.0
# A larger weight detects strange inputs better, and preserves the mean probabilities worse.
COPYING_WEIGHT = 0.6
# A larger weight preserves the disagreement among distributions better, and their mixture's likelihood worse.
MOMENT_WEIGHT = 0.15
# A variance below this fraction of an output's mean square is taken to be rounding error in E[y²] − E[y]².
_LEAST_RELATIVE_VARIANCE = 1e-13
# This stands in for the log of a density of zero.
_LEAST_LOG = -100.0


class Errors(NamedTuple):
    """The `centre` and `spread` errors that `EnsembleReport` describes, and the loss, which is `discrepancy`.

    Only distributions have a `log_likelihood`.
    """

    centre: Tensor
    spread: Tensor
    discrepancy: Tensor
    log_likelihood: Tensor | None = None


def mean_features(predictions: Tensor, head: Head) -> Tensor:
    """Average the features of `[m, ..., k]` predictions over members, to `[..., k + 1]` float64 moments on the CPU.

    The first k are the mean prediction. The last is a regression's mean square, or a classifier's mean entropy.
    """
    if head.kind == "values":
        # The variance is later found as E[y²] − E[y]², which would lose too many digits in single precision.
        predictions = predictions.cpu().double()
        last = predictions.square()
    else:
        last = entropy(predictions)[..., None]
    return torch.cat([predictions.mean(0), last.mean(0)], dim=-1).cpu().double()


def density_features(means: Tensor, noise_variances: Tensor) -> Tensor:
    """Average `[m, ...]` moments over members, to the `[..., 3]` mean, mean square and noise variance in float64."""
    means, noise_variances = torch.broadcast_tensors(means.cpu().double(), noise_variances.cpu().double())
    return torch.stack([means.mean(0), means.square().mean(0), noise_variances.mean(0)], dim=-1)


def mutual_information(moments: Tensor) -> Tensor:
    return (entropy(moments[..., :-1]) - moments[..., -1]).clamp_min(0)


def classifier_errors(probabilities: Tensor, weights: Tensor, moments: Tensor, typical_information: float) -> Errors:
    """Compare `[m, ..., classes]` probabilities, which have `[m]` weights, with the teacher's `moments`.

    `typical_information` is c in the formula above. The square root is steep near zero, so without c, outputs on which
    the members agree would count for more than those on which they disagree.
    """
    teacher_mean = moments[..., :-1].to(probabilities)
    teacher_information = mutual_information(moments).to(probabilities)
    mean = average(weights, probabilities)
    information = entropy(mean) - average(weights, entropy(probabilities))

    floor = torch.finfo(mean.dtype).tiny ** 0.5
    divergence = (teacher_mean * (teacher_mean.clamp_min(floor).log() - mean.clamp_min(floor).log())).sum(-1)
    roots = [(value.clamp_min(0) + typical_information + floor).sqrt() for value in (information, teacher_information)]
    discrepancy = divergence + SPREAD_WEIGHT * (roots[0] - roots[1]).square()
    return Errors(divergence, (information - teacher_information).abs(), discrepancy)


def copying_loss(probabilities: Tensor, each: Tensor) -> Tensor:
    """Compare the heads' `[m, ..., classes]` probabilities with the members' own."""
    floor = torch.finfo(probabilities.dtype).tiny ** 0.5
    return COPYING_WEIGHT * (each * (each.clamp_min(floor).log() - probabilities.clamp_min(floor).log())).sum(-1).mean(
        0
    )


def regression_errors(outputs: Tensor, weights: Tensor, moments: Tensor, origin: Tensor | float = 0) -> Errors:
    """Compare `[m, ..., 1]` outputs, which have `[m]` weights, with the teacher's `moments`. Both are about `origin`.

    An output on which the teacher's members agree to rounding has no scale to standardise by, and so has no errors.
    """
    teacher_mean, teacher_mean_square = moments.unbind(-1)
    variance = teacher_mean_square - teacher_mean.square()
    rounding = 4 * torch.finfo(outputs.dtype).eps * (teacher_mean + origin)
    varies = variance > _LEAST_RELATIVE_VARIANCE * teacher_mean_square + rounding.square()
    inverse_deviation = torch.where(varies, variance.rsqrt(), 0).to(outputs)
    standardised = (outputs[..., 0] - teacher_mean.to(outputs)) * inverse_deviation

    mean_error = average(weights, standardised)
    student_variance = average(weights, (standardised - mean_error).square())
    deviation_error = ((student_variance + torch.finfo(outputs.dtype).eps).sqrt() - 1) * varies.to(outputs)
    return Errors(mean_error.square(), deviation_error.abs(), mean_error.square() + deviation_error.square())


def density_errors(means: Tensor, log_likelihoods: Tensor, weights: Tensor, moments: Tensor) -> Errors:
    """Compare members, which have `[m]` weights, with the teacher.

    `means` are `[m, ..., coordinates]`, and `log_likelihoods` are `[m, ..., s]`, at the teacher's samples. Where the
    teacher has no finite variance, only the likelihood counts, and the other errors are NaN.
    """
    log_weights = weights.log().view(-1, *[1] * (log_likelihoods.ndim - 1))
    # A sample outside every member's support would make the loss infinite, whatever was gained elsewhere.
    logs = (log_likelihoods.nan_to_num(_LEAST_LOG, neginf=_LEAST_LOG) + log_weights).logsumexp(0)
    log_likelihood = logs.mean(-1) / means.shape[-1]

    teacher_mean, teacher_mean_square, noise_variance = moments.unbind(-1)
    disagreement = (teacher_mean_square - teacher_mean.square()).clamp_min(0)
    inverse_deviation = (disagreement + noise_variance).rsqrt()
    teacher_spread = (disagreement.sqrt() * inverse_deviation).to(means)
    known = (inverse_deviation > 0).to(means.device) & teacher_spread.isfinite() & means.isfinite().all(0)
    standardised = (means - teacher_mean.to(means)).where(known, 0) * inverse_deviation.to(means).where(known, 0)
    mean_error = average(weights, standardised)
    spread = (average(weights, (standardised - mean_error).square()) + torch.finfo(means.dtype).eps).sqrt()
    spread_error = (spread - teacher_spread.nan_to_num()).where(known, 0)

    loss = (mean_error.square() + spread_error.square()).mean(-1) * MOMENT_WEIGHT - log_likelihood
    centre, spread = (error.sum(-1) / known.sum(-1) for error in (mean_error.square(), spread_error.abs()))
    return Errors(centre, spread, loss, log_likelihood)
