"""The example of a labelled coreset, run as a user would run it."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import load_digits

pytestmark = pytest.mark.slow

SCRIPT = Path(__file__).parents[2] / "examples/labelled_coreset.py"


def test_the_coreset_is_balanced_and_trains_a_better_model(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [SCRIPT.name, "--size", "30", "--seeds", "2"])
    script = runpy.run_path(str(SCRIPT), run_name="__main__")
    random, stratified, _, product, everything = map(float, re.findall(r"(0\.\d+) 0\.\d+", capsys.readouterr().out))
    assert max(random, stratified) + 0.02 < product < everything

    images, labels = load_digits(return_X_y=True)
    rows = script["subsets"](images, labels, 30, 0)["pixels * label"]
    assert len(set(rows)) == 30
    assert np.ptp(np.bincount(labels[rows], minlength=10)) <= 2
