"""A kernel's radial terms, grouped into families that share their distances."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchquant._support.precision import moved, widen
from torchquant.kernels import Kernel, SteinKernel
from torchquant.kernels.base import SumKernel
from torchquant.kernels.radial import TermKernel
from torchquant.kernels.terms import Form, Term

# Within this factor of one, a lengthscale leaves room to square a gap before scaling it.
_MODERATE = {torch.float64: 1e50, torch.float32: 1e6}


class Member(NamedTuple):
    term: Term
    metric: Any  # the 1 / ℓ² that the columns lack: a float, or a tensor where reading it would make a device wait


@dataclass(frozen=True, eq=False)
class Family:
    """Terms whose lengthscales are constant numbers, or else one term with its `lengthscale` in the columns.

    In the first case the columns are the rows themselves, so the gaps between them stay exact.
    """

    members: list[Member]
    lengthscale: Tensor | None = None

    @property
    def stein(self) -> bool:
        return self.members[0].term.stein

    @property
    def has_kink(self) -> bool:
        """Whether a pair's gradient jumps where its gap is zero, and so depends on the direction of a tiny gap."""
        roughest_matern = 1.5 if self.stein else 0.5
        return any(
            own.form == Form.NEGATIVE_DISTANCE or (own.form == Form.MATERN and own.parameter <= roughest_matern)
            for own, _ in self.members
        )

    @property
    def exponent(self) -> float:
        """The magnitude of the steepest multiquadric's exponent, by which it magnifies the rounding of 1 + t."""
        return max(-own.parameter if own.form == Form.MULTIQUADRIC else 0.0 for own, _ in self.members)

    def features(self, rows: Tensor) -> Tensor:
        features = self.members[0].term.features
        return rows if features is None else features(rows)

    def kernel(self, lengthscale: Tensor | None) -> Kernel:
        """The family's kernel on the features. It is built anew, since the user's may change before a backward pass."""
        bases = [TermKernel(own, metric**-0.5 if lengthscale is None else lengthscale) for own, metric in self.members]
        base = SumKernel(bases, [own.scale for own, _ in self.members])
        return SteinKernel(base) if self.stein else base


def families_of(terms: list[Term], dtype: torch.dtype, device: torch.device) -> list[Family]:
    """For columns of this dtype on this device."""
    families = []
    shared: dict[Any, list[Member]] = {}  # by the features that they read
    for term in terms:
        metric = _constant_metric(term.lengthscale, dtype, device)
        if metric is None:
            families.append(Family([Member(term, 1.0)], widen(moved(term.lengthscale, device))))
        else:
            shared.setdefault(term.features, []).append(Member(term, metric))
    return families + [Family(members) for members in shared.values()]


def _constant_metric(lengthscale: Tensor, dtype: torch.dtype, device: torch.device) -> float | Tensor | None:
    if lengthscale.requires_grad or lengthscale.numel() > 1:
        return None
    if not lengthscale.is_cpu and lengthscale.device == device:
        return widen(lengthscale).reshape(()) ** -2
    length = lengthscale.item()
    return length**-2 if 1 / _MODERATE[dtype] < length < _MODERATE[dtype] else None
