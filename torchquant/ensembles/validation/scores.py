"""How well a mixture predicts the labels, at every temperature or scale on a grid, from one pass over them.

The factor f is a classifier's temperature, or the scale of a distribution's spread. It maximises

    Σ log p(y | f) − (log f)² / (2 × PRIOR_DEVIATION²).

Without the second term, a few labels that all happen to be predicted rightly would send the temperature to zero.
"""

import math

import torch
from torch import Tensor

from torchquant._support.fallbacks import log_path
from torchquant._support.precision import average
from torchquant._support.tiles import tiles
from torchquant.ensembles.distillation.grading import mean_and_error_of_sums
from torchquant.ensembles.predictive.mixture import Mixture, log_average
from torchquant.ensembles.predictive.stretched import Stretched, can_stretch
from torchquant.ensembles.report import Scores
from torchquant.ensembles.validation.labelled import GROUPS, by_group
from torchquant.networks.distributions import Stacked
from torchquant.networks.heads import Head
from torchquant.networks.running.outputs import Outputs, comparable

# The grid runs from 1/32 to 32, with neighbours 12% apart.
LOG_STEP, STEPS_EACH_WAY = math.log(2) / 6, 30
PRIOR_DEVIATION = 0.5
FOLDS = 8
# A classifier's calibration error is over this many bins of confidence. A distribution's is over quantiles 5% apart.
BINS, LEVELS = 10, 20
_NUMBERS_AT_ONCE = 2**22


class LabelSums:
    """Sums over the labels of each group.

    Attributes:
        sums: by name, `[factors, GROUPS]` sums. `"gaps"` has a further leading dimension for the bins or levels.
    """

    def __init__(self, head: Head) -> None:
        self._head = head
        self._log_factors = torch.zeros(1, dtype=torch.float64, device="cpu")
        self.sums: dict[str, Tensor] = {}

    @property
    def can_fit(self) -> bool:
        return len(self._log_factors) > 1

    def add(self, outputs: Outputs, weights: Tensor, labels: Tensor, known: Tensor, groups: Tensor) -> None:
        """Add the mixture of these members, with the `labels` and mask that `targets` gives."""
        head, like = self._head, comparable(outputs)
        if head.kind == "classes" or (isinstance(outputs, Stacked) and can_stretch(outputs)):
            self._log_factors = LOG_STEP * torch.arange(-STEPS_EACH_WAY, STEPS_EACH_WAY + 1, device="cpu").double()
        weights, factors = weights.to(like), self._log_factors.exp().to(like)
        if head.kind == "classes":
            like = log_average(weights, head.log_probabilities(outputs))
        parts = []
        for tile in tiles(len(factors), max(like.numel(), LEVELS * labels.numel()), _NUMBERS_AT_ONCE):
            if head.kind == "classes":
                values = _of_classes(like, labels, factors[tile])
            elif isinstance(outputs, Stacked):
                mixture = Mixture(outputs.marginals(), weights)
                values = _of_densities(mixture, labels.to(like), factors[tile] if self.can_fit else None)
            else:
                values = {"squares": (average(weights, outputs) - labels.to(like)).square()[None]}
            values["count"] = torch.ones_like(next(iter(values.values())))
            parts.append({name: _grouped(value, known, groups) for name, value in values.items()})
        for name in parts[0]:
            self.sums[name] = self.sums.get(name, 0) + torch.cat([part[name] for part in parts], dim=-2)

    def factor(self) -> float:
        """The best factor for all the labels, at the top of a parabola through the grid's best three."""
        if not self.can_fit:
            return 1.0
        objective = self._objective(torch.ones(GROUPS, dtype=torch.bool, device="cpu"))
        best = int(objective.argmax())
        offset = 0.0
        if 0 < best < len(objective) - 1:
            below, above = (float(objective[best] - objective[best + side]) for side in (-1, 1))
            offset = (below - above) / (2 * (below + above)) if 0 < below + above < math.inf else 0.0
        return math.exp(float(self._log_factors[best]) + offset * LOG_STEP)

    def _objective(self, groups: Tensor) -> Tensor:
        sums = self.sums["log_likelihood"]
        # A label that is impossible at every factor says nothing of which is best.
        total = sums[:, groups & sums.isfinite().any(0)].sum(1).nan_to_num(-math.inf, neginf=-math.inf)
        return total - self._log_factors.square() / (2 * PRIOR_DEVIATION**2)

    def scores(self, groups: Tensor, fitted: bool = True) -> Scores:
        """The scores on these groups. If `fitted`, each fold has the factor that is best for the other folds."""
        places = torch.full_like(groups, len(self._log_factors) // 2)
        if fitted and self.can_fit:
            folds = torch.arange(GROUPS, device="cpu") % FOLDS
            places = torch.stack([self._objective(folds != fold).argmax() for fold in range(FOLDS)])[folds[groups]]
        sums = {name: values[..., places, groups] for name, values in self.sums.items()}
        counts = sums.pop("count")
        gaps = sums.pop("gaps", None)
        found = {name: mean_and_error_of_sums(values, counts) for name, values in sums.items()}
        if "squares" in found:
            mean, error = found["squares"]
            return Scores(root_mean_square=(mean**0.5, error / (2 * mean**0.5) if mean else 0.0))
        if gaps is None:
            return Scores(**found)  # type: ignore[arg-type]
        gaps = gaps.sum(1).abs() / counts.sum()
        return Scores(**found, calibration=float(gaps.sum() if self._head.kind == "classes" else gaps.mean()))


def _grouped(values: Tensor, known: Tensor, groups: Tensor) -> Tensor:
    leading = values.shape[: values.ndim - known.ndim]
    return by_group(values.reshape(-1, *known.shape), known, groups).view(*leading, GROUPS)


def _of_classes(logs: Tensor, labels: Tensor, temperatures: Tensor) -> dict[str, Tensor]:
    top, guesses = logs.max(-1)
    tempered = (logs - top[..., None]) / temperatures.view(-1, *[1] * logs.ndim)
    log_confidence = -tempered.logsumexp(-1)
    own = tempered.gather(-1, labels.expand(log_confidence.shape)[..., None])[..., 0]
    confidence = log_confidence.exp()
    right = (guesses == labels).to(confidence).expand_as(confidence)
    bins = torch.arange(BINS, device=logs.device).view(-1, *[1] * confidence.ndim)
    gaps = (right - confidence) * ((BINS * confidence).long().clamp_max(BINS - 1) == bins)
    return {"log_likelihood": own + log_confidence, "accuracy": right, "gaps": gaps}


def _of_densities(mixture: Mixture, labels: Tensor, scales: Tensor | None) -> dict[str, Tensor]:
    labels = labels[None]
    if scales is not None:
        mixture = Stretched(mixture.members, mixture.weights, scales.view(-1, *[1] * (labels.ndim - 1)))
    found = {"log_likelihood": mixture.log_prob(labels)}
    try:
        up_to = mixture.cdf(labels)
    except NotImplementedError:
        log_path("scoring on labels", "by likelihood alone", "the members' distribution has no cdf")
        return found
    levels = (torch.arange(1, LEVELS, device=up_to.device) / LEVELS).view(-1, *[1] * up_to.ndim)
    below, shares = up_to, (up_to < levels).to(up_to)
    if mixture.support.is_discrete:
        # A count is spread evenly over the levels that it occupies (Czado, Gneiting and Held, 2009).
        below = mixture.cdf(labels - 1)
        shares = torch.where(up_to > below, ((levels - below) / (up_to - below)).clamp(0, 1), shares)
    found |= {"coverage": ((up_to >= 0.05) & (below < 0.95)).to(up_to), "gaps": shares - levels}
    # Intervals and quantiles are of each coordinate of an event.
    events = len(mixture.event_shape)
    return found | {name: found[name].flatten(-events).mean(-1) for name in ("coverage", "gaps") if events}
