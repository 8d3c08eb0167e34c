"""The kernel interface, and the sums, products and kernels on columns that its operators make."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchquant._support.autodiff import is_readable, is_traced
from torchquant._support.checks import as_positive, check_memory
from torchquant._support.labels import labels_of, with_same_columns
from torchquant._support.points import as_points, check_same_width
from torchquant._support.precision import floating
from torchquant._support.private_apis import children_by_name, shallow_copy, with_child
from torchquant.kernels.column_choice import as_columns
from torchquant.kernels.lengthscale import weighted_sample
from torchquant.kernels.pairs import ExactDistances, matched_pairs
from torchquant.kernels.stein.jet import Jet, stein_matrix_of_jets
from torchquant.kernels.stein.operator import first_derivatives, stein_diagonal, stein_matrix
from torchquant.kernels.terms import Term

# Each of these is a shortcut for one particular `forward`, so a subclass with another `forward` does not inherit it.
_SHORTCUTS = ("_diag", "_stein", "_stein_diag", "_jet", "_terms", "_about", "_prepare", "_is_opaque", "_operands")
_MOST_TERMS = 16  # of a product of sums once multiplied out, since each term packs its own copy of the candidates


class Kernel(nn.Module):
    """A symmetric, (conditionally) positive definite function of two points.

    `kernel(x, y=None)` maps `[n, d]` and `[m, d]` points to the `[n, m]` matrix. A subclass needs only `forward(x, y)`.
    Kernels add, multiply by a positive number, which is learnable if it is an `nn.Parameter`, and multiply by one
    another. A factor of such a product must be positive definite, which `EnergyKernel` is not. `on_columns` applies a
    kernel to some of the columns. For MMD, products of built-in kernels are compiled unless they multiply out to more
    than 16 terms. Their gradients and their Stein kernels run in torch. A state dict holds only lengthscales and
    factors, and loads into a kernel that was built in the same way.

    A subclass's `forward` is called on tiles, so each value must depend on its own pair alone. A bandwidth taken from
    the batch, or a network in training mode, gets a warning. Its Stein kernel takes d passes of autograd. Without
    gradients a few passes are enough if `forward` reads its points through sums over their coordinates, as
    `torch.cdist` and `x @ y.T` do, after a linear map or not. That is checked at each call, and points that share a
    coordinate cost four times as much. A subclass of a built-in kernel that overrides `profile` or `forward` is
    another kernel, and inherits no closed form for a target.

    >>> class CauchyKernel(tq.Kernel):
    ...     def forward(self, x, y):
    ...         return 1 / (1 + torch.cdist(x, y) ** 2)
    >>> (2 * CauchyKernel())([0.0, 1.0]).tolist()
    [[2.0, 1.0], [1.0, 2.0]]
    """

    _is_pinned = False  # as is a loss's copy, whose points are already checked and whose lengthscales are fixed

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)

        def depth(name: str) -> int:
            return next(number for number, kind in enumerate(cls.__mro__) if name in vars(kind))

        for name in _SHORTCUTS:
            if depth(name) > depth("forward"):
                setattr(cls, name, getattr(Kernel, name))

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """The `[n, m]` kernel values between `[n, d]` and `[m, d]` floating-point tensors."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x, y), which returns the [n, m] matrix")

    def __call__(self, x: Any, y: Any = None) -> Tensor:
        if self._is_pinned and all(isinstance(z, Tensor) and z.ndim == 2 for z in (x, y)) and x.dtype == y.dtype:
            return nn.Module.__call__(self, floating(x), floating(y))
        x, y = as_pair(x, y)
        resolved = self._resolve_pair(x, y)
        with ExactDistances():
            return nn.Module.__call__(resolved, x, y)

    def diag(self, x: Any) -> Tensor:
        """The `[n]` values k(xᵢ, xᵢ) at `[n, d]` points.

        >>> tq.LinearKernel().diag([[1.0, 2.0]]).tolist()
        [5.0]
        """
        x = floating(as_points(x, "x"))
        return self._resolve(x)._diag(x)

    def resolve(self, points: Any) -> Self:
        """This kernel with every `"median"` fixed for the `[n, d]` points. The original is left as it is.

        If the median distance is zero, only distinct points count.

        >>> float(tq.GaussianKernel().resolve([[0.0, 0.0], [2.0, 2.0]]).lengthscale)
        2.0
        """
        return self._resolve(as_points(points, "points"))

    def on_columns(self, columns: Any) -> "Kernel":
        """This kernel applied to chosen columns of `[n, d]` points, and blind to the rest.

        A `"median"`, vector or matrix lengthscale then refers to the chosen columns alone, in the order given.
        Under `thin`, positions count the variables, after bookkeeping columns such as `chain` are set aside.
        A Stein kernel whose base ignores a column cannot be relied on to find errors in that column.
        Call this on the base, since a `SteinKernel` refuses it. A batch of mixtures or of multivariate normals is
        refused as the target of a kernel on only some columns.

        Args:
            columns: Positions, not names: an int, a sequence, array or tensor of distinct ints, a range, a slice, or a
                `[d]` boolean mask. Negative ints count from the end. For a pandas frame, pass
                `frame.columns.get_loc(name)`.

        A product of kernels on features and on labels compares labelled points:

        >>> features = tq.IMQKernel(1.0).on_columns(slice(0, -1))
        >>> labels = tq.GaussianKernel(0.01).on_columns(-1)
        >>> (features * labels)([[0, 0, 0, 7]], [[1, 1, 1, 7], [1, 1, 1, 8]]).round(decimals=6).tolist()
        [[0.5, 0.0]]
        """
        return ColumnKernel(self, columns)

    def __add__(self, other: Any) -> "Kernel":
        if not isinstance(other, Kernel):
            return NotImplemented
        return other._added_to(self)

    def __radd__(self, other: Any) -> "Kernel":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # so that sum() works

    def __mul__(self, factor: "float | Tensor | Kernel") -> "Kernel":
        if isinstance(factor, Kernel):
            return ProductKernel([self, factor])
        if isinstance(factor, Tensor):
            return WeightedKernel(self, factor)
        return SumKernel([self], [as_positive(factor, "the factor of a kernel")])

    def __rmul__(self, scale: float | Tensor) -> "Kernel":
        return self * scale

    # The hooks behind `interface.py`. They take checked tensors, and only this package calls them.

    def _added_to(self, other: "Kernel") -> "Kernel":
        return SumKernel([other, self], [1.0, 1.0])

    def _operands(self) -> list["Kernel"]:
        """The kernels that `+`, `*` or `on_columns` made this one from."""
        return []

    def _check_as_factor(self, is_whole: bool) -> None:
        """Refuse to be the whole of a factor of a product, or a part of one, if the product would be unsound."""

    def _resolve(self, points: Tensor, weights: Tensor | None = None) -> Self:
        return map_children(self, lambda child: child._resolve(points, weights))

    def _prepare(self, device: torch.device) -> "Kernel":
        """The same kernel, ready for many calls during which its parameters do not change."""
        return map_children(self, lambda child: child._prepare(device)) if self._operands() else self

    def _resolve_pair(self, x: Tensor, y: Tensor) -> Self:
        unresolved = any(isinstance(getattr(part, "lengthscale", None), str) for part in self.modules())
        return self._resolve(torch.cat([x, y]) if unresolved and not torch.equal(x, y) else x)

    def _diag(self, x: Tensor) -> Tensor:
        return matched_pairs(self.forward, x, x)

    def _stein(self, x: Tensor, y: Tensor) -> Tensor:
        """The matrix of this kernel's Stein kernel. Each row is a point followed by its score."""
        return stein_matrix_of_jets(self._jet, x, y) if self._operands() else stein_matrix(self.forward, x, y)

    def _stein_diag(self, x: Tensor) -> Tensor:
        points, scores = x.chunk(2, dim=1)
        return self._jet(points, None).stein(scores, scores) if self._operands() else stein_diagonal(self.forward, x)

    def _jet(self, x: Tensor, y: Tensor | None) -> Jet:
        """The derivatives at all pairs of points, or with no `y` at each of `x` paired with itself."""
        # Where the scores are zero, the Stein kernel is the mixed derivative alone.
        mixed = self._stein_diag(_unscored(x)) if y is None else self._stein(_unscored(x), _unscored(y))
        return Jet(*first_derivatives(self.forward, x, y), mixed).to(x.dtype)

    def _has_formula_of(self, kind: type) -> bool:
        """Whether what is known of one of its base classes holds for it. Another `forward` makes another kernel."""
        return getattr(kind, "forward", None) is type(self).forward

    def _is_opaque(self) -> bool:
        """Whether a user's code sees the points, with whatever that needs of memory, dtype and layout."""
        return any(part._is_opaque() for part in self._operands()) if self._operands() else self._terms() is None

    def _terms(self) -> list[Term] | None:
        """This kernel in a form that the fused engine can run, if it has one."""
        return None

    def _about(self, centre: Tensor) -> "Kernel":
        """A kernel with the same MMD between probability measures that rounds less near `centre`."""
        return self


class SumKernel(Kernel):
    """Σᵢ scaleᵢ kᵢ, as made by `+` and `*`."""

    def __init__(self, kernels: Sequence[Kernel], scales: Sequence[float]) -> None:
        super().__init__()
        self.kernels = nn.ModuleList(kernels)
        self.scales = tuple(scales)

    def parts(self) -> list[tuple[Any, Any]]:
        return list(zip(self.scales, self.kernels, strict=True))

    def _combine(self, method: str, *arguments: Tensor) -> Any:
        return sum(scale * getattr(kernel, method)(*arguments) for scale, kernel in self.parts())

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self._combine("forward", x, y)

    def _diag(self, x: Tensor) -> Tensor:
        return self._combine("_diag", x)

    def _stein(self, x: Tensor, y: Tensor) -> Tensor:
        return self._combine("_stein", x, y)

    def _stein_diag(self, x: Tensor) -> Tensor:
        return self._combine("_stein_diag", x)

    def _jet(self, x: Tensor, y: Tensor | None) -> Jet:
        return reduce(Jet.plus, (kernel._jet(x, y).scaled(scale) for scale, kernel in self.parts()))

    def _operands(self) -> list[Kernel]:
        return [kernel for _, kernel in self.parts()]

    def _terms(self) -> list[Term] | None:
        described = [(scale, kernel._terms()) for scale, kernel in self.parts()]
        if any(terms is None for _, terms in described):
            return None
        return [term.changed(scale=scale * term.scale) for scale, terms in described for term in terms]

    def _about(self, centre: Tensor) -> Kernel:
        return map_children(self, lambda child: child._about(centre))

    def extra_repr(self) -> str:
        return f"scales={self.scales}"


class WeightedKernel(SumKernel):
    """A kernel times a tensor, which may be learnt."""

    weight: Tensor

    def __init__(self, kernel: Kernel, weight: Tensor) -> None:
        super().__init__([kernel], [1.0])
        if weight.numel() != 1:
            raise ValueError(f"the factor of a kernel has shape {list(weight.shape)}; pass one number for each kernel")
        if isinstance(weight, nn.Parameter):
            self.weight = weight
        else:
            self.register_buffer("weight", weight)
        check_factor(weight)

    def parts(self) -> list[tuple[Any, Any]]:
        return [(self.weight.reshape(()), self.kernels[0])]

    def _resolve(self, points: Tensor, weights: Tensor | None = None) -> Self:
        check_factor(self.weight)
        return super()._resolve(points, weights)

    def extra_repr(self) -> str:
        return f"weight={self.weight.item():.4g}"


class ProductKernel(Kernel):
    """Πᵢ kᵢ, as made by `*`. It is never centred, since centring a factor would change the MMD."""

    def __init__(self, factors: list[Kernel]) -> None:
        super().__init__()
        self.kernels: Any = nn.ModuleList()
        for factor in factors:
            for part in factor.modules():
                if isinstance(part, Kernel):
                    part._check_as_factor(is_whole=part is factor)
            self.kernels.extend(factor.kernels if isinstance(factor, ProductKernel) else [factor])

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return reduce(torch.mul, (kernel.forward(x, y) for kernel in self.kernels))

    def _operands(self) -> list[Kernel]:
        return list(self.kernels)

    def _diag(self, x: Tensor) -> Tensor:
        return reduce(torch.mul, (kernel._diag(x) for kernel in self.kernels))

    def _jet(self, x: Tensor, y: Tensor | None) -> Jet:
        return reduce(Jet.times, (kernel._jet(x, y) for kernel in self.kernels))

    def _terms(self) -> list[Term] | None:
        sums = [kernel._terms() for kernel in self.kernels]
        if any(terms is None for terms in sums) or math.prod([len(terms) for terms in sums]) > _MOST_TERMS:
            return None
        return [reduce(Term.times, factors) for factors in itertools.product(*sums)]


class ColumnKernel(Kernel):
    """k(x[columns], y[columns]), as made by `on_columns`."""

    def __init__(self, kernel: Kernel, columns: Any) -> None:
        super().__init__()
        self.columns = as_columns(columns)
        self.kernel = _with_own_medians(kernel)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self.kernel.forward(self.columns.of(x), self.columns.of(y))

    def _operands(self) -> list[Kernel]:
        return [self.kernel]

    def _diag(self, x: Tensor) -> Tensor:
        return self.kernel._diag(self.columns.of(x))

    def _jet(self, x: Tensor, y: Tensor | None) -> Jet:
        jet = self.kernel._jet(self.columns.of(x), None if y is None else self.columns.of(y))
        return jet.placed(self.columns.index(x), x.shape[1])

    def _terms(self) -> list[Term] | None:
        terms = self.kernel._terms()
        return None if terms is None else [term.on(self.columns.of) for term in terms]

    def _resolve(self, points: Tensor, weights: Tensor | None = None) -> Self:
        indices, shares = (slice(None), weights) if is_traced() else weighted_sample(len(points), weights)
        sample = self.columns.of(points[indices])  # all that a fit reads, so copy no more
        return map_children(self, lambda child: child._resolve(sample, shares))

    def _about(self, centre: Tensor) -> Kernel:
        return map_children(self, lambda child: child._about(self.columns.of(centre)))

    def extra_repr(self) -> str:
        return f"columns={self.columns}"


def check_factor(factor: Tensor) -> None:
    if is_readable(factor) and not 0 <= factor.item() < math.inf:
        raise ValueError(
            f"the factor of a kernel must be finite and not negative, but is {factor.item():g}; "
            "keep a learnt one positive by a parametrisation, or clamp it after each step"
        )


def _with_own_medians(kernel: Kernel) -> Kernel:
    """A copy of each part that has a `"median"`, sharing its parameters.

    One kernel may serve on several sets of columns. Each has its own median, which a state dict must load apart.
    """
    kernel = map_children(kernel, _with_own_medians)
    return shallow_copy(kernel) if isinstance(getattr(kernel, "lengthscale", None), str) else kernel


def as_pair(x: Any, y: Any) -> tuple[Tensor, Tensor]:
    """A kernel's two arguments as points of one floating dtype."""
    y = with_same_columns(y, labels_of(x), "x and y")  # first, while x still has its names
    x = floating(as_points(x, "x"))
    y = x if y is None else floating(as_points(y, "y"))
    check_memory(len(x) * len(y) * x.element_size(), "this kernel matrix", "use mmd or ksd, which work in tiles")
    check_same_width(x, "x", y.shape[1], "y")
    dtype = torch.promote_types(x.dtype, y.dtype)
    return x.to(dtype), y.to(dtype)


def _unscored(points: Tensor) -> Tensor:
    return torch.cat([points, torch.zeros_like(points)], dim=1)


def map_children(module: nn.Module, change: Callable[[Kernel], Kernel]) -> Any:
    """The module itself if no kernel within it changes, and otherwise a copy."""
    resolved = module
    for name, child in children_by_name(module).items():
        fixed = change(child) if isinstance(child, Kernel) else map_children(child, change)
        if fixed is not child:
            resolved = with_child(resolved, name, fixed)
    return resolved
