"""The rules for input hold for both tests."""

import pickle

import numpy as np
import pytest
import torch

import torchquant as tq
from tests.machines import MPS, PretendMps
from tests.reference import normal, standard_log_prob

X, Y = normal(150, 2), normal(150, 2, seed=1)
both = pytest.mark.parametrize(("test", "second"), [(tq.mmd_test, Y), (tq.ksd_test, -X)])


def frame(values, columns="ab"):
    import pandas as pd

    return pd.DataFrame(values.numpy(), columns=list(columns))


def results(x=X, y=Y):
    stein = tq.SteinKernel(tq.IMQKernel(torch.nn.Parameter(x.new_ones(2))), log_prob=standard_log_prob)
    return [
        tq.mmd_test(x, y),
        tq.mmd_test(x, y, coreset_size=150),
        tq.mmd_test(x, y, chain=True),
        tq.ksd_test(x, None, stein),
        tq.ksd_test(x, -x, chain=True),
    ]


@both
def test_data_frames_go_by_their_names(test, second):
    assert test(frame(X), frame(second)[["b", "a"]]) == test(X, second) == test(X.tolist(), second.numpy())
    with pytest.raises(ValueError, match="share only some column names"):
        test(frame(X), frame(second, "bc"))


def test_scores_in_another_order_go_by_their_index_or_are_refused():
    points, scores = frame(X), frame(-X)
    with pytest.raises(ValueError, match=r"scores.loc\[points.index\]"):
        tq.ksd_test(points, scores[::-1])
    points.index = scores.index = points.index + 1
    assert tq.ksd_test(points, scores[::-1]) == tq.ksd_test(X, -X)


@both
def test_float32_and_offsets(test, second):
    assert test(X.float(), second) == test(X.float().double(), second)
    moved = test(X + 1e8, second + 1e8 if test is tq.mmd_test else second)
    assert moved.p_value == test(X, second).p_value
    assert moved.statistic == pytest.approx(test(X, second).statistic)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.device("meta")])
def test_modes_change_nothing(mode):
    with mode():
        found = results()
    assert found == results()


@pytest.mark.slow
def test_a_device_without_float64():
    with PretendMps():
        found = results(X.float().to(MPS), Y)
    assert found[0].statistic == pytest.approx(results()[0].statistic, rel=1e-3)


@pytest.mark.slow
def test_threads_change_nothing_and_nothing_global_changes():
    def state():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), x.tolist(), x.grad  # noqa: NPY002

    x, original = normal(600, 2).requires_grad_(), torch.get_num_threads()
    before, expected = state(), results(x)
    try:
        torch.set_num_threads(original + 1)
        assert results(x) == expected
    finally:
        torch.set_num_threads(original)
    assert state() == before


@both
def test_the_seed_the_bar_and_pickling(test, second, capsys):
    result = test(X, second, progress=True)
    assert "Summing" in capsys.readouterr().err
    assert pickle.loads(pickle.dumps(result)) == result != test(X, second, seed=1)


@both
def test_refusals(test, second):
    selection = tq.Quantiser(tq.GaussianKernel())(X, 5)
    for error, message, arguments, options in [
        (TypeError, "Selection, but chosen points are not independent", (selection, second), {}),
        (TypeError, "is a Selection", (X, selection), {}),
        (ValueError, "NaN in row 3", (X, second.index_fill(0, torch.tensor(3), torch.nan)), {}),
        (ValueError, "empty", (X[:0], second), {}),
        (ValueError, "dimension|shape", (X, second[:, :1]), {}),
        (ValueError, r"\[chain, draw, d\]", (X[None, None], second), {}),
        (TypeError, "kernel must be a Kernel", (X, second, "gaussian"), {}),
        (TypeError, "chain must be True, False or None", (X, second), {"chain": np.arange(150)}),
        (ValueError, "resamples must be at least 1", (X, second), {"resamples": 0}),
    ]:
        with pytest.raises(error, match=message):
            test(*arguments, **options)


def test_refusals_of_one_test():
    with pytest.raises(TypeError, match="use ksd_test"):
        tq.mmd_test(X, Y, tq.SteinKernel(tq.IMQKernel()))
    with pytest.raises(ValueError, match="kernel gave NaN"):
        tq.ksd_test(X, -1e200 * X)
    with pytest.raises(ValueError, match="needs scores"):
        tq.ksd_test(X, None)
    with pytest.raises(ValueError, match="in the same shape"):
        tq.ksd_test(X.reshape(3, 50, 2), -X.reshape(50, 3, 2))
