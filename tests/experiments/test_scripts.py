"""Every example, and every script of the paper in its quick mode, run as a user would run it."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from experiments.models import chains

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(chains, "CACHE", tmp_path / "cache")

    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        runpy.run_path(str(ROOT / script), run_name="__main__")
        printed = capsys.readouterr().out
        assert not re.search(r"\b(nan|inf)\b", printed)
        return printed

    return run


@pytest.mark.parametrize(
    ("script", "images"),
    [
        ("figure_1_and_6", ["figure-1", "figure-6"]),
        *((f"figure_{number}", [f"figure-{number}"]) for number in (2, 3, 4, 5)),
        ("theory", ["theory"]),
    ],
)
def test_the_papers_figures(script, images, run):
    assert "|---|" in run(f"experiments/paper/{script}.py", "--quick")
    assert sorted(path.stem for path in Path().glob("*.png")) == images


def test_figure_3_on_a_users_files(run):
    x = np.random.default_rng(0).standard_normal((200, 3))
    np.savetxt("chain.csv", x, delimiter=",", encoding="utf-8-sig")
    np.save("scores.npy", -x)
    assert "chain.csv" in run(
        "experiments/paper/figure_3.py", "--quick", "--chain", "chain.csv", "--scores", "scores.npy"
    )


def test_the_ensemble_experiment(run):
    assert "compress_ensemble" in run("experiments/ensembles.py", "--quick")


@pytest.mark.parametrize("name", ["eight_schools", "numpyro_regression", "digits", "pyro_regression"])
def test_the_examples(name, run):
    import pyro

    with pyro.get_param_store().scope():
        run(f"examples/{name}.py", "--draws", "60")
    assert Path(f"{name}.png").stat().st_size > 10_000


def test_the_torchrun_example():
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2", "--master-addr", "127.0.0.1"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    printed = subprocess.check_output(
        [*command, ROOT / "examples/sharded.py", "--draws", "500"], env=environment, text=True, timeout=300
    )
    first, second = re.findall(r"Selection\(100 points.*\)", printed)
    assert first == second
