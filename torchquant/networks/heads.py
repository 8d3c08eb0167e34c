"""Interpreting a model's output as class probabilities, binary labels, the values of a regression or distributions."""

import numbers
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchquant._support.checks import check_choice
from torchquant._support.notices import InputWarning, warn
from torchquant.networks.distributions import Stacked, is_of_binary_labels, is_of_classes
from torchquant.networks.last_layers import Layer
from torchquant.networks.running.outputs import Outputs, Prediction, Transform, prediction_in

OUTPUTS = ("logits", "probabilities", "regression", "distribution")
# With fewer classes than this, torch's softmax is several times slower over the last dimension than over another.
_FEW_CLASSES = 16
# Probabilities may miss a sum of one by this much, because in half precision they are only roughly normalised.
_PROBABILITY_SLACK = 1e-2


@dataclass(frozen=True)
class Reading:
    """The user's `output`, `class_dim` and `transform` arguments, which say how to interpret the model's output."""

    output: str
    class_dim: int | None = -1
    transform: Transform | None = None

    def __post_init__(self) -> None:
        check_choice(self.output, "output", OUTPUTS)
        if isinstance(self.class_dim, bool) or not isinstance(self.class_dim, numbers.Integral | None):
            raise TypeError(f"class_dim must be an integer or None, not {self.class_dim!r}")
        # The value is saved in state dicts, and a NumPy integer there would not load with `weights_only=True`.
        if self.class_dim is not None:
            object.__setattr__(self, "class_dim", int(self.class_dim))
        if self.transform is not None and not callable(self.transform):
            raise TypeError(f"transform must be a function of what the model returns, not {self.transform!r}")

    def prediction_in(self, returned: Any) -> Prediction:
        return prediction_in(returned, self.output, self.transform)


@dataclass(frozen=True)
class Head:
    """How to interpret the model's output, once the user's `Reading` has been checked against a real forward pass.

    Attributes:
        output: `"logits"`, `"probabilities"`, `"regression"` or `"distribution"`.
        axis: the dimension of the classes, or `None` if there is none. It is negative, so that it stays correct when
            dimensions for the batch or the members are added in front.
        binary: whether each output element is a separate binary label. If so, `axis` is `None` or has length one.
    """

    output: str
    axis: int | None
    binary: bool

    @property
    def kind(self) -> str:
        """What members are compared by: the probabilities of `"classes"`, plain `"values"`, or `"densities"`."""
        if self.binary or self.axis is not None:
            return "classes"
        return "values" if self.output == "regression" else "densities"

    def predictions(self, outputs: Outputs) -> Tensor:
        """Return the values that are averaged over members: a classifier's probabilities, or else the means."""
        if isinstance(outputs, Stacked):
            return outputs.mean
        if self.output != "logits":
            return outputs
        if self.binary:
            return outputs.sigmoid()
        return outputs.softmax(self._checked_axis(outputs))

    def log_probabilities(self, outputs: Outputs) -> Tensor:
        """Return a classifier's log probabilities with the classes last, which for a binary label are (yes, no)."""
        if isinstance(outputs, Stacked):
            outputs = torch.stack([component.logits for component in outputs.marginals().components])  # type: ignore[attr-defined]
        elif self.output == "probabilities":
            outputs = outputs.logit() if self.binary else outputs.log()
        if self.binary:
            return torch.nn.functional.logsigmoid(torch.stack([outputs, -outputs], dim=-1))
        return outputs.movedim(self._checked_axis(outputs), -1).log_softmax(-1)

    def distributions(self, outputs: Outputs) -> Tensor:
        """Return a classifier's probabilities with the classes last. A binary label becomes two classes, (p, 1 − p)."""
        if isinstance(outputs, Tensor) and self.output == "logits" and not self.binary:
            axis = self._checked_axis(outputs)
            if outputs.shape[axis] < _FEW_CLASSES:
                return outputs.movedim(axis, 1).contiguous().softmax(1).movedim(1, -1)
        probabilities = self.predictions(outputs)
        if not self.binary:
            return probabilities.movedim(self._checked_axis(probabilities), -1)
        if self.axis is not None and probabilities.ndim > -self.axis:
            probabilities = probabilities.squeeze(self.axis)
        return torch.stack([probabilities, 1 - probabilities], dim=-1)

    def check_distributions(self, distributions: Tensor) -> None:
        # A graph that is being recorded may not depend on values.
        if self.output != "probabilities" or torch.compiler.is_compiling():
            return
        if (distributions < 0).any() or not sum_to_one(distributions):
            raise ValueError(
                'output="probabilities", but the model returns values that are negative or do not sum to one over '
                'the classes; use output="logits" or "regression", say where the classes are with class_dim, or '
                "pass class_dim=None if each value is a label of its own"
            )

    def _checked_axis(self, outputs: Tensor) -> int:
        """Return `axis`, after checking that it is not the members' dimension of the `[m, ...]` outputs, or beyond."""
        assert self.axis is not None
        if outputs.ndim <= -self.axis:
            raise ValueError(
                f"the model returned shape {list(outputs.shape[1:])}, which lacks the classes that it had in "
                f"dimension {self.axis}; pass inputs like those that the ensemble was made with"
            )
        return self.axis


def sum_to_one(probabilities: Tensor) -> bool:
    return not ((probabilities.sum(-1) - 1).abs() > _PROBABILITY_SLACK).any()


def head_of(outputs: Stacked) -> Head:
    """A distribution says for itself whether it is of classes."""
    first = outputs.components[0]
    return Head("distribution", -1 if is_of_classes(first) else None, is_of_binary_labels(first))


def find_head(reading: Reading, shape: tuple[int, ...], layer: Layer | None, input_sizes: Container[int]) -> Head:
    """Infer the head from a forward pass, which may have been of one example with no batch.

    `shape` is of the pass's output, `layer` is its last layer, and `input_sizes` are its inputs' lengths.
    """
    if reading.output == "regression":
        return Head(reading.output, None, binary=False)
    if reading.class_dim is None or not shape:
        return Head(reading.output, None, binary=True)
    if len(shape) == 1 and reading.class_dim in (-1, 1):
        classes = shape[0] > 1 and _is_one_row_of_classes(shape[0], layer, input_sizes)
        return Head(reading.output, -1 if classes else None, binary=not classes)

    dimensions = len(shape) + int(_lacks_batch(shape, layer))
    axis = reading.class_dim if reading.class_dim < 0 else reading.class_dim - dimensions
    if not -len(shape) <= axis < 0:
        raise ValueError(f"class_dim is {reading.class_dim}, but the model returns shape {list(shape)}; lower it")
    # Probabilities need no such guess, because `check_distributions` finds a wrong axis from their sums.
    if reading.class_dim == -1 and reading.output == "logits":
        _warn_if_classes_seem_elsewhere(shape, layer)
    return Head(reading.output, axis, binary=shape[axis] == 1)


def is_doubtful(shape: tuple[int, ...], layer: Layer | None) -> bool:
    """Whether the output is a vector for which the last layer does not show if it holds classes or binary labels."""
    return len(shape) == 1 and (layer is None or layer.width not in (1, *shape) or layer.width not in layer.shape)


def _is_one_row_of_classes(length: int, layer: Layer | None, input_sizes: Container[int]) -> bool:
    """Whether a vector output holds the classes of one example, and not one binary label for each of a batch."""
    if layer is not None and not is_doubtful((length,), layer):
        return layer.width == length and (layer.convolution or length not in layer.shape[:-1])
    # An output as long as a dimension of the input probably has one entry for each example.
    if length in input_sizes:
        return False
    if layer is not None and not layer.batched:
        return True
    warn(
        InputWarning,
        f"the model returns shape [{length}], which is taken to be a batch of binary labels; pass class_dim=None if "
        "that is right, and if it is one example's classes, give the inputs a batch dimension",
    )
    return False


def _lacks_batch(shape: tuple[int, ...], layer: Layer | None) -> bool:
    """Whether the output comes from a convolution that was given a single example with no batch dimension."""
    return layer is not None and layer.convolution and not layer.batched and len(shape) == len(layer.shape)


def _warn_if_classes_seem_elsewhere(shape: tuple[int, ...], layer: Layer | None) -> None:
    """Warn if the width of the last layer suggests that the output's last dimension does not hold the classes."""
    if layer is None:
        return
    assumption = f"the model returns shape {list(shape)}, and classes are taken to be its last dimension"
    confirmation = f"class_dim={len(shape) - 1} if that is right"
    channels_first = layer.convolution and len(shape) == len(layer.shape) and shape[int(layer.batched)] == layer.width
    elsewhere = layer.width != shape[-1] and layer.width in shape[1:-1]
    if channels_first or elsewhere:
        place = 1 if channels_first else shape.index(layer.width, 1)
        warn(
            InputWarning,
            f"{assumption}, but its last layer has {layer.width} outputs; pass class_dim={place}, or {confirmation}",
        )
    elif layer.width == 1 and shape[-1] > 1:
        warn(
            InputWarning,
            f"{assumption}, but its last layer has one output; pass class_dim=None for binary labels, "
            f"or {confirmation}",
        )


def entropy(distributions: Tensor) -> Tensor:
    """Return −Σ p log p over the last dimension, in nats. Its gradient stays finite where a probability is zero."""
    floor = torch.finfo(distributions.dtype).tiny
    return -(distributions * distributions.clamp_min(floor).log()).sum(-1)
