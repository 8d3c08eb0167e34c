"""The examples that need a pretrained model or a compiler, run as a user would run them."""

import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import norm

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def test_lora(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["lora", "--draws", "20"])
    runpy.run_path(str(ROOT / "examples/lora.py"), run_name="__main__")
    lines = [
        [float(number) for number in re.findall(r"\d+\.\d+", line)] for line in capsys.readouterr().out.splitlines()
    ]
    (every_kth, _), (compressed, accuracy), (one, kept, ratio) = lines
    assert 0 < compressed < 1.2 * every_kth  # which is hard to beat on so short a chain
    assert accuracy > 0.7
    assert ratio == pytest.approx(kept / one, abs=0.01)
    assert 1 < ratio < 1.01


SERVE = """
import sys, torch
x = torch.load("x.pt")
served = torch.export.load("export.pt2").module()
torch.save([served(x), served(x[:1])], "served.pt")
assert "torchquant" not in sys.modules
"""


def test_export(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["export", "--draws", "40"])
    script = SimpleNamespace(**runpy.run_path(str(ROOT / "examples/export.py"), run_name="__main__"))
    x, y = script.test
    torch.save(x, "x.pt")
    subprocess.run([sys.executable, "-c", SERVE], check=True, timeout=300)
    (mean, low, high), alone = torch.load("served.pt")
    assert_allclose(torch.cat(alone), [mean[0], low[0], high[0]], atol=1e-5)

    with torch.no_grad():
        normals = [script.as_normal(script.small[index](x)) for index in range(len(script.small))]
    assert_allclose(mean, np.mean([normal.mean for normal in normals], 0), atol=1e-5)
    for end, level in ((low, 0.05), (high, 0.95)):
        assert_allclose(np.mean([norm.cdf(end, each.mean, each.stddev) for each in normals], 0), level, atol=1e-4)
    covered = ((low < y) & (y < high)).float().mean()
    assert 0.86 < covered < 0.94
    assert f"cover {covered:.1%}" in capsys.readouterr().out.splitlines()[-1]
    assert (high - low)[x[:, 0] > 1].mean() > 2 * (high - low)[x[:, 0] < -1].mean()  # as the noise that made the data
