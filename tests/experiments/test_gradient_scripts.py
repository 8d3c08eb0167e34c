"""The benchmark of gradients, judged by what it prints."""

import re
import sys

import pytest

from experiments import subsets
from experiments.benchmarks import gradients, losses

pytestmark = pytest.mark.slow


def test_the_benchmark_agrees_with_its_peers(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pykeops", None)  # as if absent, for it takes a minute to compile
    gradients.main(quick=True)
    printed = capsys.readouterr().out
    assert "KeOps is skipped" in printed
    assert not re.search(r"\b(nan|inf)\b", printed)
    verdicts = re.findall(r"^\|  \| (.+?) \|.* (\w+) \|$", printed, re.MULTILINE)
    assert verdicts == [("JAX, jitted", "yes"), ("plain torch", "yes"), ("JAX, jitted", "yes")] * 2
    ours, plain = map(float, re.search(r"^\| `mmd`, 40 × 16 .* (\S+) \| (\S+) \|$", printed, re.MULTILINE).groups())
    assert ours < 1e-4 < plain
    assert re.search(r"^\| `mmd`, 64 × 3( \| [\d.e-]+){4} \|$", printed, re.MULTILINE)


def test_the_benchmark_notices_a_wrong_gradient(monkeypatch):
    monkeypatch.setitem(gradients.PEERS, "wrong", lambda loss, x, y: gradients.plain_torch(loss, x, y + 0.01))
    *_, (*_, same) = gradients.compare("mmd", 20, 3, "float32", ["wrong"], 1)
    assert same == "no"


def test_the_benchmark_of_losses_runs(capsys):
    losses.main(quick=True)  # which checks its gradient against plain torch's
    assert re.search(r"^\| 2 × 10 × 3( \| [\d.e-]+){4} \| -?\d+% \|$", capsys.readouterr().out, re.MULTILINE)


def test_the_comparison_with_k_means_runs():
    assert all(0 < error < 0.3 for error in subsets.replay(0))
    assert all(0.5 < error < 2 for error in subsets.inducing(0))  # The noise alone is 0.5.
