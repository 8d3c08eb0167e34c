"""The example on BoTorch's SAAS model, judged by BoTorch's own mixture and expected improvement."""

import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from numpy.testing import assert_allclose

pytestmark = pytest.mark.slow


@pytest.mark.filterwarnings("ignore::torchquant.ConvergenceWarning")  # the run is very short
@pytest.mark.filterwarnings("ignore:ExpectedImprovement has known numerical issues")
def test_saas(monkeypatch, capsys):
    from botorch.acquisition import ExpectedImprovement

    monkeypatch.setattr(sys, "argv", ["saas", "--draws", "96"])
    script = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "examples/saas.py"), run_name="__main__"))
    rows = re.findall(r"^(\S.*?) +(\d+\.\d+) ", capsys.readouterr().out, re.MULTILINE)
    in_means = {name: float(error) for name, error in rows}
    assert in_means["focus on means"] < min(0.7, 1.3 * in_means["linear kernel, means"])

    # The model that is left holds just the chosen draws.
    indices, inputs, best = script.small.indices, script.tests[:20], script.y.max()
    with torch.no_grad():
        posterior = script.model.posterior(inputs)
        improvement = ExpectedImprovement(script.model, best)(inputs[:, None])
        theirs = torch.stack([posterior.mixture_mean[:, 0], posterior.mixture_variance[:, 0].sqrt(), improvement])
    assert len(posterior.mean) == 16
    ours = script.averaged(script.means[indices, :20], script.variances[indices, :20], best)
    assert_allclose(ours, theirs, rtol=1e-4, atol=1e-7)
