"""A discrepancy as a loss: with its gradients in one pass, in the narrowest precision that leaves it enough digits."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchquant._native.compilation import INTERPRETED
from torchquant._native.elementary import sqrt
from torchquant._support.autodiff import has_tangent
from torchquant._support.precision import floating, wide_dtype, widen, without_autocast
from torchquant._support.private_apis import any_transform_is_active
from torchquant.engine.embedding import ClosedFormEmbedding
from torchquant.engine.gradients.backward import with_gradients
from torchquant.engine.gradients.columns import scaled_columns
from torchquant.engine.gradients.compiled import squared_mmd_in_loops
from torchquant.engine.gradients.families import Family, families_of
from torchquant.engine.gradients.measures import Rounded, SignedRows
from torchquant.engine.gradients.products import squared_mmd_by_products
from torchquant.engine.gradients.summands import LinearSummand, RadialSummand, summands_of
from torchquant.kernels import Kernel

Sample = tuple[Tensor, Tensor]  # rows and their weights


class Tolerance(NamedTuple):
    value: float  # relative to the squared discrepancy
    gap: float  # for `Rounded.gap_error`, which bounds the error in the gradient
    floor: float  # a squared discrepancy below this may be made of numbers that have underflowed


# The error estimates suppose that all the pairs round the same way. They seldom do, so real errors are far smaller.
_TOLERANCES = {torch.float32: Tolerance(4e-3, 3e-4, 1e-12), torch.float64: Tolerance(1e-5, 2e-10, -math.inf)}


def quick_discrepancy(
    kernel: Kernel, samples: list[Sample], distribution: Distribution | None, may_centre: bool
) -> Tensor | None:
    """The discrepancy under a resolved kernel, or `None` if it must be found as it is defined.

    The first sample is compared with a second, whose weights come negated, or with a distribution, or under a Stein
    kernel with neither. `may_centre` says that all the weights together sum to zero.
    """
    summands = summands_of(kernel)
    if summands is None or any_transform_is_active():
        return None
    radial = [summand for summand in summands if isinstance(summand, RadialSummand)]
    lengthscales = [summand.lengthscale for summand in radial]
    differentiated = _differentiated_rows(samples, lengthscales)
    points, points_weights = samples[0]
    if points.is_cpu and (INTERPRETED or not differentiated):  # the definition is compiled there, and is in float64
        return None

    with without_autocast(points.device):
        rows = torch.cat([floating(rows) for rows, _ in samples])
        measure = SignedRows(rows, torch.cat([weights for _, weights in samples]), differentiated)
        if has_tangent(measure.rows, measure.weights, *lengthscales):
            return None
        linear = [summand for summand in summands if isinstance(summand, LinearSummand)]
        wide_parts = [summand.scale * _squared_mean(summand, measure, may_centre) for summand in linear]
        if distribution is not None:
            closed_form = ClosedFormEmbedding(kernel, distribution, widen(points[:1].detach()))
            wide_parts.append(closed_form.total() - 2 * points_weights @ closed_form.at(widen(points)))
        for dtype in dict.fromkeys([rows.dtype, wide_dtype(rows.device)]):
            found = [_squared_mmd(family, measure, dtype) for family in families_of(radial, dtype, rows.device)]
            first, *rest = [part.total for part in found] + wide_parts
            squared = sum(rest, first)
            if _is_accurate(squared, found, _TOLERANCES[dtype]):
                return sqrt(squared) if dtype == torch.float64 else squared.sqrt().float()
    return None


def _differentiated_rows(samples: list[Sample], lengthscales: list[Tensor]) -> int:
    """How many rows there are, up to the last that needs a gradient. A lengthscale's comes through all of them."""
    through_all = any(lengthscale.requires_grad for lengthscale in lengthscales)
    count = differentiated = 0
    for rows, weights in samples:
        count += rows.shape[0]
        if through_all or rows.requires_grad or weights.requires_grad:
            differentiated = count
    return differentiated if torch.is_grad_enabled() else 0


def _is_accurate(squared: Tensor, parts: list[Rounded], tolerance: Tolerance) -> bool:
    """This is the only wait for a device. Every comparison fails on NaN."""
    size: Any = squared.item() if squared.is_cpu else squared.detach()
    error = sum(part.error for part in parts)
    gap_error = sum(part.gap_error for part in parts)
    in_range = (size > tolerance.floor) & (size < math.inf)
    return bool(in_range & (error <= tolerance.value * abs(size)) & (gap_error <= tolerance.gap))


def _squared_mean(summand: LinearSummand, measure: SignedRows, may_centre: bool) -> Tensor:
    features = widen(summand.features(measure.rows))
    if may_centre:
        features = features - features.detach().sort(0).values[len(features) // 2]
    return (measure.weights @ features).square().sum()


def _squared_mmd(family: Family, measure: SignedRows, dtype: torch.dtype) -> Rounded:
    rows = family.features(measure.rows)
    columns, reach = (
        (rows, 0.0) if family.lengthscale is None else scaled_columns(rows, family.lengthscale, family.stein)
    )
    if rows.is_cpu and family.lengthscale is not None and family.has_kink:
        dtype = torch.float64  # rounding the scaled points would turn their tiniest gaps, and the loops cannot tell
    columns = columns.to(dtype)
    engine = squared_mmd_in_loops if rows.is_cpu else squared_mmd_by_products
    (total, error, gap_error), witness = engine(family, SignedRows(columns, measure.weights, measure.differentiated))
    if measure.differentiated:
        total = with_gradients(total, witness, family, rows, measure.weights, columns)
    return Rounded(total, error, gap_error + reach * torch.finfo(dtype).eps)
