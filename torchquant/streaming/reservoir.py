"""A bounded, weighted sample of everything seen so far."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._support.precision import widen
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
        self._kernel, self._capacity, self._merges, self._seed = kernel, capacity, merges, seed
        self.seen = 0
        self.held: dict[str, Tensor] = {}

    def __len__(self) -> int:
        return len(self.held["points"]) if self.held else 0

    def add(self, batch: Mapping[str, Tensor]) -> None:
        """Each row also gets a weight of one, in `"weights"`. A failure leaves the reservoir as it was."""
        held, seen, start = self.held, self.seen, 0
        batch = {**batch, "weights": widen(batch["points"].new_ones(len(batch["points"])))}
        while start < len(batch["points"]):
            room = self._capacity - (len(held["points"]) if held else 0)
            part = {name: values[start : start + room] for name, values in batch.items()}
            held = {name: torch.cat([held[name], values]) if held else values.clone() for name, values in part.items()}
            start, seen = start + room, seen + len(part["points"])
            if len(held["points"]) == self._capacity:
                held = self._reduced(held, seen)
        self.held, self.seen = held, seen

    def _reduced(self, held: dict[str, Tensor], seen: int) -> dict[str, Tensor]:
        rows, weights = widen(held["points"]), held["weights"]
        gram = finite(Problem(self._kernel, Pool(self._kernel, rows), None).evaluator.matrix(rows, rows))
        random = np.random.default_rng([self._seed, seen])  # so that there is no generator to save
        merged = merge_pairs(gram.cpu().double().numpy(), weights.cpu().double().numpy(), self._merges, random)
        weights = torch.from_numpy(merged).to(weights)
        return {name: values[weights > 0] for name, values in (held | {"weights": weights}).items()}

    def state_dict(self) -> dict[str, Any]:
        return {"seen": self.seen, "held": dict(self.held)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.seen, self.held = state["seen"], dict(state["held"])
