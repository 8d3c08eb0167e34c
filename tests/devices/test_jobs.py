"""Every public job gives the CPU's results on an accelerator, and asks little of it.

The accelerator is a stand-in, unless `TORCHQUANT_DEVICE` names a real one. Only the stand-in can count its work.
The counts are exact for the version of torch that `.ci/run` installs, and each limit is about 5% above its count.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests.devices.jobs import JOBS, Inputs
from tests.devices.stand_in import compiler

REAL_DEVICE = os.environ.get("TORCHQUANT_DEVICE")

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def outcomes(request, tmp_path_factory):
    """What became of each job that is to be tested, on the device."""
    if not (REAL_DEVICE or compiler() or os.environ.get("TORCHQUANT_REQUIRE_ALL") == "1"):
        pytest.skip("the stand-in device needs a C++ compiler")
    selected = [item.callspec.params["name"] for item in request.session.items if item.path == request.path]
    path = tmp_path_factory.mktemp("device") / "outcomes.pt"
    command = [sys.executable, "-m", "tests.devices.worker", *dict.fromkeys(selected), "--save", path]
    command += ["--device", REAL_DEVICE] if REAL_DEVICE else []
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True, timeout=1200, stdout=subprocess.DEVNULL)
    return torch.load(path)


@pytest.fixture(scope="module")
def on_the_cpu():
    return Inputs(torch.device("cpu"))


@pytest.mark.parametrize("name", JOBS)
def test_results_are_the_cpus_and_stay_on_the_device(name, outcomes, on_the_cpu):
    job, outcome = JOBS[name], outcomes[name]
    torch.manual_seed(0)
    # This comes first, so that a job whose optional library is missing is skipped.
    expected = job.run(job.prepare(on_the_cpu))
    assert "error" not in outcome, outcome["error"]
    assert_close(outcome["result"], expected, rtol=job.tolerance, atol=job.tolerance)
    assert set(outcome["devices"]) <= {torch.device(REAL_DEVICE).type if REAL_DEVICE else "gpu"}


@pytest.mark.skipif(bool(REAL_DEVICE), reason="only the stand-in counts its work")
@pytest.mark.parametrize("name", JOBS)
def test_work_is_within_its_limits(name, outcomes):
    job, outcome = JOBS[name], outcomes[name]
    if "error" in outcome:
        pytest.skip("the job did not finish, as the test of its results reports")
    limits = {"operations": job.operations, "waits": job.waits, "uploads": job.uploads, **job.limits}
    excess = {kind: (outcome["work"][kind], limit) for kind, limit in limits.items() if outcome["work"][kind] > limit}
    assert not excess, f"each of these was counted, and is over its limit: {excess}"
