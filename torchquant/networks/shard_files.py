"""Reading a folder that `torch.distributed.checkpoint` wrote, in one process and without running any code in it."""

import pickle
from pathlib import Path
from typing import Any

import torch

METADATA = ".metadata"
# Torch reads the metadata as a plain pickle. Beside the classes of one module and dtypes, it needs only these names.
_METADATA_MODULE = "torch.distributed.checkpoint.metadata"
_OTHER_NAMES = {
    ("torch.distributed.checkpoint.filesystem", "_StorageInfo"),
    ("torch.serialization", "_get_layout"),
    ("torch", "Size"),
    *((module, name) for module in ("pathlib", "pathlib._local") for name in ("PosixPath", "WindowsPath")),
}


def read_shards(folder: Path) -> dict[str, Any]:
    """The whole tensors in the folder, nested as they were saved. An optimiser's are left unread."""
    from torch.distributed.checkpoint import DefaultLoadPlanner, FileSystemReader, TensorStorageMetadata

    try:
        with (folder / METADATA).open("rb") as file:
            metadata = _MetadataReader(file).load()
        paths = {key: (metadata.planner_data or {}).get(key, (key,)) for key in metadata.state_dict_metadata}
        tensors = {
            key: torch.empty(entry.size, dtype=entry.properties.dtype, device="cpu")
            for key, entry in metadata.state_dict_metadata.items()
            if isinstance(entry, TensorStorageMetadata) and not any("optim" in str(part) for part in paths[key][:-1])
        }
        # These are the steps of `load`, which would read the metadata again and wait for the other ranks.
        reader, planner = FileSystemReader(folder), DefaultLoadPlanner(flatten_state_dict=False)
        reader.set_up_storage_reader(metadata, True)
        planner.set_up_planner(tensors, metadata, True)
        reader.read_data(planner.create_local_plan(), planner).wait()
    except (FileNotFoundError, PermissionError, MemoryError, Warning):
        raise
    # Damaged bytes can make these readers raise an error of almost any type.
    except Exception as error:
        raise ValueError(
            f"it is damaged, or was not written by torch.distributed.checkpoint's own writer ({error}); save it again "
            "or, if you trust it, load it yourself and pass its state dict"
        ) from error

    tree: dict[str, Any] = {}
    for key, tensor in tensors.items():
        branch = tree
        for part in paths[key][:-1]:
            branch = branch.setdefault(part, {})
        branch[paths[key][-1]] = tensor
    # The model's state may be at any depth under names of the user's choosing, as in {"app": {"model": ...}}.
    while len(tree) == 1 and isinstance(inner := next(iter(tree.values())), dict):
        tree = inner
    return tree


class _MetadataReader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) in _OTHER_NAMES or (module == "torch" and isinstance(vars(torch).get(name), torch.dtype)):
            return super().find_class(module, name)
        if module == _METADATA_MODULE and name.isidentifier():
            found = super().find_class(module, name)
            if isinstance(found, type) and found.__module__ == module:
                return found
        raise pickle.UnpicklingError(f"{METADATA} names {module}.{name}, which could run code")
