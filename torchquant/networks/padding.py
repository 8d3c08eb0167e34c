"""Telling a model's predictions at real tokens from those at padding, which mean nothing."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchquant._support.fallbacks import Attempt
from torchquant._support.private_apis import tree_map_only
from torchquant.networks.running.arguments import Call

_LENGTHS = ("length", "lengths", "lens", "seq_lens", "seq_lengths")
_OF_DECODERS = ("decoder_", "tgt")
IGNORED_LABEL = -100


class Padding:
    """Reads which tokens are real from a mask or from lengths among the model's arguments.

    Args:
        model: whose `forward` names the arguments.
        trial: a call of the model.
        shape_of: returns the shape of one member's predictions on a call, with no dimension for classes.
    """

    def __init__(self, model: nn.Module, trial: Call, shape_of: Callable[[Call], torch.Size]) -> None:
        self._names = list(inspect.signature(model.forward).parameters)
        self._has_decoder = getattr(getattr(model, "config", None), "is_encoder_decoder", False)
        self._per_token = True
        shape = shape_of(trial)
        self._per_token = self.real(trial, shape) is not None and _follows_length(trial, shape, shape_of)

    def real(self, call: Call, shape: torch.Size) -> Tensor | None:
        """Return which of the `[rows, tokens, ...]` predictions are at real tokens, or `None` if all of them count."""
        if not self._per_token or len(shape) < 2:
            return None
        arguments = dict(zip(self._names, call[0], strict=False)) | call[1]
        for value in list(arguments.values()):
            arguments |= value if isinstance(value, dict) else {}
        # A decoder's outputs follow its own tokens, and not the encoder's.
        if self._has_decoder or any(str(name).startswith(_OF_DECODERS) for name in arguments):
            labels = arguments.get("labels")
            arguments = {name: value for name, value in arguments.items() if str(name).startswith(_OF_DECODERS)}
            # Hugging Face's collator gives a decoder no mask, and marks its padding only in the labels.
            if isinstance(labels, Tensor) and arguments.get("decoder_attention_mask") is None:
                arguments["decoder_attention_mask"] = labels != IGNORED_LABEL
        for name, value in arguments.items():
            real = _real_tokens(str(name), value, shape[1])
            if real is not None and real.shape == shape[:2]:
                return real.view(*real.shape, *[1] * (len(shape) - 2)).expand(shape)
        return None


def _real_tokens(name: str, value: Any, length: int) -> Tensor | None:
    if not isinstance(value, Tensor):
        return None
    if name in _LENGTHS and value.ndim == 1:
        return torch.arange(length, device=value.device) < value[:, None]
    if "mask" not in name or value.ndim != 2:
        return None
    # Hugging Face's masks mark the real tokens, and torch's padding masks mark the others. So do masks that are added
    # to attention scores, with a large negative number.
    marked = value != 0
    usual = ~marked if "pad" in name or (value < 0).any() else marked
    # In every row the real tokens are one unbroken run. That rules out a mask of something else, or read the wrong way.
    readings = [usual] if name.endswith("attention_mask") else filter(_is_one_run, (usual, ~usual))
    real = next(iter(readings), None)
    if real is not None and real.shape[1] == length + 1:
        # The output has been shifted by one token, as for predicting the next.
        return real[:, 1:] & real[:, :-1]
    return real


def _is_one_run(marked: Tensor) -> bool:
    starts = marked[:, 0] + (marked[:, 1:] & ~marked[:, :-1]).sum(1)
    return bool((starts == 1).all())


def _follows_length(trial: Call, shape: torch.Size, shape_of: Callable[[Call], torch.Size]) -> bool:
    """Whether shorter sequences give shorter predictions. An embedding may be as wide as they are long by chance."""

    def shortened(values: Tensor) -> Tensor:
        return values[:, :-1] if values.ndim > 1 and values.shape[1] in (shape[1], shape[1] + 1) else values

    with Attempt("shortening the sequences", "taking the predictions to be one for each token"):
        return shape_of(tree_map_only(Tensor, shortened, trial))[1:2] != shape[1:2]
    return True
