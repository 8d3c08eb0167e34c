"""However a real Hugging Face trainer is stopped, the callback resumes to what one unbroken run gives."""

import copy
import json
import pickle
import shutil
import signal

import pytest
import torch
import transformers
from torch import nn

import torchquant as tq
from tests.ensembles.runs import KilledError, X, Y, summary, watch

pytestmark = pytest.mark.slow

RECORDS = [{"x": x, "labels": y} for x, y in zip(X, Y, strict=True)]
needs_jit = pytest.mark.skipif(
    not hasattr(transformers.TrainingArguments, "enable_jit_checkpoint"), reason="needs transformers 5"
)


class Classifier(nn.Linear):
    def forward(self, x, labels=None):
        logits = super().forward(x)
        return {"logits": logits} if labels is None else {"loss": nn.functional.cross_entropy(logits, labels)}


@pytest.fixture(autouse=True)
def _signal_handler_is_restored():
    handler = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, handler)


def build(folder, kind=transformers.Trainer, watched=True, **options):
    """A run of ten steps, with four to an epoch."""
    torch.manual_seed(0)
    model = Classifier(4, 3)
    callback = watch(model)
    settings = {
        "max_steps": 10,
        "save_steps": 4,
        "per_device_train_batch_size": 2,
        "gradient_accumulation_steps": 2,
        "learning_rate": 0.3,
        "use_cpu": True,
        "report_to": [],
        "disable_tqdm": True,
    }
    arguments = transformers.TrainingArguments(str(folder), **settings | options)
    callbacks = [tq.adapters.to_transformers(callback)] if watched else []
    return kind(model, arguments, train_dataset=RECORDS, eval_dataset=RECORDS, callbacks=callbacks), callback


def run(folder, resume=None, **options):
    trainer, callback = build(folder, **options)
    trainer.train(str(resume) if resume not in (None, True) else resume)
    return summary(callback)


def at(hook, step, action):
    """A callback that acts in one of its hooks at one of the trainer's steps."""

    def act(self, args, state, control, **_):
        if state.global_step == step:
            action(control)

    return type("At", (transformers.TrainerCallback,), {hook: act})()


def kill(*_):
    raise KilledError


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """This steps the callback itself, so it owes nothing to the adapter."""
    trainer, callback = build(tmp_path_factory.mktemp("unbroken"), watched=False, save_strategy="no")
    for step in range(1, 11):
        trainer.add_callback(at("on_step_end", step, lambda _: callback.step()))
    trainer.train()
    return summary(callback)


def pre_empt(trainer, hook, step):
    """Ask for a checkpoint as the handler of SIGTERM does, just before the trainer looks in this hook."""
    callbacks = trainer.callback_handler.callbacks
    manager = next(callback.jit_manager for callback in callbacks if hasattr(callback, "jit_manager"))
    request = at(hook, step, lambda _: setattr(manager, "is_checkpoint_requested", True))
    callbacks.insert(0, request)
    trainer.train()
    callbacks.remove(request)


STRICT = {"save_total_limit": 1, "restore_callback_states_from_checkpoint": True}


@needs_jit
@pytest.mark.parametrize(
    ("hook", "step", "options"),
    [
        ("on_step_begin", 0, {}),
        ("on_pre_optimizer_step", 6, STRICT),
        ("on_step_end", 8, {}),
        ("on_epoch_end", 8, STRICT),
    ],
)
def test_a_pre_empted_run_resumes(hook, step, options, unbroken, tmp_path):
    trainer, callback = build(tmp_path, enable_jit_checkpoint=True, **options)
    pre_empt(trainer, hook, step)
    assert callback.state_dict()["steps"] == trainer.state.global_step < 10
    assert torch.load(tmp_path / f"checkpoint-{step}/torchquant.pt", weights_only=True)["steps"] == step
    assert run(tmp_path, resume=True, **options) == unbroken


@needs_jit
def test_a_step_taken_after_the_first_checkpoint_is_undone(tmp_path):
    trainer, callback = build(tmp_path, enable_jit_checkpoint=True)
    pre_empt(trainer, "on_pre_optimizer_step", 0)
    assert callback.state_dict()["steps"] == 1
    trainer.train(True)
    assert callback.state_dict()["steps"] == 10


def kill_in(monkeypatch, owner, name, when):
    real = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **kwargs: kill() if when(*args) else real(*args, **kwargs))


@pytest.mark.parametrize(
    ("point", "strategy", "limit"),
    [
        ("our file", "steps", 1),
        ("trainer's state", "epoch", 1),
        ("rotation", "steps", 1),
    ],
)
def test_a_run_that_dies_while_saving_resumes(point, strategy, limit, unbroken, tmp_path, monkeypatch):
    options = {"save_total_limit": limit, "save_strategy": strategy}
    trainer, _ = build(tmp_path, **options)

    def second_save(*_):
        return trainer.state.global_step == 8

    if point == "trainer's state":
        kill_in(monkeypatch, transformers.TrainerState, "save_to_json", second_save)
    elif point == "rotation":
        module = transformers.trainer
        place = (module, "rotate_checkpoints") if hasattr(module, "rotate_checkpoints") else None
        kill_in(monkeypatch, *place or (transformers.Trainer, "_rotate_checkpoints"), second_save)
    else:
        kill_in(monkeypatch, torch, "save", lambda _, path: second_save() and "torchquant.pt" in str(path))
    with pytest.raises(KilledError):
        trainer.train()
    monkeypatch.undo()
    # The trainer cannot pass over a folder that it left unfinished itself, with or without the callback.
    resume = tmp_path / "checkpoint-4" if point == "trainer's state" else True
    assert run(tmp_path, resume, **options) == unbroken
    assert not list(tmp_path.rglob("*.part"))


@needs_jit
def test_dying_while_pre_empted_keeps_the_previous_checkpoint(unbroken, tmp_path, monkeypatch):
    trainer, _ = build(tmp_path, enable_jit_checkpoint=True, save_total_limit=1)
    kill_in(monkeypatch, torch, "save", lambda value, path: "torchquant.pt" in str(path) and value["steps"] == 6)
    with pytest.raises(KilledError):
        pre_empt(trainer, "on_step_end", 6)
    monkeypatch.undo()
    assert run(tmp_path, tmp_path / "checkpoint-4") == unbroken


def test_saves_that_a_later_callback_asks_for_or_calls_off(unbroken, tmp_path):
    trainer, _ = build(tmp_path)
    for step, save in [(4, False), (6, True), (10, False)]:
        trainer.add_callback(at("on_step_end", step, lambda control, save=save: setattr(control, "should_save", save)))
    trainer.train()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["checkpoint-6", "checkpoint-8"]
    assert run(tmp_path, tmp_path / "checkpoint-6") == unbroken


def test_loading_the_best_model_keeps_the_later_snapshots(unbroken, tmp_path):
    # The best is taken to be the one with the greatest loss, so that it is an early one.
    best = {"load_best_model_at_end": True, "metric_for_best_model": "loss", "greater_is_better": True}
    saving = {"save_strategy": "best", "save_steps": 2, "save_total_limit": 1}
    options = best | saving | {"eval_strategy": "steps", "eval_steps": 2}
    assert run(tmp_path, **options) == unbroken
    assert not (tmp_path / "checkpoint-10").exists()
    assert run(tmp_path, resume=True, **options) == unbroken


def test_the_same_trainer_goes_back_to_an_earlier_checkpoint(unbroken, tmp_path):
    trainer, callback = build(tmp_path, restore_callback_states_from_checkpoint=True)
    trainer.train()
    trainer.train(str(tmp_path / "checkpoint-4"))
    assert summary(callback) == unbroken
    trainer.train()
    assert callback.state_dict()["steps"] == 20


def test_another_runs_or_steps_file_is_never_loaded(unbroken, tmp_path):
    run(tmp_path / "run")
    shutil.move(tmp_path / "run", tmp_path / "kept")
    assert run(tmp_path / "run", learning_rate=0.01) != unbroken
    checkpoint = tmp_path / "kept/checkpoint-8"
    with pytest.raises(FileNotFoundError, match="if the checkpoint has moved"):
        run(tmp_path / "run", checkpoint)
    assert run(tmp_path / "new", checkpoint, resume_from_checkpoint=str(checkpoint)) == unbroken
    assert run(tmp_path / "kept", checkpoint, resume_from_checkpoint=str(tmp_path / "kept/checkpoint-4")) == unbroken


def edit_records(checkpoint, edit):
    file = checkpoint / "trainer_state.json"
    state = json.loads(file.read_text(encoding="utf-8"))
    edit(state["stateful_callbacks"])
    file.write_text(json.dumps(state), encoding="utf-8")


def test_a_checkpoint_that_records_only_its_folder_resumes(unbroken, tmp_path):
    def as_released(records):
        del records["TrainerEnsembleCallback"]
        records["torchquant"] = {"output_dir": str(tmp_path)}

    run(tmp_path)
    edit_records(tmp_path / "checkpoint-4", as_released)
    assert run(tmp_path, tmp_path / "checkpoint-4", restore_callback_states_from_checkpoint=True) == unbroken


def test_the_cure_for_a_missing_file_works(tmp_path):
    run(tmp_path)
    checkpoint = tmp_path / "checkpoint-4"
    (checkpoint / "torchquant.pt").write_bytes(b"")
    with pytest.raises(ValueError, match=r"checkpoint-4.torchquant\.pt cannot be read"):
        run(tmp_path, checkpoint)
    (checkpoint / "torchquant.pt").unlink()
    with pytest.raises(FileNotFoundError, match='delete "torchquant" from "stateful_callbacks"'):
        run(tmp_path, checkpoint)
    edit_records(checkpoint, lambda records: records.pop("torchquant"))
    with pytest.warns(tq.InputWarning, match="restores no snapshots"):
        assert run(tmp_path, checkpoint)[0] == 6


def test_a_run_that_went_on_without_the_callback_warns(tmp_path):
    run(tmp_path / "with")
    build(tmp_path / "without", watched=False)[0].train(str(tmp_path / "with/checkpoint-4"))
    with pytest.warns(tq.InputWarning, match="restores no snapshots"):
        assert run(tmp_path / "without", tmp_path / "without/checkpoint-8")[0] == 2


def test_a_trainer_that_does_not_ask_callbacks_for_their_state(unbroken, tmp_path):
    class OwnSaving(transformers.Trainer):
        def _save_checkpoint(self, *args, **kwargs):
            callbacks, self.callback_handler.callbacks = self.callback_handler.callbacks, []
            super()._save_checkpoint(*args, **kwargs)
            self.callback_handler.callbacks = callbacks

    run(tmp_path, kind=OwnSaving)
    assert run(tmp_path, tmp_path / "checkpoint-4") == unbroken


def test_two_callbacks_are_refused_if_checkpoints_are_saved(unbroken, tmp_path):
    def with_two(**options):
        trainer, first = build(tmp_path, **options)
        second = watch(trainer.model)
        trainer.add_callback(tq.adapters.to_transformers(second))
        trainer.train()
        return summary(first), summary(second)

    assert with_two(save_strategy="no") == (unbroken, unbroken)
    with pytest.raises(ValueError, match="only one"):
        with_two()


def test_the_trainers_state_can_still_be_copied_and_saved(tmp_path):
    trainer, _ = build(tmp_path, save_strategy="no")
    trainer.train()
    assert pickle.loads(pickle.dumps(trainer.state)) == copy.deepcopy(trainer.state) == trainer.state
    trainer.save_state()
    assert [path.name for path in tmp_path.iterdir()] == ["trainer_state.json"]
