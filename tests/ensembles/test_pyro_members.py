"""Pyro's draws as members."""

from concurrent.futures import ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.nn import PyroModule, PyroParam, PyroSample
from torch import nn
from torch.testing import assert_close

import torchquant as tq

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X = torch.linspace(-1, 1, 20)[:, None]
UNSEEN = torch.linspace(-3, 3, 7)[:, None]


@pytest.fixture(autouse=True)
def _own_store():
    with pyro.get_param_store().scope():
        yield


def observe(mean, y):
    with pyro.plate("rows", len(mean)):
        pyro.sample("y", dist.Normal(mean, 0.1), obs=y)
    return mean


def function(x, y=None):
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0).expand([1]).to_event(1))
    return observe(x @ slope + pyro.param("offset", torch.tensor(1.0), constraint=dist.constraints.positive), y)


class Module(PyroModule):
    def __init__(self):
        super().__init__()
        self.slope = PyroSample(dist.Normal(0.0, 1.0).expand([1]).to_event(1))

    def forward(self, x, y=None):
        return observe(x @ self.slope + pyro.param("offset", torch.tensor(1.0)), y)


def fitted(model):
    guide = AutoNormal(model)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.1}), Trace_ELBO())
    for _ in range(40):
        svi.step(X, X[:, 0] + 5)
    assert pyro.param("offset") > 3
    return guide


def lines(slopes):
    return slopes.reshape(-1, 1).detach() * UNSEEN.T + pyro.param("offset").detach()


@pytest.mark.parametrize("build", [lambda: function, Module])
@pytest.mark.parametrize("form", ["stacked", "dicts", "generator", "traces", "grouped"])
def test_trained_parameters_and_every_form_of_draws(build, form):
    model = build()
    guide = fitted(model)
    traces = [pyro.poutine.trace(guide).get_trace(X) for _ in range(12)]
    dicts = [trace.nodes["_RETURN"]["value"] for trace in traces]
    slopes = torch.stack([draw["slope"] for draw in dicts])
    forms = {"dicts": dicts, "generator": iter(dicts), "traces": traces}
    members = forms.get(form) or {"slope": slopes.view(3, 4, 1) if form == "grouped" else slopes}

    ensemble = tq.compress_ensemble(model, members, 4, inputs=X, output="regression")
    expected = lines(slopes[ensemble.indices])
    pyro.clear_param_store()
    assert_close(ensemble.draws["slope"], slopes[ensemble.indices])
    assert_close(ensemble(UNSEEN), expected)
    assert_close(ensemble[1](UNSEEN), expected[1])
    assert_close(tq.Ensemble.load(build(), ensemble.state_dict())(UNSEEN), expected)
    assert not list(pyro.get_param_store())


@pytest.mark.parametrize("model", [function, Module()])
def test_a_real_run_grouped_by_chain(model):
    mcmc = MCMC(NUTS(model), 12, 10, disable_progbar=True)
    mcmc.run(X, X[:, 0])
    grouped = mcmc.get_samples(group_by_chain=True)
    for members in (mcmc, grouped):
        ensemble = tq.compress_ensemble(model, members, 3, inputs=X, output="regression")
        assert_close(ensemble(UNSEEN), lines(grouped["slope"][0, ensemble.indices]))
    if isinstance(model, Module):
        assert_close(tq.Ensemble(model, grouped, output="regression")(UNSEEN), lines(grouped["slope"]))
    else:  # with no inputs, nothing shows the shapes of its sites
        with pytest.raises(ValueError, match="one leading dimension"):
            tq.Ensemble(model, grouped, output="regression")(UNSEEN)


def test_candidates_come_back_by_site():
    draws = Predictive(function, num_samples=12, return_sites=["slope"])(X)
    by_predictions = tq.adapters.from_networks(function, draws, inputs=X, output="regression")
    by_weights = tq.adapters.from_networks(function, draws, log_posterior=lambda sites: sites["slope"].sum())
    for candidates in (by_predictions, by_weights):
        selection = tq.Quantiser(tq.EnergyKernel())(candidates, 3)
        assert_close(selection.points, {"slope": draws["slope"][selection.indices]})


def test_a_parameter_that_is_not_in_the_store():
    with pytest.warns(UserWarning, match="'offset' was not in the parameter store"):
        tq.Ensemble(function, {"slope": torch.randn(3, 1)}, output="regression")(X)


def test_a_model_that_returns_its_observation():
    def model(x):
        return pyro.sample("y", dist.Normal(pyro.sample("slope", dist.Normal(0.0, 1.0)) * x, 0.1).to_event(2))

    with pytest.warns(UserWarning, match="returns the draws of site 'y'"):
        tq.compress_ensemble(model, Predictive(model, num_samples=9)(X), 3, inputs=X, output="regression")


def test_sites_saved_in_another_order():
    def model(x):
        return pyro.sample("a", dist.Normal(0.0, 1.0)) * x + pyro.sample("b", dist.Normal(0.0, 1.0))

    a, b = torch.randn(2, 3)
    ensemble = tq.Ensemble(model, {"b": torch.zeros(3), "a": torch.zeros(3)}, output="regression")
    ensemble.load_state_dict(tq.Ensemble(model, {"a": a, "b": b}, output="regression").state_dict())
    assert_close(ensemble(X[:, 0]), a[:, None] * X.T + b[:, None])


def test_threads():
    model = Module()
    slopes = Predictive(fitted(model), num_samples=5)(X)["slope"]
    ensemble = tq.Ensemble(model, {"slope": slopes}, output="regression")
    names = set(pyro.get_param_store())
    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(ensemble, [UNSEEN] * 60)), [lines(slopes)] * 60)
    assert set(pyro.get_param_store()) == names


class Deterministic(PyroModule):
    def __init__(self):
        super().__init__()
        self.scale = PyroParam(torch.tensor(1.0), constraint=dist.constraints.positive)
        self.layer = PyroModule[nn.Linear](1, 1)

    def forward(self, x):
        return self.scale * self.layer(x)


def test_snapshots_of_a_pyro_module_leave_the_store_alone():
    model, expected = Deterministic(), []
    callback = tq.EnsembleCallback(model, 3, inputs=X, output="regression")
    callback.start()
    assert not list(pyro.get_param_store())
    for _ in range(3):
        model.scale_unconstrained.data += 1
        expected.append(model(X))
        callback.step()
    ensemble = callback.ensemble()
    for twin in (ensemble, tq.Ensemble.load(Deterministic(), ensemble.state_dict())):
        assert_close(twin(X), torch.stack(expected)[ensemble.indices])


class Owner(nn.Module):
    def __init__(self):
        super().__init__()
        self.features = nn.Sequential(nn.Linear(1, 1), nn.Dropout(0.5))

    def model(self, x):
        pyro.module("owner", self)
        return self.features(x)[:, 0] * pyro.sample("slope", dist.Normal(0.0, 1.0))


def test_a_method_takes_its_modules_weights_along():
    owner, slopes = Owner(), torch.randn(6)
    ensemble = tq.compress_ensemble(owner.model, {"slope": slopes}, 3, inputs=X, output="regression")
    expected = slopes[ensemble.indices, None] * owner.features[0](UNSEEN).T
    owner.features[0].reset_parameters()
    assert_close(ensemble(UNSEEN), expected)
    assert_close(tq.Ensemble.load(Owner().model, ensemble.state_dict())(UNSEEN), expected)


def test_a_function_whose_network_has_other_weights():
    network, slopes = nn.Linear(1, 1), torch.randn(3)

    def model(x):
        return pyro.module("network", network)(x)[:, 0] * pyro.sample("slope", dist.Normal(0.0, 1.0))

    model(X)
    ensemble = tq.Ensemble(model, {"slope": slopes}, output="regression")
    assert_close(ensemble(X), slopes[:, None] * network(X).T)
    pyro.clear_param_store()
    network.reset_parameters()
    for twin in (ensemble, tq.Ensemble.load(model, ensemble.state_dict())):
        with pytest.warns(UserWarning, match="has other weights"):
            twin(X)


def test_a_new_module_takes_its_parameters_from_a_trained_store():
    class Scaled(PyroModule):
        def __init__(self):
            super().__init__()
            self.scale = PyroParam(torch.tensor(1.0), constraint=dist.constraints.positive)
            self.slope = PyroSample(dist.Normal(0.0, 1.0))

        def forward(self, x):
            return self.scale * self.slope * x[:, 0]

    pyro.param("scale", torch.tensor(7.0), constraint=dist.constraints.positive)
    slopes = torch.randn(3)
    ensemble = tq.Ensemble(Scaled(), {"slope": slopes}, output="regression")
    assert_close(ensemble(X), torch.stack([pyro.condition(Scaled(), {"slope": slope})(X) for slope in slopes]))
    assert_close(ensemble(X), 7 * slopes[:, None] * X.T)
