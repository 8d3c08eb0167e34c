"""Reading the models of transformers and PEFT, whose files name their tensors in other ways than the models do."""

from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from torchquant.adapters.huggingface import peft
from torchquant.adapters.huggingface.pretrained import as_in_memory, is_pretrained
from torchquant.networks.architecture import Architecture
from torchquant.networks.copying import evaluation_copy, unwrapped
from torchquant.networks.files import read_checkpoint
from torchquant.networks.libraries import Library
from torchquant.networks.members.members import Members
from torchquant.networks.running.arguments import Call


class HuggingFaceLibrary(Library):
    def owns(self, model: Any) -> bool:
        inner = unwrapped(model) if isinstance(model, nn.Module) else None
        return is_pretrained(inner) or bool(getattr(inner, "peft_config", None))

    def architecture(self, model: nn.Module) -> Architecture:
        template = evaluation_copy(model)
        return Architecture(model, template, peft.saved_names(template))

    def members(self, model: Any, members: Any, probe: Call | None) -> Members:
        inner = unwrapped(model)
        members = peft.with_adapters_checked(inner, members)
        adapt = partial(peft.without_unsaved_tensors, peft.unsaved_tensors(inner))
        return Members(self.architecture(model), members, partial(_read_file, inner), probe, adapt)


def _read_file(model: nn.Module, path: Path) -> Any:
    saved = read_checkpoint(path)
    peft.check_saved_adapter(path, saved, model)
    return as_in_memory(saved, model)
