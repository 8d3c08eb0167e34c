"""Whole models as transformers saves them."""

import copy
import sys
from collections.abc import Mapping
from typing import Any

import torch

from torchquant._support.randomness import private_random_numbers
from torchquant.networks.members.names import Names


def is_pretrained(model: Any) -> bool:
    # transformers is slow to import, and no such model exists until it has been.
    modelling = sys.modules.get("transformers.modeling_utils")
    return modelling is not None and isinstance(model, modelling.PreTrainedModel)


def as_in_memory(saved: Any, model: Any) -> Any:
    """The files of some architectures, such as ViT, have other names and shapes than the model, which converts them."""
    if not is_pretrained(model) or not isinstance(saved, Mapping) or not all(map(torch.is_tensor, saved.values())):
        return saved
    if getattr(model, "peft_config", None) or len(Names(model).find(saved)) == len(saved):
        return saved
    with private_random_numbers():
        loaded, report = type(model).from_pretrained(
            None,
            config=copy.deepcopy(model.config),
            state_dict=dict(saved),
            ignore_mismatched_sizes=True,
            output_loading_info=True,
        )
    # A file of another model is left as it is, to be refused by the names of its tensors.
    if report["unexpected_keys"] or report["mismatched_keys"]:
        return saved
    return {name: tensor for name, tensor in loaded.state_dict().items() if name not in report["missing_keys"]}
