"""A bounded, weighted sample of everything seen so far."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._support.precision import widen
from torchquant._support.transfers import fetched
from torchquant.engine import Pool, Problem
from torchquant.engine.problem import finite
from torchquant.kernels import Kernel
from torchquant.streaming.pivotal import merge_pairs


class Reservoir:
    """Holds at most `capacity` rows of some named tensors. Their `"points"` say which rows are alike.

    When it is full, `merges` pairs of similar rows become one each. That is unbiased, so every row ever added has the
    same expected weight, and it does not depend on how the stream was cut into batches.
    """

    def __init__(self, kernel: Kernel, capacity: int, merges: int, seed: int) -> None:
        self._kernel = kernel
        self._capacity = capacity
        self._merges = merges
        self._seed = seed
        self.seen = 0
        self.held: dict[str, Tensor] = {}

    def __len__(self) -> int:
        return _length(self.held)

    def add(self, batch: Mapping[str, Tensor]) -> None:
        """Each row also gets a weight of one, in `"weights"`. A failure leaves the reservoir as it was."""
        length = _length(batch)
        batch = {**batch, "weights": widen(batch["points"].new_ones(length))}
        held = self.held
        taken = 0
        while taken < length:
            space = self._capacity - _length(held)
            part = {name: values[taken : taken + space] for name, values in batch.items()}
            held = _joined(held, part)
            taken += _length(part)
            if _length(held) == self._capacity:
                held = self._reduced(held, self.seen + taken)
        self.held = held
        self.seen += length

    def _reduced(self, held: dict[str, Tensor], seen: int) -> dict[str, Tensor]:
        rows = widen(held["points"])
        problem = Problem(self._kernel, Pool(self._kernel, rows), None)
        gram, weights = fetched([problem.evaluator.matrix(rows, rows), held["weights"]])
        random = np.random.default_rng([self._seed, seen])  # so that there is no generator to save
        merged = merge_pairs(finite(gram).double().numpy(), weights.double().numpy(), self._merges, random)
        reweighted = held | {"weights": torch.from_numpy(merged).to(held["weights"])}
        # Unlike a mask, indices tell a device the size of the result, so the host need not wait for it.
        kept = torch.from_numpy(np.flatnonzero(merged > 0)).to(rows.device)
        return {name: values[kept.to(values.device)] for name, values in reweighted.items()}

    def state_dict(self) -> dict[str, Any]:
        return {"seen": self.seen, "held": dict(self.held)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.seen = state["seen"]
        self.held = dict(state["held"])


def _length(rows: Mapping[str, Tensor]) -> int:
    return len(rows["points"]) if rows else 0


def _joined(held: Mapping[str, Tensor], new: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Always a copy, since the caller may reuse the memory of its batch.

    It is on the devices of the new rows, since a saved state may have been loaded onto any other.
    """
    if not held:
        return {name: values.clone() for name, values in new.items()}
    return {name: torch.cat([held[name].to(values.device), values]) for name, values in new.items()}
