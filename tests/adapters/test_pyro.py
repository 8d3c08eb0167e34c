import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import HMC, MCMC, NUTS, Predictive
from pyro.infer.autoguide import AutoNormal
from pyro.infer.mcmc.util import initialize_model
from torch.testing import assert_close

import torchquant as tq
from torchquant.adapters import from_pyro
from torchquant.adapters.space import MAX_DERIVED

pytestmark = pytest.mark.filterwarnings("ignore:thin", "ignore:num_chains")

DATA = torch.tensor([-1.0, 0.3, 2.0, 2.5])


def constrained(data=None, *, spread=1.0):
    scale = pyro.sample("scale", dist.LogNormal(0.0, spread))
    level = pyro.sample("level", dist.Uniform(-2.0, 3.0))
    pyro.sample("shares", dist.Dirichlet(torch.tensor([2.0, 3.0, 4.0])))
    pyro.sample("correlation", dist.LKJCholesky(3, torch.tensor(2.0)))
    pyro.deterministic("twice", 2 * scale)
    with pyro.plate("rows", 4):
        offset = pyro.sample("offset", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(level + offset, scale), obs=data)


def mixture(data):
    share = pyro.sample("share", dist.Beta(2.0, 2.0))
    centres = pyro.sample("centres", dist.Normal(torch.tensor([-1.0, 2.0]), 1.0).to_event(1))
    with pyro.plate("rows", 4):
        label = pyro.sample("label", dist.Bernoulli(share))
        pyro.sample("y", dist.Normal(centres[label.long()], 1.0), obs=data)


def branching(data):
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(x if x > 0 else 3 * x, 1.0), obs=data[0])


def run(kernel, *args, chains=1, options=None, **kwargs):
    mcmc = MCMC(kernel, 12, warmup_steps=8, num_chains=chains, disable_progbar=True, **(options or {}))
    mcmc.run(*args, **kwargs)
    return mcmc


def check_against_pyros_potential(candidates, samples, model, *args, **kwargs):
    _, potential, transforms, _ = initialize_model(model, args, kwargs)
    for row in range(0, len(candidates), 5):
        point = {name: to_real(samples[name][row]).requires_grad_() for name, to_real in transforms.items()}
        gradients = torch.autograd.grad(-potential(point), list(point.values()))
        for ours, theirs in ((candidates.points, point.values()), (candidates.scores, gradients)):
            assert_close(ours[row], torch.cat([part.flatten() for part in theirs]), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(("model", "vectorised"), [(constrained, True), (mixture, False), (branching, False)])
def test_scores_match_pyros_own_potential(model, vectorised, capsys):
    mcmc = run(NUTS(model, max_tree_depth=3), DATA)
    check_against_pyros_potential(from_pyro(mcmc, progress=True), mcmc.get_samples(), model, DATA)
    assert ("one draw at a time" not in capsys.readouterr().err) == vectorised


def test_several_chains_come_back_bit_for_bit_and_ready_for_predictive():
    mcmc = run(HMC(constrained, num_steps=2, trajectory_length=0.2), DATA, chains=2, spread=0.5)
    check_against_pyros_potential(from_pyro(mcmc), mcmc.get_samples(), constrained, DATA, spread=0.5)
    small = tq.thin(mcmc, 5)
    for name, draws in mcmc.get_samples(group_by_chain=True).items():
        assert torch.equal(small.points[name], draws[small.indices // 12, small.indices % 12])
    assert Predictive(constrained, small.points)()["y"].shape == (5, 4)


@pytest.mark.parametrize("transforms", [None, {"x": dist.transforms.ExpTransform().inv}])
def test_a_potential_function(transforms):
    kernel = NUTS(potential_fn=lambda z: z["x"].square().sum() / 2, transforms=transforms)
    mcmc = run(kernel, options={"initial_params": {"x": torch.zeros(2)}})
    candidates, draws = from_pyro(mcmc), mcmc.get_samples()["x"]
    assert_close(candidates.points, draws.log() if transforms else draws)
    assert_close(candidates.scores, -candidates.points)


def test_logistic_scores_are_right_even_at_extreme_logits():
    def model():
        pyro.sample("y", dist.Bernoulli(logits=pyro.sample("w", dist.Normal(0.0, 1.0)) * DATA).to_event(1), obs=y)

    y, w = torch.tensor([1.0, 0, 1, 1]), torch.tensor([[-90.0], [0.0], [0.5], [90.0]])
    candidates = from_pyro(model, {"w": w})
    assert_close(candidates.scores[:, 0], (y - (w * DATA).sigmoid()) @ DATA - w[:, 0])
    values = dist.Bernoulli(logits=w * DATA).log_prob(y).sum(1) + dist.Normal(0.0, 1.0).log_prob(w[:, 0])
    assert_close(candidates.density.values.float(), values)


def test_a_support_that_depends_on_another_site():
    def model():
        pyro.sample("x", dist.Uniform(0.0, pyro.sample("top", dist.Exponential(1.0))))

    samples = Predictive(model, num_samples=20)()
    top, share = samples["top"], samples["x"] / samples["top"]
    candidates = from_pyro(model, samples)
    assert_close(candidates.points, torch.stack([top.log(), share.logit()], 1))
    assert_close(candidates.scores, torch.stack([1 - top, 1 - 2 * share], 1))


def test_draws_from_a_guide_and_global_state():
    pyro.clear_param_store()
    guide = AutoNormal(constrained)
    samples = Predictive(constrained, guide=guide, num_samples=20)(DATA)  # padded, and with "y" and "twice"

    def model(data):
        pyro.param("unused", torch.randn(2))
        constrained(data)

    def state():
        validation = dist.is_validation_enabled(), torch.distributions.Distribution._validate_args
        return list(pyro.get_param_store()), torch.get_rng_state().tolist(), validation

    before = state()
    with pyro.poutine.trace() as outer, torch.inference_mode():
        candidates = from_pyro(model, samples, model_args=(DATA,))
    assert state() == before
    assert not outer.trace.nodes
    check_against_pyros_potential(candidates, {k: v.squeeze(1) for k, v in samples.items()}, constrained, DATA)
    assert tq.thin(candidates, 3).points.keys() == samples.keys()


def test_discrete_draws_are_held_fixed():
    samples = Predictive(mixture, num_samples=9)(DATA)
    candidates, share = from_pyro(mixture, samples, model_args=(DATA,)), samples["share"].flatten()
    assert candidates.names == ["share", "centres[0]", "centres[1]"]
    assert_close(candidates.scores[:, 0], 2 + samples["label"].sum(1) - 8 * share)


def test_draws_that_rounded_onto_a_boundary():
    samples = Predictive(constrained, num_samples=20)(DATA)
    samples["level"][1], samples["level"][2] = 3.0, -2.0
    samples["shares"][3], samples["shares"][4] = torch.tensor([1.0, 0, 0]), torch.tensor([0, 0.5, 0.5])
    samples["correlation"][5] = torch.tensor([[1.0, 0, 0], [1, 0, 0], [0, 0.6, 0.8]])
    samples["scale"][6] = 0
    candidates = from_pyro(constrained, samples, model_args=(DATA,))
    assert candidates.points[1, 1] > 10
    assert candidates.points[6, 0] < -10
    assert candidates.restore(torch.tensor([1]))["level"].item() == 3


def test_errors_name_the_site():
    samples = Predictive(constrained, num_samples=5)(DATA)
    for change, message in [
        ({"level": torch.tensor([0, 0, 7.0, 0, 0])}, "draw 2 of site 'level' is outside its support"),
        ({"scale": -torch.ones(5)}, "draw 0 of site 'scale' is outside its support"),
        ({"offset": torch.ones(5, 3)}, "site 'offset' has shape"),
        ({"offset": torch.full((5, 4), torch.nan)}, "site 'offset' has NaN in row 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            from_pyro(constrained, samples | change, model_args=(DATA,))
    with pytest.raises(ValueError, match="site 'level', but it has no draws"):
        from_pyro(constrained, {"scale": torch.ones(5)}, model_args=(DATA,))
    with pytest.raises(ValueError, match=r"mcmc\.run"):
        tq.thin(MCMC(NUTS(constrained), 5), 2)


def in_batches(**options):
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 4, **options) as rows:
        pyro.sample("y", dist.Normal(level, 1.0), obs=DATA[rows])


@pytest.mark.parametrize(
    "options",
    [
        {"subsample_size": 2},
        {"subsample": torch.arange(2)},
    ],
    ids=["by-size", "by-indices"],
)
def test_subsampling_is_refused(options):
    with pytest.raises(ValueError, match="plate 'rows' subsamples"):
        from_pyro(in_batches, {"level": torch.tensor([0.0, 1.0])}, model_kwargs=options)


@pytest.mark.parametrize("options", [{"subsample_size": 4}, {"subsample": torch.arange(4)}])
def test_a_subsample_of_every_row_is_accepted(options):
    levels = torch.tensor([0.0, 1.0])
    assert_close(from_pyro(in_batches, {"level": levels}, model_kwargs=options).scores[:, 0], DATA.sum() - 5 * levels)


def test_an_impossible_draw_is_refused_though_its_gradient_is_finite():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("wall", torch.where(x < 1, 0.0, -torch.inf))

    with pytest.raises(ValueError, match="draw 1 of site 'x' has no finite log density"):
        from_pyro(model, {"x": torch.tensor([0.0, 2.0])})


def test_a_run_that_saved_only_some_sites_is_thinned_without_scores():
    mcmc = run(NUTS(constrained, max_tree_depth=2), DATA, options={"save_params": ["level"]})
    with pytest.warns(UserWarning, match="site 'scale', but it has no draws, so the draws were compared as they are"):
        selection = tq.thin(mcmc, 4)
    assert torch.equal(selection.indices, tq.thin(mcmc.get_samples(), 4).indices)


def test_log_densities_are_kept_only_if_they_are_of_the_continuous_sites_alone():
    def model():
        pyro.sample("x", dist.Normal(3 * pyro.sample("label", dist.Bernoulli(0.5)), 1.0))

    x = torch.tensor([0.0, 1.0, 4.0])
    marginal = (dist.Normal(0.0, 1.0).log_prob(x).exp() + dist.Normal(3.0, 1.0).log_prob(x).exp()) / 2
    assert_close(from_pyro(model, {"x": x}).density.values.float(), marginal.log())
    assert from_pyro(model, {"x": x, "label": torch.tensor([0.0, 0.0, 1.0])}).density.values is None


def test_derived_sites_share_one_limit_on_their_columns():
    x = torch.randn(5)
    widths = {"first": MAX_DERIVED - 2, "too_wide": 3, "last": 2}
    samples = {"x": x} | {name: x[:, None].repeat(1, width) for name, width in widths.items()}
    names = from_pyro(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), samples).constrained.names
    assert {name.partition("[")[0] for name in names} == {"x", "first", "last"}
    assert len(names) == 1 + MAX_DERIVED
