"""What an emulator still gets wrong, as a smooth function of its own prediction.

A function of one direction, such as a cubic, leaves residuals that are small in the bulk and all of one sign in a tail.
They are regressed on soft hinges that point outwards, with a ridge whose size is averaged by its marginal likelihood.
"""

import torch
from torch import Tensor

KNOTS = torch.linspace(-3.5, 3.5, 15, dtype=torch.float64, device="cpu")  # some lie beyond every run, and add doubt
SHARPNESS = 2.0  # of a hinge, which therefore bends over about the gap between knots
RIDGES = torch.logspace(-3, 4, 22, dtype=torch.float64, device="cpu")[:, None, None]
SLOPES = (0.01, 0.3)  # the size of a hinge's slope has a prior that is flat in its logarithm between about these


class Link:
    """Fitted to `[k, m]` predictions and their residuals, both in deviations of the runs."""

    def __init__(self, predictions: Tensor, residuals: Tensor) -> None:
        count = residuals.shape[1]
        features = _hinges(predictions)
        self._centre, self._offset = features.mean(1, keepdim=True), residuals.mean(1, keepdim=True)
        features, centred = features - self._centre, residuals - self._offset
        strengths, self._axes = torch.linalg.eigh(features.mT @ features)
        features = features @ self._axes
        products, precisions = (features * centred[..., None]).sum(1), strengths.clamp_min(0) + RIDGES

        noises = (centred.square().sum(1) - (products.square() / precisions).sum(2)).clamp_min(1e-30) / (count - 1)
        sizes = (noises / RIDGES[..., 0]).sqrt()
        log_priors = -(SLOPES[0] / sizes).log1p() - (sizes / SLOPES[1]).square() / 2
        log_likelihoods = -((precisions / RIDGES).log().sum(2) + (count - 1) * noises.log()) / 2
        chances = (log_priors + log_likelihoods).softmax(0)[..., None]
        self._slopes = (chances * products / precisions).sum(0)[..., None]
        disagreements = (products / precisions - self._slopes[..., 0]).square()
        self._variances = (chances * (noises[..., None] / precisions + disagreements)).sum(0)[..., None]

        leverages = (features.square() * (chances / precisions).sum(0)[:, None]).sum(2) + 1 / count
        self.held_out = residuals - (centred - (features @ self._slopes)[..., 0]) / (1 - leverages)

    def __call__(self, predictions: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals to expect at `[k, n]` predictions, and the variances of those expectations."""
        features = (_hinges(predictions) - self._centre) @ self._axes
        return self._offset + (features @ self._slopes)[..., 0], (features.square() @ self._variances)[..., 0]


def _hinges(values: Tensor) -> Tensor:
    outwards = torch.where(KNOTS < 0, -1, 1) * (values[..., None] - KNOTS)
    return torch.cat([values[..., None], torch.nn.functional.softplus(outwards, beta=SHARPNESS)], dim=-1)
