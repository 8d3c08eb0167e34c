"""Real transformers and PEFT models, built small from configs."""

import copy
import io

import peft
import pytest
import torch
import transformers
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchquant as tq
from tests.ensembles.networks import perturbed

pytestmark = pytest.mark.slow

TOKENS = torch.randint(50, (16, 6), generator=torch.Generator().manual_seed(0))
INPUTS = {"input_ids": TOKENS, "attention_mask": (torch.arange(6) < 3 + TOKENS[:, :1] % 4).long()}
RECORDS = [{name: values[row] for name, values in INPUTS.items()} | {"labels": row % 3} for row in range(16)]


def bert():
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}
    return transformers.BertForSequenceClassification(transformers.BertConfig(vocab_size=50, num_labels=3, **sizes))


def gpt():
    torch.manual_seed(0)
    sizes = {"vocab_size": 50, "n_positions": 8, "n_embd": 16, "n_layer": 1, "n_head": 2}
    return transformers.GPT2LMHeadModel(transformers.GPT2Config(bos_token_id=0, eos_token_id=0, **sizes))


def lora(**options):
    return peft.get_peft_model(bert(), peft.LoraConfig(task_type="SEQ_CLS", r=2, **options))


@torch.no_grad()
def logits(members):
    return torch.stack([member.eval()(**INPUTS).logits for member in members])


@torch.no_grad()
def adapters(model, count):
    members = [copy.deepcopy(model) for _ in range(count)]
    for parameter in (parameter for member in members for parameter in member.parameters() if parameter.requires_grad):
        parameter += 0.3 * torch.randn_like(parameter)
    return members


def saved(members, folder, **options):
    for index, member in enumerate(members):
        member.save_pretrained(folder / str(index), **options)
    return [folder / str(index) for index in range(len(members))]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("build", "options"), [(bert, {"max_shard_size": "5KB"}), (gpt, {})])
def test_folders_of_whole_models(build, options, tmp_path):
    members = perturbed(build(), 5, spread=0.1)
    ensemble = tq.compress_ensemble(build(), saved(members, tmp_path, **options), 3, inputs=INPUTS, output="logits")
    expected = logits(members)[ensemble.indices]
    assert_close(ensemble.predict(**INPUTS), expected.softmax(-1).mean(0))
    assert_close(logits([ensemble[0]]), expected[:1])
    assert_close(tq.Ensemble.load(build(), ensemble.state_dict())(**INPUTS), expected)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("options", [{}, {"use_dora": True}, {"target_modules": ["word_embeddings", "key"]}])
def test_adapter_folders_on_a_model_loaded_for_inference(options, tmp_path):
    members = adapters(lora(**options), 5)
    folders = saved(members, tmp_path, save_embedding_layers=False)
    model = peft.PeftModel.from_pretrained(bert(), folders[0], adapter_name="mine")
    ensemble = tq.compress_ensemble(model, folders, 3, inputs=DataLoader(RECORDS, 5), output="logits")
    assert_close(ensemble(**INPUTS), logits(members)[ensemble.indices])
    states = [peft.get_peft_model_state_dict(member, save_embedding_layers=False) for member in members]
    assert_close(tq.Ensemble(model, states, output="logits")(**INPUTS), logits(members))


def test_adapters_that_would_mean_something_else(tmp_path):
    folders = saved(adapters(lora(lora_alpha=32), 2), tmp_path)
    with pytest.raises(ValueError, match="lora_alpha=32, and model has 8"):
        tq.Ensemble(lora(lora_alpha=8), folders, output="logits")
    with pytest.raises(ValueError, match=r"PeftModel\.from_pretrained"):
        tq.Ensemble(bert(), folders, output="logits")


@pytest.mark.parametrize("setting", [{"use_rslora": True}, {"alpha_pattern": {"query": 64}}])
def test_a_setting_that_rescales_the_same_tensors_is_refused(setting, tmp_path):
    members, model = adapters(lora(**setting), 1), lora()
    model.load_state_dict(members[0].state_dict())
    assert not torch.allclose(logits([model]), logits(members))
    with pytest.raises(ValueError, match=f"it has {next(iter(setting))}="):
        tq.Ensemble(model, saved(members, tmp_path), output="logits")


def test_the_callback_holds_a_backbone_once():
    def size(state):
        file = io.BytesIO()
        torch.save(state, file)
        return file.tell()

    model = peft.get_peft_model(bert(), peft.LoraConfig(r=1, target_modules=["query"]))
    model.resize_token_embeddings(20_000, mean_resizing=False)
    callback = tq.EnsembleCallback(model, 4, inputs=INPUTS, output="logits")
    for member in adapters(model, 25):
        model.load_state_dict(member.state_dict())
        callback.step()
    assert callback.held > 15
    assert size(callback.state_dict()) < 1.2 * size(model.state_dict())
    assert size(callback.ensemble().state_dict()) < 1.2 * size(model.state_dict())


def train(folder, steps=12, resume=None, model=None, watched=None, **options):
    model = model or lora()
    callback = tq.EnsembleCallback(watched or model, 2, inputs=INPUTS, output="logits", warmup=2, capacity=5)
    arguments = transformers.TrainingArguments(
        str(folder),
        max_steps=steps,
        per_device_train_batch_size=2,
        gradient_accumulation_steps=2,
        learning_rate=0.05,
        lr_scheduler_type="constant",
        save_steps=4,
        use_cpu=True,
        report_to=[],
        disable_tqdm=True,
        **options,
    )
    trainer = transformers.Trainer(
        model, arguments, train_dataset=RECORDS, callbacks=[tq.adapters.to_transformers(callback)]
    )
    trainer.train(resume)
    return callback


def test_a_real_trainer_with_checkpoint_and_resume(tmp_path):
    unbroken = train(tmp_path / "whole")
    resumed = train(tmp_path / "elsewhere", resume=str(tmp_path / "whole/checkpoint-8"))
    assert resumed.state_dict()["steps"] == 12
    assert torch.equal(resumed.ensemble()(**INPUTS), unbroken.ensemble()(**INPUTS))


def test_a_trainer_with_mixed_precision(tmp_path):
    model = bert()
    callback = train(tmp_path, steps=3, model=model, bf16=True)
    assert_close(callback.ensemble()(**INPUTS), logits([model]), atol=0.05, rtol=0.05)


def test_a_trainer_of_another_model_is_refused(tmp_path):
    with pytest.raises(ValueError, match="another model"):
        train(tmp_path, watched=lora())


SIZES = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}


def vit():
    return transformers.ViTForImageClassification(transformers.ViTConfig(image_size=8, patch_size=4, **SIZES))


def experts():
    config = transformers.MixtralConfig(vocab_size=50, num_key_value_heads=2, num_local_experts=2, **SIZES)
    return transformers.MixtralForCausalLM(config)


@pytest.mark.parametrize(("build", "x"), [(vit, torch.linspace(-1, 1, 384).view(2, 3, 8, 8)), (experts, TOKENS)])
def test_folders_whose_tensors_have_other_names_and_shapes(build, x, tmp_path):
    members = adapters(build(), 3)
    folders = saved(members, tmp_path)
    expected = torch.stack([member.eval()(x).logits for member in members])
    assert_close(tq.Ensemble(build(), folders, output="logits")(x), expected)
    with pytest.raises(ValueError, match="member 0"):
        tq.Ensemble(bert(), folders, output="logits")


@pytest.mark.parametrize("kind", [peft.PromptTuningConfig, peft.PrefixTuningConfig, peft.PromptEncoderConfig])
def test_folders_of_prompts(kind, tmp_path):
    model = peft.get_peft_model(gpt(), kind(task_type="CAUSAL_LM", num_virtual_tokens=2))
    members = adapters(model, 3)
    folders = saved(members, tmp_path)
    loaded = peft.PeftModel.from_pretrained(gpt(), folders[0])
    assert_close(tq.Ensemble(loaded, folders, output="logits")(**INPUTS), logits(members))
    if kind is peft.PromptEncoderConfig:
        with pytest.raises(ValueError, match=r"finished prompt.*from_pretrained"):
            tq.Ensemble(model, folders, output="logits")
    else:
        assert_close(tq.Ensemble(model, folders, output="logits")(**INPUTS), logits(members))


def test_adapters_that_transformers_holds_itself(tmp_path):
    members = adapters(peft.get_peft_model(bert(), peft.LoraConfig(r=2)), 3)
    folders = saved(members, tmp_path)
    model = bert()
    model.load_adapter(str(folders[0]))
    assert_close(tq.Ensemble(model, folders, output="logits")(**INPUTS), logits(members))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"init_lora_weights": "pissa"}, "init_lora_weights='pissa'"), ({"target_modules": ["query"]}, "other layers")],
)
def test_folders_of_another_kind_of_adapter(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        tq.Ensemble(lora(), saved(adapters(lora(**options), 2), tmp_path), output="logits")


def test_modules_whose_adapters_are_set_otherwise():
    model = lora()
    with pytest.raises(ValueError, match="member 0 has lora_alpha=32"):
        tq.Ensemble(model, adapters(lora(lora_alpha=32), 2), output="logits")

    model.add_adapter("other", peft.LoraConfig(task_type="SEQ_CLS", r=2, init_lora_weights=False))

    def switched():
        for name in ("default", "other"):
            model.set_adapter(name)
            yield model

    with pytest.raises(ValueError, match="member 1 has active_adapter='other'"):
        tq.Ensemble(model, switched(), output="logits")
    states = [peft.get_peft_model_state_dict(model, adapter_name=name) for name in ("default", "other")]
    expected = torch.cat([logits([member]) for member in switched()])
    assert_close(tq.Ensemble(model, states, output="logits")(**INPUTS), expected)

    model.merge_adapter()
    with pytest.warns(UserWarning, match="merged or disabled"):
        tq.Ensemble(model, states, output="logits")


@pytest.mark.skipif(transformers.__version__ < "5", reason="GPT-2 then took its cache as tuples")
def test_a_cache_is_not_passed_from_member_to_member():
    members = perturbed(gpt(), 3, spread=0.1)
    ensemble = tq.Ensemble(gpt(), members, output="logits")
    expected = ensemble(input_ids=TOKENS)
    with pytest.warns(UserWarning, match="its own copy of the cache"):
        assert_close(ensemble(input_ids=TOKENS, past_key_values=transformers.DynamicCache()), expected)


def test_a_decoders_padding_is_read_from_its_labels():
    sizes = {"vocab_size": 50, "d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2}
    model = transformers.T5ForConditionalGeneration(transformers.T5Config(decoder_start_token_id=0, **sizes))
    members, targets = perturbed(model, 10, 0.1), TOKENS.flip(1)[:, :3].contiguous()
    plain, padded = (
        tq.compress_ensemble(model, members, 3, inputs=INPUTS | {"labels": y}, output="logits", optimise_weights=True)
        for y in (targets, torch.nn.functional.pad(targets, (0, 5), value=-100))
    )
    assert torch.equal(plain.indices, padded.indices)
    assert_close(plain.weights, padded.weights, atol=1e-4, rtol=0)
