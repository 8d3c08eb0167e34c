"""A discrepancy as a loss: with its gradients in one pass, in the narrowest precision that leaves it enough digits."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchquant._native.compilation import INTERPRETED
from torchquant._native.elementary import sqrt
from torchquant._support.autodiff import has_tangent
from torchquant._support.precision import wide_dtype, widen, without_autocast
from torchquant._support.private_apis import is_inside_transform
from torchquant.engine.embedding import ClosedFormEmbedding
from torchquant.engine.gradients.backward import with_gradients
from torchquant.engine.gradients.columns import scaled_columns
from torchquant.engine.gradients.compiled import squared_mmd_in_loops
from torchquant.engine.gradients.definition import Sample
from torchquant.engine.gradients.families import Family, families_of
from torchquant.engine.gradients.measures import Rounded, SignedRows
from torchquant.engine.gradients.products import squared_mmd_by_products
from torchquant.engine.gradients.summands import LinearSummand, RadialSummand, summands_of
from torchquant.kernels import Kernel


class Tolerance(NamedTuple):
    value: float  # relative to the squared discrepancy
    gap: float
    floor: float  # a squared discrepancy below this may be made of numbers that have underflowed


# The error estimates suppose that all the pairs round the same way. They seldom do, so real errors are far smaller.
_TOLERANCES = {torch.float32: Tolerance(4e-3, 3e-4, 1e-12), torch.float64: Tolerance(1e-7, 2e-10, 0.0)}


def quick_discrepancy(
    kernel: Kernel, samples: list[Sample], distribution: Distribution | None, may_centre: bool
) -> Tensor | None:
    """The discrepancy under a resolved kernel, or `None` if it must be found as it is defined.

    The first sample is compared with a second, whose weights come negated, or with a distribution, or under a Stein
    kernel with neither. `may_centre` says that the weights of all the samples sum to zero.
    """
    summands = summands_of(kernel)
    if summands is None:
        return None
    radial = [summand for summand in summands if isinstance(summand, RadialSummand)]
    inputs = [*(tensor for sample in samples for tensor in sample), *(summand.lengthscale for summand in radial)]
    if any(map(is_inside_transform, inputs)) or has_tangent(*inputs):
        return None
    rows, weights = samples[0]
    is_loss = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    if rows.is_cpu and (INTERPRETED or not is_loss):  # the definition is compiled there, and is in float64
        return None

    with without_autocast(rows.device):
        linear = [summand for summand in summands if isinstance(summand, LinearSummand)]
        wide_parts = [summand.scale * _squared_mean(summand, samples, may_centre) for summand in linear]
        if distribution is not None:
            closed_form = ClosedFormEmbedding(kernel, distribution, widen(rows[:1].detach()))
            wide_parts.append(closed_form.total() - 2 * weights @ closed_form.at(widen(rows)))
        for dtype in _precisions(samples):
            found = [_squared_mmd(family, samples, dtype) for family in families_of(radial, dtype, rows.device)]
            first, *rest = [part.total for part in found] + wide_parts
            squared = sum(rest, first)
            if _is_accurate(squared.detach(), found, _TOLERANCES[dtype]):
                return sqrt(squared) if dtype == torch.float64 else squared.sqrt().float()
    return None


def _precisions(samples: list[Sample]) -> list[torch.dtype]:
    """The dtypes to try, in order."""
    wide = wide_dtype(samples[0][0].device)
    is_narrow = all(rows.dtype.is_floating_point and rows.dtype.itemsize <= 4 for rows, _ in samples)
    return [torch.float32, wide] if is_narrow and wide != torch.float32 else [wide]


def _is_accurate(squared: Tensor, parts: list[Rounded], tolerance: Tolerance) -> bool:
    """This is the only wait for a device. Every comparison fails on NaN."""
    size: Any = squared.item() if squared.is_cpu else squared
    error = sum(part.error for part in parts)
    gap_error = sum(part.gap_error for part in parts)
    # An exact sum is accepted even if it is just below zero, as for equal samples.
    margin = tolerance.value * (size - tolerance.floor)
    return bool(
        ((error < margin) | ((error == 0) & (tolerance.floor == 0))) & (gap_error < tolerance.gap) & (0 * size == 0)
    )


def _squared_mean(summand: LinearSummand, samples: list[Sample], may_centre: bool) -> Tensor:
    features = [widen(summand.features(rows)) for rows, _ in samples]
    centre = features[0].detach().sort(0).values[len(features[0]) // 2] if may_centre else 0.0
    means = [weights @ (own - centre) for own, (_, weights) in zip(features, samples, strict=True)]
    return torch.stack(means).sum(0).square().sum()


def _squared_mmd(family: Family, samples: list[Sample], dtype: torch.dtype) -> Rounded:
    features = [family.features(rows) for rows, _ in samples]
    columns, reach = features, 0.0
    if family.lengthscale is not None:
        columns, reach = scaled_columns(features, family.lengthscale, family.stein)
    measures = [
        SignedRows(rows, weights, own.to(dtype))
        for rows, (_, weights), own in zip(features, samples, columns, strict=True)
    ]
    engine = squared_mmd_in_loops if features[0].is_cpu else squared_mmd_by_products
    (total, error, gap_error), witnesses = engine(family, measures)
    if torch.is_grad_enabled():
        total = with_gradients(total, witnesses, family, measures)
    return Rounded(total, error, gap_error + reach * torch.finfo(dtype).eps)
