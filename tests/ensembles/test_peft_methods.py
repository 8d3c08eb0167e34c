"""Adapters of PEFT's many methods, checked against what PEFT itself loads."""

import copy
import json

import peft
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchquant as tq
from tests.ensembles.networks import outputs

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::UserWarning", "error::torchquant.TorchquantWarning"),
]

X = torch.randn(6, 16, generator=torch.Generator().manual_seed(1))


@pytest.fixture
def base():
    return nn.Sequential(nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 16))


@pytest.fixture
def train(base, tmp_path):
    """Gives folders of adapters with these settings, and the models that PEFT loads from them."""

    def trained(method, *settings):
        if not hasattr(peft, f"{method}Config"):
            pytest.skip(f"this PEFT has no {method}")
        if method == "OFT" and not hasattr(peft.OFTConfig, "use_cayley_neumann"):
            pytest.skip("this PEFT's OFT has other options")
        folders = [tmp_path / str(index) for index in range(len(settings))]
        for folder, options in zip(folders, settings, strict=True):
            config = getattr(peft, f"{method}Config")(**{"target_modules": ["0"]} | options)
            member = peft.get_peft_model(copy.deepcopy(base), config)
            for parameter in member.parameters():
                parameter.data += 0.2 * torch.randn_like(parameter) * parameter.requires_grad
            member.save_pretrained(folder)
        return folders, [peft.PeftModel.from_pretrained(copy.deepcopy(base), folder).eval() for folder in folders]

    return trained


def served(model, members):
    return tq.Ensemble(model, members, output="logits")(X)


@pytest.mark.parametrize(
    ("method", "common", "second"),
    [
        ("Lora", {"r": 2}, {"lora_dropout": 0.1, "init_lora_weights": "gaussian", "target_modules": "0"}),
        ("Lora", {"r": 2, "init_lora_weights": "pissa", "modules_to_save": ["2"]}, {}),
        ("AdaLora", {"total_step": 10}, {"total_step": 20}),
        ("IA3", {"feedforward_modules": []}, {"init_ia3_weights": False}),
        ("LoHa", {"r": 2}, {"module_dropout": 0.1}),
        ("LoKr", {"r": 2}, {"init_weights": False}),
        ("OFT", {"oft_block_size": 4}, {}),
        ("HRA", {"r": 2}, {"init_weights": False}),
        ("FourierFT", {"n_frequency": 20}, {"init_weights": True}),
        ("Vera", {"r": 4}, {"projection_prng_key": 1, "d_initial": 0.5}),
        ("Vera", {"r": 4, "save_projection": False}, {}),
        ("RandLora", {"r": 4}, {"projection_prng_key": 1}),
        ("VBLoRA", {"vector_length": 4, "num_vectors": 6}, {}),
        ("Shira", {"r": 2, "random_seed": 3}, {}),
    ],
)
def test_adapters_that_differ_harmlessly_predict_as_peft_loads_them(method, common, second, train):
    folders, loaded = train(method, common, common | second)
    for members in (folders, loaded, [peft.get_peft_model_state_dict(member) for member in loaded]):
        assert_close(served(loaded[0], members), outputs(loaded, X))


@pytest.mark.parametrize(
    ("method", "common", "name", "values"),
    [
        ("FourierFT", {"n_frequency": 20}, "random_loc_seed", (0, 1)),
        ("Vera", {"r": 4, "save_projection": False}, "projection_prng_key", (0, 1)),
        ("RandLora", {"r": 4}, "randlora_alpha", (4, 12)),
        ("Lora", {"r": 2}, "init_lora_weights", ("pissa", "olora")),
        ("HRA", {"r": 2}, "apply_GS", (False, True)),
        ("OFT", {"oft_block_size": 4}, "use_cayley_neumann", (True, False)),
        ("VBLoRA", {"vector_length": 4, "num_vectors": 6}, "topk", (2, 3)),
        ("Shira", {"r": 2}, "random_seed", (0, 1)),
    ],
)
def test_a_setting_that_changes_the_meaning_is_refused_and_merging_cures_it(method, common, name, values, train, base):
    folders, loaded = train(method, *(common | {name: value} for value in values))
    with pytest.raises(ValueError, match=f"member 1 .* has {name}=.*merge_and_unload"):
        served(loaded[0], folders)
    expected = outputs(loaded, X)
    assert_close(served(base, [member.merge_and_unload() for member in loaded]), expected, atol=1e-4, rtol=1e-4)


def test_shira_masks_that_differ_are_refused_with_no_config_to_show_it(train):
    _, loaded = train("Shira", {"r": 2, "random_seed": 0}, {"r": 2, "random_seed": 1})
    loaded[1].peft_config["default"].random_seed = 0
    for members in (loaded, [peft.get_peft_model_state_dict(member) for member in loaded]):
        with pytest.raises(ValueError, match=r"member 1 differs from model in .*shira_indices"):
            served(loaded[0], members)


def test_tensors_that_peft_converts_are_refused_and_modules_cure_it(train):
    folders, loaded = train("VBLoRA", *2 * [{"vector_length": 4, "num_vectors": 6, "save_only_topk_weights": True}])
    with pytest.raises(ValueError, match="pass each member as the module"):
        served(loaded[0], folders)
    assert_close(served(loaded[0], loaded), outputs(loaded, X))


def test_a_member_does_not_borrow_the_head_that_the_model_has_trained(train):
    folders, loaded = train("Lora", {"modules_to_save": ["2"]}, {})
    with pytest.raises(ValueError, match=r"lacks .*modules_to_save"):
        served(loaded[0], folders[1:])


def test_a_config_from_another_version_of_peft(train):
    folders, loaded = train("Lora", {}, {"use_rslora": True})
    for folder in folders:
        config = json.loads((folder / "adapter_config.json").read_text())
        old = {name: config[name] for name in ("peft_type", "r", "lora_alpha", "target_modules")}
        (folder / "adapter_config.json").write_text(json.dumps(old | {"since_removed": 1}))
    assert_close(served(loaded[0], folders[:1]), outputs(loaded[:1], X))
    with pytest.raises(ValueError, match="use_rslora=False, and model has True"):
        served(loaded[1], folders[1:])
