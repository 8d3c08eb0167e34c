"""Whatever a real Lightning trainer is asked to do, the callback ends as it does in one unbroken run."""

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import LearningRateFinder, ModelCheckpoint, OnExceptionCheckpoint
from lightning.pytorch.tuner import Tuner
from packaging.version import Version
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchquant as tq
from tests.ensembles.runs import KilledError, X, Y, summary, watch

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

STAGES = ["validate", "test", "predict"]
restores_to_evaluate = pytest.mark.skipif(
    Version(lightning.__version__) < Version("2.5"), reason="this Lightning restores callbacks only to fit"
)


class Classifier(lightning.LightningModule):
    """Every step trains on all the data, since Lightning does not restore a loader's place within an epoch."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layer = nn.Linear(4, 3)
        self.batch_size = 4
        self.lr = 1.0

    def forward(self, x):
        return self.layer(x)

    def training_step(self, *_):
        return nn.functional.cross_entropy(self(X), Y)

    def validation_step(self, *_):
        pass

    def train_dataloader(self):
        return DataLoader(TensorDataset(X, Y), batch_size=self.batch_size)

    test_step = predict_step = validation_step
    val_dataloader = test_dataloader = predict_dataloader = train_dataloader

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.lr)


def trainer_of(callbacks, folder, epochs=5):
    return lightning.Trainer(
        max_epochs=epochs,
        accumulate_grad_batches=2,
        accelerator="cpu",
        default_root_dir=folder,
        callbacks=[*callbacks, ModelCheckpoint(folder, "{step}", save_top_k=-1)],
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )


def build(folder, *earlier, epochs=5, **options):
    model = Classifier()
    callback = watch(model, **options)
    return trainer_of([*earlier, tq.adapters.to_lightning(callback)], folder, epochs), model, callback


def by_hand(steps, **options):
    """The same training with no trainer."""
    model = Classifier()
    callback, optimiser = watch(model, **options), model.configure_optimizers()
    for _ in range(steps):
        optimiser.zero_grad()
        model.training_step().backward()
        optimiser.step()
        callback.step()
    return summary(callback)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The checkpoints of a run of ten steps."""
    folder = tmp_path_factory.mktemp("finished")
    trainer, model, _ = build(folder)
    trainer.fit(model)
    return folder


def test_evaluating_an_earlier_checkpoint_keeps_the_later_snapshots(tmp_path):
    trainer, model, callback = build(tmp_path)
    trainer.fit(model)
    other = trainer_of([tq.adapters.to_lightning(callback)], tmp_path)
    for evaluator, stage in zip((trainer, trainer, other), STAGES, strict=True):
        getattr(evaluator, stage)(model, ckpt_path=tmp_path / "step=4.ckpt")
        assert summary(callback) == by_hand(10)


@restores_to_evaluate
def test_a_callback_that_has_not_trained_follows_the_checkpoint_evaluated(finished, tmp_path):
    trainer, model, callback = build(tmp_path)
    for steps, stage in zip((4, 10, 6), STAGES, strict=True):
        getattr(trainer, stage)(model, ckpt_path=finished / f"step={steps}.ckpt")
        assert summary(callback) == by_hand(steps)


def test_training_after_evaluation_is_kept_too(finished, tmp_path):
    trainer, model, callback = build(tmp_path)
    trainer.test(model, ckpt_path=finished / "step=10.ckpt")
    trainer.fit(model, ckpt_path=finished / "step=4.ckpt")
    trainer.test(model, ckpt_path=finished / "step=4.ckpt")
    assert summary(callback) == by_hand(10)


def test_fitting_from_an_earlier_checkpoint_rewinds(tmp_path):
    trainer, model, callback = build(tmp_path)
    trainer.fit(model)
    trainer.test(model, ckpt_path=tmp_path / "step=2.ckpt")
    trainer.fit_loop.max_epochs = 4
    trainer.fit(model, ckpt_path=tmp_path / "step=4.ckpt")
    assert summary(callback) == by_hand(8)


def test_a_second_fit_carries_on(tmp_path):
    trainer, model, callback = build(tmp_path, epochs=2)
    trainer.fit(model)
    trainer.fit_loop.max_epochs = 3
    trainer.fit(model)
    trainer_of([tq.adapters.to_lightning(callback)], tmp_path, epochs=2).fit(model)
    assert summary(callback) == by_hand(10)


@pytest.mark.parametrize(("search", "epochs_before"), [("lr", 2), ("fit", 0)])
def test_the_tuners_trials_leave_no_trace(search, epochs_before, tmp_path):
    trainer, model, callback = build(tmp_path, epochs=epochs_before, distil=3)
    if epochs_before:
        trainer.fit(model)
    trainer.fit_loop.max_epochs = 5
    if search == "lr":
        Tuner(trainer).lr_find(model, num_training=4, update_attr=False)
    else:
        Tuner(trainer).scale_batch_size(model, method=search, max_trials=2)
    assert callback.state_dict()["steps"] == 2 * epochs_before
    model.batch_size = 4
    trainer_of([tq.adapters.to_lightning(callback)], tmp_path, epochs=5 - epochs_before).fit(model)
    assert summary(callback) == by_hand(10, distil=3)


@restores_to_evaluate
def test_tuning_a_restored_callback_leaves_it_able_to_train(tmp_path):
    trainer, model, _ = build(tmp_path, epochs=2, distil=3)
    trainer.fit(model)
    trainer, model, callback = build(tmp_path, distil=3)
    trainer.test(model, ckpt_path=tmp_path / "step=4.ckpt")
    Tuner(trainer).scale_batch_size(model, method="test", max_trials=2)
    model.batch_size = 4
    trainer_of([tq.adapters.to_lightning(callback)], tmp_path, epochs=3).fit(model)
    assert summary(callback) == by_hand(10, distil=3)


def test_a_search_within_a_fit_leaves_no_trace(tmp_path):
    trainer, model, callback = build(tmp_path, LearningRateFinder(num_training_steps=4, update_attr=False))
    trainer.fit(model)
    assert summary(callback) == by_hand(trainer.global_step)


class Kill(lightning.Callback):
    def __init__(self, hook, batch):
        def kill(trainer, *_):
            if trainer.fit_loop.total_batch_idx == batch:
                raise KilledError

        setattr(self, hook, kill)


@pytest.mark.parametrize("batch", [8, 9])
@pytest.mark.parametrize("hook", ["on_train_batch_start", "on_train_batch_end"])
def test_a_checkpoint_saved_on_an_exception_misses_no_step(hook, batch, tmp_path):
    trainer, model, _ = build(tmp_path, Kill(hook, batch), OnExceptionCheckpoint(tmp_path, "killed"))
    with pytest.raises(KilledError):
        trainer.fit(model)
    trainer, model, callback = build(tmp_path)
    trainer.fit(model, ckpt_path=tmp_path / "killed.ckpt")
    assert callback.state_dict()["steps"] == trainer.global_step
    # Lightning drops the gradients of half a step, and the weights then differ from those of an unbroken run.
    # Lightning 2.2 also runs a finished batch again, as half of an eleventh step.
    if (hook, batch) not in [("on_train_batch_end", 8), ("on_train_batch_start", 9)] and trainer.global_step != 11:
        assert summary(callback) == by_hand(10)


def test_resuming_from_a_checkpoint_without_the_callback_warns(tmp_path):
    trainer_of([], tmp_path, epochs=2).fit(Classifier())
    trainer, model, callback = build(tmp_path)
    with pytest.warns(tq.InputWarning, match="restores no snapshots"):
        trainer.fit(model, ckpt_path=tmp_path / "step=4.ckpt")
    assert callback.state_dict()["steps"] == 6
