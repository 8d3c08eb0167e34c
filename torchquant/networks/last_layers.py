"""Finding a model's last layers, by following one forward pass."""

from typing import NamedTuple

from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchquant.networks.distributions import tensors_of
from torchquant.networks.running.arguments import Call
from torchquant.networks.running.holdings import reachable
from torchquant.networks.running.operations import PRODUCTS, Observer, is_convolution
from torchquant.networks.running.outputs import Prediction
from torchquant.networks.states import State


class Layer(NamedTuple):
    """The output of a linear layer or a convolution. Its `width` is the number of features or channels."""

    shape: tuple[int, ...]
    width: int
    convolution: bool
    batched: bool


class _Origin(NamedTuple):
    """The weights that a tensor has met since the last layer, that layer's included, and whether it depends on data."""

    names: frozenset[str]
    of_data: bool


class LastLayers(Observer):
    """A context manager that follows the named `weights` through the operations of a pass.

    Attributes:
        earlier: the names of the weights whose results went through a later layer.
        latest: the last layer that ran, unless there was none or it was an `einsum`.
        squashed: whether a sigmoid came after the last layer.
    """

    def __init__(self, weights: State) -> None:
        super().__init__()
        self.earlier: set[str] = set()
        self.latest: Layer | None = None
        self.squashed = False
        self._origins = WeakIdKeyDictionary()
        for name, tensor in weights.items():
            self._origins[tensor] = _Origin(frozenset([name]), of_data=False)

    def begin(self, call: Call) -> None:
        # Only what comes from the inputs is data. A weight times a mask or stored noise is still a weight.
        for value in reachable(call):
            if isinstance(value, Tensor):
                self._origins[value] = _Origin(frozenset(), of_data=True)

    def behind(self, prediction: Prediction) -> set[str]:
        """The names of the weights in the last layer of each path to the prediction, and of any that come after."""
        return {name for tensor in tensors_of(prediction) for name in self._origin(tensor).names}

    def _origin(self, tensor: Tensor) -> _Origin:
        return self._origins.get(tensor, _Origin(frozenset(), of_data=False))

    def observe(self, name: str, operands: list[Tensor], results: list[Tensor]) -> None:
        layer = _layer(name, operands, tuple(results[0].shape))
        is_layer = layer is not None or name == "einsum"
        self.latest = layer if is_layer else self.latest
        self.squashed = name in ("sigmoid", "sigmoid_", "expit") or (self.squashed and layer is None)
        # These take only a dtype or a shape from their other operands.
        if name in ("to", "type_as", "view_as", "expand_as", "reshape_as"):
            operands = operands[:1]
        origins = [self._origin(operand) for operand in operands]
        of_data, of_weights = (
            frozenset().union(*(origin.names for origin in origins if origin.of_data is kind)) for kind in (True, False)
        )
        if of_weights and is_layer:
            self.earlier |= of_data
            of_data = frozenset()
        for tensor in results if operands else ():
            self._origins[tensor] = _Origin(of_data | of_weights, any(origin.of_data for origin in origins))


def _layer(name: str, operands: list[Tensor], shape: tuple[int, ...]) -> Layer | None:
    if is_convolution(name):
        spatial = operands[1].ndim - 2
        return Layer(shape, shape[-spatial - 1], convolution=True, batched=len(shape) > spatial + 1)
    if name not in PRODUCTS:
        return None
    by_vector = operands[2 if name == "addmm" else 1].ndim == 1
    if by_vector:
        return Layer(shape, 1, convolution=False, batched=len(shape) > 0)
    return Layer(shape, shape[-1], convolution=False, batched=len(shape) > 1)
