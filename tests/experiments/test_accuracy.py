"""The held-out accuracy experiment, in its quick form."""

import runpy
import sys

import jax
import numpy as np
import pytest

from experiments.accuracy.comparison import SIZE, THIN, UNSCORED
from experiments.models import chains
from experiments.summary_errors import NAMES, Judge
from tests.experiments.test_benchmarks import column, tables_in

pytestmark = pytest.mark.slow


@pytest.fixture
def unoptimised():
    """Compiling is nearly all of the work."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.mark.usefixtures("unoptimised")
def test_a_quick_run(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(chains, "CACHE", tmp_path)
    monkeypatch.setattr(sys, "argv", ["accuracy", "--quick"])
    runpy.run_module("experiments.accuracy", run_name="__main__")
    overall, energies, joints, healthy, bars, fits, costs = tables_in(capsys.readouterr().out)
    energy = column(overall, "energy")
    assert list(energy) == [THIN, UNSCORED, "every k-th draw"]
    assert energy[THIN] < energy["every k-th draw"]
    assert column(energies, "poisson, d = 4") == energy
    assert column(joints, "poisson, d = 4") == column(overall, "joint")
    assert [(row["healthy"], row["dropped"], row["warnings"]) for row in healthy] == [("yes", "0", "none")] * 3
    assert column(bars, "32: error / true")["linear"] < column(bars, "32: sd/√m / true")["linear"] / 2
    assert float(fits[0]["deviations: `thin`"]) < float(fits[0]["deviations: guide"])
    assert float(fits[0]["deviations: `repair`"]) < 0.1
    assert [row["model"] for row in costs] == ["poisson"]


def test_the_joint_error_sees_what_the_marginals_cannot():
    random = np.random.default_rng(0)
    judge = Judge(random.standard_normal((1000, 20)), SIZE)
    points = random.standard_normal((SIZE, 20))
    shell = np.sqrt(20) * points / np.linalg.norm(points, axis=1, keepdims=True)
    errors = dict(zip(NAMES, judge(shell), strict=True))
    assert errors.pop("joint") > 5
    assert max(errors.values()) < 1.5
