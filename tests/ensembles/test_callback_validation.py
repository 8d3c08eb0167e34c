"""A callback with labels, on runs that start badly and have a spike, judged against the good snapshots alone."""

import io

import pytest
import torch
from torch import nn
from torch.distributions import Categorical, Normal
from torch.testing import assert_close

import torchquant as tq
from tests.ensembles.networks import outputs, perturbed, replay
from tests.reference import normal
from torchquant.ensembles.distillation import training_batches

pytestmark = pytest.mark.filterwarnings("error::torchquant.TorchquantWarning")

PROBES, X = normal(100, 4).float(), normal(1000, 4, seed=1).float()
BAD = [*range(10), 25]


def with_noise(returned):
    return Normal(returned, 0.25)


READINGS = {"logits": {}, "regression": {}, "distribution": {"transform": with_noise}}


def run(output, count=50):
    """The snapshots of a run, and labels whose logits are twice the model's, or whose noise is twice what it claims."""
    truth = nn.Linear(4, 3)
    truth.weight.data.normal_()
    members = perturbed(truth, count, 0.03)
    for index in BAD:
        members[index] = nn.Linear(4, 3)
    mean = truth(X).detach()
    return members, (Categorical(logits=2 * mean) if output == "logits" else Normal(mean, 0.5)).sample()


def watch(output, labels, **options):
    options = {"size": 3, "validation": None if labels is None else (X, labels), **READINGS[output], **options}
    return tq.EnsembleCallback(nn.Linear(4, 3), inputs=PROBES, output=output, **options)


@pytest.mark.parametrize("output", ["logits", "regression"])
def test_with_room_for_every_snapshot_it_is_compress_ensemble(output):
    members, labels = run(output, 30)
    found = replay(watch(output, labels, capacity=31), members).ensemble()
    expected = tq.compress_ensemble(members[0], members, 3, inputs=PROBES, output=output, validation=(X, labels))
    assert found.report.validation.left_out == expected.report.validation.left_out == tuple(BAD)
    assert_close(found.predict(X), expected.predict(X))
    assert repr(found.report.validation.whole) == repr(expected.report.validation.whole)


@pytest.mark.parametrize(("output", "fitted", "truth"), [("logits", "temperature", 0.5), ("distribution", "scale", 2)])
def test_in_bounded_memory_no_bad_snapshot_is_chosen_and_the_result_is_calibrated(output, fitted, truth):
    members, labels = run(output)
    ensemble = replay(watch(output, labels, capacity=6), members).ensemble()
    assert len(ensemble) == 3
    assert not set(ensemble.indices.tolist()) & set(BAD)
    assert getattr(ensemble, fitted) == pytest.approx(truth, rel=0.15)


@pytest.mark.parametrize("vary", [None, "head"])
def test_distillation_learns_from_the_good_snapshots_alone(vary, monkeypatch):
    monkeypatch.setattr(training_batches, "SYNTHETIC", 500)
    members, labels = run("regression")
    ensemble = replay(watch("regression", labels, distil=100, vary=vary), members).ensemble()
    good = outputs([member for index, member in enumerate(members) if index not in BAD], X)
    assert (ensemble.predict(X) - good.mean(0)).square().mean() < 0.1 * good.var(0).mean()
    assert float(ensemble.variance(X).mean()) == pytest.approx(float(good.var(0).mean()), rel=0.5)


@pytest.mark.parametrize("saved_at", [7, 30])
def test_a_resumed_run_equals_an_unbroken_one(saved_at):
    members, labels = run("logits")
    unbroken, resumed, file = replay(watch("logits", labels), members[:saved_at]), watch("logits", labels), io.BytesIO()
    torch.save(unbroken.state_dict(), file)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    first, second = (replay(callback, members[saved_at:]).ensemble() for callback in (unbroken, resumed))
    assert torch.equal(first.predict(X), second.predict(X))
    assert first.report == second.report


def test_labels_may_be_given_only_after_the_run():
    members, labels = run("logits")
    later = watch("logits", labels)
    later.load_state_dict(replay(watch("logits", None), members).state_dict())
    assert not set(later.ensemble().indices.tolist()) & set(BAD)


def test_too_few_good_snapshots_and_labels_that_do_not_fit():
    members, labels = run("logits")
    with pytest.warns(tq.AccuracyWarning, match="all but 2 of the snapshots"):
        assert sorted(replay(watch("logits", labels), members[:12]).ensemble().indices.tolist()) == [10, 11]
    with pytest.raises(ValueError, match="has the label 3"):
        watch("logits", labels + 1, warmup=100).step()
