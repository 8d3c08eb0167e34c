import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchquant as tq
from tests.reference import normal
from torchquant.engine.fused.evaluator import FusedEvaluator, evaluator_for
from torchquant.engine.tiled import TiledEvaluator
from torchquant.kernels.interface import fused_terms
from torchquant.kernels.terms import Form, Term

KERNELS = [
    tq.GaussianKernel(0.05),
    tq.IMQKernel(0.7, exponent=-1.3) + tq.LinearKernel(),
    tq.MaternKernel(nu=0.5) + 3 * tq.MaternKernel(nu=1.5) + tq.EnergyKernel(),
    tq.SteinKernel(tq.IMQKernel()),
    tq.SteinKernel(tq.MaternKernel() + 0.1 * tq.GaussianKernel(2.0)),
]


@pytest.mark.parametrize("kernel", KERNELS)
@given(n=st.integers(1, 600), m=st.integers(1, 70), d=st.integers(1, 9), seed=st.integers(0, 99))
def test_the_fused_path_matches_the_torch_path(kernel, n, m, d, seed):
    width = 2 * d if isinstance(kernel, tq.SteinKernel) else d
    rows, others, weights = normal(n, width, seed=seed), normal(m, width, seed=seed + 1), normal(m)
    others[0] = rows[0]
    kernel = kernel.resolve(rows[:, :d])
    fused, tiled = evaluator_for(kernel, rows[:1]), TiledEvaluator(kernel, rows[:1])
    assert isinstance(fused, FusedEvaluator)
    expected = tiled.matrix(rows, others)
    assert_close(fused.matrix(rows, others), expected, rtol=1e-11, atol=1e-12)
    for evaluator in (fused, tiled):
        assert_close(evaluator.sums(rows, others, weights), expected @ weights, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("form", [form for form in Form if form.profile is not None])
def test_every_radial_form_runs_its_own_profile(form):
    x = normal(40, 3)
    evaluator = FusedEvaluator(tq.LinearKernel(), x[:1], [Term(form, parameter=1.5)])
    expected, _, _ = form.profile((x[:, None] - x).square().sum(2), 1.5)
    assert_close(evaluator.matrix(x, x), expected)


@pytest.mark.parametrize("form", Form)
def test_a_form_takes_the_fused_stein_path_exactly_when_it_says_so(form):
    class OfForm(tq.Kernel):
        def _terms(self):
            return [Term(form)]

    assert (fused_terms(tq.SteinKernel(OfForm())) is not None) == form.supports_stein


def test_a_form_that_the_loops_do_not_know_is_not_taken_for_another():
    x = normal(5, 3)
    assert FusedEvaluator(tq.LinearKernel(), x[:1], [Term(len(Form))]).matrix(x, x).isnan().all()


def test_the_vector_exponential_is_accurate_over_its_range():
    x = torch.linspace(0, 34, 5000, dtype=torch.float64)[:, None]
    values = evaluator_for(tq.GaussianKernel(1.0), x[:1]).matrix(x[:1], x)[0]
    assert_close(values, torch.exp(-(x[:, 0] ** 2) / 2), rtol=1e-15, atol=0)
