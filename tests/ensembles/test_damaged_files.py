"""A file or state dict that is damaged, incomplete or of something else is refused by name, wherever it is opened."""

import io
import json

import pytest
import torch
from torch import nn

import torchquant as tq

MODEL, X = nn.Linear(3, 2), torch.linspace(-1, 1, 30).view(10, 3)


def ensemble():
    return tq.Ensemble(MODEL, torch.randn(5, 8), output="logits")


def written(value):
    file = io.BytesIO()
    torch.save(value, file)
    return file.getvalue()


OPENERS = {
    "path": lambda path: tq.Ensemble.load(MODEL, path),
    "member": lambda path: tq.Ensemble(MODEL, [path], output="logits"),
}


@pytest.mark.parametrize("opener", OPENERS)
@pytest.mark.parametrize("name", ["saved.pt", "saved.safetensors", "saved.bin.index.json"])
def test_a_damaged_or_foreign_file(opener, name, tmp_path):
    whole = written(ensemble().state_dict())
    cuts = [whole[:length] for length in range(0, len(whole) - 1, 97)]
    foreign = [b"a,b\n1,2\n", b"hello", b"[]", b"{}", bytes(range(256)), written(torch.ones(3)), written({"a": X})]
    for content in cuts + foreign:
        (tmp_path / name).write_bytes(content)
        with pytest.raises(ValueError, match=name):
            OPENERS[opener](tmp_path / name)
    with pytest.raises(FileNotFoundError, match="absent"):
        OPENERS[opener](tmp_path / f"absent-{name}")


def test_an_open_file_and_a_shard_are_named_too(tmp_path):
    (tmp_path / "second.bin").touch()
    with (tmp_path / "second.bin").open("rb") as file, pytest.raises(ValueError, match=r"second\.bin.*damaged"):
        tq.Ensemble.load(MODEL, file)
    (tmp_path / "pytorch_model.bin.index.json").write_text(json.dumps({"weight_map": {"weight": "second.bin"}}))
    with pytest.raises(ValueError, match=r"member 0.*second\.bin.*damaged"):
        tq.Ensemble(MODEL, [tmp_path], output="logits")


@pytest.mark.filterwarnings("ignore::torchquant.InputWarning")
def test_an_ensembles_state_that_lacks_an_entry():
    state = ensemble().state_dict()
    for key in state:
        with pytest.raises(ValueError, match=f"lacks '{key}'|not a saved Ensemble"):
            tq.Ensemble.load(MODEL, {name: value for name, value in state.items() if name != key})


def test_a_callbacks_state_that_lacks_an_entry_changes_nothing():
    trained, fresh = (tq.EnsembleCallback(MODEL, 2, inputs=X, output="logits") for _ in range(2))
    trained.step()
    state = trained.state_dict()
    for key in state:
        with pytest.raises(ValueError, match=f"lacks '{key}'|not a saved EnsembleCallback"):
            fresh.load_state_dict({name: value for name, value in state.items() if name != key})
        assert fresh.held == fresh.state_dict()["steps"] == 0
