"""Choosing the draws that best match a weighted pool."""

from functools import partial

import torch
from torch import Tensor

from torchquant._support.points import as_weights
from torchquant.candidates import already_checked
from torchquant.draws.draws import Draws
from torchquant.engine import Pool, Problem
from torchquant.kernels import Kernel
from torchquant.quantiser import Quantiser
from torchquant.selection import Selection
from torchquant.strategies import Simultaneous
from torchquant.targets import Empirical
from torchquant.thinning.guides import density_guides
from torchquant.thinning.kernel import Geometry, JointQuantity, Part, summed
from torchquant.thinning.pooling import rows_of
from torchquant.thinning.recipe import Measure


def choose(draws: Draws, measure: Measure, size: int, seed: int, progress: bool | None) -> Selection:
    offered = torch.cat([measure.pool, _spares(measure, size)])
    points = rows_of(draws.points, offered)
    pooled = len(measure.pool)
    parts = Geometry(points[:pooled], measure.weights).parts()
    features = [part.features(points) for part in parts]
    kernel = summed(parts)

    # Stored scores and densities are no function of a point, so they guide the choice but are no part of `kernel`.
    guides = density_guides(draws, offered, points, features[0], measure.weights)
    guide_parts = JointQuantity(guides[:pooled], measure.weights).parts()
    features += [part.features(guides) for part in guide_parts]
    parts += guide_parts

    rows = torch.cat(features, dim=1)
    on_rows = _side_by_side(parts, [block.shape[1] for block in features])
    matched = Empirical(rows[:pooled], measure.weights)
    quantiser = Quantiser(on_rows, matched, strategy=Simultaneous(), unique=True, seed=seed, progress=progress)
    chosen = quantiser(already_checked(rows, None, offered.__getitem__), size)

    indices = chosen.points.to(draws.points.device)
    target = Empirical(draws.points[measure.pool], measure.weights)
    history = partial(_history, kernel, target, draws.points[indices])
    return Selection(
        indices, draws.restore(indices), as_weights(None, indices), history, chosen.optimal, kernel, target
    )


def _spares(measure: Measure, size: int) -> Tensor:
    """The least bad of the dropped draws, if too few others are left."""
    badness = measure.survivors.badness
    if badness is None or len(measure.pool) >= size:
        return measure.pool[:0]
    dropped = (~measure.survivors.kept).nonzero()[:, 0]
    return dropped[badness[dropped].argsort(stable=True)[: size - len(measure.pool)]]


def _side_by_side(parts: list[Part], widths: list[int]) -> Kernel:
    """The same kernel, on rows that hold each part's features already computed."""
    start = 0
    sliced = []
    for part, width in zip(parts, widths, strict=True):
        sliced.append(part._replace(features=partial(torch.narrow, dim=1, start=start, length=width)))
        start += width
    return summed(sliced)


@torch.no_grad()
def _history(kernel: Kernel, target: Empirical, points: Tensor) -> Tensor:
    problem = Problem(kernel, Pool(kernel, points), target)
    history = problem.history(problem.pool.rows(slice(None)))
    return history if isinstance(history, Tensor) else history()
