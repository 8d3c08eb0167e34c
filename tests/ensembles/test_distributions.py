"""Members that predict distributions, against SciPy's families, quadrature and sums."""

import io

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from torch import distributions as dist
from torch import nn
from torch.testing import assert_close

import torchquant as tq
from tests.ensembles.networks import outputs, perturbed, replay
from torchquant.ensembles.distillation import training_batches
from torchquant.ensembles.predictive.beta import incomplete_beta

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Each family is made from two real numbers, by torch and by SciPy.
FAMILIES = {
    "normal": (lambda a, b: dist.Normal(a, b.exp()), lambda a, b: stats.norm(a, np.exp(b))),
    "student": (lambda a, b: dist.StudentT(5, a, b.exp()), lambda a, b: stats.t(5, a, np.exp(b))),
    "laplace": (lambda a, b: dist.Laplace(a, b.exp()), lambda a, b: stats.laplace(a, np.exp(b))),
    "gamma": (lambda a, b: dist.Gamma(2 + a.exp(), b.exp()), lambda a, b: stats.gamma(2 + np.exp(a), 0, np.exp(-b))),
    "lognormal": (
        lambda a, b: dist.LogNormal(a, b.sigmoid()),
        lambda a, b: stats.lognorm(special.expit(b), 0, np.exp(a)),
    ),
    "rescaled": (
        lambda a, b: dist.TransformedDistribution(dist.Normal(a, b.exp()), [dist.AffineTransform(50.0, -9.0)]),
        lambda a, b: stats.norm(50 - 9 * a, 9 * np.exp(b)),
    ),
    "poisson": (lambda a, b: dist.Poisson((2 + a + b).exp()), lambda a, b: stats.poisson(np.exp(2 + a + b))),
    "negative binomial": (
        lambda a, b: dist.NegativeBinomial((2 + a).exp(), logits=b),
        lambda a, b: stats.nbinom(np.exp(2 + a), special.expit(-b)),
    ),
}
WEIGHTS = np.array([0.1, 0.2, 0.3, 0.4])


def family(name, count=4):
    """A weighted ensemble, some inputs, and SciPy's `[members, inputs]` distributions there."""
    model, x = nn.Linear(3, 2), torch.randn(6, 3)
    members = perturbed(model, count)
    ours, theirs = FAMILIES[name]
    options = {"output": "distribution", "transform": lambda y: ours(*y.unbind(-1)), "weights": WEIGHTS}
    return tq.Ensemble(model, members, **options), x, theirs(*outputs(members, x).double().permute(2, 0, 1).numpy())


def density(scipys, y):
    return scipys.pmf(y) if hasattr(scipys.dist, "pmf") else scipys.pdf(y)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_mixture_has_scipys_density_moments_and_interval(name):
    ensemble, x, scipys = family(name)
    mixture = ensemble.predictive(x)
    y = mixture.sample()
    mean = WEIGHTS @ scipys.mean()
    assert_allclose(mixture.log_prob(y), np.log(WEIGHTS @ density(scipys, y.double().numpy())), atol=1e-4)
    assert_allclose(mixture.cdf(y), WEIGHTS @ scipys.cdf(y), atol=1e-5)
    assert_allclose(ensemble.predict(x), mean, rtol=1e-4, atol=1e-6)
    assert_allclose(ensemble.variance(x), WEIGHTS @ (scipys.mean() - mean) ** 2, rtol=1e-3)
    assert_allclose(mixture.variance, WEIGHTS @ scipys.var() + ensemble.variance(x).numpy(), rtol=1e-3)

    for end, level in zip(ensemble.interval(x, 0.9), (0.05, 0.95), strict=True):
        if hasattr(scipys.dist, "pmf"):
            assert torch.equal(end, end.round())
            assert (WEIGHTS @ scipys.cdf(end - 1) < level).all()
            assert (WEIGHTS @ scipys.cdf(end) >= level).all()
        else:
            assert_allclose(WEIGHTS @ scipys.cdf(end), level, atol=1e-5)


@pytest.mark.parametrize("name", ["normal", "gamma", "negative binomial"])
def test_entropy_and_mutual_information_by_quadrature(name):
    ensemble, x, scipys = family(name)
    ends = scipys.ppf(1e-7).min(), scipys.ppf(1 - 1e-7).max()
    grid = np.arange(ends[1] + 1) if hasattr(scipys.dist, "pmf") else np.linspace(*ends, 20_000)
    densities = density(scipys, grid[:, None, None])
    total = special.entr(WEIGHTS @ densities).sum(0) * (grid[1] - grid[0])
    noise = WEIGHTS @ special.entr(densities).sum(0) * (grid[1] - grid[0])
    before = torch.get_rng_state()
    assert_allclose(ensemble.entropy(x), total, atol=0.04)
    assert_allclose(ensemble.mutual_information(x), total - noise, rtol=0.1)
    assert torch.equal(torch.get_rng_state(), before)


def test_samples_follow_the_mixture():
    ensemble, x, scipys = family("student")
    samples = ensemble.predictive(x).sample((2000,))
    assert stats.kstest((WEIGHTS @ scipys.cdf(samples[:, None])).ravel(), "uniform").pvalue > 0.01


@given(st.floats(0.05, 3000), st.floats(0.05, 3000), st.floats(0, 1))
def test_the_incomplete_beta_function(a, b, x):
    found = incomplete_beta(*torch.tensor([a, b, x, 1 - x], dtype=torch.float64))
    assert float(found) == pytest.approx(special.betainc(a, b, x), abs=1e-7)


def test_a_family_with_no_distribution_function_gets_its_interval_from_samples():
    model, x = nn.Linear(3, 2), torch.randn(6, 3)
    members = perturbed(model, 4)
    ensemble = tq.Ensemble(model, members, output="distribution", transform=lambda y: dist.Beta(*y.exp().unbind(-1)))
    scipys = stats.beta(*outputs(members, x).exp().permute(2, 0, 1))
    assert_allclose([scipys.cdf(end).mean(0) for end in ensemble.interval(x, 0.8)], [[0.1] * 6, [0.9] * 6], atol=0.01)


COVARIANCE = torch.tensor([[1.0, 0.6], [0.6, 2.0]])
JOINT = {
    "independent": (lambda y: dist.Independent(dist.Normal(y, 1.0), 1), np.eye(2)),
    "correlated": (lambda y: dist.MultivariateNormal(y, COVARIANCE), COVARIANCE.numpy()),
}


@pytest.mark.parametrize("name", JOINT)
def test_a_whole_event_comes_from_one_member_and_intervals_are_marginal(name):
    transform, covariance = JOINT[name]
    model, x, y = nn.Linear(3, 2), torch.randn(6, 3), torch.randn(6, 2)
    members = perturbed(model, 4, spread=1)
    ensemble, means = tq.Ensemble(model, members, output="distribution", transform=transform), outputs(members, x)
    wanted = stats.multivariate_normal(cov=covariance).pdf(y - means).mean(0)
    assert_allclose(ensemble.predictive(x).log_prob(y).exp(), wanted, rtol=1e-3)
    low, _ = ensemble.interval(x, probability=0.5)
    assert_allclose(stats.norm(means, covariance.diagonal() ** 0.5).cdf(low).mean(0), 0.25, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"output": "logits"},
        {"output": "probabilities", "transform": lambda y: y.softmax(-1)},
        {"output": "distribution", "transform": lambda y: dist.Categorical(logits=y)},
    ],
)
def test_a_classifier_is_the_same_however_it_is_given(options):
    model, x, labels = nn.Linear(3, 4), torch.randn(60, 3), torch.randint(4, (60,))
    members = perturbed(model, 20)
    ensemble = tq.compress_ensemble(model, members, 4, inputs=x, **options)
    plain = tq.compress_ensemble(model, members, 4, inputs=x, output="logits")
    assert torch.equal(ensemble.indices, plain.indices)
    chances = outputs(members, x)[ensemble.indices].softmax(-1).mean(0)
    assert_close(ensemble.predictive(x).log_prob(labels), chances[range(60), labels].log())
    assert_close(ensemble.mutual_information(x), plain.mutual_information(x))


@pytest.mark.parametrize("output", ["logits", "distribution"])
def test_binary_labels_keep_their_far_tails(output):
    transform = None if output == "logits" else lambda y: dist.Bernoulli(logits=y)
    ensemble = tq.Ensemble(nn.Linear(1, 1), torch.tensor([[0, 40.0], [0, 50.0]]), output=output, transform=transform)
    assert_close(ensemble.predictive(torch.ones(3, 1)).log_prob(torch.zeros(3, 1)), torch.full((3, 1), -40.6931))


class Noisy(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 2))

    def forward(self, x):
        mean, log_deviation = super().forward(x).unbind(-1)
        return dist.Normal(mean, log_deviation.exp())


def test_under_regression_a_distribution_gives_its_mean_and_has_no_interval():
    members, x = perturbed(Noisy(), 3), torch.randn(5, 3)
    ensemble = tq.Ensemble(Noisy(), members, output="regression")
    assert_close(ensemble(x), torch.stack([member(x).mean.detach() for member in members]))
    with pytest.raises(ValueError, match='pass output="distribution"'):
        ensemble.interval(x, 0.9)


def test_bad_input():
    x = torch.randn(5, 3)
    with pytest.raises(TypeError, match="returns a Tensor; build"):
        tq.compress_ensemble(nn.Linear(3, 2), torch.randn(5, 8), 2, inputs=x, output="distribution")
    with pytest.raises(TypeError, match='returns a Normal; pass output="distribution"'):
        tq.compress_ensemble(Noisy(), perturbed(Noisy(), 3), 2, inputs=x, output="logits")
    for probability in (90, 0, 1, float("nan"), None):
        with pytest.raises(ValueError, match="between 0 and 1"):
            tq.Ensemble(Noisy(), perturbed(Noisy(), 3), output="distribution").interval(x, probability=probability)


def divergence(full, small, x):
    torch.manual_seed(0)
    y = full.predictive(x).sample((200,))
    return float((full.predictive(x).log_prob(y) - small.predictive(x).log_prob(y)).mean())


def test_members_are_chosen_for_their_noise_too():
    """All the members have one mean, and a quarter of them have far more noise."""
    members = torch.zeros(40, 8)
    members[:, -1] = torch.where(torch.arange(40) >= 30, 2.0, 0.0) + 0.01 * torch.randn(40)
    options = {"output": "distribution", "transform": lambda y: dist.Normal(y[:, 0], y[:, 1].exp())}
    ensemble = tq.compress_ensemble(nn.Linear(3, 2), members, 4, inputs=torch.randn(100, 3), **options)
    assert (ensemble.indices >= 30).sum() == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson", "correlated", "no moments"])
def test_choosing_beats_chance_and_distilling_beats_choosing(name, monkeypatch):
    monkeypatch.setattr(training_batches, "SYNTHETIC", 1000)
    transform = {
        **{key: lambda y, make=make: make(*y.unbind(-1)) for key, (make, _) in FAMILIES.items()},
        **{key: make for key, (make, _) in JOINT.items()},
        "no moments": lambda y: dist.TransformedDistribution(dist.Normal(y, 0.2), [dist.SoftplusTransform()]),
    }[name]
    model, (x, unseen) = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 2)), torch.randn(2, 300, 3)
    members, options = perturbed(model, 40, 0.15), {"output": "distribution", "transform": transform}
    full = tq.Ensemble(model, members, **options)
    before = torch.get_rng_state()
    chosen, distilled = (tq.compress_ensemble(model, members, 3, inputs=x, distil=n, **options) for n in (0, 100))
    assert torch.equal(torch.get_rng_state(), before)
    chance = np.mean([divergence(full, tq.Ensemble(model, members[i::13][:3], **options), unseen) for i in range(6)])
    first, second = (divergence(full, small, unseen) for small in (chosen, distilled))
    assert first < 0.8 * chance
    assert second < 0.8 * first
    gain, error = distilled.report.gain
    assert abs(gain * max(1, 2 * (name in ("correlated", "no moments"))) - (first - second)) < 8 * error


@pytest.mark.slow
def test_the_callback_distils_distributions_and_resumes_exactly(monkeypatch):
    def watch(distil=60):
        return tq.EnsembleCallback(model, 3, inputs=x, output="distribution", capacity=6, distil=distil)

    monkeypatch.setattr(training_batches, "SYNTHETIC", 1000)
    model, (x, unseen) = Noisy(), torch.randn(2, 200, 3)
    members, file = perturbed(model, 40, 0.15), io.BytesIO()
    unbroken, resumed = replay(watch(), members[:15]), watch()
    torch.save(unbroken.state_dict(), file)
    file.seek(0)
    resumed.load_state_dict(torch.load(file, weights_only=True))
    first, second = (replay(callback, members[15:]).ensemble() for callback in (unbroken, resumed))
    assert torch.equal(first.predict(x), second.predict(x))
    full = tq.Ensemble(model, members, output="distribution")
    assert divergence(full, first, unseen) < 0.6 * divergence(full, replay(watch(False), members).ensemble(), unseen)
    nn.init.constant_(model[0].weight, torch.nan)
    with pytest.warns(tq.ConvergenceWarning, match="skipped"):
        unbroken.step()


@pytest.mark.slow
def test_a_pyro_model_that_returns_its_likelihood():
    import pyro
    import pyro.distributions as pyros

    def model(x, y=None):
        slopes = pyro.sample("slopes", pyros.Normal(0, 0.5).expand([3]).to_event(1))
        noise = pyro.sample("noise", pyros.LogNormal(0, 0.2))
        likelihood = pyros.Normal(x @ slopes, noise)
        with pyro.plate("data", len(x)):
            pyro.sample("y", likelihood, obs=y)
        return likelihood

    draws = {"slopes": 0.5 * torch.randn(50, 3), "noise": (0.2 * torch.randn(50)).exp()}
    x, unseen = torch.randn(2, 200, 3)
    full = tq.Ensemble(model, draws, output="distribution")
    low, _ = full.interval(unseen, 0.9)
    assert_allclose(stats.norm(draws["slopes"] @ unseen.T, draws["noise"][:, None]).cdf(low).mean(0), 0.05, atol=1e-5)
    chosen = tq.compress_ensemble(model, draws, 4, inputs=x, output="distribution")
    distilled = tq.compress_ensemble(model, draws, 4, inputs=x, output="distribution", distil=100, vary="head")
    assert divergence(full, distilled, unseen) < 0.9 * divergence(full, chosen, unseen)


def shifted_gamma(a, b):
    return dist.TransformedDistribution(dist.Gamma(2 + b.exp(), 1.0), [dist.AffineTransform(a, 3.0)])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (shifted_gamma, lambda a, b: stats.gamma(2 + np.exp(b), a, 3)),
        (lambda a, b: dist.Pareto(a.exp(), 3 + b.exp()), lambda a, b: stats.pareto(3 + np.exp(b), 0, np.exp(a))),
        (lambda a, b: dist.Exponential((a + b).exp()), lambda a, b: stats.expon(0, np.exp(-a - b))),
    ],
)
def test_a_member_has_no_probability_beyond_the_ends_of_its_support(ours, theirs):
    members, x = perturbed(nn.Linear(3, 2), 4), torch.randn(6, 3)
    ensemble = tq.Ensemble(members[0], members, output="distribution", transform=lambda y: ours(*y.unbind(-1)))
    truth = theirs(*outputs(members, x).double().numpy().transpose(2, 0, 1))
    values = torch.linspace(-3, 6, 30)[:, None]
    predictive = ensemble.predictive(x)
    assert_allclose(predictive.log_prob(values).exp(), truth.pdf(values[:, None]).mean(1), rtol=1e-3, atol=1e-5)
    for end, level in zip(ensemble.interval(x, 0.9), (0.05, 0.95), strict=True):
        assert_allclose(truth.cdf(end).mean(0), level, atol=1e-4)


def test_a_family_with_no_mean_says_what_to_use():
    def squashed(returned):
        return dist.TransformedDistribution(dist.Normal(returned, 1.0), [dist.TanhTransform()])

    ensemble = tq.Ensemble(nn.Linear(3, 1), torch.randn(4, 4), output="distribution", transform=squashed)
    with pytest.raises(NotImplementedError, match=r"no formula for the mean.*sample"):
        ensemble.predict(torch.randn(2, 3))
    assert ensemble.predictive(torch.randn(2, 3)).sample([1000]).shape == (1000, 2, 1)


def test_several_categorical_labels_have_the_variance_of_their_indicators():
    def labels(returned):
        return dist.Independent(dist.Categorical(logits=returned.view(-1, 2, 3)), 1)

    members, x = perturbed(nn.Linear(3, 6), 4), torch.randn(5, 3)
    chances = outputs(members, x).view(4, 5, 2, 3).softmax(-1).mean(0)
    ensemble = tq.Ensemble(members[0], members, output="distribution", transform=labels)
    assert_close(ensemble.predictive(x).variance, chances * (1 - chances))


@pytest.mark.slow
@pytest.mark.parametrize("columns", [1, 2])
def test_a_shift_is_reported_only_if_shuffling_makes_one(columns):
    model, x = nn.Linear(columns, 1), torch.randn(50, columns)
    report = tq.compress_ensemble(model, perturbed(model, 6), 2, inputs=x, output="regression", distil=2).report
    assert (report.shifted is None) == (columns == 1)
