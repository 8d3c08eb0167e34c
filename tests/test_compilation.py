import os
import shutil
import subprocess
import sysconfig
import venv
from pathlib import Path

import pytest

import torchquant
from tests.reference import run_python
from torchquant._native import compilation

pytestmark = pytest.mark.slow

PROGRAM = """
import torchquant as tq
from torchquant.engine.fused import sweeps
print(tq.Quantiser(tq.EnergyKernel())([0.0, 1.0, 5.0], 1).indices.item(), sum(sweeps.sweep.stats.cache_misses.values()))
"""


def with_cache_in(home):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    return environment | {"HOME": str(home), "XDG_CACHE_HOME": str(home), "LOCALAPPDATA": str(home)}


def copy_of_the_package(folder):
    source = Path(torchquant.__file__).parent
    return shutil.copytree(source, folder / "torchquant", ignore=shutil.ignore_patterns("__pycache__"))


def test_editing_inlined_code_changes_the_result(tmp_path):
    program = "import torchquant as tq; print(tq.Quantiser(tq.EnergyKernel())([0.0, 1.0, 5.0], 1).indices.item())"
    profiles = copy_of_the_package(tmp_path) / "kernels/profiles.py"
    options = {"cwd": tmp_path, "env": with_cache_in(tmp_path / "home")}
    assert run_python(program, **options).strip() == "1"
    source = profiles.read_text(encoding="utf-8")
    profiles.write_text(source.replace("return -1.0 * r,", "return 1.0 * r,"), encoding="utf-8")
    assert run_python(program, **options).strip() == "2"
    # Both versions now have their code in one home folder, and neither has pushed the other's out.
    profiles.write_text(source, encoding="utf-8")
    assert run_python(PROGRAM, **options).split() == ["1", "0"]


@pytest.mark.parametrize(
    ("edited", "stale"),
    [
        ("solvers/bounds.py", ["solvers.branch_and_bound"]),
        ("engine/ties.py", ["engine.fused.sweeps"]),
        ("_native/atomics.py", ["engine.fused.sweeps", "solvers.branch_and_bound"]),
        ("plotting.py", []),
    ],
)
def test_an_edit_renames_the_caches_that_it_could_reach(edited, stale, tmp_path, monkeypatch):
    def fingerprints():
        compilation._imported_by.cache_clear()
        modules = ("engine.fused.sweeps", "solvers.branch_and_bound")
        return {module: compilation._fingerprint.__wrapped__(f"torchquant.{module}") for module in modules}

    monkeypatch.setattr(compilation, "_INSTALL_FOLDER", tmp_path)
    path = copy_of_the_package(tmp_path) / edited
    before = fingerprints()
    path.write_bytes(path.read_bytes() + b"\n")
    assert [module for module, fingerprint in fingerprints().items() if fingerprint != before[module]] == stale


def test_numbas_own_setting_is_honoured(tmp_path):
    environment = with_cache_in(tmp_path / "home") | {"NUMBA_CACHE_DIR": str(tmp_path / "chosen")}
    assert [run_python(PROGRAM, env=environment).split() for _ in range(2)] == [["1", "1"], ["1", "0"]]
    assert {path.relative_to(tmp_path).parts[0] for path in tmp_path.rglob("*.nbi")} == {"chosen"}


def test_nowhere_to_write(tmp_path):
    copy_of_the_package(tmp_path)
    (tmp_path / "home").touch()  # a file where a folder is wanted stops even root, whom permissions do not
    assert run_python(PROGRAM, env=with_cache_in(tmp_path / "home"), cwd=tmp_path).split() == ["1", "1"]
    assert not list(tmp_path.rglob("*.nbi"))


def test_install_run_reinstall_run(tmp_path):
    """Files that pip did not put in the package would outlive it there, and hide an editable install."""
    root = Path(torchquant.__file__).parents[1]
    checkout = copy_of_the_package(tmp_path / "checkout").parent
    for name in ("pyproject.toml", "setup.cfg", "README.md", "LICENSE"):
        shutil.copy(root / name, checkout)
    venv.create(tmp_path / "venv", symlinks=os.name != "nt")
    python = tmp_path / "venv" / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    # The new environment borrows this one's libraries, which come after its own on the path.
    libraries = next((tmp_path / "venv").rglob("site-packages"))
    (libraries / "borrowed.pth").write_text(sysconfig.get_path("purelib"), encoding="utf-8")
    environment = with_cache_in(tmp_path / "home")
    environment.pop("PYTHONPATH", None)

    def run(*arguments):
        done = subprocess.run([python, *arguments], cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    install = ["-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index"]
    run(*install, checkout)
    assert run("-c", PROGRAM + "print(tq.__file__)") == ["1", "1", str(libraries / "torchquant/__init__.py")]
    run(*install, "--editable", checkout)
    assert not (libraries / "torchquant").exists()
    assert run("-c", PROGRAM + "print(tq.__file__)") == ["1", "0", str(checkout / "torchquant/__init__.py")]
