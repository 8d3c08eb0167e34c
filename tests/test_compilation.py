"""The cache of compiled code may cost time, and never a failure or a wrong result."""

import logging
import os
import shutil
import zipfile
from pathlib import Path

import numba
import numpy as np
import pytest

import torchquant
from tests.reference import run_python
from torchquant._native import code_cache
from torchquant._native.compilation import compiled
from torchquant.engine.ties import tie_limit

# It runs a small loop that inlines another file's code, and prints the result and how often it compiled.
PROGRAM = """
import numpy as np, torchquant as tq
from torchquant.engine.fused.sweeps import first_least
_, limit, _ = first_least(0.0, np.ones(1), np.ones(1), np.zeros(1, bool), np.ones(1))
print(round(limit), sum(first_least.stats.cache_misses.values()))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))  # Numba reads it again at each compilation.
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def compiles(dtype=np.float64):
    """Whether a new dispatcher, like one in a new process, has to compile. Its result must be right either way."""
    function = compiled(tie_limit)
    assert function(dtype(2), dtype(1e14)) == pytest.approx(3)
    assert [kind.bitwidth for kind in function.nopython_signatures[0].args] == [np.finfo(dtype).bits] * 2
    return bool(function.stats.cache_misses)


def flipped(contents, share):
    place = int(share * (len(contents) - 1))
    return contents[:place] + bytes([contents[place] ^ 1]) + contents[place + 1 :]


DAMAGE = {
    "empty": lambda contents: b"",
    "truncated": lambda contents: contents[: len(contents) // 2],
    "zeroed": lambda contents: bytes(len(contents)),
    **{f"bit at {share}": lambda contents, share=share: flipped(contents, share) for share in (0, 0.3, 1)},
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_costs_one_compilation(suffix, folder, caplog):
    assert [compiles(), compiles()] == [True, False]
    for name, damage in DAMAGE.items():
        for path in folder.rglob(f"*.{suffix}"):
            path.write_bytes(damage(path.read_bytes() or b"left empty by earlier damage"))
        caplog.clear()
        with caplog.at_level(logging.INFO, "torchquant"):
            assert [compiles(), compiles()] == [True, False], name
        assert "compiling tie_limit, because" in caplog.text


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_one_signature_is_never_given_anothers_code(suffix, folder):
    compiles(np.float32), compiles(np.float64)
    first, second = folder.rglob(f"*.{suffix}")
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1]), second.write_bytes(contents[0])
    assert [compiles(np.float32), compiles(np.float64)] == [True, True]


@pytest.mark.parametrize("rival", [np.float32, np.float64])
def test_a_rival_that_saves_between_the_two_files_spoils_neither_entry(rival, folder, monkeypatch):
    replace = code_cache._replace

    def interrupted(path, contents):
        replace(path, contents)
        monkeypatch.setattr(code_cache, "_replace", replace)
        assert compiles(rival)

    monkeypatch.setattr(code_cache, "_replace", interrupted)
    assert [compiles(np.float32), compiles(np.float32), compiles(rival)] == [True, False, False]


def test_nowhere_to_write(folder):
    (folder / "torchquant").touch()  # a file where a folder is wanted stops even root, whom permissions do not
    assert [compiles(), compiles()] == [True, True]


def test_a_package_without_its_source_is_not_cached(folder, monkeypatch):
    monkeypatch.setattr(code_cache, "_PACKAGE", folder)
    monkeypatch.setattr(code_cache, "_fingerprint", code_cache._fingerprint.__wrapped__)
    assert [compiles(), compiles()] == [True, True]


@pytest.mark.parametrize("name", ["_rebuild", "_reduce"])
def test_a_change_in_numbas_private_methods_costs_only_time(name, folder, monkeypatch):
    monkeypatch.delattr(numba.core.compiler.CompileResult, name)
    assert [compiles(), compiles()] == [True, True]


@pytest.mark.slow
def test_a_numba_without_its_private_options_and_caches(tmp_path):
    changes = """
import numba.core.caching as caching, numba.core.cpu as cpu
hidden = [(cpu._options_mixin, name) for name in ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper", "forceinline")]
hidden += [(caching, name) for name in ("FunctionCache", "CompileResultCacheImpl", "IndexDataCacheFile")]
values = [vars(owner)[name] for owner, name in hidden]
for owner, name in hidden:
    delattr(owner, name)
import torchquant
for (owner, name), value in zip(hidden, values):  # Numba itself needs them to compile.
    setattr(owner, name, value)
"""
    assert run_python(changes + PROGRAM, env=with_cache_in(tmp_path)).split() == ["1", "1"]


def test_a_bug_in_our_own_cache_is_raised(folder, monkeypatch):
    monkeypatch.delattr(code_cache.CodeCache, "_path")
    with pytest.raises(AttributeError, match="_path"):
        compiles()


def with_cache_in(home):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    return environment | {"HOME": str(home), "XDG_CACHE_HOME": str(home), "LOCALAPPDATA": str(home)}


def copy_of_the_package(folder):
    source = Path(torchquant.__file__).parent
    return shutil.copytree(source, folder / "torchquant", ignore=shutil.ignore_patterns("__pycache__"))


@pytest.mark.slow
def test_two_zipped_releases_keep_their_own_code_in_one_folder(tmp_path):
    """They differ only in a file that the loop inlines."""
    package = Path(torchquant.__file__).parent
    for release, tie in [("old", b"TIE = 1e-14"), ("new", b"TIE = 1.0")]:
        with zipfile.ZipFile(tmp_path / f"{release}.zip", "w") as archive:
            for file in package.rglob("*.py"):
                source = file.read_bytes().replace(b"TIE = 1e-14", tie)
                archive.writestr(file.relative_to(package.parent).as_posix(), source)

    def run(release):
        environment = with_cache_in(tmp_path / "home") | {"PYTHONPATH": str(tmp_path / f"{release}.zip")}
        return run_python(PROGRAM, cwd=tmp_path, env=environment).split()

    assert [run("old"), run("new")] == [["1", "1"], ["3", "1"]]
    assert len({path.parent for path in (tmp_path / "home").rglob("*.nbc")}) == 2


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
        modules = ("engine.fused.sweeps", "solvers.branch_and_bound")
        return {module: code_cache._fingerprint.__wrapped__(f"torchquant.{module}") for module in modules}

    monkeypatch.setattr(code_cache, "_PACKAGE", copy_of_the_package(tmp_path))
    path = tmp_path / "torchquant" / edited
    before = fingerprints()
    path.write_bytes(path.read_bytes() + b"\n")
    assert [module for module, fingerprint in fingerprints().items() if fingerprint != before[module]] == stale
