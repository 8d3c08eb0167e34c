"""Ordinary calls take the fast paths, one switch forbids those, and a bug of ours is never taken for a refusal."""

import logging
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

import torchquant as tq
from tests.reference import OwnMatern, normal
from torchquant._native import threads
from torchquant.engine import objective
from torchquant.engine.fused import tabulation

X, Y = normal(300, 4), normal(200, 4, seed=1) + 0.5


class Cauchy(tq.Kernel):
    def forward(self, x, y):
        return 1 / (1 + (x[:, None] - y).square().sum(2))


class Quadratic(tq.Kernel):
    def forward(self, x, y):
        return 1 / (1 + (x[:, None] - y).cumsum(2).square().sum(2))


class WithLayers(tq.RadialKernel):
    def profile(self, t):
        return (-t[..., None] @ torch.ones(1)).exp()


def select(kernel, x=X, target=None):
    scores = -x if isinstance(kernel, tq.SteinKernel) else None
    selection = tq.Quantiser(kernel, target)(x, 6, scores=scores)
    return selection.indices, selection.history


def with_gradient(loss, dtype=torch.float64):
    x = X.to(dtype, copy=True).requires_grad_()
    value = loss(x)
    return value, torch.autograd.grad(value, x)


# Each is a call, and a line that it must log.
ORDINARY = {
    "mmd": (lambda: tq.mmd(X, Y, tq.GaussianKernel()), "kernel sums: compiled"),
    "mmd loss": (
        lambda: with_gradient(lambda x: tq.mmd(x, Y.float(), tq.GaussianKernel()), torch.float32),
        "loss: one pass in torch.float32",
    ),
    "ksd loss": (lambda: with_gradient(lambda x: tq.ksd(x, 1 - x)), "loss: one pass in torch.float64"),
    "greedy": (lambda: select(tq.EnergyKernel(), X.repeat_interleave(2, 0)), "running sums: fused"),
    "greedy ksd": (lambda: select(tq.SteinKernel(tq.IMQKernel())), "running sums: screened"),
    "profile": (lambda: select(tq.SteinKernel(OwnMatern())), "profile: table"),
    "forward": (lambda: select(tq.SteinKernel(Cauchy())), "Stein operator: reverse mode"),
    "float32 profile": (lambda: select(WithLayers(1.0)), "running sums: kept"),
}


@pytest.fixture(autouse=True)
def _every_shortcut_pays(monkeypatch, caplog):
    monkeypatch.setattr(objective, "WORTH_SCREENING", 0)
    monkeypatch.setattr(tabulation, "WORTH_A_TABLE", 0)
    caplog.set_level(logging.DEBUG, "torchquant")


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_call_takes_its_fast_path_and_the_switch_gives_the_same_without(name, caplog, monkeypatch):
    call, line = ORDINARY[name]
    quick = call()
    assert line in caplog.messages
    fallbacks = [message for message in caplog.messages if "because" in message and "compiled code" not in message]
    assert all("no compiled form" in message or "precision: float32" in message for message in fallbacks)
    assert bool(fallbacks) == (name in ("forward", "float32 profile"))

    caplog.clear()
    monkeypatch.setenv("TORCHQUANT_PLAIN_TORCH", "1")
    with mock.patch.object(threads, "_shared_out", side_effect=AssertionError("a compiled loop ran")):
        assert_close(call(), quick)
    assert line not in caplog.messages
    assert "kernel sums: torch, because TORCHQUANT_PLAIN_TORCH is set" in caplog.messages


class Branching(Cauchy):
    def forward(self, x, y):
        return super().forward(x, y) if x.sum() < 1e9 else None


class Bounded(OwnMatern):
    def profile(self, t):
        if t.max() > 1e6:
            raise KeyError("too far")
        return super().profile(t)


@pytest.mark.parametrize(
    ("call", "line"),
    [
        (lambda: Branching().diag(X), "matched pairs: in blocks, because of RuntimeError: vmap"),
        (lambda: select(Bounded()), "profile: torch, because of KeyError: 'too far'"),
        (lambda: select(tq.SteinKernel(tq.IMQKernel(1e-9))), "running sums: fused, because the points, scores or"),
        (lambda: with_gradient(lambda x: tq.mmd(x, Y, OwnMatern())), "kernel sums: torch, because a gradient is"),
        (
            lambda: with_gradient(lambda x: tq.mmd(x, X.float() + 1e-3, tq.GaussianKernel()), torch.float32),
            "loss: one pass in torch.float64, because one pass in torch.float32 could lose",
        ),
    ],
)
def test_a_fallback_gives_its_reason(call, line, caplog):
    call()
    assert any(record.levelno == logging.INFO and record.message.startswith(line) for record in caplog.records)


@pytest.mark.parametrize("bug", ["None.shape", "len(3)", "[][0]"])
@pytest.mark.parametrize(
    ("place", "call"),
    [
        ("kernels.pairs.tile_elements", lambda: Cauchy().diag(X)),
        ("kernels.stein.reverse._chain_rule", ORDINARY["forward"][0]),
        ("kernels.stein.reverse._summands_at", lambda: select(tq.SteinKernel(Quadratic()))),
        ("kernels.stein.cuts._Cutter._cut", ORDINARY["forward"][0]),
        ("_support.autodiff._in_reverse_mode", ORDINARY["profile"][0]),
        ("engine.fused.profile_table.numbers_at", ORDINARY["profile"][0]),
        ("engine.gradients.compiled.weighted_totals", ORDINARY["ksd loss"][0]),
    ],
)
def test_a_bug_in_our_own_code_is_raised(place, call, bug, monkeypatch):
    # The function counts as ours because its globals name one of our modules.
    planted = eval(f"lambda *arguments: {bug}", {"__name__": "torchquant.planted"})
    monkeypatch.setattr(f"torchquant.{place}", planted)
    with pytest.raises((AttributeError, TypeError, IndexError)) as raised:
        call()
    assert raised.traceback[-1].name == "<lambda>"
