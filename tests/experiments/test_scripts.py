"""The experiments' scripts, each in its quick mode, run as a user would run it."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from experiments.benchmarks import serving
from experiments.models import chains

pytestmark = pytest.mark.slow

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


def test_the_pictures_of_concepts(run):
    run("experiments/concepts.py", "--quick")
    assert sorted(path.stem for path in Path().glob("*.png")) == ["concepts-ksd", "concepts-mmd"]


def test_figure_3_on_a_users_files(run):
    x = np.random.default_rng(0).standard_normal((200, 3))
    np.savetxt("chain.csv", x, delimiter=",", encoding="utf-8-sig")
    np.save("scores.npy", -x)
    assert "chain.csv" in run(
        "experiments/paper/figure_3.py", "--quick", "--chain", "chain.csv", "--scores", "scores.npy"
    )


def test_the_distillation_experiment(run):
    np.savetxt("energy.txt", np.random.default_rng(0).standard_normal((100, 4)))
    names = ["digits", "signals", "diabetes", "heteroscedastic", "energy"]
    printed = run("experiments/distillation/__main__.py", "--quick", "--data", ".", "--plot", "a.png", "--only", *names)
    assert printed.count("| 1 | one trunk |") == printed.count("| 2 | random | 1.000 | 1.000 | 1.000 |") == 5
    assert Path("a.png").exists()


def test_the_comparison_with_ten_lines(run):
    assert "| ten lines |" in run("experiments/distillation/images.py", "--quick")


def test_the_serving_benchmark(capsys):
    serving.main(quick=True)  # it checks that both sides predict the same
    assert capsys.readouterr().out.count(" | 2 | ") == len(serving.BACKBONES)


def test_the_ensemble_experiment(run):
    assert "compress_ensemble" in run("experiments/ensembles.py", "--quick")


def test_the_experiment_on_hypothesis_tests(run):
    assert run("experiments/significance.py", "--quick").count("|---|\n") == 4
