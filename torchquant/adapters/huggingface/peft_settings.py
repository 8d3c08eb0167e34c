"""Comparing the configs of two PEFT adapters.

A setting can change what the same tensors compute, which no check of their names or shapes would notice. PEFT keeps
gaining methods and settings, so every setting must agree unless it is known here to be harmless.
"""

import dataclasses
from collections.abc import Mapping
from enum import Enum
from pathlib import Path
from typing import Any

from torchquant.networks.files import read_json

_HARMLESS = frozenset(
    {
        # These record where an adapter came from and how it was loaded.
        *("auto_mapping", "base_model_name_or_path", "inference_mode", "peft_version", "revision", "runtime_config"),
        # These choose layers. One choice has many spellings, and a different one shows in the names of the tensors.
        *("target_modules", "exclude_modules", "layers_to_transform", "layers_pattern", "modules_to_save"),
        # PEFT fills these in from the base model.
        *("token_dim", "num_layers", "num_attention_heads", "num_transformer_submodules"),
        # These give only the first values of tensors that are trained and saved.
        *("prompt_tuning_init", "prompt_tuning_init_text", "tokenizer_name_or_path", "tokenizer_kwargs"),
        *("d_initial", "eva_config"),
        # These are AdaLoRA's schedule of training.
        *("tinit", "tfinal", "deltaT", "total_step", "beta1", "beta2", "orth_reg_weight"),
    }
)
_INITIALISATIONS = ("init_lora_weights", "init_ia3_weights", "init_weights")
# Other initialisations may rewrite the base model's weights, as PiSSA does, or choose another kind of layer.
_PLAIN_INITIALISATIONS = (True, False, "gaussian", "orthogonal", "eva")


def read_settings(path: Path, own: Any) -> dict[str, Any]:
    """The settings in a file, as the installed PEFT would read them into a config like `own`.

    Like PEFT, this ignores settings that it does not know, and gives their defaults to those newer than the file.
    """
    saved = read_json(path)
    settings = own.to_dict()
    for field in dataclasses.fields(own):
        if field.default is not dataclasses.MISSING:
            settings[field.name] = field.default
        elif field.default_factory is not dataclasses.MISSING:
            settings[field.name] = field.default_factory()
    return {name: saved.get(name, default) for name, default in settings.items()}


def first_difference(given: Mapping[str, Any], own: Mapping[str, Any], *, has_base_weights: bool) -> str | None:
    """Describe a setting in which a member differs from the model in a way that may matter, if there is one.

    `has_base_weights` says whether the member brings the base model's weights too, as a module does.
    """
    for name in dict.fromkeys(["peft_type", *given, *own]):
        theirs, ours = _plain(given.get(name)), _plain(own.get(name))
        if theirs == ours or name in _HARMLESS or name.endswith("dropout"):
            continue
        if name in _INITIALISATIONS and theirs in _PLAIN_INITIALISATIONS and ours in _PLAIN_INITIALISATIONS:
            continue
        if name == "init_lora_weights" and has_base_weights:
            continue
        # A random projection that is saved is one of the member's tensors, so its seed no longer matters.
        if name in ("projection_prng_key", "projection_seed") and given.get("save_projection"):
            continue
        return f"{name}={theirs!r}, and model has {ours!r}"
    return None


def _plain(value: Any) -> Any:
    """A setting in a form that is the same before and after it has been written to JSON."""
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()} or None
    if isinstance(value, set | list | tuple):
        return [_plain(item) for item in (sorted(value) if isinstance(value, set) else value)] or None
    return value
