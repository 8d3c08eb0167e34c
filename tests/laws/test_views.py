"""How a sample is shown changes neither a job's quality, its worth and error bars, nor its warnings."""

import inspect
import random
import warnings
from functools import cache

import numpy as np
import pytest
import torch

import torchquant as tq
from tests.laws.jobs import JOBS
from tests.laws.views import VIEWS, View

# The factor by which chance moves a figure when other draws are chosen. Any other figure must agree to four digits.
NOISE = {
    "quality": 1.25,
    "size": 1.5,
    "kept": 1.05,
    "ESS": 1.05,
    "worth": 2.5,
    "other worth": 2.0,
    "error bar of a mean": 1.6,
    "error bar of a quantile": 1.6,
    "error bar of a rough function": 2.0,
    "p-value": 1.5,
}
# These jobs read their input just as another does, so only a change in the numbers themselves can tell them apart.
READ_ALIKE = {
    *("thin, a chain with rejections", "thin, an unconverged chain", "thin, with burn-in", "thin, with two modes"),
    *("thin, to a tolerance", "Quantiser, by halving", "Quantiser, with weights", "mmd, of weighted points"),
}


def outcome(job, view):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tq.TorchquantWarning)
        figures = JOBS[job].run(view)
    given = [warning for warning in caught if issubclass(warning.category, tq.TorchquantWarning)]
    return {name: float(value) for name, value in figures.items()}, given


@cache
def plain(job):
    return outcome(job, View())


def pairs():
    for job, (_, claims) in JOBS.items():
        for name, view in VIEWS.items():
            if view.needs in ("", *claims.split(", ")) and not (job in READ_ALIKE and view.is_only_a_container):
                quick = name in ("a column of ones", "rows of no weight")
                yield pytest.param(job, name, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(("job", "view"), list(pairs()))
def test_a_view_changes_nothing(job, view):
    (expected, usual), (found, given) = plain(job), outcome(job, VIEWS[view])
    assert [warning.category for warning in given] == [warning.category for warning in usual], list(map(str, given))
    for name, value in expected.items():
        factor = NOISE.get(name, 1.0001)
        assert min(value / factor, value * factor) <= found[name] <= max(value / factor, value * factor), name


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS)
def test_a_job_repeats_itself_and_leaves_its_input_and_the_random_state_alone(job):
    shown = []

    def remembered(columns):
        values = np.column_stack(list(columns.values()))
        shown.append((values, values.copy()))
        return values

    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()  # noqa: NPY002

    before = states()
    with torch.inference_mode():
        figures, _ = outcome(job, View(container=remembered))
    assert states() == before
    assert all(np.array_equal(*pair) for pair in shown)
    assert figures == pytest.approx(plain(job)[0], rel=1e-9)


def test_every_public_job_is_under_the_laws():
    functions = {name for name in tq.__all__ if inspect.isfunction(getattr(tq, name))}
    elsewhere = {"compress_ensemble", "register_kernel_mean"}  # in test_ensembles.py, and no job
    assert functions - elsewhere <= {job.partition(",")[0] for job in JOBS}
