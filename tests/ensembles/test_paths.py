"""Ordinary calls take the fast paths, every other path is logged with its reason, and our own bugs are raised."""

import logging
import pkgutil
import threading

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchquant as tq
from tests.ensembles.networks import Recurrent, outputs, perturbed, small, with_own
from tests.ensembles.test_distributions import Noisy
from torchquant._support.fallbacks import PLAIN_TORCH
from torchquant.ensembles.distillation import training_batches


@pytest.fixture
def logged(caplog, monkeypatch):
    """Calls a function, and returns the distinct messages that it logged at a level or above."""
    monkeypatch.setattr(training_batches, "SYNTHETIC", 100)

    def messages(function, level=logging.DEBUG):
        caplog.clear()
        with caplog.at_level(level, "torchquant"):
            function()
        return "\n".join(sorted(set(caplog.messages)))

    return messages


def convolutional():
    return nn.Sequential(
        nn.Conv2d(3, 16, 3), nn.Conv2d(16, 16, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(16, 3)
    )


class Branching(nn.Linear):
    def forward(self, x):
        y = super().forward(x)
        return y if y.sum() > 0 else -y


@pytest.mark.parametrize(
    ("build", "own", "shape", "path"),
    [
        (small, "", (5, 4), "vmap"),
        (convolutional, "4", (8, 3, 16, 16), "vmap"),
        (convolutional, "", (8, 3, 16, 16), "a loop, as each member has much work"),
        (Recurrent, "", (5, 4), "a loop, because vmap has no batching rule for 'lstm'"),
        (lambda: Branching(4, 3), "", (5, 4), "a loop, because vmap failed"),
    ],
)
def test_the_path_that_is_logged_is_the_one_taken_and_the_switch_forces_the_loop(
    build, own, shape, path, logged, monkeypatch
):
    model, x, passes = build(), torch.randn(shape), []
    members = [with_own(model, member, own) for member in perturbed(model, 5)]
    model.register_forward_hook(lambda *_: passes.append(1))
    ensemble = tq.Ensemble(model, members, output="logits")
    assert_close(ensemble(x), outputs(members, x))
    for wanted in (path, f"a loop, because {PLAIN_TORCH} is set"):
        passes.clear()
        assert f"running the members: {wanted}" in logged(lambda: ensemble(x))
        assert len(passes) == (1 if wanted == "vmap" else 5)
        monkeypatch.setenv(PLAIN_TORCH, "1")
    assert_close(ensemble(x), outputs(members, x))


def compress(model, output="logits", inputs=None, **options):
    inputs = torch.randn(40, 3 if output == "distribution" else 4) if inputs is None else inputs
    members = {name: tensor + 0.3 * torch.rand(6, *tensor.shape) for name, tensor in model.state_dict().items()}
    return tq.compress_ensemble(model, members, 2, inputs=inputs, output=output, **options)


@pytest.mark.parametrize(("build", "output"), [(small, "logits"), (small, "regression"), (Noisy, "distribution")])
def test_an_ordinary_compression_falls_back_from_nothing(build, output, logged, monkeypatch):
    # Torch 2.6 checks a distribution's arguments by a branch, which vmap refuses.
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    lines = logged(lambda: compress(build(), output, distil=3)).splitlines()
    assert any("running the members: vmap" in line for line in lines)
    assert not [line for line in lines if "because" in line and ("members" in line or "Error" in line)]


def locked():
    model = small()
    model.lock = threading.Lock()
    return model


class Positive(nn.Linear):
    def forward(self, x):
        if (x < 0).any():
            raise ArithmeticError("only positive inputs")
        return super().forward(x)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (locked, "copying the attribute 'lock': sharing it, because of TypeError"),
        (lambda: Positive(4, 3), "synthetic probes: dropping them, because of ArithmeticError: only positive"),
        (lambda: nn.Sequential(nn.Unflatten(0, (8, 5)), nn.Linear(4, 3)), "each batch whole, because of RuntimeError"),
    ],
)
def test_what_the_model_refuses_is_logged(build, message, logged):
    assert message in logged(lambda: compress(build(), inputs=torch.rand(40, 4), distil=2), logging.INFO)


def test_a_step_that_a_distribution_refuses_is_logged(logged, monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)
    monkeypatch.setattr("torchquant.ensembles.distillation.training.FIRST_RATE", 1e4)
    model = nn.Linear(3, 1)
    model.bias.data += 20
    text = logged(lambda: compress(model, "distribution", transform=torch.distributions.Exponential, distil=20))
    assert "because of ValueError: Expected parameter rate" in text


@pytest.mark.parametrize(
    ("place", "kind"),
    [
        *(("networks.running.runner.vectorised", kind) for kind in (AttributeError, TypeError, ValueError)),
        ("networks.rows.agree", RuntimeError),
        ("networks.copying._CopyTensors.__torch_function__", AttributeError),
        ("ensembles.distillation.teacher.Teacher._updated", RuntimeError),
        ("ensembles.distillation.student.Student.errors", ValueError),
    ],
)
def test_a_bug_of_ours_is_raised(place, kind, monkeypatch):
    """The bug strikes once, and only inside a fallback, so that nothing else could raise it."""
    owner, name = f"torchquant.{place}".rsplit(".", 1)
    owner = pkgutil.resolve_name(owner)
    real, struck = getattr(owner, name), []

    def is_due(args):
        due = not struck and (name != "_updated" or args[1].widened)
        struck.extend([True] * due)
        return due

    # A fallback tells whose an error is by the module of the code that raised it.
    scope = {"__name__": "torchquant.planted", "real": real, "is_due": is_due, "kind": kind}
    exec("def faulty(*args):\n    if is_due(args): raise kind('planted')\n    return real(*args)", scope)
    monkeypatch.setattr(owner, name, scope["faulty"])
    monkeypatch.setattr(training_batches, "SYNTHETIC", 100)
    with pytest.raises(kind, match="planted"):
        compress(small(), distil=2)


@pytest.mark.slow
@pytest.mark.parametrize(("plain", "linears"), [("0", (2, 4)), ("1", (6, 6))])
def test_compiling_and_exporting_log_their_path_and_obey_the_switch(plain, linears, logged, monkeypatch):
    def backend(graph, _):
        graphs.append(graph.graph)
        return graph.forward

    def record():
        assert_close(torch.compile(ensemble, backend=backend, fullgraph=True)(x), outputs(members, x))
        graphs.append(torch.export.export(ensemble, (x,), strict=False).graph)

    torch.compiler.reset()
    monkeypatch.setenv(PLAIN_TORCH, plain)
    model, x, graphs = small(), torch.randn(5, 4), []
    members = [with_own(model, member, "4") for member in perturbed(model, 3)]
    ensemble = tq.Ensemble(model, members, output="logits")
    text = logged(record)
    assert all(part in text for part in ([PLAIN_TORCH] if plain == "1" else ["members: vmap", "shared work once"]))
    assert (
        tuple(
            sum("linear" in str(node.target) for node in graph.nodes if node.op == "call_function") for graph in graphs
        )
        == linears
    )
