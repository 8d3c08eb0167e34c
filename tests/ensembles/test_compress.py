import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchquant as tq
from tests.ensembles.networks import outputs, perturbed, small
from tests.reference import greedy_by_enumeration


def compress(model, members, inputs, size=4, output="logits", **options):
    return tq.compress_ensemble(model, members, size, inputs=inputs, output=output, **options)


def test_it_beats_random_subsets_on_unseen_inputs():
    model, unseen = small(), torch.randn(500, 4)
    members = perturbed(model, 200)
    chances = outputs(members, unseen).softmax(-1)

    def error(prediction):
        return nn.functional.kl_div(prediction.log(), chances.mean(0), reduction="batchmean")

    random = sum(error(chances[torch.randperm(200)[:10]].mean(0)) for _ in range(30)) / 30
    for optimise in (False, True):
        ensemble = compress(model, members, torch.randn(300, 4), 10, optimise_weights=optimise)
        assert error(ensemble.predict(unseen)) < 0.4 * random
        assert float(ensemble.weights.sum()) == pytest.approx(1)
        assert (ensemble.weights.std() > 1e-3) == optimise


def test_regression_keeps_the_variance_too():
    model, x = nn.Linear(4, 1), torch.randn(200, 4)
    members = perturbed(model, 300)
    ensemble, everything = compress(model, members, torch.randn(200, 4), 12, "regression"), outputs(members, x)
    assert ((ensemble.predict(x) - everything.mean(0)) / everything.std(0)).abs().mean() < 0.06
    assert (ensemble.variance(x) / everything.var(0)).log().abs().mean() < 0.12


@pytest.mark.parametrize("output", ["logits", "regression"])
def test_weights_act_like_repeats(output):
    model, x = small(), torch.randn(5, 4)
    members = perturbed(model, 3)
    ensemble = tq.Ensemble(model, members, output=output, weights=[3, 1, 2])
    repeated = outputs(members, x)[[0, 0, 0, 1, 2, 2]]
    repeated = repeated.softmax(-1) if output == "logits" else repeated
    assert_close(ensemble.predict(x), repeated.mean(0))
    assert_close(ensemble.variance(x), repeated.var(0, correction=0))


def test_members_with_buffers_from_a_generator_that_reuses_its_tensors():
    model, x = small(), torch.randn(30, 4)
    members = perturbed(model, 20)
    states, before = [member.state_dict() for member in members], copy.deepcopy(model.state_dict())

    def live():
        scratch = small()
        for state in states:
            scratch.load_state_dict(state)
            yield scratch.state_dict()

    expected = compress(model, members, x)
    assert_close(expected(x), outputs(members, x)[expected.indices])
    stacked = {name: torch.stack([state[name] for state in states]) for name in states[0]}
    for form in (live(), stacked):
        assert_close(compress(model, form, x)(x), expected(x))
    assert model.training
    assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_flat_weights_and_their_scores():
    model, flat, x = nn.Linear(4, 2), torch.randn(15, 10), torch.randn(6, 4)
    ensemble = compress(model, flat, x)
    assert_close(ensemble(x)[0], x @ flat[ensemble.indices[0], :8].view(2, 4).T + flat[ensemble.indices[0], 8:])
    candidates = tq.adapters.from_networks(
        model, flat, log_posterior=lambda p: -p["weight"].square().sum() - p["bias"].sum()
    )
    assert_close(candidates.scores, torch.cat([-2 * flat[:, :8], -torch.ones(15, 2)], 1))
    selection = tq.Quantiser(tq.SteinKernel(tq.IMQKernel()))(candidates, 3)
    assert_close(tq.Ensemble(model, selection.points, output="logits").members.bias, flat[selection.indices, 8:])


class TwoInputs(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Bilinear(2, 3, 2)

    def forward(self, left, right):
        return self.layer(left, right)


def test_every_form_of_inputs():
    model, left, right, labels = TwoInputs(), torch.randn(40, 2), torch.randn(40, 3), torch.zeros(40)
    members = perturbed(model, 30)
    expected = compress(model, members, (left, right)).indices
    records = [{"left": a, "right": b, "label": 0} for a, b in zip(left, right, strict=True)]
    loaders = [DataLoader(data, 7, shuffle=True) for data in (TensorDataset(left, right, labels), records)]
    state = torch.get_rng_state()
    for inputs in ({"right": right, "left": left}, (left.double().numpy(), right), *loaders):
        assert torch.equal(compress(model, members, inputs).indices, expected)
    assert torch.equal(torch.get_rng_state(), state)


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.recur, self.head = nn.Embedding(5, 4), nn.LSTM(4, 4, batch_first=True), nn.Linear(4, 5)
        self.head.weight = self.embed.weight
        self.register_buffer("offset", torch.arange(5.0), persistent=False)

    def forward(self, tokens):
        return self.head(self.recur(self.embed(tokens))[0]) + self.offset


@pytest.mark.parametrize(
    ("build", "x"),
    [
        (Tied, torch.arange(30).view(10, 3) % 5),
        (lambda: nn.Sequential(layer := nn.Linear(4, 4), nn.Tanh(), layer), torch.linspace(-1, 1, 40).view(10, 4)),
        (small, torch.linspace(-1, 1, 40).view(10, 4)),
        (lambda: nn.utils.parametrizations.weight_norm(nn.Linear(4, 3)), torch.linspace(-1, 1, 40).view(10, 4)),
    ],
)
def test_an_ensemble_is_an_ordinary_module(build, x, tmp_path):
    model = build()
    members = perturbed(model, 12)
    ensemble = compress(model, members, x, optimise_weights=True).train()
    assert_close(ensemble(x), outputs(members, x)[ensemble.indices])
    torch.save(ensemble.state_dict(), tmp_path / "ensemble.pt")
    for twin in (tq.Ensemble.load(build(), tmp_path / "ensemble.pt"), copy.deepcopy(ensemble)):
        assert torch.equal(twin.predict(x), ensemble.predict(x))
        assert torch.equal(twin.indices, ensemble.indices)
    wide = twin.to(torch.float64)(x.double() if x.is_floating_point() else x)
    assert_close(wide, ensemble(x).double(), atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("flatten", [nn.Identity(), nn.Flatten(0)])
def test_binary_classifiers(flatten):
    logits, flat, x = nn.Sequential(nn.Linear(4, 1), flatten), torch.randn(30, 5), torch.randn(20, 4)
    first = compress(logits, flat, x)
    second = compress(nn.Sequential(*logits, nn.Sigmoid()), flat, x, output="probabilities")
    assert_close(first.predict(x), second.predict(x))
    assert_close(pickle.loads(pickle.dumps(first)).predict(x), first(x).sigmoid().mean(0))


def test_samples_of_a_pyro_module():
    import pyro
    from pyro.nn import PyroModule, PyroSample

    class Bayesian(PyroModule):
        def __init__(self):
            super().__init__()
            self.layer = PyroModule[nn.Linear](2, 1)
            self.layer.weight = PyroSample(pyro.distributions.Normal(0.0, 1.0).expand([1, 2]).to_event(2))

        def forward(self, x, y=None):
            mean = self.layer(x)[:, 0] * pyro.sample("gain", pyro.distributions.LogNormal(0.0, 1.0))
            with pyro.plate("rows", len(x)):
                pyro.sample("y", pyro.distributions.Normal(mean, 0.1), obs=y)
            return mean

    model, x = Bayesian(), torch.randn(9, 2)
    samples = pyro.infer.Predictive(model, num_samples=30)(torch.randn(20, 2))
    pyro.clear_param_store()
    state = torch.get_rng_state()
    ensemble = compress(model, samples, x, output="regression")
    weight, gain = (samples[name][ensemble.indices].flatten(1) for name in ("layer.weight", "gain"))
    assert_close(ensemble(x), (weight @ x.T + model.layer.bias) * gain)
    assert torch.equal(torch.get_rng_state(), state)
    assert not list(pyro.get_param_store())
    assert_close(tq.Ensemble.load(Bayesian(), ensemble.state_dict())(x), ensemble(x))
    with pytest.raises(ValueError, match="output is random"):
        compress(model, {"layer.weight": samples["layer.weight"]}, x, output="regression")
    with pytest.raises(ValueError, match=r"site 'layer\.weight'"):
        compress(model, {"gain": samples["gain"]}, x, output="regression")


@pytest.mark.parametrize(
    ("members", "options", "message"),
    [
        (torch.zeros(9, 11), {}, "model has 10 parameters"),
        (torch.zeros(3, 10), {}, "only 3 members"),
        ([], {}, "members is empty"),
        ("one.pt", {}, "many networks"),
        ([nn.Linear(4, 2), {"weight": torch.zeros(2, 4)}], {}, "member 1 lacks 'bias'"),
        ([{}], {}, "member 0 holds no tensors"),
        (torch.zeros(9, 10), {"class_dim": 2}, "class_dim is 2"),
        (torch.zeros(9, 10), {"class_dim": "last"}, "class_dim must be an integer"),
        (torch.zeros(9, 10), {"transform": 0}, "transform must be a function"),
        (torch.zeros(9, 10), {"transform": list}, "transform must return one tensor"),
        ([nn.Linear(4, 2), nn.Linear(5, 2)], {}, "in member 1"),
        ([nn.Sequential(nn.Linear(4, 2))], {}, "which model lacks"),
        (torch.zeros(9, 10).index_fill(0, torch.tensor(6), torch.nan), {}, "member 6 predicts NaN"),
        (-torch.ones(9, 10), {"output": "probabilities"}, "do not sum to one"),
        (torch.tensor([0.0] * 8 + [1.5, -0.5]).repeat(9, 1), {"output": "probabilities"}, "negative"),
        (torch.zeros(9, 10), {"output": "classes"}, "output must be one of"),
    ],
)
def test_bad_input(members, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compress(nn.Linear(4, 2), members, torch.randn(5, 4), **options)


def test_uncopied_state_dicts_draw_a_warning():
    model = nn.Linear(4, 2)
    with pytest.warns(UserWarning, match="deepcopy"):
        compress(model, [model.state_dict()] * 9, torch.randn(5, 4))


@pytest.mark.parametrize(("size", "unique"), [(6, True), (15, False)])
def test_a_given_quantiser_makes_the_choice(size, unique):
    model, x, kernel = small(), torch.randn(20, 4), tq.GaussianKernel(1.0)
    members = perturbed(model, 12)
    gram = kernel(tq.adapters.from_networks(model, members, inputs=x, output="logits").points.double())
    ensemble = compress(model, members, x, size, quantiser=tq.Quantiser(kernel, unique=unique))
    assert ensemble.indices.tolist() == greedy_by_enumeration(gram, gram.mean(1), size, unique)
    assert_close(ensemble.predict(x), outputs(members, x)[ensemble.indices].softmax(-1).mean(0))


def test_a_given_quantisers_target_decides_the_members_and_their_weights():
    model, x = small(), torch.randn(20, 4)
    members = perturbed(model, 12)
    points = tq.adapters.from_networks(model, members, inputs=x, output="logits").points
    quantiser = tq.Quantiser(tq.EnergyKernel(), tq.Empirical(points[[7, 2]], [0.7, 0.3]))
    ensemble = compress(model, members, x, 2, quantiser=quantiser, optimise_weights=True)
    assert ensemble.indices.tolist() == [7, 2]
    assert ensemble.weights.tolist() == pytest.approx([0.7, 0.3], abs=1e-4)


@pytest.mark.parametrize(
    ("quantiser", "error", "message"),
    [
        (tq.Greedy(), TypeError, "quantiser must be a Quantiser"),
        (tq.Quantiser(tq.SteinKernel(tq.IMQKernel())), ValueError, "predictions have no scores"),
    ],
)
def test_an_unsuitable_quantiser(quantiser, error, message):
    with pytest.raises(error, match=message):
        compress(nn.Linear(4, 2), torch.randn(9, 10), torch.randn(5, 4), quantiser=quantiser)
