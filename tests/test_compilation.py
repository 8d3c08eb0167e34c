import os
import shutil
from pathlib import Path

import pytest

import torchquant
from tests.reference import run_python
from torchquant._native import compilation

PROGRAM = """
import torchquant as tq
from torchquant.engine.fused import loops
print(tq.Quantiser(tq.EnergyKernel())([0.0, 1.0, 5.0], 1).indices.item(), sum(loops.sweep.stats.cache_misses.values()))
"""


def test_a_second_process_does_not_recompile(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert [run_python(PROGRAM, env=environment).split() for _ in range(2)] == [["1", "1"], ["1", "0"]]


def copy_of_the_package(folder):
    source = Path(torchquant.__file__).parent
    return shutil.copytree(source, folder / "torchquant", ignore=shutil.ignore_patterns("__pycache__"))


def test_editing_inlined_code_changes_the_result(tmp_path):
    program = "import torchquant as tq; print(tq.Quantiser(tq.EnergyKernel())([0.0, 1.0, 5.0], 1).indices.item())"
    profiles = copy_of_the_package(tmp_path) / "kernels/profiles.py"
    assert run_python(program, cwd=tmp_path).strip() == "1"
    source = profiles.read_text(encoding="utf-8")
    profiles.write_text(source.replace("return -1.0 * r,", "return 1.0 * r,"), encoding="utf-8")
    assert run_python(program, cwd=tmp_path).strip() == "2"


@pytest.mark.parametrize(
    ("edited", "stale"),
    [
        ("solvers/bounds.py", ["solvers.branch_and_bound"]),
        ("engine/ties.py", ["engine.fused.loops"]),
        ("_native/atomics.py", ["engine.fused.loops", "solvers.branch_and_bound"]),
        ("plotting.py", []),
    ],
)
def test_an_edit_renames_the_caches_that_it_could_reach(edited, stale, tmp_path, monkeypatch):
    def fingerprints():
        compilation._imported_by.cache_clear()
        modules = ("engine.fused.loops", "solvers.branch_and_bound")
        return {module: compilation._fingerprint.__wrapped__(f"torchquant.{module}") for module in modules}

    monkeypatch.setattr(compilation, "_INSTALL_FOLDER", tmp_path)
    path = copy_of_the_package(tmp_path) / edited
    before = fingerprints()
    path.write_bytes(path.read_bytes() + b"\n")
    assert [module for module, fingerprint in fingerprints().items() if fingerprint != before[module]] == stale


def test_an_install_with_nowhere_to_write(tmp_path):
    # A file where a folder is wanted stops even root, whom permissions do not.
    copy = copy_of_the_package(tmp_path)
    for package in copy.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    nowhere = str(copy / "__pycache__" / "home")
    environment = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], nowhere)
    assert run_python(PROGRAM, env=environment, cwd=tmp_path).split() == ["1", "1"]
    assert not list(tmp_path.rglob("*.nbi"))
