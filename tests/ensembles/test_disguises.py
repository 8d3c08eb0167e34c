"""Layers whose weights are computed, members with attributes of their own, and models that change as they train."""

import copy
import types

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close

import torchquant as tq
from tests.ensembles.networks import outputs
from tests.reference import normal

pytestmark = pytest.mark.filterwarnings("error::torchquant.InputWarning")

X = normal(60, 4).float()


class MeanAndScale(nn.Module):
    def __init__(self, inputs, width, kept="saved"):
        super().__init__()
        self.mean, self.scale = nn.Parameter(torch.randn(width, inputs)), nn.Parameter(torch.rand(width, inputs))
        if kept == "attribute":
            self.noise = torch.ones(width, inputs)
        else:
            self.register_buffer("noise", torch.ones(width, inputs), persistent=kept == "saved")

    def forward(self, x):
        return x @ (self.mean + self.scale * self.noise * torch.tensor(0.5)).T


def pruned(inputs, width):
    layer = prune.random_unstructured(nn.Linear(inputs, width), "weight", 0.5)
    layer.weight = layer.weight.detach()  # so that the tests can copy it
    return layer


LAYERS = {
    "spectral": lambda *sizes: parametrizations.spectral_norm(nn.Linear(*sizes)),
    "spectral by a hook": lambda *sizes: nn.utils.spectral_norm(nn.Linear(*sizes)),
    "orthogonal": lambda *sizes: parametrizations.orthogonal(nn.Linear(*sizes)),
    "pruned": pruned,
    "saved noise": MeanAndScale,
    "unsaved noise": lambda *sizes: MeanAndScale(*sizes, "unsaved"),
    "noise as an attribute": lambda *sizes: MeanAndScale(*sizes, "attribute"),
}


def heads_of(members, size=3):
    return tq.compress_ensemble(members[0], members, size, inputs=X, output="logits", distil=2, vary="head")


@pytest.mark.parametrize("layer", LAYERS.values(), ids=LAYERS)
def test_the_head_is_the_whole_last_layer_however_its_weight_is_computed(layer):
    members = [nn.Sequential(layer(4, 8), nn.Tanh(), layer(8, 3)) for _ in range(4)]
    heads = heads_of(members)
    assert set(heads.report.varied) == {name for name, _ in members[0].named_parameters() if name.startswith("2.")}
    assert (heads(X)[0] - heads(X)[1]).std(0).min() > 1e-4


def test_heads_on_one_trunk_keep_their_own_masks():
    trunk = nn.Linear(4, 8)
    members = [nn.Sequential(trunk, nn.Tanh(), pruned(8, 3)) for _ in range(5)]
    heads = heads_of(members)
    assert_close(heads.draws["2.weight_mask"], torch.stack([members[index][2].weight_mask for index in heads.indices]))


class ByHand(nn.Linear):
    def forward(self, x):
        return (x[:, None] * self.weight).sum(-1)


class Modulated(nn.Linear):
    def forward(self, x):
        return nn.functional.linear(x, self.weight * (1 + 0 * x.sum()), self.bias)


@pytest.mark.parametrize(("layer", "message"), [(ByHand, "no trunk is shared"), (Modulated, "alike at every input")])
def test_a_head_that_cannot_be_found_is_reported(layer, message):
    with pytest.warns(tq.InputWarning, match=f"{message}; pass the names"):
        heads_of([nn.Sequential(layer(4, 8), nn.Tanh(), layer(8, 3)) for _ in range(4)])


class Fold(nn.Module):
    def __init__(self, number, own, read):
        super().__init__()
        self.layer, self.number, self.name = pruned(4, 1), number, f"fold {number}"
        self.dropout, self.own, self.read = nn.Dropout(number / 10), own, read

    def forward(self, x):
        self.latest = self.dropout(self.layer(x))
        return self.read(self.latest, self.own)


ATTRIBUTES = {
    "number": (lambda fold: 20.0 + fold, torch.add),
    "flag": (lambda fold: fold == 2, lambda y, own: y.exp() if own else y),
    "tensor": (lambda fold: torch.tensor([fold + 1.0]), torch.mul),
    "dict": (lambda fold: {"mean": [np.float32(fold)]}, lambda y, own: y + float(own["mean"][0])),
    "scaler": (lambda fold: types.SimpleNamespace(mean_=np.array([fold])), lambda y, own: y + own.mean_.item()),
    "function": (lambda fold: (torch.tanh, torch.sin)[fold % 2], lambda y, own: own(y)),
    "closure": (lambda fold: lambda y: y + fold, lambda y, own: own(y)),
}


def make(members, probed):
    if probed:
        return tq.compress_ensemble(members[0], members, 2, inputs=X, output="regression")
    return tq.Ensemble(members[0], members, output="regression")


@pytest.mark.parametrize("probed", [True, False])
@pytest.mark.parametrize(("own", "read"), ATTRIBUTES.values(), ids=ATTRIBUTES)
def test_an_attribute_is_reported_only_if_it_changes_the_predictions(own, read, probed):
    with pytest.warns(tq.InputWarning, match=r"differ from model in 'own.*register_buffer") as caught:
        make([Fold(fold, own(fold), read) for fold in range(4)], probed)
    assert len(caught) == 1
    alike = [Fold(fold, own(1), read) for fold in range(4)]
    expected = outputs(alike, X)
    ensemble = make(alike, probed)
    assert_close(ensemble(X), expected[ensemble.indices])


class WithExtraState(nn.Linear):
    offset = 0.0

    def get_extra_state(self):
        return {"offset": self.offset}

    def set_extra_state(self, state):
        self.offset = state["offset"]


def test_extra_state_that_differs_is_reported():
    model = WithExtraState(4, 1)
    members = [WithExtraState(4, 1).state_dict() for _ in range(3)]
    tq.Ensemble(model, members, output="regression")
    members[2]["_extra_state"] = {"offset": 1.0}
    with pytest.warns(tq.InputWarning, match="_extra_state"):
        tq.Ensemble(model, members, output="regression")


def train(model, changes, **options):
    """Return a callback, and what the model predicted at each step. `changes` are made to it before some steps."""
    callback = tq.EnsembleCallback(model, 8, inputs=X, output="regression", **options)
    optimiser, predicted = torch.optim.SGD(model.parameters(), 0.1), []
    for step in range(8):
        changes.get(step, lambda: None)()
        optimiser.zero_grad()
        model(X).square().mean().backward()
        optimiser.step()
        callback.step()
        predicted.append(model(X).detach())
    return callback, torch.stack(predicted)


@pytest.mark.parametrize("removed_at", [6, None])
def test_pruning_during_training(removed_at):
    model = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 3))
    changes = {
        2: lambda: prune.l1_unstructured(model[0], "weight", 0.3),
        4: lambda: [prune.l1_unstructured(model[layer], "weight", 0.3) for layer in (0, 2)],
        removed_at: lambda: prune.remove(model[0], "weight"),
    }
    callback, predicted = train(model, changes)
    ensemble = callback.ensemble()
    assert_close(ensemble(X)[ensemble.indices.argsort()], predicted)


@pytest.mark.parametrize("model", [nn.Linear, pruned])
def test_members_of_which_some_are_pruned(model):
    members = [nn.Linear(4, 3), pruned(4, 3)]
    ensemble = tq.Ensemble(model(4, 3), [member.state_dict() for member in members], output="logits")
    assert_close(ensemble(X), outputs(members, X))


def test_any_other_change_of_architecture_is_named_unless_it_is_in_the_warm_up():
    model, other = nn.Linear(4, 3), nn.Linear(4, 3)
    with pytest.raises(ValueError, match="has lost 'weight' since the first snapshot"):
        train(model, {3: lambda: parametrizations.weight_norm(model)})
    callback, predicted = train(other, {3: lambda: parametrizations.weight_norm(other)}, warmup=3)
    ensemble = callback.ensemble()
    assert_close(ensemble(X), predicted[3 + ensemble.indices])


def test_an_attribute_that_changes_during_training_is_reported():
    model = Fold(0, 1.0, torch.mul)
    train(model, {4: lambda: setattr(model, "number", 1)})[0].ensemble()
    with pytest.warns(tq.InputWarning, match="'own' has changed during training"):
        train(model, {4: lambda: setattr(model, "own", 2.0)})[0].ensemble()


def test_layers_under_activation_checkpointing_are_in_the_snapshots():
    plain = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 3))
    model = copy.deepcopy(plain)
    model[0] = checkpoint_wrapper(model[0])
    callback, predicted = train(model, {})
    ensemble = tq.Ensemble.load(plain, callback.ensemble().state_dict())
    assert_close(ensemble(X), predicted[ensemble.indices])
