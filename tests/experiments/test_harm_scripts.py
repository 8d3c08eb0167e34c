"""The experiments on hard cases, in their quick form."""

import runpy
import sys

import pytest

from experiments.harm import ablation
from tests.experiments.test_benchmarks import column, tables_in

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchquant.TorchquantWarning")]


def test_only_draws_beyond_repair_are_harmful(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["harm", "--quick", "--seeds", "1", "--plot", str(tmp_path / "worth.png")])
    runpy.run_module("experiments.harm", run_name="__main__")
    (table,) = tables_in(capsys.readouterr().out)
    assert [kind for kind, ratio in column(table, "worst joint").items() if ratio > 1] == ["beyond repair"]
    assert (tmp_path / "worth.png").read_bytes().startswith(b"\x89PNG")


def test_quantiles_beat_random_draws(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["tails", "--quick"])
    runpy.run_module("experiments.tails", run_name="__main__")
    table, extended = tables_in(capsys.readouterr().out)
    assert column(table, "`quantile`")["all"] < column(table, "random")["all"]
    assert column(extended, "extended / fresh")["8"] < 1.15


def test_switching_a_mechanism_off_shows_what_it_buys():
    ((_, _, with_it, without),) = ablation.rows(range(1), quick=True)
    assert float(with_it) < 1 < float(without)
