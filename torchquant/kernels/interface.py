"""All that the rest of the package may ask of a kernel, beyond its public methods.

These take checked tensors. A row is a point, followed by what a Stein kernel must know of it. A kernel answers through
the hooks declared on `Kernel` and `SteinKernel`, whose names are private so that they cannot clash with a user's own.
"""

from typing import Any

import torch
from torch import Tensor

from torchquant._support.private_apis import children_by_name, with_attribute, with_child
from torchquant.kernels.base import Kernel, check_factor, map_children
from torchquant.kernels.lengthscale import check_lengthscale, median_heuristic
from torchquant.kernels.radial import EnergyKernel, RadialKernel
from torchquant.kernels.stein.gradient_free import GradientFreeSteinKernel
from torchquant.kernels.stein.kernel import SteinKernel, unwanted_scores
from torchquant.kernels.terms import Form, Term


def resolved(kernel: Kernel, points: Tensor, weights: Tensor | None = None) -> Kernel:
    """The kernel with every `"median"` fixed for `[n, d]` points, which have equal weights unless some are given."""
    return kernel._resolve(points, weights)


def resolved_term(term: Term, points: Tensor, weights: Tensor | None) -> Term:
    """`resolved` for a built-in term and `[..., n, d]` points. It copies no module, and only a median waits."""
    if isinstance(term.scale, Tensor):
        check_factor(term.scale)
    if len(term.cofactors) > 0:
        term = term.changed(cofactors=tuple([resolved_term(cofactor, points, weights) for cofactor in term.cofactors]))
    if term.form == Form.DOT:
        return term
    features = points if term.features is None else term.features(points)
    if isinstance(term.lengthscale, str):
        return term.changed(lengthscale=median_heuristic(features, weights))
    check_lengthscale(term.lengthscale, features.shape[-1], may_wait=False)
    return term


def needs_points(kernel: Kernel) -> bool:
    """Whether resolving fits anything to the points, besides checking the kernel."""
    medians = (isinstance(part, RadialKernel) and isinstance(part.lengthscale, str) for part in kernel.modules())
    return (isinstance(kernel, GradientFreeSteinKernel) and kernel._log_constant is None) or any(medians)


def has_lengthscale(kernel: Kernel) -> bool:
    return any(map(_has_own_lengthscale, kernel.modules()))


def rescaled(kernel: Kernel, multiple: float) -> Kernel:
    """A resolved kernel with every lengthscale multiplied, for use in one call."""
    if multiple == 1:
        return kernel
    kernel = map_children(kernel, lambda child: rescaled(child, multiple))
    own: Any = kernel
    return with_attribute(kernel, "lengthscale", multiple * own.lengthscale) if _has_own_lengthscale(kernel) else kernel


def pinned(kernel: Kernel) -> Kernel:
    """A copy that keeps the present parameters, which `functional_call` swaps back before a backward pass.

    A user's kernel may call the kernels inside it. In the copy, those calls read no values.
    """
    if torch.compiler.is_compiling() and len([part for part in kernel.modules() if isinstance(part, Kernel)]) < 2:
        return kernel  # The graph holds the parameters, and torch 2.6 cannot trace a copy.
    return _pinned(kernel)


def _pinned(module: Any) -> Any:
    twin = with_attribute(module, "_is_pinned", True)
    for name, child in children_by_name(module).items():
        twin = with_child(twin, name, _pinned(child))
    return twin


def _has_own_lengthscale(module: Any) -> bool:
    return isinstance(module, RadialKernel) and not isinstance(module, EnergyKernel)


def prepared(kernel: Kernel, device: torch.device) -> Kernel:
    """The same resolved kernel, ready for many calls during which its parameters do not change."""
    return kernel._prepare(device)


def diagonal(kernel: Kernel, rows: Tensor) -> Tensor:
    """k(x, x) for each row."""
    return kernel._diag(rows)


def fused_terms(kernel: Kernel) -> list[Term] | None:
    """The kernel in a form that the fused loops can run, if it has one. Its scales are numbers."""
    terms = kernel._terms()
    return terms and [term.changed(scale=term.scale.item()) if torch.is_tensor(term.scale) else term for term in terms]


def built_in_terms(kernel: Kernel) -> list[Term] | None:
    """The kernel's terms if all are linear or have a built-in profile. A learnt scale keeps its graph."""
    terms = kernel._terms() or []
    forms = [factor.form for term in terms for factor in (term, *term.cofactors)]
    return terms if forms and Form.TABULATED not in forms and Form.NEGATIVE_MANHATTAN not in forms else None


def is_opaque(kernel: Kernel) -> bool:
    """Whether a user's code or autograd sees the points. A user's radial profile sees only their distances."""
    return kernel._is_opaque()


def kinds(kernel: Kernel) -> list[type]:
    """The classes whose closed forms hold for the kernel, from the most specific."""
    return [kind for kind in type(kernel).__mro__ if kernel._has_formula_of(kind)]


def centred(kernel: Kernel, centre: Tensor) -> Kernel:
    """A kernel with the same MMD between probability measures, which rounds less near the `[1, d]` centre."""
    return kernel._about(centre)


def row_width(kernel: Kernel, dimension: int) -> int:
    return kernel._row_width(dimension) if isinstance(kernel, SteinKernel) else dimension


def annotations(kernel: SteinKernel, points: Tensor, row_numbers: Tensor | None = None) -> Tensor:
    """The rest of each point's row. `row_numbers` says which of the user's candidates these are."""
    return kernel._annotate(points, row_numbers)


def unchecked_annotations(kernel: SteinKernel, points: Tensor) -> Tensor:
    """The same, but a score that is not finite is returned, so that no device waits for a check."""
    return kernel._scores(points)


def check_count(kernel: Kernel, count: int) -> None:
    """Refuse a number of candidates that does not match what the kernel has stored."""
    if isinstance(kernel, SteinKernel):
        kernel._check_count(count)


def takes_scores(kernel: Kernel) -> bool:
    return isinstance(kernel, SteinKernel) and kernel._takes_scores


def check_takes(kernel: Kernel, scores: Any) -> None:
    if scores is not None and not takes_scores(kernel):
        raise unwanted_scores(kernel)
