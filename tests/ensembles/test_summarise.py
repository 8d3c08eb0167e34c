"""Everything from one pass, here and in exported files."""

import pytest
import torch
from torch import distributions, nn
from torch.testing import assert_close

import torchquant as tq
from tests.ensembles.networks import outputs, perturbed, small, with_own
from tests.ensembles.test_deployment import reloaded

pytestmark = pytest.mark.filterwarnings("error::torchquant.TorchquantWarning")

KINDS = {
    "classes": {"output": "logits"},
    "regression": {"output": "regression"},
    "normal": {"output": "distribution", "transform": lambda z: distributions.Normal(z[:, 0], z[:, 1].exp())},
}


class Served(nn.Module):
    def __init__(self, ensemble):
        super().__init__()
        self.ensemble = ensemble

    def forward(self, x):
        return tuple(part for part in self.ensemble.summarise(x) if part is not None)


def heads(kind, model=None):
    model = model or small()
    ensemble = tq.Ensemble(model, [with_own(model, member, "4") for member in perturbed(model, 4)], **KINDS[kind])
    ensemble.temperature, ensemble.scale = (0.6, 1.0) if kind == "classes" else (1.0, 1.5 if kind == "normal" else 1.0)
    return ensemble.eval()


@pytest.mark.parametrize("kind", KINDS)
def test_it_gives_what_the_methods_give_from_one_pass(kind):
    model, passes, x = small(), [], torch.randn(9, 4)
    model[0].register_forward_hook(lambda *_: passes.append(1))
    ensemble = heads(kind, model)
    wanted = [ensemble.predict(x), ensemble.variance(x)]
    wanted += [None, None] if kind == "regression" else [ensemble.entropy(x), ensemble.mutual_information(x)]
    passes.clear()
    summary = ensemble.summarise(x)
    assert len(passes) == 1 or (kind == "normal" and torch.__version__ < (2, 7))  # which loops over distributions
    assert summary._fields == ("prediction", "variance", "entropy", "mutual_information")
    assert_close(list(summary), wanted)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_an_exported_file_runs_the_trunk_once_and_so_does_onnx(kind, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    served, x = Served(heads(kind)).eval(), torch.randn(9, 4)
    program = torch.export.export(
        served, (torch.randn(5, 4),), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}], strict=False
    )
    assert sum("tanh" in str(node.target) for node in program.graph.nodes) == 1
    found = reloaded(program)(x)
    # A distribution's entropy and information are estimated, and in another way once exported.
    assert_close(found, served(x), **{"rtol": 0.06, "atol": 0.02} if kind == "normal" else {})
    pytest.importorskip("torch", "2.7")  # An older exporter does not match the current onnxscript.
    onnx = torch.onnx.export(program, dynamo=True, verbose=False)
    assert [node.op_type for node in onnx.model_proto.graph.node].count("Tanh") == 1
    onnx.save(tmp_path / "served.onnx")
    session = runtime.InferenceSession(tmp_path / "served.onnx")
    assert_close(tuple(map(torch.tensor, session.run(None, {"x": x.numpy()}))), found, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_memory_format_is_applied_to_each_member(dimensions):
    layout = torch.channels_last if dimensions == 2 else torch.channels_last_3d
    model = nn.Sequential((nn.Conv2d if dimensions == 2 else nn.Conv3d)(3, 4, 2), nn.Flatten())
    members, x = perturbed(model, 3), torch.randn(5, 3, *[3] * dimensions)
    ensemble = tq.Ensemble(model, members, output="regression").to(memory_format=layout)
    assert ensemble.draws["0.weight"][1].is_contiguous(memory_format=layout)
    assert_close(ensemble(x.to(memory_format=layout)), outputs(members, x))
    assert_close(tq.Ensemble.load(model, ensemble.state_dict())(x), outputs(members, x))
    assert ensemble.double()(x.double()).dtype == torch.float64


@pytest.mark.parametrize("scale", [1.0, -3.0])
def test_a_clipped_base_does_not_cut_off_the_tails(scale):
    def gumbel(returned):
        return distributions.TransformedDistribution(
            distributions.Gumbel(returned[:, 0], 1.0), distributions.AffineTransform(0.0, scale)
        )

    ensemble = tq.Ensemble(nn.Linear(1, 1), torch.zeros(1, 2), output="distribution", transform=gumbel)
    x, y = torch.ones(3, 1), scale * torch.tensor([1.0, 17.0, -4.6])
    assert_close(ensemble.predictive(x).log_prob(y), gumbel(0 * x).log_prob(y))


class Potential(nn.Sequential):
    def forward(self, positions):
        positions.requires_grad_(True)
        return -torch.autograd.grad(super().forward(positions).sum(), positions, create_graph=True)[0]


class Cured(Potential):
    forward = torch.enable_grad()(Potential.forward)


def test_forces_are_refused_with_a_cure_that_works():
    layers, x = (nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1)), torch.randn(60, 3)
    members = perturbed(Cured(*layers), 8)
    with pytest.raises(RuntimeError, match=r"@torch\.enable_grad"):
        tq.compress_ensemble(Potential(*layers), members, 3, inputs=x, output="regression")
    chosen, distilled = (
        tq.compress_ensemble(members[0], members, 3, inputs=x, output="regression", distil=steps) for steps in (0, 20)
    )
    assert_close(chosen(x), outputs(members, x.clone())[chosen.indices])
    assert distilled.report.centre[1] < distilled.report.centre[0]
