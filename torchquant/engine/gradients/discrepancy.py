"""A discrepancy as a loss: with its gradients in one pass, in the narrowest precision that leaves it enough digits.

The points and the target are joined into one signed measure, and each precision is tried in turn. The first result
whose own error estimate is within tolerance is kept. If there is none, `Problem.discrepancy` is the definition.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchquant._native.elementary import sqrt
from torchquant._support.autodiff import has_tangent
from torchquant._support.fallbacks import log_path
from torchquant._support.precision import floating, wide_dtype, widen, without_autocast
from torchquant._support.private_apis import any_transform_is_active
from torchquant.engine.embedding import ClosedFormEmbedding
from torchquant.engine.fused.evaluator import why_not_compiled
from torchquant.engine.gradients.backward import with_gradients
from torchquant.engine.gradients.columns import scaled_columns
from torchquant.engine.gradients.compiled import squared_mmd_in_loops
from torchquant.engine.gradients.families import Family, families_of
from torchquant.engine.gradients.formula import squared_mean
from torchquant.engine.gradients.measures import Rounded, Sample, SignedRows
from torchquant.engine.gradients.products import squared_mmd_by_products
from torchquant.engine.gradients.unthreaded import joined
from torchquant.kernels import Kernel
from torchquant.kernels.interface import built_in_terms
from torchquant.kernels.mapped import MappedKernel
from torchquant.kernels.terms import Term


class Found(NamedTuple):
    squared: Tensor
    dtype: torch.dtype  # of the pass


class Tolerance(NamedTuple):
    value: float  # relative to the squared discrepancy
    gap: float  # for `Rounded.gap_error`, which bounds the error in the gradient
    floor: float  # a squared discrepancy below this may be made of numbers that have underflowed


# The error estimates suppose that all the pairs round the same way. They seldom do, so real errors are far smaller.
_TOLERANCES = {torch.float32: Tolerance(4e-3, 3e-4, 1e-12), torch.float64: Tolerance(1e-5, 2e-10, -math.inf)}
_TINY_VALUE = 1e-11  # Float32 numbers above this are far enough apart for the square of their gap not to underflow.


def quick_discrepancy(
    kernel: Kernel, samples: list[Sample], distribution: Distribution | None, may_centre: bool
) -> Tensor | None:
    """The discrepancy under a resolved kernel, or `None` if it must be found as it is defined.

    The first sample is compared with a second, whose weights come negated, or with a distribution, or under a Stein
    kernel with neither. `may_centre` says that all the weights together sum to zero.
    """
    terms = built_in_terms(kernel) or []
    points, points_weights = samples[0]
    is_learnt = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in _tensors_of(terms))
    if points.is_cpu and terms and not is_learnt and not _differentiated_rows(samples, terms):
        log_path("loss", "kernel sums")  # which are compiled there, and are in float64
        return None
    if obstacle := obstacle_to_one_pass(kernel, terms, samples):
        log_path("loss", "kernel sums", obstacle)
        return None

    with without_autocast(points.device):
        known = []
        if distribution is not None:
            closed_form = ClosedFormEmbedding(kernel, distribution, widen(points[:1].detach()))
            known.append(closed_form.total() - 2 * points_weights @ closed_form.at(widen(points)))
        found = one_pass(terms, samples, known, may_centre)
    if found is None:
        return None
    return sqrt(found.squared) if found.dtype == torch.float64 else found.squared.sqrt().float()


def one_pass(
    terms: list[Term],
    samples: list[Sample],
    known: list[Tensor],
    may_centre: bool,
    scales: Sequence[float] = (1.0,),
    unbiased: bool = False,
) -> Found | None:
    """`squared_mmd_by_formula` plus the `known` parts, unless that would lose digits."""
    radial = [term for term in terms if not term.is_linear]
    known = [squared_mean(term, samples, unbiased, may_centre) for term in terms if term.is_linear] + known
    rows = joined([floating(rows) for rows, _ in samples])
    weights = torch.cat([weights for _, weights in samples], dim=-1)
    split = samples[0][0].shape[-2] if unbiased else 0
    measure = SignedRows(rows, weights, _differentiated_rows(samples, terms), split)
    reason = None
    for dtype in dict.fromkeys([rows.dtype, wide_dtype(rows.device)]):
        found = [_squared_mmd(family, measure, dtype) for family in families_of(radial, dtype, rows.device, scales)]
        first, *rest = [part.total for part in found] + known
        squared = sum(rest, first)
        if _is_accurate(squared, found, _TOLERANCES[dtype], unbiased):
            log_path("loss", f"one pass in {dtype}", reason)
            return Found(squared, dtype)
        reason = f"one pass in {dtype} could lose too many digits"
    log_path("loss", "kernel sums", reason)
    return None


def obstacle_to_one_pass(
    kernel: Kernel, terms: list[Term], samples: list[Sample], unbiased: bool = False
) -> str | None:
    if not terms or any(term.cofactors for term in terms):
        return "the kernel is not a sum of built-in ones"
    if any(term.features for term in terms) and any(isinstance(part, MappedKernel) for part in kernel.modules()):
        return "the kernel's features may need float64"
    tensors = [*_tensors_of(terms), *(tensor for sample in samples for tensor in sample)]
    if any_transform_is_active() or has_tangent(*tensors):
        return "forward mode or torch.func is in use"
    if unbiased and any(weights.requires_grad for _, weights in samples):
        return "the weights of an unbiased loss need a gradient"
    return why_not_compiled()


def _tensors_of(terms: list[Term]) -> list[Tensor]:
    return [part for term in terms for part in (term.lengthscale, term.scale) if isinstance(part, Tensor)]


def _differentiated_rows(samples: list[Sample], terms: list[Term]) -> int:
    """How many rows there are, up to the last that needs a gradient. A lengthscale's comes through all of them."""
    through_all = any(term.lengthscale is not None and term.lengthscale.requires_grad for term in terms)
    count = differentiated = 0
    for rows, weights in samples:
        count += rows.shape[-2]
        if through_all or rows.requires_grad or weights.requires_grad:
            differentiated = count
    return differentiated if torch.is_grad_enabled() else 0


def _is_accurate(squared: Tensor, parts: list[Rounded], tolerance: Tolerance, unbiased: bool) -> bool:
    """This is the only wait for a device. Every comparison fails on NaN."""
    size: Any = squared.detach()
    if squared.is_cpu:
        size = size.numpy() if size.ndim else size.item()
    if unbiased:
        size = abs(size) + sum(part.bias for part in parts)
    error = sum(part.error for part in parts)
    gap_error = sum(part.gap_error for part in parts)
    in_range = (size > tolerance.floor) & (size < math.inf)
    accurate = in_range & (error <= tolerance.value * abs(size)) & (gap_error <= tolerance.gap)
    return bool(accurate.all() if squared.ndim else accurate)


def _has_tiny_values(rows: Tensor) -> bool:
    sizes = abs(rows.numpy(force=True))
    return bool(((sizes < _TINY_VALUE) & (sizes > 0)).any())


def _squared_mmd(family: Family, measure: SignedRows, dtype: torch.dtype) -> Rounded:
    rows = family.features(measure.rows)
    columns, reach = (
        (rows, 0.0) if family.lengthscale is None else scaled_columns(rows, family.lengthscale, family.stein)
    )
    if rows.is_cpu and family.has_kink and (family.lengthscale is not None or _has_tiny_values(rows)):
        dtype = torch.float64  # Rounding or underflow in float32 can change the direction between close points.
    measure = measure._replace(rows=columns.to(dtype))
    engine = squared_mmd_in_loops if rows.is_cpu else squared_mmd_by_products
    (total, error, gap_error, bias), witness = engine(family, measure)
    if measure.differentiated:
        total = with_gradients(total, witness, family, rows, measure)
    if family.weight is not None:
        weight = family.weight.item() if rows.is_cpu else family.weight.detach()
        total, error, bias = family.weight * total, weight * error, weight * bias
    reach = float(reach) if rows.is_cpu else reach
    return Rounded(total, error, gap_error + reach * torch.finfo(dtype).eps, bias)
