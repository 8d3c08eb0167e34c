"""Models that do more than map a tensor to a tensor, each compared with a plain loop."""

import copy
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchquant as tq
from tests.ensembles.networks import outputs, perturbed
from torchquant._support.fallbacks import PLAIN_TORCH

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X = torch.linspace(-2, 2, 24).sin().view(6, 4)


@pytest.fixture(params=["vmap", "loop"])
def either_path(request, monkeypatch):
    monkeypatch.setenv(PLAIN_TORCH, str(int(request.param == "loop")))


class Custom(nn.Linear):
    def __init__(self, function, **attributes):
        super().__init__(4, 4)
        self.function = function
        vars(self).update(attributes)

    def layer(self, x):
        return super().forward(x)

    def forward(self, x):
        return self.function(self, x)


def sets_an_item(self, batch):
    batch["x"] = self.layer(batch["x"])
    return batch["x"]


def sets_an_attribute(self, graph):
    graph.x = self.layer(graph.x)
    return graph.x


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize(
    ("function", "container"),
    [
        (sets_an_item, dict),
        (lambda self, batch: self.layer(batch.pop("x")), dict),
        (sets_an_attribute, SimpleNamespace),
        (lambda self, graph: self.layer(graph.x.mul_(2)), SimpleNamespace),
    ],
)
def test_a_model_that_changes_the_object_that_it_is_given(function, container):
    members = perturbed(Custom(function), 3)
    x = X.clone().requires_grad_()
    expected = torch.stack([member(container(x=x.clone())) for member in members])
    ensemble = tq.Ensemble(members[0], members, output="logits")
    given = container(x=x.clone())
    for _ in range(2):
        assert_close(ensemble(given), expected)
    assert_close(torch.autograd.grad(ensemble(given).sum(), x), torch.autograd.grad(expected.sum(), x))


def caches(self, x):
    if self.kept is None:
        self.kept = self.weight.tanh()
    return x @ self.kept


def carries_a_state(self, x):
    self.kept = self.layer(x) + (0 if self.kept is None else self.kept.mean())
    return self.kept


def refills(self, x):
    self.space[: len(x)] = self.layer(x)
    return self.space[: len(x)]


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("function", [caches, carries_a_state, refills])
def test_no_member_sees_what_another_left_on_the_module(function):
    model = Custom(function, kept=None, space=torch.zeros(6, 4))
    members = perturbed(model, 3)
    expected = outputs(copy.deepcopy(members), X)
    whole = tq.Ensemble(model, members, output="logits")
    compressed = tq.compress_ensemble(model, members, 2, inputs=X, output="logits")
    for ensemble in (whole, compressed) * 2:
        assert_close(ensemble(X), expected[ensemble.indices])


def test_a_cache_that_the_model_has_already_filled():
    class CachingInEvalMode(Custom):
        def train(self, mode=True):
            if mode:
                self.kept = None
            return super().train(mode)

    model = CachingInEvalMode(caches, kept=None)
    members = perturbed(model, 3)
    model.eval()(X)
    assert_close(tq.Ensemble(model, members, output="logits")(X), outputs(members, X))


def test_a_model_that_differentiates_by_its_inputs():
    model = Custom(lambda self, x: torch.autograd.grad(self.layer(x).tanh().sum(), x)[0])
    members = perturbed(model, 3)
    x = X.clone().requires_grad_()
    assert_close(tq.Ensemble(model, members, output="regression")(x), torch.stack([member(x) for member in members]))


def test_complex_outputs():
    model = Custom(lambda self, x: torch.fft.fft(self.layer(x)))
    members = perturbed(model, 3)
    assert_close(tq.Ensemble(model, members, output="regression").predict(X), outputs(members, X).mean(0))


def test_an_expanded_buffer():
    model = nn.Linear(4, 3)
    model.register_buffer("positions", torch.arange(3).expand(2, 3))
    members = perturbed(model, 3)
    ensemble = tq.Ensemble(model, members, output="logits")
    assert_close(tq.Ensemble.load(model, ensemble.state_dict())(X), outputs(members, X))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_scripted_layers_and_traced_ensembles():
    def build():
        return nn.Sequential(torch.jit.script(nn.Sequential(nn.Linear(4, 4), nn.Tanh())), nn.Linear(4, 3))

    members = [build() for _ in range(3)]
    assert_close(tq.Ensemble(build(), members, output="logits")(X), outputs(members, X))

    members = perturbed(nn.Linear(4, 3), 3)
    traced = torch.jit.trace(tq.Ensemble(nn.Linear(4, 3), members, output="logits").forward, X)
    assert_close(traced(X + 1), outputs(members, X + 1))


def nearest_prototype(classes):
    """Its last linear layer does not show how many classes there are."""
    prototypes = torch.randn(classes, 4)
    return Custom(lambda self, x: -(self.layer(x)[..., None, :] - prototypes).square().sum(-1))


def test_one_example_of_a_head_that_is_not_a_layer():
    model = nearest_prototype(3)
    members = perturbed(model, 3)
    expected = outputs(members, X).softmax(-1).mean(0)
    ensemble = tq.Ensemble(model, members, output="logits")
    assert_close(ensemble.predict(X[0]), expected[0])
    assert_close(ensemble.predict(X), expected)


def test_a_batch_settles_a_doubtful_head_for_good():
    model = Custom(lambda self, x: x * self.bias)
    members = perturbed(model, 3)
    expected = outputs(members, X).softmax(-1).mean(0)
    ensemble = tq.Ensemble(model, members, output="logits")
    ensemble.predict(X[0])  # as many classes as features, so it might be a batch of labels
    assert_close(ensemble.predict(X), expected)
    assert_close(ensemble.double().predict(X[0].double()).float(), expected[0])


def test_a_vector_that_could_mean_either_draws_a_warning():
    model = Custom(lambda self, x: (x * self.bias)[..., :3])
    with pytest.warns(UserWarning, match="taken to be a batch of binary labels"):
        tq.Ensemble(model, perturbed(model, 3), output="logits").predict(X[0])


def test_arguments_that_cannot_be_copied_or_asked_about():
    class Record(dict):
        __getattr__ = dict.__getitem__

    missing = object()
    model = Custom(lambda self, batch: self.layer(batch.x if batch.mask is missing else batch.x * batch.mask))
    members = perturbed(model, 3)
    batch = Record(x=X, mask=missing)
    assert_close(tq.Ensemble(model, members, output="logits")(batch), outputs(members, batch))

    model = Custom(lambda self, pair: self.layer(pair[0] if pair[1] is missing else pair[0] * pair[1]))
    members = perturbed(model, 3)
    assert_close(tq.Ensemble(model, members, output="logits")((X, missing)), outputs(members, (X, missing)))
