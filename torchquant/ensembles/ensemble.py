"""A weighted set of networks with one architecture."""

import os
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchquant._support.checks import check_choice
from torchquant._support.conversion import as_tensor
from torchquant._support.formats import check_header, header
from torchquant._support.points import as_weights
from torchquant._support.precision import ready_for
from torchquant.adapters.networks import read_members
from torchquant.networks.functional import Runner, state_of
from torchquant.networks.members import Members
from torchquant.networks.predictions import OUTPUTS, probabilities


class Ensemble(nn.Module):
    """m networks, always in eval mode, with `[m]` `weights` and their `[m]` `indices` in what they were chosen from.

    `members` is given as for `compress_ensemble`, and `indices` picks among them; by default all are kept.
    `ensemble(x)` stacks their outputs as `[m, ...]`.

    >>> ensemble = tq.Ensemble(torch.nn.Linear(3, 2), torch.randn(5, 8), output="logits")
    >>> ensemble(torch.randn(7, 3)).shape, ensemble.predict(torch.randn(7, 3)).shape
    (torch.Size([5, 7, 2]), torch.Size([7, 2]))
    """

    indices: Tensor
    weights: Tensor

    def __init__(self, model: nn.Module, members: Any, *, output: str, indices: Any = None, weights: Any = None):
        super().__init__()
        check_choice(output, "output", OUTPUTS)
        source = members if isinstance(members, Members) else read_members(model, members)
        indices = _as_indices(indices, len(source))
        with torch.inference_mode(False), torch.no_grad():
            # The template's own tensors become the stacks, so that tying, .to() and state dicts work as usual.
            for name, stacked in source.stacked(indices.tolist()).items():
                source.own[name].data = stacked
            self.members = source.template
            self.output = output
            self._runner = Runner()
            device = next(iter(source.own.values())).device
            self.register_buffer("indices", indices.to(device, torch.int64, copy=True))
            self.register_buffer("weights", as_weights(weights, self.indices))

    def __len__(self) -> int:
        return len(self.indices)

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        return self._runner(self.members, state_of(self.members), args, kwargs)

    def predict(self, *args: Any, **kwargs: Any) -> Tensor:
        """The weighted average of the members' probabilities, or of their outputs for regression."""
        return self._average(probabilities(self(*args, **kwargs), self.output))

    def variance(self, *args: Any, **kwargs: Any) -> Tensor:
        """The weighted variance over members of what `predict` averages. It includes no observation noise."""
        predictions = probabilities(self(*args, **kwargs), self.output)
        return self._average((predictions - self._average(predictions)).square())

    def _average(self, values: Tensor) -> Tensor:
        return torch.tensordot(self.weights.to(values), values, dims=1)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.members.eval()
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.weights = ready_for(fn, self.weights)
        return super()._apply(fn, recurse)

    def get_extra_state(self) -> dict[str, Any]:
        return header("Ensemble") | {"output": self.output, "sites": getattr(self.members, "pyro_sites", None)}

    def set_extra_state(self, state: Any) -> None:
        check_header(state, "Ensemble")
        self.output = state["output"]

    @classmethod
    def load(cls, model: nn.Module, saved: Any) -> Self:
        """Rebuild an ensemble from `model` and its `state_dict()`, or from the file that was saved in.

        >>> model = torch.nn.Linear(3, 2)
        >>> len(tq.Ensemble.load(model, tq.Ensemble(model, torch.randn(5, 8), output="logits").state_dict()))
        5
        """
        if isinstance(saved, str | os.PathLike) or hasattr(saved, "read"):
            saved = torch.load(saved, map_location="cpu", weights_only=True)
        extra: Any = saved.get("_extra_state") if isinstance(saved, Mapping) else None
        check_header(extra, "Ensemble")
        members = {
            name.removeprefix("members."): values
            for name, values in saved.items()
            if name.startswith("members.") and not name.endswith("_extra_state")
        }
        if extra["sites"] is not None:  # a Pyro model, whose draws were saved by number
            members = {site: members[f"site_{number}"] for number, site in enumerate(extra["sites"])}
        ensemble = cls(model, members, output=extra["output"])
        ensemble.load_state_dict(saved)
        return ensemble

    def extra_repr(self) -> str:
        return f"{len(self)} members, output={self.output!r}"


def _as_indices(indices: Any, count: int) -> Tensor:
    if indices is None:
        return torch.arange(count, device="cpu")
    indices = as_tensor(indices, "indices").clone()
    integer_vector = indices.ndim == 1 and not indices.is_floating_point()
    if not integer_vector or indices.min() < 0 or indices.max() >= count:
        raise ValueError(f"indices must be a vector of integers below {count}, not {indices}")
    return indices
