"""Distillation, judged on inputs that it never saw, against every member run in a plain loop."""

import copy
import io
import pickle
import random
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchquant as tq
from tests.ensembles.networks import Recurrent, outputs, perturbed, replay, small, with_own
from torchquant.ensembles.distillation import augmentation, distiller, loss, training, training_batches
from torchquant.ensembles.distillation.budget import budget_for
from torchquant.ensembles.distillation.coordinates import Coordinates
from torchquant.networks.heads import Head, Reading
from torchquant.networks.inputs import read_probes
from torchquant.networks.libraries import read_probed
from torchquant.networks.states import Stack

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture(autouse=True)
def _less_work(monkeypatch):
    monkeypatch.setattr(training_batches, "SYNTHETIC", 1000)


def errors(ensemble, everything, *inputs):
    """The squared errors of the mean prediction and of the members' disagreement."""
    spread = "variance" if ensemble.output == "regression" else "mutual_information"
    differences = [
        getattr(ensemble, name)(*inputs) - getattr(everything, name)(*inputs) for name in ("predict", spread)
    ]
    return torch.stack([difference.square().mean() for difference in differences])


def gains(model, members, inputs, unseen, size=3, steps=60, weighted=False, **options):
    """The errors after distillation over those before."""
    everything = tq.Ensemble(model, members, **options)
    before, after = (
        tq.compress_ensemble(model, members, size, inputs=inputs, distil=distil, optimise_weights=weighted, **options)
        for distil in (False, steps)
    )
    assert torch.equal(before.indices, after.indices)
    assert before.report is None
    return errors(after, everything, unseen) / errors(before, everything, unseen), after


class TimeFirst(nn.GRU):
    def forward(self, x):
        return super().forward(x)[0]


class Attending(nn.Sequential):
    def __init__(self):
        super().__init__(nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), nn.Linear(4, 3))


HEADS = {
    "classes": (small, (4,), {"output": "logits"}),
    "probabilities": (lambda: nn.Sequential(small(), nn.Softmax(-1)), (4,), {"output": "probabilities"}),
    "binary": (lambda: nn.Sequential(nn.Linear(4, 1), nn.Flatten(0)), (4,), {"output": "logits"}),
    "labels": (small, (4,), {"output": "logits", "class_dim": None}),
    "segments": (lambda: nn.Conv1d(2, 3, 3), (2, 5), {"output": "logits", "class_dim": 1}),
    "regression": (small, (4,), {"output": "regression"}),
    "recurrent": (Recurrent, (4,), {"output": "logits"}),
    "attention": (Attending, (3, 4), {"output": "logits"}),
    "many classes": (lambda: nn.Linear(2, 300), (2,), {"output": "logits"}),
    "time first": (lambda: TimeFirst(2, 3), None, {"output": "logits"}),
}


@pytest.mark.parametrize("head", [head for head in HEADS if head != "classes"])
def test_every_head_gains_in_centre_and_spread(head):
    build, shape, options = HEADS[head]
    model = build()
    inputs, unseen = torch.randn(2, 150, *shape) if shape else torch.randn(2, 3, 100, 2)
    (centre, spread), ensemble = gains(model, perturbed(model, 30), inputs, unseen, **options)
    assert centre < 0.6
    assert spread < 0.9
    assert ensemble.report.centre[1] < ensemble.report.centre[0]


@pytest.mark.parametrize("spread", [0.003, 1.0])
def test_it_needs_no_tuning_for_the_members_spread(spread):
    model = small()
    ratios, _ = gains(model, perturbed(model, 30, spread), *torch.randn(2, 150, 4), output="logits")
    assert (ratios < 0.8).all()


@pytest.mark.parametrize(("size", "weighted"), [(1, False), (3, True)])
def test_one_member_and_weighted_members(size, weighted):
    warnings.filterwarnings("ignore", "one member has no disagreement")
    model = small()
    (centre, _), _ = gains(
        model, perturbed(model, 30), *torch.randn(2, 150, 4), size, weighted=weighted, output="logits"
    )
    assert centre < 0.5


def test_half_precision():
    model = small().bfloat16()
    (centre, _), ensemble = gains(model, perturbed(model, 30), *torch.randn(2, 150, 4).bfloat16(), output="logits")
    assert centre < 0.6
    assert ensemble[0][0].weight.dtype == torch.bfloat16


def test_only_parameters_that_differ_move():
    model, x = small(), torch.randn(100, 4)
    members = [with_own(model, member, "1", "4") for member in perturbed(model, 20)]
    ensemble = tq.compress_ensemble(model, (member for member in members), 3, inputs=x, output="logits", distil=30)
    original = tq.Ensemble(model, members, output="logits", indices=ensemble.indices).draws
    moved = {name for name, values in ensemble.draws.items() if not torch.equal(values, original[name])}
    assert moved == {"1.weight", "1.bias", "4.weight", "4.bias"}
    assert ensemble.members[0].weight.shape == model[0].weight.shape
    assert not ensemble(x).requires_grad


def test_lora_members_with_tokens_and_masks():
    from tests.ensembles.test_huggingface import INPUTS, adapters, logits, lora

    model = lora()
    members = adapters(model, 12)
    inputs = {name: values.repeat(4, 1) for name, values in INPUTS.items()}
    full = logits(members).softmax(-1).mean(0)
    before, after = (
        tq.compress_ensemble(model, members, 2, inputs=inputs, output="logits", distil=distil) for distil in (False, 30)
    )
    assert (after.predict(**INPUTS) - full).norm() < 0.5 * (before.predict(**INPUTS) - full).norm()
    assert [tensor.shape for tensor in after.parameters()] == [tensor.shape for tensor in before.parameters()]


def test_pyro_sites_stay_in_their_supports():
    import pyro
    import pyro.distributions as dist

    def model(x):
        slope = pyro.sample("slope", dist.LogNormal(-3.0, 2.0))
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3) / 2))
        sign = pyro.sample("sign", dist.Bernoulli(0.9))
        return slope.sqrt() * x[:, 0] + x[:, 1:] @ shares + sign

    draws = pyro.infer.Predictive(model, num_samples=60)(torch.ones(1, 4))
    ratios, ensemble = gains(model, draws, *torch.randn(2, 100, 4), size=4, steps=200, output="regression")
    assert (ratios < 0.9).all()
    assert (ensemble.draws["slope"] > 0).all()
    assert dist.constraints.simplex.check(ensemble.draws["shares"]).all()
    assert torch.equal(ensemble.draws["sign"], draws["sign"][ensemble.indices])


class Mixed(nn.Module):
    calls = ()

    def __init__(self):
        super().__init__()
        self.embed, self.head = nn.Embedding(7, 2), nn.Linear(2, 3)

    def forward(self, x, tokens, mask):
        Mixed.calls += ((x, tokens, mask),)
        return self.head(x.log() * mask + self.embed(tokens))


def test_continuous_probes_are_widened_and_the_rest_left_alone():
    """Noise also takes some probes below zero, where this model gives NaN."""
    model, x, tokens = Mixed(), torch.rand(60, 2) + 0.01, torch.arange(60) % 7
    mask = torch.stack([tokens % 2, tokens % 3 == 0], 1).float()
    members = perturbed(model, 12)
    Mixed.calls = ()
    ensemble = tq.compress_ensemble(model, members, 3, inputs=(x, tokens, mask), output="logits", distil=40)
    seen_x, seen_tokens, seen_masks = map(torch.cat, zip(*Mixed.calls, strict=True))
    assert len(seen_x.unique(dim=0)) > 10 * len(x)
    assert (seen_x < 0).any()
    assert torch.equal(seen_masks, mask[seen_tokens])
    assert ensemble.report.centre[1] < 0.5 * ensemble.report.centre[0]


def test_the_report_is_of_probes_that_neither_train_nor_validate(monkeypatch):
    class Watched(nn.Linear):
        def forward(self, x):
            if training_now:
                used.update(x[:, 0].tolist())
            return super().forward(x)

    def watched_train(*arguments):
        training_now.append(True)
        result = training.train(*arguments)
        training_now.clear()
        return result

    used, training_now = set(), []
    monkeypatch.setattr(training_batches, "SYNTHETIC", 0)
    monkeypatch.setattr(distiller, "train", watched_train)
    model, x = Watched(4, 3), torch.randn(100, 4)
    members = perturbed(model, 20)
    ensemble = tq.compress_ensemble(model, members, 3, inputs=x, output="logits", distil=20)
    report, graded = ensemble.report, x[[value not in used for value in x[:, 0].tolist()]]
    assert len(graded) == report.probes == 20
    chances = outputs(members, graded).softmax(-1)
    predictions = chances[ensemble.indices].mean(0), ensemble.predict(graded)
    divergences = [stats.entropy(chances.mean(0), mean, axis=1) for mean in predictions]
    assert report.centre == pytest.approx(np.mean(divergences, axis=1), rel=1e-2)
    assert report.centre_error == pytest.approx(stats.sem(divergences, axis=1), rel=1e-2)
    assert f"KL: {report.centre[0]:.3g} ± {report.centre_error[0]:.2g} before" in repr(report)
    file = io.BytesIO()
    torch.save(ensemble.state_dict(), file)
    file.seek(0)
    assert tq.Ensemble.load(model, file).report == report


def test_with_few_probes_the_report_is_not_optimistic_and_its_error_bars_cover():
    model, unseen = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 3)), torch.randn(2000, 4)
    members = perturbed(model, 20)
    full = outputs(members, unseen).softmax(-1).mean(0)
    rows = []
    for seed in range(10):
        ensemble = tq.compress_ensemble(
            model, members, 2, inputs=torch.randn(150, 4), output="logits", distil=40, seed=seed
        )
        true = stats.entropy(full, ensemble.predict(unseen), axis=1).mean()
        rows.append([ensemble.report.centre[1], ensemble.report.centre_error[1], true])
    claimed, error, true = np.transpose(rows)
    assert claimed.mean() == pytest.approx(true.mean(), rel=0.25)
    assert np.mean(abs(claimed - true) < 2 * error) >= 0.7


def test_the_shifted_error_is_that_of_shuffled_inputs():
    model = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 3))
    x, unseen = torch.randn(2, 3000, 4) * 0.3 + torch.tensor([3.0, 0.0, -3.0, 0.0])
    members = perturbed(model, 20)
    ensemble = tq.compress_ensemble(model, members, 2, inputs=x, output="logits", distil=60)
    shifted = unseen.gather(1, torch.rand(3000, 4).argsort(1))
    true = stats.entropy(outputs(members, shifted).softmax(-1).mean(0), ensemble.predict(shifted), axis=1).mean()
    assert abs(ensemble.report.shifted[1] - true) < 3 * ensemble.report.shifted_error[1] < 0.4 * true
    assert true > 3 * ensemble.report.centre[1]


def test_tokens_are_swapped_within_their_place_and_padding_stays():
    mask = (torch.arange(6) < torch.randint(2, 7, (50, 1))).long()
    tokens = (100 * torch.arange(1, 7) + torch.arange(50)[:, None]) * mask
    generator = torch.Generator().manual_seed(0)
    (new, new_mask), _ = augmentation.blended(((tokens, mask), {}), 500, generator, far=False)
    assert torch.equal(new // 100, torch.arange(1, 7) * new_mask)
    assert len(new.unique(dim=0)) > 250
    (new, new_mask), _ = augmentation.shuffled(((tokens, mask), {}), generator)
    assert torch.equal(new != 0, mask == 1)
    assert torch.equal(new.sort(1).values, tokens.sort(1).values)
    assert not torch.equal(new, tokens)


@pytest.mark.parametrize("steps", [30, 600])
def test_a_run_costs_about_its_steps(steps, monkeypatch):
    def counted(*arguments):
        taken.append(1)
        return step(*arguments)

    step, taken = training._Descent._gradient, []
    monkeypatch.setattr(training._Descent, "_gradient", counted)
    model = nn.Linear(4, 3)
    tq.compress_ensemble(model, perturbed(model, 20), 2, inputs=torch.randn(50, 4), output="logits", distil=steps)
    assert 0.7 * steps <= len(taken) <= 1.2 * steps


def test_a_costly_model_gets_smaller_batches_and_fewer_steps(monkeypatch):
    def planned(model, inputs, distil=True):
        return budget_for(read_probed(model, [model], inputs, Reading("logits"))[1], distil, 2, None)[:2]

    costly = nn.Sequential(*(nn.Linear(256, 256) for _ in range(8)))
    assert planned(small(), torch.randn(9, 4)) == (2000, 256)
    assert planned(costly, torch.randn(9, 400, 256)) == (250, 32)
    assert planned(small(), torch.randn(9, 4), 1500) == (1500, 256)
    monkeypatch.setattr("torchquant.ensembles.distillation.budget.SAVED_NUMBERS", 2**20)
    assert planned(costly, torch.randn(4, 100, 256))[1] <= 2**20 / (8 * 100 * 256)


def test_moving_what_is_not_read_draws_a_warning():
    model = nn.Linear(4, 2)
    options = {"inputs": torch.randn(50, 4), "output": "regression", "transform": lambda returned: returned[:, 0]}
    tq.compress_ensemble(model, perturbed(model, 9), 2, **options)
    with pytest.warns(tq.AccuracyWarning, match='distil will move the rest.*output="distribution"'):
        tq.compress_ensemble(model, perturbed(model, 9), 2, distil=2, **options)


def test_members_that_cannot_gain_are_returned_unmoved():
    model, x = small(), torch.randn(50, 4)
    members = perturbed(model, 3)
    ensemble = tq.compress_ensemble(model, members, 3, inputs=x, output="regression", distil=50)
    assert ensemble.report.steps == 0
    assert_close(
        ensemble.draws, tq.Ensemble(model, members, output="regression", indices=ensemble.indices).draws, rtol=0, atol=0
    )
    with pytest.warns(UserWarning, match="no gradient"):
        tq.compress_ensemble(model, members, 2, inputs=x, output="logits", transform=torch.Tensor.detach, distil=50)


def test_a_stall_lowers_the_rate_once_and_a_second_ends_the_run(monkeypatch):
    def counted(student, start, rate, budget, seed):
        for position in descend(student, start, rate, budget, seed):
            rates.append(rate)
            yield position

    descend, rates = training._Descent.positions, []
    monkeypatch.setattr(training._Descent, "positions", counted)
    monkeypatch.setattr(training, "_best_rate", lambda *_: 3.0)
    tq.compress_ensemble(small(), perturbed(small(), 3), 3, inputs=torch.randn(50, 4), output="regression", distil=40)
    assert rates == [3.0] * 14 + [1.0] * 14


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_nothing_of_the_users_changes_and_a_seed_fixes_the_result(mode):
    def distil(seed):
        return tq.compress_ensemble(model, states, 3, inputs=x, output="logits", distil=20, seed=seed)(x)

    def everything():
        gradients = [parameter.grad for parameter in model.parameters()]
        generators = torch.get_rng_state(), random.getstate()[1], np.random.get_state()[1]  # noqa: NPY002
        return copy.deepcopy([model.state_dict(), states, x, gradients, generators, torch.is_grad_enabled()])

    model = small()
    members = [with_own(model, member, "0", "1") for member in perturbed(model, 12)]
    with mode():
        states, x = [copy.deepcopy(member.state_dict()) for member in members], torch.randn(50, 4)
        before = everything()
        first = distil(seed=1)
        assert_close(everything(), before, rtol=0, atol=0)
        torch.manual_seed(5)
        assert torch.equal(distil(seed=1), first)
        assert not torch.equal(distil(seed=2), first)
    assert model.training


def test_many_probes_are_sampled_evenly(monkeypatch):
    monkeypatch.setattr("torchquant.networks.inputs.MOST_LOADED_NUMBERS", 4000)
    batches = (torch.full((10, 4), float(number)) for number in range(1000))
    kept = [float(args[0][0, 0]) for args, _ in read_probes(small(), batches)]
    assert len(kept) == 100
    assert kept == sorted(kept)
    assert 400 < np.mean(kept) < 600


def test_batches_of_many_shapes():
    model = nn.Linear(4, 3)
    batches = [torch.randn(size % 3 + 1, size % 5 + 1, 4) for size in range(60)]
    loader = DataLoader(batches, batch_size=None)
    ratios, _ = gains(model, perturbed(model, 30), loader, torch.randn(99, 2, 4), output="logits")
    assert (ratios < 0.8).all()


def test_a_progress_bar(capsys):
    tq.compress_ensemble(
        small(), perturbed(small(), 5), 2, inputs=torch.randn(20, 4), output="logits", distil=5, progress=True
    )
    lines = capsys.readouterr().err.strip().split("\r")
    assert all(line.startswith("Distilling") and "\n" not in line for line in lines)
    assert "100%" in lines[-1]


@pytest.mark.parametrize(
    ("distil", "inputs", "message"),
    [("yes", (9, 4), "distil must be True"), (-1, (9, 4), "at least 0"), (True, (1, 4), "pass a few hundred")],
)
def test_bad_input(distil, inputs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tq.compress_ensemble(
            nn.Linear(4, 3), torch.randn(9, 15), 2, inputs=torch.randn(inputs), output="logits", distil=distil
        )


def test_the_callback_distils_towards_the_whole_run_and_resumes_exactly():
    def watch(distil=80):
        return tq.EnsembleCallback(model, 3, inputs=x, output="logits", capacity=4, distil=distil)

    def saved(callback):
        file = io.BytesIO()
        torch.save(callback.state_dict(), file)
        return file.getvalue()

    model, (x, unseen) = small(), torch.randn(2, 150, 4)
    members = perturbed(model, 60)
    unbroken = replay(watch(), members[:20])
    checkpoint, twin = saved(unbroken), pickle.loads(pickle.dumps(unbroken))
    assert twin.held == unbroken.held
    resumed = watch()
    resumed.load_state_dict(torch.load(io.BytesIO(checkpoint), weights_only=True))
    ensemble = replay(unbroken, members[20:]).ensemble()
    assert torch.equal(replay(resumed, members[20:]).ensemble()(x), ensemble(x))
    assert len(saved(unbroken)) < 1.01 * len(checkpoint)

    everything = tq.Ensemble(model, members, output="logits")
    unmoved = replay(watch(distil=False), members)
    ratios = errors(ensemble, everything, unseen) / errors(unmoved.ensemble(), everything, unseen)
    assert (ratios < torch.tensor([0.15, 0.8])).all()  # far better than the four that it holds could teach
    with pytest.raises(ValueError, match="saved with distil=False"):
        watch().load_state_dict(unmoved.state_dict())


@given(st.integers(0, 999), st.sampled_from(["logits", "regression"]))
def test_the_discrepancy_is_zero_for_the_whole_ensemble_and_positive_for_its_mean(seed, output):
    values = torch.randn(6, 5, 3, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    values = values.softmax(-1) if output == "logits" else values[..., None]
    moments = loss.mean_features(values, Head(output, -1 if output == "logits" else None, binary=False))

    def compare(members):
        weights = torch.full((len(members),), 1 / len(members), dtype=torch.float64)
        if output == "regression":
            return loss.regression_errors(members, weights, moments)
        return loss.classifier_errors(members, weights, moments, 0.1)

    assert compare(values).discrepancy.abs().max() < 1e-12
    collapsed = compare(values.mean(0, keepdim=True))
    assert collapsed.centre.abs().max() < 1e-12
    assert collapsed.discrepancy.min() > 0
    if output == "logits":
        assert_close(collapsed.spread, (values * (values / values.mean(0)).log()).sum(-1).mean(0))


def test_the_regression_discrepancy_is_the_wasserstein_distance_between_normals():
    teachers, students = torch.randn(40, 5, 1).double(), 2 + 3 * torch.randn(4, 5, 1).double()
    weights = torch.tensor([0.1, 0.2, 0.3, 0.4], dtype=torch.float64)
    moments = loss.mean_features(teachers, Head("regression", None, binary=False))
    found = loss.regression_errors(students, weights, moments).discrepancy
    wanted, own = teachers[..., 0].numpy(), students[..., 0].numpy()
    means = np.average(own, 0, weights)
    deviations = np.sqrt(np.cov(own.T, aweights=weights, ddof=0).diagonal())
    squared = (means - wanted.mean(0)) ** 2 + (deviations - wanted.std(0)) ** 2
    np.testing.assert_allclose(found, squared / wanted.var(0))


def test_a_classifiers_errors_are_those_of_the_weighted_mixture():
    teachers, students = (torch.randn(count, 5, 3).double().softmax(-1) for count in (40, 4))
    weights = torch.tensor([0.1, 0.2, 0.3, 0.4], dtype=torch.float64)
    moments = loss.mean_features(teachers, Head("probabilities", -1, binary=False))
    found = loss.classifier_errors(students, weights, moments, 0.0)
    wanted, own = teachers.mean(0), np.average(students, 0, weights)
    # Mutual information is the members' average divergence from their mixture.
    information = np.average(stats.entropy(students, own[None], axis=-1), 0, weights)
    wanted_information = stats.entropy(teachers, wanted[None], axis=-1).mean(0)
    np.testing.assert_allclose(found.centre, stats.entropy(wanted, own, axis=-1))
    np.testing.assert_allclose(found.spread, abs(information - wanted_information))


@pytest.mark.parametrize("sizes", [[60], [1, 9, 50]])
def test_the_spread_of_the_members_is_their_standard_deviation_however_they_are_grouped(sizes):
    model = torch.nn.Linear(50, 40, bias=False)
    weights = 5 + 0.3 * torch.randn(60, 40, 50)
    members, prober = read_probed(model, {"weight": weights}, torch.randn(4, 50), Reading("logits"))
    coordinates = Coordinates(members.architecture, prober)
    for group in weights.split(sizes):
        coordinates.add(Stack(shared={}, varying={"weight": group}, count=len(group)))
    assert coordinates.spreads() == pytest.approx({"weight": 0.3}, rel=0.05)


@pytest.mark.slow
def test_a_table_need_not_be_standardised():
    model, units = nn.Sequential(nn.Linear(5, 16), nn.ReLU(), nn.Linear(16, 3)), torch.tensor([1e-2, 1, 1, 1e4, 1e4])
    members, (x, unseen) = perturbed(model, 40, 0.15), torch.randn(2, 600, 5) * units
    for member in members:
        member[0].weight.data /= units
    full = outputs(members, unseen).softmax(-1).mean(0)
    chosen, distilled = (
        tq.compress_ensemble(model, members, 4, inputs=x, output="logits", distil=steps) for steps in (False, 200)
    )
    before, after = (torch.xlogy(full, full / each.predict(unseen)).sum(1).mean() for each in (chosen, distilled))
    assert after < 0.25 * before
    assert distilled.report.shifted is None
