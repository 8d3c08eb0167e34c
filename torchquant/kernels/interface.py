"""All that the rest of the package may ask of a kernel, beyond its public methods.

These take checked tensors. A row is a point, followed by what a Stein kernel must know of it. A kernel answers through
the hooks declared on `Kernel` and `SteinKernel`, whose names are private so that they cannot clash with a user's own.
"""

from typing import Any

import torch
from torch import Tensor

from torchquant.kernels.base import Kernel
from torchquant.kernels.stein.kernel import SteinKernel, unwanted_scores
from torchquant.kernels.terms import Term


def resolved(kernel: Kernel, points: Tensor, weights: Tensor | None = None) -> Kernel:
    """The kernel with every `"median"` fixed for `[n, d]` points, which have equal weights unless some are given."""
    return kernel._resolve(points, weights)


def prepared(kernel: Kernel, device: torch.device) -> Kernel:
    """The same resolved kernel, ready for many calls during which its parameters do not change."""
    return kernel._prepare(device)


def diagonal(kernel: Kernel, rows: Tensor) -> Tensor:
    """k(x, x) for each row."""
    return kernel._diag(rows)


def fused_terms(kernel: Kernel) -> list[Term] | None:
    """The kernel in a form that the fused loops can run, if it has one."""
    return kernel._terms()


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


def check_count(kernel: Kernel, count: int) -> None:
    """Refuse a number of candidates that does not match what the kernel has stored."""
    if isinstance(kernel, SteinKernel):
        kernel._check_count(count)


def takes_scores(kernel: Kernel) -> bool:
    return isinstance(kernel, SteinKernel) and kernel._takes_scores


def check_takes(kernel: Kernel, scores: Any) -> None:
    if scores is not None and not takes_scores(kernel):
        raise unwanted_scores(kernel)
