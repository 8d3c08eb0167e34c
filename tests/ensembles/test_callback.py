import threading

import lightning
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchquant as tq
from tests.ensembles.networks import outputs, perturbed, small
from tests.reference import normal

X, Y = normal(32, 4).float(), torch.arange(32) % 3


def watch(model, **options):
    inputs = DataLoader(TensorDataset(X, Y), 10, shuffle=True)
    return tq.EnsembleCallback(model, **{"size": 3, "inputs": inputs, "output": "logits", **options})


def replay(model, members, callback):
    for member in members:
        model.load_state_dict(member.state_dict())
        callback.step()
        assert callback.held <= callback.capacity


@pytest.mark.parametrize("output", ["logits", "regression"])
def test_it_beats_random_subsets_in_bounded_memory(output):
    model = small()
    members, callback = perturbed(model, 260), watch(model, size=10, output=output, every=2, warmup=20)
    replay(model, members, callback)
    ensemble, snapshots = callback.ensemble(), outputs(members[21::2], X)
    assert_close(ensemble(X), snapshots[ensemble.indices])
    snapshots = snapshots.softmax(-1) if output == "logits" else snapshots
    assert (ensemble.predict(X) - snapshots.mean(0)).square().mean() < 0.5 * snapshots.var(0).mean() / 10


@pytest.mark.parametrize("output", ["logits", "regression"])
def test_with_room_for_every_snapshot_it_is_compress_ensemble(output):
    model = small()
    members, callback = perturbed(model, 14), watch(model, size=4, inputs=X, output=output, capacity=15)
    replay(model, members, callback)
    expected = tq.compress_ensemble(model, members, 4, inputs=X, output=output)
    assert sorted(callback.ensemble().indices.tolist()) == sorted(expected.indices.tolist())


def test_merged_snapshots_keep_their_weight():
    """Four in five snapshots are in the tighter of two modes, where they are merged the most."""
    model = nn.Linear(4, 3)
    members = [*perturbed(model, 80, spread=0.01), *perturbed(nn.Linear(4, 3), 20, spread=0.05)]
    callback = watch(model, size=5, capacity=40)
    replay(model, members, callback)
    assert (callback.ensemble().indices < 80).sum() == 4


def test_training_is_not_affected():
    def train(watched):
        torch.manual_seed(1)
        model = small()
        model[1].eval()
        callback, optimiser = watch(model) if watched else None, torch.optim.SGD(model.parameters(), 0.1)
        for _ in range(25):
            nn.functional.cross_entropy(model(X), Y).backward()
            if watched:
                callback.step()
                callback.ensemble()
            optimiser.step()
        return model.state_dict(), torch.get_rng_state(), [module.training for module in model.modules()]

    assert_close(train(True), train(False), rtol=0, atol=0)


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    model = small()
    members, unbroken = perturbed(model, 90), watch(model)
    replay(model, members[:41], unbroken)
    torch.save(unbroken.state_dict(), tmp_path / "callback.pt")
    resumed = watch(model)
    resumed.load_state_dict(torch.load(tmp_path / "callback.pt", weights_only=True))
    for callback in (unbroken, resumed):
        replay(model, members[41:], callback)
    assert torch.equal(resumed.ensemble()(X), unbroken.ensemble()(X))
    with pytest.raises(ValueError, match="saved with every=1"):
        watch(model, every=2).load_state_dict(unbroken.state_dict())


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_diverged_snapshot_is_skipped(value):
    model = small()
    members, callback = perturbed(model, 4), watch(model)
    with pytest.raises(ValueError, match="no snapshot"):
        callback.ensemble()
    members[1][0].weight.data.fill_(value)
    with pytest.warns(UserWarning, match="skipped a snapshot"):
        replay(model, members, callback)
    assert sorted(callback.ensemble().indices.tolist()) == [0, 2, 3]


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layer = nn.Linear(4, 3)

    def forward(self, x):
        return self.layer(x)

    def training_step(self, batch, _):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1.0)


class Untidy(Classifier):
    """Keeps its losses, as Lightning's docs suggest, and things that cannot be copied."""

    def __init__(self):
        super().__init__()
        self.outputs, self.lock, self.numbers = [], threading.Lock(), (number for number in range(9))

    def training_step(self, batch, index):
        loss = super().training_step(batch, index)
        self.outputs.append({"loss": loss})
        return loss


class Pair(Classifier):
    def forward(self, x):
        return super().forward(x), x


def fit_quietly(model, callback):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    callbacks = [tq.adapters.to_lightning(callback)]
    trainer = lightning.Trainer(max_epochs=1, callbacks=callbacks, enable_checkpointing=False, **quiet)
    trainer.fit(model, DataLoader(TensorDataset(X, Y), 4))


@pytest.mark.filterwarnings("ignore")
def test_a_module_that_keeps_its_step_outputs():
    model = Untidy()
    callback = watch(model, size=8)
    fit_quietly(model, callback)
    ensemble = callback.ensemble()
    assert_close(ensemble(X)[ensemble.indices.argmax()], model(X))
    assert model.outputs[0]["loss"].grad_fn is not None


@pytest.mark.filterwarnings("ignore")
def test_an_unusable_model_is_refused_when_training_starts():
    model = Pair()
    with pytest.raises(TypeError, match="transform="):
        fit_quietly(model, watch(model, warmup=1000))
    assert model.global_step == 0
    with pytest.raises(ValueError, match="do not sum to one"):
        watch(small(), output="probabilities", warmup=1000).step()


def test_a_model_that_updates_itself_when_it_is_called_is_not_affected():
    model = nn.Embedding(5, 3, max_norm=0.1)
    before = model.weight.clone()
    tq.EnsembleCallback(model, 2, inputs=torch.arange(5), output="logits").step()
    assert torch.equal(model.weight, before)


def test_a_layer_that_was_frozen_for_a_while_keeps_the_values_that_it_had_then():
    model, inputs = torch.nn.Linear(3, 2), torch.randn(8, 3)
    callback = tq.EnsembleCallback(model, 4, inputs=inputs, output="regression")
    outputs = []
    with torch.no_grad():
        for step in range(4):
            model.weight.normal_()
            if step in (0, 3):
                model.bias.normal_()
            outputs.append(model(inputs))
            callback.step()
    ensemble = callback.ensemble()
    assert len(ensemble.indices.unique()) > 1
    assert_close(ensemble(inputs), torch.stack(outputs)[ensemble.indices])
