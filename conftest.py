"""Settings for every test, and the one place where a missing library becomes a skip."""

import doctest
import os
import sys

import pytest
import torch
from hypothesis import settings

import torchquant

# What the extra `test` adds to `test-core`, by import name. Failing to import anything else is always an error.
OPTIONAL_LIBRARIES = {
    *("arviz", "funsor", "jax", "numpyro", "pymc", "pyro", "xarray"),
    *("blackjax", "dynesty", "emcee", "posteriors", "tensordict", "torchopt"),
    *("accelerate", "lightning", "peft", "safetensors", "transformers"),
    *("matplotlib", "mnist1d", "pandas", "polars", "pyarrow", "sklearn"),
    *("anesthetic", "botorch", "getdist"),
    *("gurobipy", "proxsuite", "qpsolvers", "scs"),
    *("coreax", "goodpoints", "kernax", "stein_thinning", "geomloss", "captum"),
}

# These tests are about threads, or run loops that divide their work among threads, so they always get at least two.
THREADED = ("tests/engine/", "tests/test_process.py", "tests/test_shared_state.py")
# Each worker imports every library, which takes about 2 GB.
MOST_WORKERS = 4

os.environ["MPLBACKEND"] = "agg"
settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers(config):
    """The whole suite gets a process for each core. Tests that are named by their path run in this process."""
    if config.args_source is config.ArgsSource.ARGS or config.option.keyword:
        return 0
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The workers inherit this.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores, MOST_WORKERS)


@pytest.fixture(autouse=True, scope="module")
def _threads(request):
    """Workers would compete for the cores if each used them all. A test may still set a number of its own."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        torch.set_num_threads(2 if request.node.nodeid.startswith(THREADED) else 1)


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update(torch=torch, tq=torchquant)


def missing_library(error):
    """The optional library whose absence caused an error, if any."""
    if isinstance(error, doctest.UnexpectedException):
        error = error.exc_info[1]
    while error is not None:
        if isinstance(error, ModuleNotFoundError) and error.name in OPTIONAL_LIBRARIES:
            return error.name
        error = error.__cause__
    return None


def skip_if_a_library_is_missing(node, call, report):
    if not report.failed or call.excinfo is None or os.environ.get("TORCHQUANT_REQUIRE_ALL") == "1":
        return
    if library := missing_library(call.excinfo.value):
        report.outcome = "skipped"
        report.longrepr = (str(node.path), 1, f"Skipped: needs {library}, which comes with the extra torchquant[test]")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    skip_if_a_library_is_missing(item, call, report)
    return report


def pytest_exception_interact(node, call, report):
    """A file that imports a missing library at its top is skipped whole."""
    if isinstance(node, pytest.Collector):
        skip_if_a_library_is_missing(node, call, report)
        # pytest keeps the half-run module, so importing from it would fail without naming the library.
        if report.skipped:
            sys.modules.pop(node.nodeid.removesuffix(".py").replace("/", "."), None)
