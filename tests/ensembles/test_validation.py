"""Labels, judged by hand on many others that the library never saw."""

import copy
import io
import pickle
import re

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch import distributions, nn
from torch.nn.functional import cross_entropy
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchquant as tq
from tests.ensembles.networks import outputs, perturbed
from torchquant.ensembles.distillation import training_batches

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def classification(count, temperature=0.5, classes=3, spread=0.05):
    """Members whose logits are too small by the factor `temperature`, and a source of labelled examples."""
    truth = nn.Linear(4, classes)
    truth.weight.data.normal_()

    def examples(rows):
        x = torch.randn(rows, 4)
        return x, distributions.Categorical(logits=truth(x).detach() / temperature).sample()

    return truth, perturbed(truth, count, spread), examples


def compress(model, members, size, validation, output="logits", **options):
    inputs = torch.randn(100, 4, generator=torch.Generator().manual_seed(0))
    return tq.compress_ensemble(model, members, size, inputs=inputs, output=output, validation=validation, **options)


@pytest.mark.parametrize("temperature", [0.4, 2.5])
def test_the_temperature_is_the_likeliest_and_every_method_uses_it(temperature):
    model, members, examples = classification(8, temperature)
    x, y = examples(4000)
    ensemble = compress(model, members, 3, (x, y))
    logs = outputs([members[i] for i in ensemble.indices], x).softmax(-1).mean(0).log()
    best = optimize.minimize_scalar(lambda t: float(cross_entropy(logs.double() / t, y)), bounds=(0.1, 10)).x
    assert ensemble.temperature == ensemble.report.validation.temperature == pytest.approx(best, rel=0.01)
    assert best == pytest.approx(temperature, rel=0.12)
    wanted = distributions.Categorical(logits=logs / ensemble.temperature)
    assert_close(ensemble.predict(x), wanted.probs)
    assert_close(ensemble.predictive(x).log_prob(y), wanted.log_prob(y))
    assert_close(ensemble.entropy(x), wanted.entropy())
    assert_close(ensemble(x)[0], ensemble[0](x))


def test_a_few_labels_that_are_all_right_do_not_make_it_certain():
    model, members, examples = classification(4, temperature=1)
    x, _ = examples(10)
    assert compress(model, members, 2, (x, model(x).argmax(1))).temperature > 0.4


def test_the_report_agrees_with_fresh_labels_within_its_error_bars():
    model, members, examples = classification(6, spread=0.1)
    (x, y), scores = examples(20_000), []
    for _ in range(12):
        ensemble = compress(model, members, 2, examples(150))
        result = ensemble.report.validation.result
        chances = ensemble.predict(x)
        truths = -cross_entropy(chances.log(), y), (chances.argmax(1) == y).float().mean()
        claims = result.log_likelihood, result.accuracy
        scores.append([(mean - float(truth)) / error for (mean, error), truth in zip(claims, truths, strict=True)])
    assert abs(np.mean(scores)) < 0.75
    assert 0.5 < np.std(scores) < 1.6


def test_each_row_of_the_report_is_of_its_own_predictor():
    model, members, examples = classification(6, spread=0.1)
    x, y = examples(3000)
    ensemble = compress(model, members, 2, (x, y), optimise_weights=True)
    report, each = ensemble.report.validation, outputs(members, x).softmax(-1)
    mean = (ensemble.weights[:, None, None] * each[ensemble.indices]).sum(0).float()
    confidence, guesses = mean.max(1)
    gaps = torch.bincount((10 * confidence).long().clamp_max(9), (guesses == y).float() - confidence)
    assert report.uncalibrated.calibration == pytest.approx(float(gaps.abs().sum()) / 3000, rel=1e-3)
    assert report.uncalibrated.log_likelihood[0] == pytest.approx(-float(cross_entropy(mean.log(), y)), rel=1e-4)
    for scores, chances in [
        (report.result, mean),
        (report.one, each[ensemble.indices[0]]),
        (report.whole, each.mean(0)),
    ]:
        assert scores.accuracy[0] == pytest.approx((chances.argmax(1) == y).numpy().mean())
        best = max(-cross_entropy(chances.log() / t, y) for t in torch.linspace(0.3, 1, 200))
        assert best - 0.003 < scores.log_likelihood[0] < best
    assert re.search("On 3,000 labels.*this ensemble.*one member.*all 6 members", repr(ensemble.report), re.DOTALL)


@pytest.mark.parametrize("options", [{}, {"distil": 20}, {"distil": 20, "vary": "head"}])
def test_early_checkpoints_are_neither_chosen_nor_taught_even_if_they_are_most(options, monkeypatch):
    monkeypatch.setattr(training_batches, "SYNTHETIC", 200)
    model, good, examples = classification(5)
    members = [nn.Linear(4, 3) for _ in range(11)] + good
    members[3].bias.data.fill_(torch.nan)
    ensemble = compress(model, members, 3, examples(300), **options)
    assert ensemble.indices.min() >= 11
    assert ensemble.report.validation.left_out == tuple(range(11))
    assert ensemble.report.validation.labels < 200
    x, _ = examples(20)
    assert_close(ensemble(x), compress(model, good, 3, None, **options)(x))


def test_too_few_good_members_give_a_smaller_ensemble_and_a_warning():
    model, good, examples = classification(2)
    with pytest.warns(tq.AccuracyWarning, match="all but 2 members"):
        assert len(compress(model, [*good, nn.Linear(4, 3), nn.Linear(4, 3)], 3, examples(300))) == 2


def test_equally_good_members_all_stay():
    model, members, examples = classification(200, temperature=1)
    for rows in (10, 100, 3000):
        assert compress(model, members, 2, examples(rows)).report.validation.left_out == ()


FAMILIES = {
    "normal": lambda returned: distributions.Normal(returned[:, 0], 0.5),
    "student": lambda returned: distributions.StudentT(4.0, returned[:, 0], 0.5),
    "joint": lambda returned: distributions.MultivariateNormal(returned, 0.25 * torch.eye(2)),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_scale_makes_intervals_cover(family):
    model, transform, x = nn.Linear(4, 2), FAMILIES[family], torch.randn(3000, 4)
    truth = transform(model(x).detach())
    y = truth.mean + 2 * (truth.sample() - truth.mean)
    members = [*perturbed(model, 6, 0.03), *perturbed(model, 2, 2.0)]
    ensemble = compress(model, members, 3, (x[:1000], y[:1000]), "distribution", transform=transform)
    report = ensemble.report.validation
    assert report.left_out == (6, 7)
    assert ensemble.scale == pytest.approx(2, rel=0.1)
    low, high = ensemble.interval(x, 0.9)
    mixture, covered = ensemble.predictive(x), ((low < y) & (y < high)).float().mean()
    assert covered == pytest.approx(0.9, abs=0.025)
    assert abs(report.result.coverage[0] - covered) < 3 * report.result.coverage[1]
    assert report.uncalibrated.coverage[0] < 0.75
    assert report.result.calibration < 0.03 < report.uncalibrated.calibration
    assert abs(report.result.log_likelihood[0] - mixture.log_prob(y).mean()) < 3 * report.result.log_likelihood[1]

    one = ensemble.predictive(x[:1])
    samples = one.sample([20_000])
    assert_close(one.cdf(one.icdf(torch.tensor(0.3))), torch.full_like(one.mean, 0.3))
    assert_close(samples.quantile(0.95, dim=0), high[:1], atol=0.1, rtol=0)
    assert_close(-one.log_prob(samples).mean(0), ensemble.entropy(x[:1]), atol=0.04, rtol=0)
    assert_close(one.variance, ensemble.variance(x[:1]) + ensemble.scale**2 * truth.variance[:1])
    assert_close(one.mean, ensemble.predict(x[:1]))


def test_counts_are_scored_and_not_stretched():
    model, x = nn.Linear(4, 1), torch.randn(2000, 4)
    y = torch.poisson(model(x).detach().exp())
    options = {"output": "distribution", "transform": lambda returned: distributions.Poisson(returned.exp())}
    ensemble = compress(model, perturbed(model, 4, 0.01), 2, (x, y.long()[:, 0]), **options)
    low, high = ensemble.interval(x, 0.9)
    result = ensemble.report.validation.result
    assert ensemble.scale == 1
    assert result.coverage[0] == pytest.approx(((low <= y) & (y <= high)).numpy().mean(), abs=1e-3)
    assert result.calibration < 0.02
    assert "No scale was fitted" in repr(ensemble.report)


def test_a_regression_is_screened_and_scored_in_any_units():
    model, x = nn.Linear(4, 1), torch.randn(200, 4)
    y, members = (model(x).detach() + 0.3 * torch.randn(200, 1))[:, 0], perturbed(model, 5, 0.02)
    y[:5] = torch.nan
    ensemble = compress(model, members, 2, (x, y), "regression")
    squares = (ensemble.predict(x)[5:, 0] - y[5:]).square().numpy()
    mean, error = ensemble.report.validation.result.root_mean_square
    assert (mean, 2 * mean * error) == pytest.approx((squares.mean() ** 0.5, stats.sem(squares)), rel=1e-3)
    options = {"output": "regression", "transform": lambda returned: 1e-6 * returned}
    assert compress(model, [nn.Linear(4, 1), *members], 2, (x, 1e-6 * y), **options).report.validation.left_out == (0,)


SHAPES = {
    "binary": (lambda z: z[:, 0], lambda y: y[:, 0], {}),
    "binary column": (lambda z: z[:, :1], lambda y: y[:, 0].bool(), {}),
    "many labels": (lambda z: z, lambda y: y, {"class_dim": None}),
    "probabilities": (lambda z: z.sigmoid(), lambda y: y, {"class_dim": None, "output": "probabilities"}),
    "segments": (lambda z: torch.stack([0 * z, z], 1), lambda y: y.long(), {"class_dim": 1}),
    "ignored": (
        lambda z: torch.stack([0 * z, z], 2),
        lambda y: y.where(torch.rand_like(y) < 0.8, -100),
        {"class_dim": 2},
    ),
    "one-hot": (lambda z: z[:, :1] * torch.tensor([0, 1]), lambda y: torch.eye(2)[y[:, 0].long()], {}),
    "independent": (
        lambda z: distributions.Independent(distributions.Bernoulli(logits=z), 1),
        lambda y: y,
        {"output": "distribution"},
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_kind_of_classifier(shape):
    transform, labels, options = SHAPES[shape]
    model, members, _ = classification(4)
    x = torch.randn(3000, 4)
    y = labels((2 * model(x).detach()).sigmoid().bernoulli())
    ensemble = compress(model, members, 2, (x, y), transform=transform, **options)
    assert ensemble.temperature == pytest.approx(0.5, rel=0.12)
    plain = copy.deepcopy(ensemble)
    plain.temperature = 1.0
    assert [part.shape for part in ensemble.summarise(x)] == [part.shape for part in plain.summarise(x)]
    assert_close(ensemble.predict(x), (plain.predict(x).logit() / ensemble.temperature).sigmoid(), atol=1e-4, rtol=0)
    assert ensemble.predictive(x).event_shape == plain.predictive(x).event_shape


def test_the_container_does_not_matter(monkeypatch):
    model, members, examples = classification(4)
    x, y = examples(300)
    wanted = compress(model, members, 2, (x, y)).temperature
    batches = list(zip(x.split(150), y.split(150), strict=True))
    forms = [[x.numpy(), y.tolist()], ({"input": x}, y), ((x,), y.float()), batches, iter(batches)]
    forms += [[{"input": part, "labels": own} for part, own in batches]]
    for form in forms:
        assert compress(model, members, 2, form).temperature == pytest.approx(wanted, rel=1e-4)
    monkeypatch.setattr("torchquant.networks.inputs.MOST_LOADED_NUMBERS", 1000)
    state = torch.get_rng_state()
    loader = DataLoader(TensorDataset(x, y), 50, shuffle=True)
    assert compress(model, members, 2, loader).temperature == pytest.approx(wanted, rel=1e-4)
    assert torch.equal(torch.get_rng_state(), state)
    with pytest.warns(tq.InputWarning, match="only 200 of its 300"):
        compress(model, members, 2, iter(loader))


def test_without_validation_no_label_is_read():
    model, members, examples = classification(6)
    x, y = examples(100)
    first, second = (
        tq.compress_ensemble(model, members, 2, inputs=DataLoader(TensorDataset(x, labels), 50), output="logits")
        for labels in (y, y * torch.nan)
    )
    assert (first.report, first.temperature) == (None, 1)
    assert torch.equal(first.predict(x), second.predict(x))


@pytest.mark.parametrize("options", [{}, {"output": "distribution", "transform": FAMILIES["normal"]}])
def test_saving_keeps_the_fit_and_the_report(options):
    model, members, examples = classification(4)
    x, y = examples(200)
    ensemble = compress(model, members, 2, (x, y), **options)
    file = io.BytesIO()
    torch.save(ensemble.state_dict(), file)
    file.seek(0)
    loaded = tq.Ensemble.load(model, file, transform=options.get("transform"))
    assert ensemble.temperature * ensemble.scale != 1
    for other in loaded, copy.deepcopy(ensemble) if options else pickle.loads(pickle.dumps(ensemble)):
        assert other.report == ensemble.report
        assert torch.equal(other.predictive(x).log_prob(y), ensemble.predictive(x).log_prob(y))


X, Y = torch.ones(9, 4), torch.arange(9) % 3


@pytest.mark.parametrize(
    ("validation", "message"),
    [
        (X, "must be .inputs, labels."),
        ([X, X, X], "a batch of it is a Tensor"),
        ([], "validation is empty"),
        ((X, Y[:8]), "9 inputs but 8 labels"),
        ((X, Y + 1), "the label 3, but the model has 3 classes"),
        ((X, Y / 2), "the label 0.5"),
        ((X, X[:, :3] / 3), r"shape \[9, 3\].*need \[9\]"),
        ((X, 0 * Y - 100), "every label"),
    ],
)
def test_bad_input(validation, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compress(nn.Linear(4, 3), torch.randn(4, 15), 2, validation)


def test_labels_that_are_out_of_order_draw_a_warning():
    model, members, examples = classification(4)
    x, y = examples(2000)
    with pytest.warns(tq.AccuracyWarning, match="in the order of their inputs"):
        compress(model, members, 2, (x, y.roll(1)))


def test_a_language_models_unshifted_labels_are_refused():
    model, tokens = nn.Sequential(nn.Embedding(7, 4), nn.Linear(4, 7)), torch.randint(7, (20, 5))
    with pytest.raises(ValueError, match="shift them"):
        tq.compress_ensemble(model, perturbed(model, 3), 2, inputs=tokens, output="logits", validation=(tokens, tokens))
