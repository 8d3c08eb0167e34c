"""The benchmark of gradients and the example that trains with them, judged by what they print."""

import re
import runpy
import sys
from pathlib import Path
from unittest import mock

import pytest

from experiments.benchmarks import gradients
from torchquant.engine.gradients import compiled

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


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


def test_the_trained_generator_has_the_moments_of_its_target(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["train_generator", "--quick"])
    with mock.patch.object(compiled, "in_parallel", wraps=compiled.in_parallel) as loops:
        runpy.run_path(str(ROOT / "examples/train_generator.py"), run_name="__main__")
    assert loops.called
    lines = (line.split() for line in capsys.readouterr().out.splitlines()[-3:])
    rows = {name: [float(figure) for figure in figures] for name, *figures in lines}
    # x₂ = x₁² / 2 + ε / 2 for standard normal x₁ and ε, so its mean is 1/2 and its variance is 1/2 + 1/4.
    moments = [0, 0.5, 1, 0.75**0.5]
    assert rows["data"][:4] == pytest.approx(moments, abs=0.06)
    assert rows["trained"][:4] == pytest.approx(moments, abs=0.1)
    assert rows["trained"][4] < rows["untrained"][4] / 5
