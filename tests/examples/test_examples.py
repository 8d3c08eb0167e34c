"""Every example, run as a user would run it, and judged by the numbers that it prints and the data that it draws."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyro
import pytest
import torch
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import rel_entr

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(name, draws, *options):
        """The decimals on each printed line that has any, the panels of the figure, and the script's variables."""
        monkeypatch.setattr(sys, "argv", [name, "--draws", str(draws), *options])
        pyplot.close("all")
        with pyro.get_param_store().scope():
            variables = runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")
        printed = capsys.readouterr().out
        assert not re.search(r"\b(nan|inf)\b", printed)
        assert Path(f"{name}.png").stat().st_size > 10_000
        lines = ([float(number) for number in re.findall(r"-?\d+\.\d+", line)] for line in printed.splitlines())
        return [line for line in lines if line], pyplot.gcf().axes, SimpleNamespace(**variables)

    yield run
    pyplot.close("all")


def test_eight_schools(run):
    (*_, thinned, every_kth), panels, script = run("eight_schools", 100)
    draws, indices = script.mcmc.get_samples(), script.small.indices
    x = torch.column_stack([draws["mu"], draws["tau"].log(), draws["eta"]]).double().numpy()
    assert len(indices.unique()) == 32

    standard = (x - x.mean(0)) / x.std(0, ddof=1)
    for printed, chosen in ((thinned, standard[indices]), (every_kth, standard[:96:3])):
        energy = 2 * cdist(chosen, standard).mean() - cdist(chosen, chosen).mean() - cdist(standard, standard).mean()
        squares = [np.mean(chosen.mean(0) ** 2), np.mean((chosen.std(0) - 1) ** 2), energy]
        assert_allclose(printed, np.sqrt(squares), atol=1e-3)

    # So short a chain is itself inaccurate, so the judge is quadrature, with η integrated out.
    mu, tau = np.meshgrid(np.linspace(-20, 30, 200), np.exp(np.linspace(-8, 5, 200)))
    gaps, variances = script.EFFECTS.numpy() - mu[..., None], script.ERRORS.numpy() ** 2 + tau[..., None] ** 2
    mass = np.exp(-(mu**2) / 50 - (gaps**2 / variances + np.log(variances)).sum(-1) / 2) * tau / (25 + tau**2)
    truth = np.tensordot(mass / mass.sum(), np.dstack([mu, np.log(tau), tau[..., None] * gaps / variances]))
    errors = [np.sqrt(np.mean(((part.mean(0) - truth) / x.std(0)) ** 2)) for part in (x[indices], x[:96:3])]
    assert errors[0] < min(0.1, 0.7 * errors[1])

    x[:, 1] = draws["tau"]  # the plot is in the model's own space
    for axes, pair in zip(panels, ([0, 1], [0, 2], [1, 2]), strict=True):
        candidates, chosen = (points.get_offsets() for points in axes.collections)
        assert_allclose(candidates, x[:, pair], atol=1e-5)
        assert_allclose(chosen, x[indices][:, pair], atol=1e-5)


def test_numpyro_regression(run):
    (everything, chosen), (axes,), script = run("numpyro_regression", 400)
    for printed, draws in ((everything, script.mcmc.get_samples()), (chosen, script.small.points)):
        slopes = np.asarray(draws["line"][:, 1])
        assert_allclose(printed, [slopes.mean(), slopes.std()], atol=1e-3)
    mean, spread = everything
    assert abs(mean - 2) < 3 * spread < 1  # the slope that made the data
    assert_allclose(chosen, everything, atol=0.2 * spread)

    thinned, every_kth = (line.get_xydata() for line in axes.lines)
    assert thinned[-1, 0] == every_kth[-1, 0] == 25
    assert thinned[-1, 1] == pytest.approx(script.small.discrepancy)
    assert thinned[-1, 1] < 0.6 * every_kth[-1, 1]


def test_variational(run):
    (*_, exact, guide, chosen), _, script = run("variational", 4000)
    assert_allclose(exact, [6 / 9, 6**0.5 / 9], atol=1e-3)
    assert_allclose(chosen, [script.small.points["rate"].mean(), script.small.points["rate"].std(False)], atol=1e-3)
    assert_allclose(chosen, exact, atol=0.07 * exact[1])
    # How far out the guide is depends on its last mini-batches, so ask that most of its error is removed.
    assert np.abs(np.subtract(chosen, exact)).max() < np.abs(np.subtract(guide, exact)).max() / 4


def test_digits(run):
    printed, panels, _ = run("digits", 60)
    for (divergence, accuracy), axes in zip(printed, panels, strict=True):
        full, small = axes.lines[0].get_xydata().T.reshape(2, -1, 10)
        assert_allclose([full.sum(1), small.sum(1)], 1, atol=1e-5)
        assert divergence == pytest.approx(rel_entr(full, small.clip(1e-30)).sum(1).mean(), abs=1e-4)
        assert 0 < divergence < 0.03
        assert accuracy > 0.9
    every_kth, callback, compressed = (divergence for divergence, _ in printed)
    assert max(callback, compressed) < 1.2 * every_kth  # which is hard to beat on so short a chain


def test_pyro_regression(run):
    printed, panels, _ = run("pyro_regression", 60)
    for errors, axes in zip(printed, panels, strict=True):
        grid, own_mean = axes.lines[0].get_xydata().T
        own_spread = (axes.lines[2].get_ydata() - axes.lines[1].get_ydata()) / 4
        outline = axes.collections[0].get_paths()[0].vertices
        edges = [outline[outline[:, 0] == place, 1] for place in grid]
        low, high = np.array([(edge.min(), edge.max()) for edge in edges]).T
        mean, spread = (low + high) / 2, (high - low) / 4
        assert errors[0] == pytest.approx(np.mean(abs(own_mean - mean) / spread), abs=1e-3)
        assert errors[1] == pytest.approx(100 * np.mean(abs(np.asarray(own_spread) / spread - 1)), abs=0.1)
    first_ten, compressed = np.array(printed)
    assert (compressed < 0.6 * first_ten).all()


@pytest.mark.filterwarnings("ignore:thin. the draws themselves")  # so short a run is less accurate than the tolerance
def test_simulator(run):
    printed, (outputs, _), script = run("simulator", 200, "--tolerance", "0.25")
    thinned, as_many, as_accurate = (error for error, _ in printed[-6:-3])
    everything, chosen = script.everything, script.everything[script.small.indices]
    assert_allclose(script.forecast, chosen)
    assert_allclose(script.both[:, 4:], script.paths[script.more.indices])
    exact = np.column_stack([line.get_ydata() for line in outputs.lines[:2]]).T
    assert np.mean(abs(script.band - exact) / script.paths.std(0)) < 0.2

    # The rates in posteriordb's reference draws, whose priors differ a little, and the pelts' own cycle.
    assert_allclose([script.posterior[name].mean() for name in script.RATES], [0.55, 0.028, 0.8, 0.024], rtol=0.1)
    pelts = np.column_stack([script.PELTS.max(0), script.PELTS.min(0)]).ravel()
    assert_allclose(everything.mean(0), pelts, rtol=0.75)

    gaps = [chosen.mean(0) - everything.mean(0), chosen.std(0) - everything.std(0)]
    gaps += [*np.subtract(*(np.quantile(part, [0.05, 0.95], axis=0, method="hazen") for part in (chosen, everything)))]
    assert thinned == pytest.approx(np.abs(gaps / everything.std(0)).max(), abs=1e-3)
    assert as_accurate == pytest.approx(thinned, rel=0.15)
    assert thinned < min(0.3, 0.6 * as_many)
    assert script.matched > 2 * len(chosen)
    peaks = everything[:, 0]
    truths = peaks.mean(), np.quantile(peaks, script.INTERVAL), np.mean(peaks > script.LIMIT)
    for answer in script.answers:
        assert answer[0].error < peaks.std() / 3
        for (value, error), truth in zip(answer, truths, strict=True):
            assert np.all(abs(value - truth) < 2 * error)


def test_update(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["update", "--draws", "600"])
    runpy.run_path(str(ROOT / "examples/update.py"), run_name="__main__")
    old, repaired, fresh = np.array(re.findall(r"(\d\.\d+) ± (\d\.\d+)", capsys.readouterr().out), dtype=float)
    assert_allclose(repaired, fresh, atol=0.3 * fresh[1])
    assert old[1] > 2 * fresh[1]


def test_the_trained_generator_has_the_moments_of_its_target(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["train_generator", "--quick"])
    runpy.run_path(str(ROOT / "examples/train_generator.py"), run_name="__main__")
    lines = (line.split() for line in capsys.readouterr().out.splitlines()[-3:])
    rows = {name: [float(figure) for figure in figures] for name, *figures in lines}
    # x₂ = x₁² / 2 + ε / 2 for standard normal x₁ and ε, so its mean is 1/2 and its variance is 1/2 + 1/4.
    moments = [0, 0.5, 1, 0.75**0.5]
    assert rows["data"][:4] == pytest.approx(moments, abs=0.06)
    assert rows["trained"][:4] == pytest.approx(moments, abs=0.1)
    assert rows["trained"][4] < rows["untrained"][4] / 5


def test_a_chosen_background_beats_a_random_one(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["captum_background", "--seeds", "2"])
    runpy.run_path(str(ROOT / "examples/captum_background.py"), run_name="__main__")
    errors = dict(re.findall(r"^(\D+?) +(\d\.\d+) ", capsys.readouterr().out, re.MULTILINE))
    assert 0 < float(errors["torchquant"]) < float(errors["random rows"]) / 3


def test_the_torchrun_example():
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2", "--master-addr", "127.0.0.1"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    printed = subprocess.check_output(
        [*command, ROOT / "examples/sharded.py", "--draws", "500"], env=environment, text=True, timeout=300
    )
    first, second = re.findall(r"Selection\(100 points.*\)", printed)
    assert first == second
    shares = [int(share) for share in re.findall(r"(\d+) of them", printed)]
    assert sum(shares) == 100
    assert min(shares) > 25
