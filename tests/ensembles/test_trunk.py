"""One trunk with many heads, judged on inputs that it never saw."""

import io

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchquant as tq
from tests.ensembles.networks import Recurrent, outputs, perturbed, small, with_own
from tests.ensembles.test_deployment import reloaded
from tests.ensembles.test_distil import HEADS, errors
from tests.ensembles.test_distributions import Noisy, divergence
from torchquant.ensembles.distillation import training_batches

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture(autouse=True)
def _less_work(monkeypatch):
    monkeypatch.setattr(training_batches, "SYNTHETIC", 1000)


def differing(ensemble):
    return {name for name, values in ensemble.draws.items() if not torch.equal(values[0], values[-1])}


class TwoHeads(nn.Module):
    """Its last layers are not the last to be defined, and one layer is never used."""

    def __init__(self):
        super().__init__()
        self.mean, self.noise = nn.Linear(8, 1), nn.utils.parametrizations.weight_norm(nn.Linear(8, 1, bias=False))
        self.scale, self.body, self.unused = nn.Parameter(torch.ones(1)), nn.Linear(4, 8), nn.Linear(8, 8)

    def forward(self, x):
        hidden = self.body(x).tanh()
        return torch.distributions.Normal(self.mean(hidden) * self.scale, self.noise(hidden).exp())


class Bare(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last, self.bias = (nn.Parameter(torch.randn(size)) for size in ((4, 8), (3, 8), (3,)))

    def forward(self, x):
        return torch.einsum("bi,ki->bk", (x @ self.first).relu(), self.last) + self.bias


NOISE = {f"noise.parametrizations.weight.original{number}" for number in (0, 1)}


@pytest.mark.parametrize(
    ("build", "output", "vary", "names"),
    [
        (small, "logits", "head", {"4.weight", "4.bias"}),
        (Recurrent, "logits", "head", {"head.weight", "head.bias"}),
        (Bare, "regression", "head", {"last", "bias"}),
        (TwoHeads, "distribution", "head", {"mean.weight", "mean.bias", "scale", *NOISE}),
        (small, "logits", "1", {"1.weight", "1.bias"}),
        (small, "logits", ["0.weight", "bias"], {"0.weight", "0.bias", "1.bias", "4.bias"}),
    ],
)
def test_only_what_is_named_differs(build, output, vary, names):
    model, x = build(), torch.randn(60, 4)
    ensemble = tq.compress_ensemble(model, perturbed(model, 4, 0.1), 6, inputs=x, output=output, distil=5, vary=vary)
    assert len(ensemble) == 6
    assert differing(ensemble) == set(ensemble.report.varied) == names
    assert ensemble.report.varied[0] in repr(ensemble.report)


@pytest.mark.parametrize("head", ["classes", "segments", "regression"])
def test_one_trunk_beats_a_few_whole_members(head):
    build, shape, options = HEADS[head]
    model, (x, unseen) = build(), torch.randn(2, 200, *shape)
    members = perturbed(model, 30)
    full = tq.Ensemble(model, members, **options)
    chance = torch.stack([errors(tq.Ensemble(model, members[i::10], **options), full, unseen) for i in range(10)])
    ensemble = tq.compress_ensemble(model, members, 10, inputs=x, distil=120, vary="head", **options)
    assert (errors(ensemble, full, unseen) < torch.tensor([0.3, 0.7]) * chance.mean(0)).all()


def test_distributions():
    members, (x, unseen) = perturbed(Noisy(), 30, 0.2), torch.randn(2, 200, 3)
    full, few = (tq.Ensemble(Noisy(), part, output="distribution") for part in (members, members[:5]))
    ensemble = tq.compress_ensemble(Noisy(), members, 10, inputs=x, output="distribution", distil=120, vary="head")
    assert divergence(full, ensemble, unseen) < 0.5 * divergence(full, few, unseen)


def test_the_trunk_is_trained_run_once_saved_once_and_exported():
    model, x, rows = small(), torch.randn(60, 4), []
    members = perturbed(model, 8)
    model[0].register_forward_hook(lambda *_: rows.append(1))
    ensemble = tq.compress_ensemble(model, members, 20, inputs=x, output="logits", distil=20, vary="head")
    start = members[ensemble.indices[0]]
    assert not torch.equal(ensemble[0][0].weight, start[0].weight)
    assert torch.equal(ensemble[0][1].running_mean, start[1].running_mean)
    wanted = outputs([ensemble[i] for i in range(20)], x)
    assert_close(ensemble(x), wanted)
    rows.clear()
    ensemble(x)
    assert len(rows) == 1

    file = io.BytesIO()
    torch.save(ensemble.state_dict(), file)
    file.seek(0)
    loaded = tq.Ensemble.load(small(), file)
    assert loaded.state_dict()["members.0.weight"].shape == (8, 4)
    assert loaded.report == ensemble.report
    pytest.importorskip("torch", "2.7")  # An older one warns of the copies that the members run in.
    assert_close(reloaded(torch.export.export(loaded, (x,), strict=False))(x), wanted)


@pytest.mark.parametrize("members_are", ["far apart", "close", "frozen"])
def test_a_long_run_trains_batch_norm_unless_it_was_frozen_or_would_upset_the_trunk(members_are, monkeypatch):
    monkeypatch.setattr("torchquant.ensembles.distillation.distiller.LONG_RUN", 100)
    model, (x, unseen) = small(), 1 + torch.randn(2, 300, 4)
    members = perturbed(model, 8, 0.01 if members_are == "close" else 0.5)
    for member in members:
        torch.optim.swa_utils.update_bn([x], member)
    if members_are == "frozen":
        members = [with_own(members[0], member, "4") for member in members]
    given = [member[1].running_var.clone() for member in members]
    ensemble = tq.compress_ensemble(model, members, 8, inputs=x, output="logits", distil=120, vary="head")
    assert_close([member[1].running_var for member in members], given, rtol=0, atol=0)
    assert torch.equal(ensemble[0][1].running_var, given[ensemble.indices[0]]) == (members_are != "far apart")
    full, few = (tq.Ensemble(model, part, output="logits") for part in (members, members[:3]))
    assert errors(ensemble, full, unseen)[0] < 0.3 * errors(few, full, unseen)[0]


def test_in_a_long_run_with_a_head_for_each_member_each_head_copies_its_own(monkeypatch):
    monkeypatch.setattr("torchquant.ensembles.distillation.distiller.LONG_RUN", 100)
    model, (x, unseen) = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 3)), torch.randn(2, 300, 4)
    members = perturbed(model, 5)
    heads = tq.compress_ensemble(model, members, 5, inputs=x, output="logits", distil=150, vary="head")
    distances = torch.cdist(heads(unseen).softmax(-1).flatten(1), outputs(members, unseen).softmax(-1).flatten(1))
    assert distances.argmin(1).tolist() == list(range(5))


def test_a_size_of_one_is_the_single_distilled_network():
    model, x = small(), torch.randn(60, 4)
    members = perturbed(model, 8)
    varied, plain = (
        tq.compress_ensemble(model, members, 1, inputs=x, output="logits", distil=20, vary=vary)
        for vary in ("head", None)
    )
    assert torch.equal(varied(x), plain(x))


def test_members_that_share_a_trunk_keep_it_and_start_from_their_own_heads():
    model, x = small(), torch.randn(60, 4)
    members = [with_own(model, member, "4") for member in perturbed(model, 12)]
    varied, plain = (
        tq.compress_ensemble(model, members, 3, inputs=x, output="logits", distil=20, vary=vary)
        for vary in ("head", None)
    )
    assert_close(varied.draws, plain.draws)


def test_a_head_that_the_members_share_can_still_vary():
    model, (x, unseen) = small(), torch.randn(2, 200, 4)
    members = [with_own(model, member, "0", "1") for member in perturbed(model, 30)]
    full = tq.Ensemble(model, members, output="logits")
    ensemble = tq.compress_ensemble(model, members, 10, inputs=x, output="logits", distil=300, vary="head")
    assert 0.7 < ensemble.mutual_information(unseen).mean() / full.mutual_information(unseen).mean() < 1.3


def test_the_callback_holds_few_networks_for_many_heads():
    model, (x, unseen) = small(), torch.randn(2, 200, 4)
    members = perturbed(model, 30)
    callback = tq.EnsembleCallback(model, 40, inputs=x, output="logits", distil=120, vary="head")
    for member in members:
        model.load_state_dict(member.state_dict())
        callback.step()
    ensemble, full = callback.ensemble(), tq.Ensemble(model, members, output="logits")
    assert callback.held <= 5 < len(ensemble) == 40
    assert differing(ensemble) == {"4.weight", "4.bias"}
    assert (
        errors(ensemble, full, unseen) < errors(tq.Ensemble(model, members[:3], output="logits"), full, unseen)
    ).all()


def tied():
    model = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4))
    model[2].weight = model[0].weight
    return model


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (small, {"vary": "head", "distil": False}, "pass distil=True"),
        (small, {"vary": "classifier"}, "'classifier', which names no parameter.*4.bias"),
        (small, {"vary": "2"}, "names no parameter"),
        (small, {"vary": []}, "vary must be"),
        (small, {"vary": True}, "vary must be"),
        (small, {"vary": "head", "optimise_weights": True}, "leave out optimise_weights"),
        (tied, {"vary": "head"}, "also uses earlier.*pass names"),
    ],
)
def test_bad_input(build, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tq.compress_ensemble(
            build(), perturbed(build(), 4), 2, inputs=torch.randn(20, 4), output="logits", **{"distil": 2} | options
        )
