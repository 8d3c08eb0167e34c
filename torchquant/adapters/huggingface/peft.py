"""Adapters as PEFT saves them."""

import json
from pathlib import Path
from typing import Any

from torch import nn

_CONFIG = "adapter_config.json"
# Settings that change what the same tensors compute, so that no check of names or shapes would notice.
_SCALING = ("lora_alpha", "alpha", "alpha_pattern", "use_rslora", "use_dora", "scaling")


def saved_names(model: nn.Module) -> dict[str, str]:
    """The model's key for each name in its active adapter's files, which leave the adapter's own name out."""
    adapter = _active_adapter(model)
    if adapter is None:
        return {}
    from peft import get_peft_model_state_dict

    state = model.state_dict()
    keys = {id(tensor): key for key, tensor in state.items()}
    saved = get_peft_model_state_dict(model, state, adapter, save_embedding_layers=False)
    return {name: keys[id(tensor)] for name, tensor in saved.items() if id(tensor) in keys}


def check_saved_config(path: Path, model: Any) -> None:
    """Refuses the folder of an adapter, or a file in it, that would mean something else in this model."""
    is_adapter = path.is_dir() or path.name.startswith("adapter_model")
    config = (path if path.is_dir() else path.parent) / _CONFIG
    if not is_adapter or not config.is_file():
        return
    cure = f"pass peft.PeftModel.from_pretrained(base_model, {str(config.parent)!r}) as model"
    adapter = _active_adapter(model)
    if adapter is None:
        raise ValueError(f"it is a PEFT adapter, and model has none; {cure}")
    saved = json.loads(config.read_text(encoding="utf-8"))
    own = model.peft_config[adapter].to_dict()
    for name in _SCALING:
        if name in saved and (saved[name] or None) != (own.get(name) or None):
            raise ValueError(f"it has {name}={saved[name]!r}, and model has {own.get(name)!r}; {cure}")


def _active_adapter(model: Any) -> str | None:
    if not isinstance(model, nn.Module) or not getattr(model, "peft_config", None):
        return None
    active: Any = model.active_adapters  # a method in transformers, and a property in PEFT
    return (active() if callable(active) else active)[0]
