"""A discrepancy of float32 or half-precision points in float32, kept only if rounding has left it enough digits."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchquant._support.autodiff import has_tangent
from torchquant._support.precision import moved, widen, without_autocast
from torchquant._support.private_apis import is_inside_transform
from torchquant.engine.embedding import ClosedFormEmbedding
from torchquant.engine.gradients.backward import with_gradients
from torchquant.engine.gradients.definition import Sample
from torchquant.engine.gradients.families import Family, families_of
from torchquant.engine.gradients.products import Rounded, squared_mmd_by_products
from torchquant.engine.gradients.squared_mmd import SignedRows
from torchquant.engine.gradients.summands import RadialSummand, summands_of
from torchquant.engine.pool import Pool
from torchquant.kernels import Kernel, SteinKernel
from torchquant.targets import Empirical
from torchquant.targets.empirical import Target

# The error estimate supposes that all the pairs round the same way. They seldom do, so real errors are far smaller.
_VALUE_TOLERANCE = 4e-3  # of the squared discrepancy
_DISTANCE_TOLERANCE = 3e-4  # of any one squared distance, which bounds the error in that pair's gradient


def narrow_discrepancy(kernel: Kernel, pool: Pool, weights: Tensor, target: Target) -> Tensor | None:
    """The float32 discrepancy under a resolved kernel, or `None` if it must be found in float64. It waits only once."""
    summands: Any = summands_of(kernel)
    if not _is_narrow(pool.points) or summands is None or not all(isinstance(s, RadialSummand) for s in summands):
        return None
    if isinstance(kernel, SteinKernel) and target is not None:
        return None
    parts = pool.columns()
    others = [target.points, target.weights] if isinstance(target, Empirical) else []
    inputs = [*parts, weights, *others, *(summand.lengthscale for summand in summands)]
    if not all(map(_is_narrow, [*parts, *others[:1]])) or any(map(is_inside_transform, inputs)) or has_tangent(*inputs):
        return None
    # A value that is no loss is a measurement, for which the CPU's float64 loops are quick enough.
    if pool.points.is_cpu and not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)):
        return None

    with without_autocast(pool.device):
        samples = [(parts[0].float() if len(parts) == 1 else torch.cat([part.float() for part in parts], 1), weights)]
        if isinstance(target, Empirical):
            samples.append((moved(target.points, pool.device).float(), -moved(target.weights, pool.device)))
        found = [_squared_mmd(family, samples) for family in families_of(summands)]
        squared, error, worst = (sum(terms[1:], terms[0]) for terms in zip(*found, strict=True))
        if isinstance(target, Distribution):
            rows = widen(pool.points)
            closed_form = ClosedFormEmbedding(kernel, target, rows.detach())
            squared = squared - 2 * weights @ closed_form.at(rows) + closed_form.total()
        value = squared.sqrt().float()
        # Each comparison fails on NaN, and the first on a value that is not positive.
        is_accurate = (error < _VALUE_TOLERANCE * squared.detach().float()) & (worst < _DISTANCE_TOLERANCE)
    return value if is_accurate else None


def _is_narrow(values: Tensor) -> bool:
    return values.is_floating_point() and values.element_size() <= 4


def _squared_mmd(family: Family, samples: list[Sample]) -> Rounded:
    features = family.members[0].summand.features
    if features is not None:
        samples = [(features(rows), weights) for rows, weights in samples]
    # The kernel ignores a shift of the points, and products lose least near the origin. Scores cannot be shifted.
    centre = samples[0][0].detach().mean(0)
    if family.stein:
        centre[len(centre) // 2 :] = 0
    centred = [(rows - centre, weights) for rows, weights in samples]
    measures = [SignedRows(rows, weights, family.columns(rows)) for rows, weights in centred]
    found, witnesses = squared_mmd_by_products(family, measures)
    lengthscale = (
        torch.ones((), dtype=torch.float64, device="cpu") if family.lengthscale is None else family.lengthscale
    )
    return found._replace(total=with_gradients(found.total, witnesses, measures, family.kernel, lengthscale))
