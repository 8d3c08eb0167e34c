"""Finding walls and jumps from the draws and their scores alone.

At a wall the draws end abruptly, where the scores say that the density goes on, and Stein weights pile up against it.
A biased sampler's draws fade away. Each test is along a projection: a column, a fitted direction, or a radius.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchquant.engine.repeats import starts_run
from torchquant.thinning.whitening import Whitening

MIN_DRAWS = 100
SHARP = 0.45  # of the width over which a Gaussian's outermost draws are spread
SHEER = 0.15  # so narrow that the few draws there cannot balance the scores, whatever those say
SMOOTH_FALL = 1.0  # nats by which the scores say the density falls across the edge; a true tail loses about two
PILED_UP = 1.15  # of the edge's weight before the correction
_SUBSPACES = (2, 3, 6, 64)  # numbers of the most moved columns, within which oblique and round walls are sought
_BINS = 48
_STEP_ADVANTAGE = 15.0  # in χ², by which steps must fit better than a smooth curve
_STEP_SIGNAL = 60.0  # and better than a constant, since some steps fit any noise


class _Projections(NamedTuple):
    """`[n, k]` values, with the derivative of the log density along each."""

    values: Tensor
    slopes: Tensor
    pushes: Tensor  # `[n]`: each draw's corrected weight over its weight before
    names: list[str]


def find_edge(points: Tensor, scores: Tensor, pushes: Tensor, names: list[str]) -> str | None:
    """Where the draws show a wall or a jump, if they do."""
    distinct = starts_run(points)
    points, scores, pushes = points[distinct], scores[distinct], pushes[distinct]
    if len(points) < MIN_DRAWS:
        return None
    for projections in _projections(points, scores, pushes, names):
        walls = _walls(projections)
        if walls.any():
            return f"end at a sharp edge in {projections.names[int(walls.nonzero()[0])]}"
    return None


def find_jump(points: Tensor, scores: Tensor, pushes: Tensor, names: list[str]) -> str | None:
    if len(points) < 10 * _BINS:
        return None
    whitening = Whitening(points)
    white = whitening.whiten(points)
    columns = _most_moved(whitening.standardise(points), pushes)[:6]
    shift = white @ ((pushes - 1) @ white)
    values = torch.cat([points[:, columns], shift[:, None]], dim=1)
    slopes = _slopes(values, white, whitening.whiten_scores(scores))
    labels = [*(names[column] for column in columns), _combination(names, columns)]
    jumps = (name for name, t, slope in zip(labels, values.T, slopes.T, strict=True) if _has_steps(t, slope))
    return next((f"become denser abruptly along {name}" for name in jumps), None)


def _projections(points: Tensor, scores: Tensor, pushes: Tensor, names: list[str]) -> Iterator[_Projections]:
    whitening = Whitening(points)
    white = whitening.whiten(points)
    white_scores = whitening.whiten_scores(scores)
    slopes = _slopes(points, white, white_scores)
    yield _Projections(points, slopes, pushes, names)
    yield _Projections(-points, -slopes, pushes, names)

    moved = _most_moved(whitening.standardise(points), pushes)
    for size in sorted({min(size, len(moved)) for size in _SUBSPACES} - {1}):
        subspace = Whitening(points[:, moved[:size]]).whiten(points[:, moved[:size]])
        name = _combination(names, moved[:size])
        # Directions are fitted to every other draw and tested on the rest, since some always fit by chance.
        values = subspace @ _facets(subspace[::2], pushes[::2])
        slopes = _slopes(values, white, white_scores)
        yield _Projections(values[1::2], slopes[1::2], pushes[1::2], [name] * values.shape[1])

        radii = subspace.norm(dim=1, keepdim=True).clamp_min(1e-12)
        in_log_radius = (subspace * _slopes(subspace, white, white_scores)).sum(1, keepdim=True) + subspace.shape[1]
        yield _Projections(radii, (in_log_radius - 1) / radii, pushes, [name])
        yield _Projections(-radii.log(), -in_log_radius, pushes, [name])  # a hole; the radius itself always ends at 0


def _most_moved(standard: Tensor, pushes: Tensor) -> Tensor:
    changes = pushes / pushes.sum() - 1 / len(pushes)
    return ((changes @ standard).square() + (changes @ standard.square()).square() / 2).argsort(descending=True)


def _combination(names: list[str], columns: Tensor) -> str:
    listed = ", ".join(names[column] for column in columns[:3])
    return f"a combination of {listed}{' and others' if len(columns) > 3 else ''}"


def _slopes(values: Tensor, white: Tensor, white_scores: Tensor) -> Tensor:
    """The scores along linear projections, taken in the direction that leaves the uncorrelated ones unchanged."""
    directions = white.T @ (values - values.mean(0)) / len(white)
    return white_scores @ (directions / directions.square().sum(0).clamp_min(torch.finfo(white.dtype).tiny))


def _facets(white: Tensor, pushes: Tensor) -> Tensor:
    """As columns, unit vectors along which the draws end soonest, sought from where the weights push."""
    changes = (pushes - pushes.mean())[:, None] * white
    widened = torch.linalg.eigh(changes.T @ white).eigenvectors[:, -3:]
    directions = torch.nn.functional.normalize(torch.cat([changes.sum(0)[:, None], widened, -widened], dim=1), dim=0)
    for sharpness in torch.logspace(math.log10(2), math.log10(50), 80).tolist():  # descend on a soft maximum
        outermost = white.T @ (sharpness * white @ directions).softmax(0)
        sideways = outermost - directions * (outermost * directions).sum(0)
        directions = torch.nn.functional.normalize(directions - sideways / sharpness, dim=0)
    return directions


def _walls(projections: _Projections) -> Tensor:
    """Whether each projection has a wall at its upper end."""
    count = len(projections.values)
    inner = max(16, math.isqrt(count))
    outer = inner // 8  # the very last draws are too erratic, and a fitted direction blurs them
    ordered, order = projections.values.sort(0, descending=True)
    width = ordered[outer] - ordered[inner]
    normal = torch.special.ndtri(torch.tensor([outer + 0.5, inner + 0.5, count / 4]) / count)
    deviation = (ordered[count // 4] - ordered[-1 - count // 4]) / (-2 * normal[2])
    sharpness = width / (deviation * (normal[1] - normal[0]))
    fall = -projections.slopes.gather(0, order[:inner]).median(0).values * width
    piled_up = projections.pushes[order[:inner]].mean(0) > PILED_UP
    return piled_up & ((sharpness < SHEER) | ((sharpness < SHARP) & (fall < SMOOTH_FALL)))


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
