"""What `repair` takes, gives back and refuses."""

import pickle
from collections import namedtuple

import numpy as np
import pytest
import torch

import torchquant as tq
from tests.reference import normal, standard_log_prob

pytestmark = pytest.mark.filterwarnings("error::torchquant.TorchquantWarning")

X = normal(400, 3) / 3 + 1
Pair = namedtuple("Pair", "mu theta")


def of_sites(sites):
    return -(sites["mu"] ** 2 + (sites["theta"] ** 2).sum(-1)) / 2


def as_sites(x):
    return {"mu": x[..., 0], "theta": x[..., 1:]}


def frame(library):
    return __import__(library).DataFrame({"a": X[:, 0].numpy(), "b": X[:, 1].numpy(), "lp__": -X[:, 2].numpy()})


def inference_data():
    import arviz

    sites = as_sites(X.view(4, 100, 3).numpy())
    return arviz.from_dict(sites, coords={"school": ["a", "b"]}, dims={"theta": ["school"]})


def in_jax():
    import jax.numpy as jnp

    return as_sites(jnp.asarray(X.float().numpy())), lambda sites: of_sites(jax_only(sites))


def jax_only(sites):
    import jax.numpy as jnp

    return {name: jnp.asarray(values) for name, values in sites.items()}


SOURCES = {
    "vector": lambda: (X[:, 0].float(), standard_log_prob),
    "chains": lambda: (X.view(4, 100, 3).numpy(), standard_log_prob),
    "dict": lambda: (as_sites(X.float()), of_sites),
    "one draw at a time": lambda: (as_sites(X), lambda sites: -(sites["mu"] ** 2 + sites["theta"].square().sum()) / 2),
    "nested": lambda: ({"p": Pair(**as_sites(X.numpy()))}, lambda tree: of_sites(tree["p"]._asdict())),
    "JAX": in_jax,
    "pandas": lambda: (frame("pandas"), standard_log_prob),
    "Polars": lambda: (frame("polars"), standard_log_prob),
    "ArviZ": lambda: (inference_data(), of_sites),
    "xarray": lambda: (inference_data().posterior.stack(sample=("chain", "draw")), of_sites),
}


def described(draws):
    """The types, precisions and shapes in a container, and its numbers as columns."""
    if hasattr(draws, "posterior"):
        return described(draws.posterior.squeeze("chain").rename(draw="sample"))
    if hasattr(draws, "data_vars"):
        return described({name: values.transpose("sample", ...).to_numpy() for name, values in draws.items()})
    if hasattr(draws, "columns"):
        return described({name: draws[name].to_numpy() for name in draws.columns if name != "lp__"})
    if isinstance(draws, dict | Pair):
        parts = {name: described(part) for name, part in getattr(draws, "_asdict", lambda: draws)().items()}
        return {name: kind for name, (kind, _) in parts.items()}, np.hstack([values for _, values in parts.values()])
    return (type(draws), draws.dtype, draws.shape[1:]), np.asarray(draws).reshape(len(draws), -1)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOURCES)
def test_samples_have_the_structure_that_thin_returns(name):
    source, log_prob = SOURCES[name]()
    repaired, thinned = tq.repair(source, log_prob=log_prob), tq.thin(source, 5).points
    kinds, values = described(repaired.samples)
    assert (type(repaired.samples), kinds) == (type(thinned), described(thinned)[0])
    assert abs(np.r_[values.mean(0), values.std(0) - 1]).max() < 0.12
    small = tq.thin(pickle.loads(pickle.dumps(repaired)), 5)
    np.testing.assert_array_equal(described(small.points)[1], values[small.indices])


def test_a_result_can_be_moved_again_and_what_was_carried_along_is_not_kept():
    source = as_sites(X.view(4, 100, 3)) | {"lp__": X[:, 0].view(4, 100)}
    first = tq.repair(source, log_prob=of_sites, group_by_chain=True)
    second = tq.repair(first, log_prob=lambda sites: of_sites(sites) + 5 * sites["mu"])
    assert list(second.samples) == ["mu", "theta"]
    assert float(second.samples["mu"].mean()) == pytest.approx(5, abs=0.12)


def test_draws_of_no_weight_start_no_chain():
    x = torch.cat([X, X + 50])
    source = tq.Empirical(x, (x[:, 0] < 25).double())
    repaired = tq.repair(source, log_prob=lambda x: standard_log_prob(x).logaddexp(standard_log_prob(x - 50)))
    assert repaired.samples.abs().max() < 10


@pytest.mark.parametrize(
    ("column", "log_prob", "message"),
    [
        (0 * X[:, 0], standard_log_prob, r"same value of x\[3\]"),
        (X[:, 0] * X[:, 1], lambda x: standard_log_prob(x[:, :3]), r"does not depend on x\[3\]"),
    ],
)
def test_a_column_that_cannot_move_is_named(column, log_prob, message):
    with pytest.warns(tq.InputWarning, match=message):
        repaired = tq.repair(torch.column_stack([X, column]), log_prob=log_prob)
    assert torch.isin(repaired.samples[:, 3], column).all()
    assert repaired.samples[:, :3].mean(0).abs().max() < 0.12


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (X, {}, "pass log_prob="),
        (tq.Candidates(X, -X), {}, "stored scores"),
        (X, {"log_prob": standard_log_prob(X)}, "stored values"),
        (X, {"log_prob": lambda x: -np.square(np.asarray(x)).sum(1)}, "no gradient"),
        (X, {"log_prob": lambda x: (x - 9).log().sum(1)}, "support"),
        (X, {"log_prob": lambda x: standard_log_prob(x) + torch.randn(len(x))}, "two values"),
        (X[:1], {"log_prob": standard_log_prob}, "several distinct draws"),
        ({"mu": X[:, 0] > 1, "theta": X[:, 1:]}, {"log_prob": of_sites}, "mu holds only whole numbers"),
        (X, {"log_prob": standard_log_prob, "budget": 10}, "allow 10,000"),
        (X.log(), {"log_prob": standard_log_prob}, "NaN in row"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tq.repair(source, **options)


def test_the_bar(capsys):
    tq.repair(X, log_prob=standard_log_prob, progress=True)
    assert "Repairing: 100%" in capsys.readouterr().err
