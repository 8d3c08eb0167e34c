"""Ranks, R-hat and Monte Carlo errors, against SciPy, closed forms and the laws that they must obey."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from torch.testing import assert_close

from tests.reference import normal
from torchquant._support.columns import sort_rows
from torchquant.diagnostics import convergence
from torchquant.diagnostics.effective_size import standard_errors
from torchquant.diagnostics.ranks import average_ranks
from torchquant.draws.draws import Variables


@given(st.lists(st.floats(), min_size=1, max_size=40), st.sampled_from([torch.float32, torch.float64]))
def test_rows_are_sorted_whatever_their_signs_sizes_and_last_bits(numbers, dtype):
    values = torch.tensor(numbers, dtype=dtype)
    close = values[0] * (1 + torch.finfo(dtype).eps * torch.arange(len(values), 0, -1, dtype=dtype))
    rows = torch.stack([values, close, -close])
    ordered, order = sort_rows(rows)
    assert_close((ordered, rows.gather(1, order)), (rows.sort().values,) * 2, rtol=0, atol=0, equal_nan=True)
    assert (order.sort().values == torch.arange(len(values))).all()


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.9])
def test_the_standard_error_of_a_chains_mean(rho):
    series = torch.from_numpy(signal.lfilter([1], [1, -rho], normal(20_000, 3), axis=0))
    assert standard_errors(series).tolist() == pytest.approx([20_000**-0.5 / (1 - rho)] * 3, rel=0.15)


def test_an_antithetic_chain_is_credited_with_no_more_than_independent_draws():
    series = torch.from_numpy(signal.lfilter([1], [1, 0.8], normal(20_000, 1), axis=0))
    assert float(standard_errors(series)) == pytest.approx((20_000 * (1 - 0.8**2)) ** -0.5, rel=0.05)


@pytest.mark.parametrize("count", [1, 2, 50])
def test_ranks_are_scipys(count):
    rows = torch.cat([normal(3, count), normal(3, count).round(), torch.ones(2, count)])
    assert_close(average_ranks(rows), torch.from_numpy(stats.rankdata(rows, axis=1)))


def diagnosed(values):
    variables = Variables([""] * values.shape[1], values.__getitem__)
    return convergence.diagnose(variables, torch.arange(len(values)).chunk(4))


@pytest.mark.parametrize("count", [400, 1200])
def test_constant_columns_units_and_offsets_change_no_diagnostic(count, monkeypatch):
    monkeypatch.setattr(convergence, "MIN_DRAWS_READ", 200)  # The longer run is then read at a stride.
    monkeypatch.setattr(convergence, "MAX_VALUES_READ", 1000)
    x = torch.from_numpy(signal.lfilter([1], [1, -0.6], normal(count, 2), axis=0))
    changed = torch.column_stack([1e-30 * x[:, 0], 1e30 * (x[:, 1] + 1e6), torch.full((count, 50), 0.1)])
    found, expected = diagnosed(changed), diagnosed(x)
    assert_close((found.r_hat[:2], found.ess[:2]), (expected.r_hat, expected.ess), rtol=1e-3, atol=0)
    assert found.r_hat[2:].isnan().all()
    assert found.strided == expected.strided == (count == 1200)


def test_constant_columns_do_not_excuse_a_failed_run():
    r_hat, ess = torch.tensor([1.11, *[torch.nan] * 1000]), torch.tensor([200, *[torch.nan] * 1000])
    assert convergence.Convergence(r_hat[:1], ess[:1], 400).failed
    assert convergence.Convergence(r_hat, ess, 400).failed
