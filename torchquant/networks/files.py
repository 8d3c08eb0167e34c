"""Files and folders of weights, read without running any code in them."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from torchquant._support.checks import require
from torchquant.networks.shard_files import METADATA, read_shards

# What Hugging Face's libraries and `torch.distributed.checkpoint` call the weights in a folder, in order of preference.
_FILES = (
    "adapter_model.safetensors",
    "adapter_model.bin",
    "model.safetensors",
    "pytorch_model.bin",
    "diffusion_pytorch_model.safetensors",
    "diffusion_pytorch_model.bin",
    METADATA,
    f"pytorch_model_fsdp_0/{METADATA}",
)
_INDEX = ".index.json"  # of weights that are split among several files


@contextmanager
def naming_errors(what: str) -> Iterator[None]:
    """Say in an error `what` was being read. `OSError` and `ImportError` keep their types, for callers to catch."""
    try:
        yield
    except (OSError, ImportError, ValueError) as error:
        kind = ValueError if isinstance(error, ValueError) else type(error)
        raise kind(f"{what} cannot be read: {error}") from error


def read_checkpoint(path: Path) -> Any:
    if path.is_dir():
        path = _weights_in(path)
    if path.name == METADATA:
        return read_shards(path.parent)
    if path.name.endswith(_INDEX):
        shards = read_json(path).get("weight_map")
        if not isinstance(shards, dict):
            raise ValueError(f"{path.name} has no weight_map; save the model again")
        tensors: dict[str, Any] = {}
        for shard in sorted(set(map(str, shards.values()))):
            with naming_errors(shard):
                tensors |= read_checkpoint(path.with_name(shard))
        return tensors
    if path.suffix == ".safetensors":
        safetensors = require("safetensors", "transformers", "reading safetensors")
        try:
            return require("safetensors.torch", "transformers", "reading safetensors").load_file(path)
        except safetensors.SafetensorError as error:
            raise ValueError(f"it is damaged, or is not in safetensors' format ({error}); save it again") from error
    with path.open("rb") as file:
        return read_torch_file(file)


def read_torch_file(file: Any) -> Any:
    try:
        return torch.load(file, map_location="cpu", weights_only=True)
    except (MemoryError, Warning):
        raise
    # Damaged bytes can make torch's reader raise an error of almost any type.
    except Exception as error:
        raise ValueError(
            "it is damaged, was not written by torch.save, or holds objects other than tensors, which could run code "
            "if they were loaded; save it again or, if you trust it, load it yourself and pass its state dict"
        ) from error


def read_json(path: Path) -> dict[str, Any]:
    with naming_errors(path.name):
        found = json.loads(path.read_text(encoding="utf-8"))
        if not isinstance(found, dict):
            raise ValueError("it holds no JSON object; save it again")
    return found


def _weights_in(folder: Path) -> Path:
    for name in _FILES:
        for path in (folder / name, folder / (name + _INDEX)):
            if path.is_file():
                return path
    raise FileNotFoundError(f"the folder has none of {', '.join(_FILES)}; pass the file of weights itself")
