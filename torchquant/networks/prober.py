"""Running members on probes, in bounded memory."""

import math
from collections.abc import Collection
from contextlib import nullcontext

import torch
from torch import Tensor

from torchquant._support.precision import autocast_dtype, floating
from torchquant._support.randomness import private_random_numbers
from torchquant._support.tiles import tiles
from torchquant.networks.architecture import Architecture
from torchquant.networks.head_check import try_head
from torchquant.networks.heads import Reading
from torchquant.networks.last_layers import LastLayers
from torchquant.networks.padding import Padding
from torchquant.networks.rows import TRIAL_ROWS, count_rows, rows_are_examples, take_rows
from torchquant.networks.running.arguments import Call
from torchquant.networks.running.outputs import Outputs, comparable
from torchquant.networks.running.runner import ACTIVATION_NUMBERS, Runner
from torchquant.networks.states import Stack
from torchquant.networks.trials import for_model

# At most this many members are run together, so that the progress bar advances regularly.
MOST_MEMBERS = 256


class Prober:
    """Runs members on the probes, in pieces that are small enough to bound the memory of the activations.

    The constructor tries the model with one `example` member. That raises any error before the long work begins, and
    measures the attributes below.

    Attributes:
        device: where the model runs.
        separable: whether each row of the inputs is an independent example, so that a call can be split by rows.
        trial: the call on which the model was tried, which has only a few rows if it is separable.
        head: how to interpret the model's output.
        padding: which of its predictions are at padding.
        leaves_out: whether the model returns more than the prediction that is read from it.
        classes: the length of the output's class axis, or 1 if it has none.
        outputs_per_row: the number of output elements for each row of input.
        cost_per_row: the work for one member and one row, as `running/tracing.py` counts it.
        most_rows: the most rows for which one member's largest activation stays within `ACTIVATION_NUMBERS`.
        pieces: the probes, split into calls of at most `most_rows` rows if they are separable.
    """

    def __init__(self, architecture: Architecture, reading: Reading, probes: list[Call], example: Stack) -> None:
        self.runner = Runner(architecture.template, reading.prediction_in, architecture.live)
        self._model_tensor = next(iter(architecture.own.values()))
        self.device = self._model_tensor.device
        self._example = example

        self._uses_random_numbers = True
        largest = max(probes, key=count_rows)
        own = self._model_tensor
        dtype = autocast_dtype(own.device) or (own.dtype if own.is_floating_point() else torch.float32)
        with private_random_numbers() as generators:
            self.separable = rows_are_examples(lambda call: comparable(self.run(example, call)), largest, dtype)
            self.trial = for_model(take_rows(largest, slice(TRIAL_ROWS)) if self.separable else largest, own)
            self.head, _, shape, leaves_out = try_head(self.runner, example, self.trial, reading)
            trace = self.runner.plan(example, self.trial).trace
            self.padding = Padding(architecture.template, self.trial, self._shape_without_classes)
            outputs = self.run(example, self.trial)
        # A model may draw random numbers that do not affect its output, as LayerDrop does in eval mode.
        self._uses_random_numbers = generators.used
        # Beside its logits a classifier may return hidden states, which nobody takes for predictions.
        self.leaves_out = leaves_out and (self.head.kind == "values" or reading.transform is not None)
        shape = self.head.predictions(outputs).shape[1:] if self.head.kind == "classes" else shape
        self.classes = 1 if self.head.axis is None else shape[self.head.axis]

        rows = max(1, count_rows(self.trial))
        self.outputs_per_row = math.prod(shape) / rows
        self.cost_per_row = max(1, trace.shared.work + trace.varying.work) / rows
        self.most_rows = max(2, ACTIVATION_NUMBERS * rows // max(trace.shared.largest, trace.varying.largest))
        self.probes = probes
        self.pieces = []
        for call in probes:
            parts = list(tiles(count_rows(call), 1, self.most_rows)) if self.separable else []
            self.pieces += [take_rows(call, part) for part in parts] if len(parts) > 1 else [call]

    def _shape_without_classes(self, call: Call) -> torch.Size:
        outputs = self.run(self._example, call)
        if self.head.kind == "classes":
            return self.head.distributions(outputs).shape[1:-1]
        return outputs.shape[1:] if isinstance(outputs, Tensor) else outputs.marginals().batch_shape[1:]

    def costs_together(self, count: int, varied: Collection[str] | None) -> tuple[float, float]:
        """The work, and the elements of all activations, for one row of `count` members that differ in `varied`."""
        members = self._example
        if varied is not None:
            shared = members.member(0)
            members = Stack(1, shared, {name: shared.pop(name)[None] for name in sorted(varied)})
        with private_random_numbers():
            trace = self.runner.plan(members, self.trial).trace
        work = trace.shared.work + count * trace.varying.work
        numbers = trace.shared.numbers + count * trace.varying.numbers
        rows = max(1, count_rows(self.trial))
        return max(1, work) / rows, max(1, numbers) / rows

    def last_layers(self, names: Collection[str]) -> tuple[set[str], set[str]]:
        """Which of the named tensors are in the model's last layers, and which are used in earlier ones."""
        state = {name: tensor.clone() for name, tensor in self._example.member(0).items()}
        layers = LastLayers({name: state[name] for name in names})
        with private_random_numbers():
            _, prediction = self.runner.observed(state, self.trial, layers)
        return layers.behind(prediction), layers.earlier

    def most_members(self) -> int:
        """How many members' outputs on one piece fit in bounded memory."""
        outputs = self.outputs_per_row * max(1, *map(count_rows, self.pieces))
        return max(1, min(MOST_MEMBERS, int(ACTIVATION_NUMBERS / max(1, outputs))))

    def run(self, members: Stack, call: Call) -> Outputs:
        """Return the members' `[m, ...]` outputs, in single precision or better."""
        # Protecting the user's random state slows every operation, so it is done only if the model draws from it.
        with private_random_numbers() if self._uses_random_numbers else nullcontext():
            outputs = self.runner(members, for_model(call, self._model_tensor))
        return floating(outputs) if isinstance(outputs, Tensor) else outputs
