"""A discrepancy as a loss: with its gradients in one pass, in the narrowest precision that leaves it enough digits.

The points and the target are joined into one signed measure, and each precision is tried in turn. The first result
whose own error estimate is within tolerance is kept. If there is none, `Problem.discrepancy` is the definition.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchquant._native.elementary import sqrt
from torchquant._support.autodiff import has_tangent
from torchquant._support.fallbacks import log_path
from torchquant._support.precision import centre_of, floating, wide_dtype, widen, without_autocast
from torchquant._support.private_apis import any_transform_is_active
from torchquant.engine.embedding import ClosedFormEmbedding
from torchquant.engine.fused.evaluator import why_not_compiled
from torchquant.engine.gradients.backward import with_gradients
from torchquant.engine.gradients.columns import scaled_columns
from torchquant.engine.gradients.compiled import squared_mmd_in_loops
from torchquant.engine.gradients.families import Family, families_of
from torchquant.engine.gradients.measures import Rounded, SignedRows
from torchquant.engine.gradients.products import squared_mmd_by_products
from torchquant.kernels import Kernel
from torchquant.kernels.interface import fused_terms
from torchquant.kernels.mapped import MappedKernel
from torchquant.kernels.terms import Form, Term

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
    terms = fused_terms(kernel) or []
    radial = [term for term in terms if term.form != Form.DOT]
    lengthscales = [term.lengthscale for term in terms if term.lengthscale is not None]
    differentiated = _differentiated_rows(samples, lengthscales)
    points, points_weights = samples[0]
    if points.is_cpu and terms and not differentiated:  # the kernel sums are compiled there, and are in float64
        log_path("loss", "kernel sums")
        return None
    if obstacle := _obstacle(kernel, terms, samples):
        log_path("loss", "kernel sums", obstacle)
        return None

    with without_autocast(points.device):
        rows = torch.cat([floating(rows) for rows, _ in samples])
        measure = SignedRows(rows, torch.cat([weights for _, weights in samples]), differentiated)
        wide_parts = [_squared_mean(term, measure, may_centre) for term in terms if term.form == Form.DOT]
        if distribution is not None:
            closed_form = ClosedFormEmbedding(kernel, distribution, widen(points[:1].detach()))
            wide_parts.append(closed_form.total() - 2 * points_weights @ closed_form.at(widen(points)))
        reason = None
        for dtype in dict.fromkeys([rows.dtype, wide_dtype(rows.device)]):
            found = [_squared_mmd(family, measure, dtype) for family in families_of(radial, dtype, rows.device)]
            first, *rest = [part.total for part in found] + wide_parts
            squared = sum(rest, first)
            if _is_accurate(squared, found, _TOLERANCES[dtype]):
                log_path("loss", f"one pass in {dtype}", reason)
                return sqrt(squared) if dtype == torch.float64 else squared.sqrt().float()
            reason = f"one pass in {dtype} could lose too many digits"
    log_path("loss", "kernel sums", reason)
    return None


def _obstacle(kernel: Kernel, terms: list[Term], samples: list[Sample]) -> str | None:
    """What rules out one pass, if anything does."""
    if not terms or any(term.cofactors or (term.form.profile is None and term.form != Form.DOT) for term in terms):
        return "the kernel is not a sum of built-in ones"
    if any(term.features for term in terms) and any(isinstance(part, MappedKernel) for part in kernel.modules()):
        return "the kernel's features may need float64"
    lengthscales = [term.lengthscale for term in terms if term.lengthscale is not None]
    if any_transform_is_active() or has_tangent(*lengthscales, *(tensor for sample in samples for tensor in sample)):
        return "forward mode or torch.func is in use"
    return why_not_compiled()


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


def _squared_mean(term: Term, measure: SignedRows, may_centre: bool) -> Tensor:
    """The squared MMD of a linear term."""
    features = widen(measure.rows if term.features is None else term.features(measure.rows))
    if may_centre:
        features = features - centre_of(features)
    return term.scale * (measure.weights @ features).square().sum()


def _squared_mmd(family: Family, measure: SignedRows, dtype: torch.dtype) -> Rounded:
    rows = family.features(measure.rows)
    columns, reach = (
        (rows, 0.0) if family.lengthscale is None else scaled_columns(rows, family.lengthscale, family.stein)
    )
    if rows.is_cpu and family.lengthscale is not None and family.has_kink:
        dtype = torch.float64  # Rounding in float32 can change the direction between close points.
    columns = columns.to(dtype)
    engine = squared_mmd_in_loops if rows.is_cpu else squared_mmd_by_products
    (total, error, gap_error), witness = engine(family, SignedRows(columns, measure.weights, measure.differentiated))
    if measure.differentiated:
        total = with_gradients(total, witness, family, rows, measure.weights, columns)
    return Rounded(total, error, gap_error + reach * torch.finfo(dtype).eps)
