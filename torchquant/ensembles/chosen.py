"""The chosen members, in the form in which they are handed to the constructor of `Ensemble`."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchquant._support.conversion import as_tensor
from torchquant.ensembles.report import EnsembleReport
from torchquant.networks.architecture import Architecture
from torchquant.networks.heads import Head
from torchquant.networks.members.members import Members
from torchquant.networks.states import Stack


@dataclass
class Chosen:
    """The members that will make up an `Ensemble`.

    Attributes:
        architecture: their architecture. The ensemble takes over its template and modifies it, without a copy.
        stack: their tensors.
        indices: their positions among all the members.
        head: how to interpret their output, or `None` if the model has not been run on probes.
        report: the result of distillation and validation, if there was any.
        temperature, scale: as for `Ensemble`.
    """

    architecture: Architecture
    stack: Stack
    indices: Tensor
    head: Head | None = None
    report: EnsembleReport | None = None
    temperature: float = 1.0
    scale: float = 1.0


def choose(members: Members, indices: Any, head: Head | None = None) -> Chosen:
    indices = _as_indices(indices, len(members))
    return Chosen(members.architecture, members.stacked(indices.tolist()), indices, head)


def _as_indices(indices: Any, count: int) -> Tensor:
    if indices is None:
        return torch.arange(count, device="cpu")
    indices = as_tensor(indices, "indices").clone()
    integer_vector = indices.ndim == 1 and len(indices) > 0 and not indices.is_floating_point()
    if not integer_vector or indices.dtype == torch.bool or indices.min() < 0 or indices.max() >= count:
        raise ValueError(f"indices must be a vector of integers below {count}, not {indices}")
    return indices
