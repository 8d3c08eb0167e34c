"""Half precision, compiling, exporting and safetensors, against the members run in a plain loop."""

import copy
import inspect
import io
import pickle
import warnings

import pytest
import torch
from scipy import stats
from torch import nn
from torch.testing import assert_close

import torchquant as tq
from tests.ensembles.networks import Recurrent, outputs, perturbed, small, with_own
from tests.ensembles.test_distributions import Noisy


class Calling(nn.Module):
    """Makes one of an ensemble's methods the `forward` of a module, as export needs."""

    def __init__(self, ensemble, function):
        super().__init__()
        self.ensemble, self.function = ensemble, function

    def forward(self, x):
        return self.function(self.ensemble, x)


def reloaded(program):
    file = io.BytesIO()
    torch.export.save(program, file)
    file.seek(0)
    return torch.export.load(file).module()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("autocast", [False, True])
def test_only_the_members_run_in_half_precision(dtype, autocast):
    model, x = nn.Linear(4, 2), torch.randn(200, 4)
    model.bias.data = torch.tensor([6.0, 0.0])
    ensemble = tq.Ensemble(model, perturbed(model, 7, 0.2), output="logits")
    weights = ensemble.weights.clone()
    if not autocast:
        ensemble, x = ensemble.to(dtype), x.to(dtype)
    with torch.autocast("cpu", dtype, enabled=autocast):
        logits, mean, information = ensemble(x), ensemble.predict(x), ensemble.mutual_information(x)
    assert mean.dtype == torch.float32
    assert autocast or logits.dtype == dtype  # Under autocast, `vmap` adds a layer's bias in float32.
    chances = logits.double().softmax(-1)
    assert_close(mean, chances.mean(0).float())
    wanted = stats.entropy(chances, chances.mean(0, keepdim=True), axis=-1).mean(0)
    assert_close(information, torch.tensor(wanted).float(), rtol=0.01, atol=1e-6)
    assert torch.equal(ensemble.float().weights, weights.float())


@pytest.mark.slow
@pytest.mark.parametrize("vary", [None, "head"])
def test_distilling_under_autocast_gains_and_reports_the_truth(vary):
    model, (x, unseen) = small(), torch.randn(2, 1000, 4)
    members = perturbed(model, 30)
    with torch.autocast("cpu", torch.bfloat16):
        ensemble = tq.compress_ensemble(model, members, 4, inputs=x, output="logits", distil=60, vary=vary)
    true = stats.entropy(outputs(members, unseen).softmax(-1).mean(0), ensemble.predict(unseen), axis=1).mean()
    assert ensemble.report.centre[1] == pytest.approx(true, rel=0.4)
    assert true < 0.5 * ensemble.report.centre[0]


def separate():
    return small(), perturbed(small(), 3)


def heads():
    model = small()
    return model, [with_own(model, member, "4") for member in perturbed(model, 3)]


def recurrent():
    return Recurrent(), perturbed(Recurrent(), 3)


@pytest.mark.slow
@pytest.mark.parametrize("build", [separate, heads])
def test_one_compiled_graph_serves_every_batch_size(build):
    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    torch.compiler.reset()
    (model, members), graphs = build(), []
    ensemble = tq.Ensemble(model, members, output="logits")
    compiled = torch.compile(ensemble, backend=backend, fullgraph=True, dynamic=True)
    for x in (torch.randn(5, 4), torch.randn(9, 4)):
        assert_close(compiled(x), outputs(members, x))
    assert len(graphs) == 1
    assert_close(torch.compile(ensemble.predict, backend=backend, fullgraph=True)(x), ensemble.predict(x))


@pytest.mark.slow
@pytest.mark.parametrize("build", [heads, recurrent])
def test_an_exported_ensemble_is_saved_and_takes_any_batch_size(build):
    (model, members), x, other = build(), torch.randn(5, 4), torch.randn(9, 4)
    ensemble, batch = tq.Ensemble(model, members, output="logits"), {0: torch.export.Dim.DYNAMIC}
    program = torch.export.export(ensemble, (x,), dynamic_shapes=(batch,), strict=False)
    assert_close(reloaded(program)(other), outputs(members, other))
    both = Calling(ensemble, lambda ensemble, x: (ensemble.predict(x), ensemble.mutual_information(x)))
    assert_close(reloaded(torch.export.export(both, (x,), dynamic_shapes=[batch], strict=False))(other), both(other))
    assert_close(ensemble(other), outputs(members, other))


class Residual(nn.Module):
    """A trunk and a head on sequences, joined in ways that make it easy to share too much between members."""

    def __init__(self, way):
        super().__init__()
        self.trunk, self.head, self.way = nn.Linear(4, 4), nn.Linear(4, 4), way

    def forward(self, x):
        hidden = self.trunk(x).mul_(2)
        if self.way == "adds to the trunk's result":
            return hidden.add_(self.head(x))
        if self.way == "fills a tensor":
            total, spare = x.new_zeros(x.shape), x.new_zeros(x.shape)
            total[:, 1:] += self.head(hidden)[:, 1:]
            return total + spare
        y = self.head(hidden)
        if self.way == "overwrites what the head read":
            hidden[:, 0].zero_()
        if self.way == "reads a number from the head":
            return hidden * self.head.bias.argmax().item()
        return y + hidden


@pytest.mark.slow
@pytest.mark.parametrize(
    ("way", "inference"),
    [
        ("plain", False),
        ("adds to the trunk's result", False),
        ("adds to the trunk's result", True),
        ("fills a tensor", False),
        ("overwrites what the head read", False),
        ("overwrites what the head read", True),
        ("reads a number from the head", False),
    ],
)
def test_an_export_shares_only_the_work_that_is_the_same_for_every_member(way, inference):
    model, x, other = Residual(way), torch.randn(5, 3, 4), torch.randn(9, 3, 4)
    members = [with_own(model, member, "head") for member in perturbed(model, 3)]
    for index, member in enumerate(members):
        member.head.bias.data[index] = 3
    ensemble = tq.Ensemble(model, members, output="regression")
    with torch.inference_mode(inference):
        program = torch.export.export(ensemble, (x,), dynamic_shapes={"x": {0: torch.export.Dim.DYNAMIC}}, strict=False)
    assert_close(program.module()(other), outputs(members, other))
    if way == "plain":
        assert sum(node.target == torch.ops.aten.linear.default for node in program.graph.nodes) == 1 + 3


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < (2, 7), reason="its compiler cannot trace the signed forward")
def test_strict_export_takes_one_trunk_with_an_unsaved_buffer():
    model, x, other = nn.Sequential(nn.Linear(4, 9), nn.Linear(9, 2)), torch.randn(5, 3, 4), torch.randn(9, 3, 4)
    model[0].register_buffer("scale", torch.full((4,), 2.0), persistent=False)
    model[0].register_forward_pre_hook(lambda layer, args: args[0] * layer.scale)
    members = [with_own(model, member, "1") for member in perturbed(model, 3)]
    ensemble, batch = tq.Ensemble(model, members, output="regression"), {0: torch.export.Dim.DYNAMIC}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "While compiling, we found certain side effects")
        program = torch.export.export(ensemble, (x,), dynamic_shapes=(batch,), strict=True)
    assert_close(reloaded(program)(other), outputs(members, other))


@pytest.mark.slow
def test_a_pyro_model_is_exported_and_compiled():
    pyro = pytest.importorskip("pyro")

    def model(x):
        return x @ pyro.sample("slopes", pyro.distributions.Normal(torch.zeros(3), 1).to_event(1))

    torch.compiler.reset()
    slopes, x, other = torch.randn(4, 3), torch.randn(5, 3), torch.randn(9, 3)
    ensemble = tq.Ensemble(model, {"slopes": slopes}, output="regression")
    program = torch.export.export(ensemble, (x,), dynamic_shapes={"x": {0: torch.export.Dim.DYNAMIC}}, strict=False)
    assert_close(reloaded(program)(other), slopes @ other.T)
    assert_close(torch.compile(ensemble, backend="eager")(other), slopes @ other.T)


def test_forward_shows_the_models_signature_in_copies_too():
    ensemble = tq.Ensemble(Flagged(3, 2), perturbed(Flagged(3, 2), 2), output="regression")
    for each in (ensemble, copy.copy(ensemble), copy.deepcopy(ensemble), pickle.loads(pickle.dumps(ensemble))):
        assert str(inspect.signature(each.forward)) == "(x, mode=0.5)"
        assert each.forward.__self__ is each


@pytest.mark.slow
def test_a_predictive_distribution_is_exported_and_compiled():
    def summary(ensemble, x):
        return ensemble.predictive(x).variance, *ensemble.interval(x, 0.9)

    torch.compiler.reset()
    module = Calling(tq.Ensemble(Noisy(), perturbed(Noisy(), 3), output="distribution"), summary)
    x, other = torch.randn(5, 3), torch.randn(9, 3)
    program = torch.export.export(module, (x,), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}], strict=False)
    assert_close(reloaded(program)(other), module(other))
    assert_close(torch.compile(module.ensemble.predict, backend="eager")(other), module.ensemble.predict(other))


@pytest.mark.slow
def test_a_distribution_that_checks_its_arguments_is_exported(monkeypatch):
    def normal(returned):
        return torch.distributions.Normal(returned[:, 0], returned[:, 1].exp())

    # Any earlier use of the compiler has turned the checks off for the whole process.
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)
    members, x = perturbed(nn.Linear(3, 2), 3), torch.randn(5, 3)
    ensemble = tq.Ensemble(members[0], members, output="distribution", transform=normal)
    program = torch.export.export(Calling(ensemble, tq.Ensemble.predict), (x,), strict=False)
    assert_close(program.module()(x), outputs(members, x)[..., 0].mean(0))
    with pytest.raises(ValueError, match="scale"):
        torch.distributions.Normal(0.0, -1.0)


def test_safetensors_holds_an_ensemble_with_tied_weights_and_its_report(tmp_path):
    from safetensors.torch import save_file

    model, x = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4)), torch.randn(40, 4)
    model[2].weight = model[0].weight
    ensemble = tq.compress_ensemble(model, perturbed(model, 9), 3, inputs=x, output="logits", distil=3)
    save_file(ensemble.state_dict(), tmp_path / "small.safetensors")
    loaded = tq.Ensemble.load(model, tmp_path / "small.safetensors")
    assert torch.equal(loaded.predict(x), ensemble.predict(x))
    assert loaded.report == ensemble.report
    assert torch.equal(loaded.indices, ensemble.indices)


class Flagged(nn.Linear):
    def forward(self, x, mode=0.5):
        if mode > 1:
            x -= 1
            self.offset = getattr(self, "offset", 0) + self.bias
        y = super().forward(x) + getattr(self, "offset", 0)
        return y if y.sum() < 1e9 else -y


def test_an_earlier_call_does_not_matter_when_an_argument_changes_what_forward_does():
    members, x = perturbed(Flagged(3, 2), 4), torch.randn(7, 3)
    ensemble, given = tq.Ensemble(Flagged(3, 2), members, output="regression"), x.clone()
    plain = outputs(members, x)
    flagged = torch.stack([member(x.clone(), 2.0) for member in members]).detach()
    for mode, wanted in [(0.5, plain), (2.0, flagged), (2.0, flagged), (0.5, plain)]:
        assert_close(ensemble(given, mode), wanted)
    assert torch.equal(given, x)
