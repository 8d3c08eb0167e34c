import os
import shutil
from pathlib import Path

import torchquant
from tests.reference import run_python

PROGRAM = """
import torchquant as tq
from torchquant.engine import loops
print(tq.Quantiser(tq.EnergyKernel())([0.0, 1.0, 5.0], 1).indices.item(), sum(loops.sweep.stats.cache_misses.values()))
"""


def test_a_second_process_does_not_recompile(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert [run_python(PROGRAM, env=environment).split() for _ in range(2)] == [["1", "1"], ["1", "0"]]


def test_an_install_with_nowhere_to_write(tmp_path):
    # A file where a folder is wanted stops even root, whom permissions do not.
    copy = shutil.copytree(
        Path(torchquant.__file__).parent, tmp_path / "torchquant", ignore=shutil.ignore_patterns("__pycache__")
    )
    for package in copy.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    nowhere = str(copy / "__pycache__" / "home")
    environment = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], nowhere)
    assert run_python(PROGRAM, env=environment, cwd=tmp_path).split() == ["1", "1"]
    assert not list(tmp_path.rglob("*.nbi"))
