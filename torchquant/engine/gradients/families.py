"""A kernel's radial terms, grouped into families that share their distances."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant._support.precision import moved, widen
from torchquant.kernels.terms import Form, Term

# Within this factor of one, a lengthscale leaves room to square a gap before scaling it.
_MODERATE = {torch.float64: 1e50, torch.float32: 1e6}


class Member(NamedTuple):
    term: Term
    metric: Any  # the 1 / ℓ² that the columns lack: a float, or a tensor where reading it would make a device wait


@dataclass(frozen=True, eq=False)
class Family:
    """Terms whose lengthscales are constants, or else one term's multiples with its `lengthscale` in the columns.

    In the first case the columns are the rows themselves, so the gaps between them stay exact.
    """

    members: list[Member]
    lengthscale: Tensor | None = None
    weight: Tensor | None = None  # a learnt factor of the whole family
    set_metrics: np.ndarray | None = None  # a further 1 / ℓ² for each of a batch of sets

    @property
    def stein(self) -> bool:
        return self.members[0].term.stein

    @property
    def has_kink(self) -> bool:
        return any(own.has_kink for own, _ in self.members)

    @property
    def exponent(self) -> float:
        """The magnitude of the steepest multiquadric's exponent, by which it magnifies the rounding of 1 + t."""
        return max(-own.parameter if own.form == Form.MULTIQUADRIC else 0.0 for own, _ in self.members)

    def features(self, rows: Tensor) -> Tensor:
        features = self.members[0].term.features
        return rows if features is None else features(rows)

    def terms(self, lengthscale: Tensor | None) -> list[Term]:
        """The family's terms on the features, untouched by any change to the user's kernel before a backward pass."""
        unit = torch.ones((), dtype=torch.float64, device="cpu") if lengthscale is None else lengthscale
        if self.set_metrics is not None:
            unit = torch.from_numpy(self.set_metrics**-0.5)[:, None, None]
        return [own.changed(lengthscale=unit * metric**-0.5, features=None) for own, metric in self.members]


def families_of(terms: list[Term], dtype: torch.dtype, device: torch.device, scales: Sequence[float]) -> list[Family]:
    """Of the terms averaged over these multiples of their lengthscales, for columns of this dtype on this device."""
    families = []
    shared: dict[Any, list[Member]] = {}  # by the features that they read
    for term in terms:
        metric = _constant_metric(term.lengthscale, dtype, device)
        weight = widen(term.scale) if isinstance(term.scale, Tensor) else None
        is_whole = weight is None and len(scales) == 1
        share = term if is_whole else term.changed(scale=(term.scale if weight is None else 1.0) / len(scales))
        set_metrics = metric if isinstance(metric, np.ndarray) else None
        unit = 1.0 if metric is None or set_metrics is not None else metric
        members = [Member(share, unit if scale == 1 else unit * term.metric_at(scale)) for scale in scales]
        if metric is None:
            families.append(Family(members, widen(moved(term.lengthscale, device)), weight))
        elif weight is not None or set_metrics is not None:
            families.append(Family(members, None, weight, set_metrics))
        else:
            shared.setdefault(term.features, []).extend(members)
    return families + [Family(members) for members in shared.values()]


def _constant_metric(lengthscale: Tensor, dtype: torch.dtype, device: torch.device) -> Any:
    if lengthscale.ndim > 2:
        lengths = lengthscale.numpy().ravel()
        return lengths**-2 if 1 / _MODERATE[dtype] < lengths.min() <= lengths.max() < _MODERATE[dtype] else None
    if lengthscale.requires_grad or lengthscale.numel() > 1:
        return None
    if not lengthscale.is_cpu and lengthscale.device == device:
        return widen(lengthscale).reshape(()) ** -2
    length = lengthscale.item()
    return length**-2 if 1 / _MODERATE[dtype] < length < _MODERATE[dtype] else None
