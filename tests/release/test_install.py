"""The package as pip installs it."""

import os
import shutil
import subprocess
import sysconfig
import venv
from pathlib import Path

import torchquant
from tests.test_compilation import PROGRAM, copy_of_the_package, with_cache_in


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
