"""Finding jumps in the density from the draws and their scores alone."""

import torch
from torch import Tensor

from torchquant.thinning.correction.projections import combination, most_moved, slopes_along
from torchquant.thinning.whitening import Whitening

_BINS = 48
_STEP_ADVANTAGE = 15.0  # in χ², by which steps must fit better than a smooth curve
_STEP_SIGNAL = 60.0  # and better than a constant, since some steps fit any noise


def find_jump(points: Tensor, scores: Tensor, pushes: Tensor, names: list[str]) -> str | None:
    if len(points) < 10 * _BINS:
        return None
    whitening = Whitening(points)
    white = whitening.whiten(points)
    columns = most_moved(whitening.standardise(points), pushes)[:6]
    shift = white @ ((pushes - 1) @ white)
    values = torch.cat([points[:, columns], shift[:, None]], dim=1)
    slopes = slopes_along(values, white, whitening.whiten_scores(scores))
    labels = [*(names[column] for column in columns), combination(names, columns)]
    jumps = (name for name, t, slope in zip(labels, values.T, slopes.T, strict=True) if _has_steps(t, slope))
    return next((f"become denser abruptly along {name}" for name in jumps), None)


def _has_steps(values: Tensor, slopes: Tensor) -> bool:
    """Whether log(density of the draws / density that the scores imply) is flat but for one or two steps."""
    ordered, order = values.sort()
    each = len(values) // (_BINS + 2)
    edges = ordered[each::each][: _BINS + 1]  # the outermost bins are too wide to have one density
    widths = edges.diff()
    if (widths <= 0).any():
        return False
    implied = torch.cumulative_trapezoid(slopes[order], ordered)[each : each * (_BINS + 1)].view(_BINS, each).mean(1)
    residuals = -widths.log() - implied
    variance = max(1 / each, float(residuals.diff().abs().median() / 0.954) ** 2)  # 0.954 = √2 Φ⁻¹(¾)

    def misfit(designs: Tensor) -> float:
        fitted = designs @ (torch.linalg.pinv(designs) @ residuals[:, None])
        return float((fitted[..., 0] - residuals).square().sum(-1).min()) / variance

    centres = (edges[1:] + edges[:-1]) / 2
    smooth = misfit(torch.vander((centres - centres.mean()) / centres.std(), 5))
    # A step may fall inside a bin, so each gets a level on either side and one for that bin.
    bins = torch.arange(_BINS)[:, None]
    places = torch.combinations(torch.arange(_BINS), 2, with_replacement=True)[:, None]
    stepped = misfit(torch.cat([bins > places, bins == places, (bins >= 0).expand(len(places), -1, 1)], 2).to(values))
    flat = misfit(torch.ones_like(residuals)[:, None])
    return stepped < min(1.5 * _BINS, smooth - _STEP_ADVANTAGE, flat - _STEP_SIGNAL)
