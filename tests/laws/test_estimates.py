"""An estimate and its error bar follow the units of the values, whatever else is estimated beside them."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchquant as tq
from tests.laws import views
from tests.laws.samples import EXACT

# To put a new method under these laws, add a function from a selection and values to a value and its error.
METHODS = {
    "estimate": lambda small, values: small.estimate(values),
    "quantile": lambda small, values: small.quantile(values, 0.9),
    "exceedance": lambda small, values: small.exceedance(values, 0.0),
}
UNITLESS = METHODS["exceedance"]


@pytest.fixture(scope="module")
def small():
    return tq.thin(EXACT, 24)


@pytest.fixture(scope="module", params=METHODS)
def method(request):
    return METHODS[request.param]


@given(power=st.integers(-290, 290), offset=st.floats(-1e6, 1e6))
def test_units_and_offsets(small, method, power, offset):
    values, scale = np.sin(small.points.numpy()), 10.0**power
    value, error = method(small, values)
    if method is UNITLESS:
        np.testing.assert_allclose(small.exceedance(scale * (values + offset), scale * offset), [value, error], 1e-3)
        return
    moved, moved_error = method(small, scale * (values + offset))
    np.testing.assert_allclose(moved / scale - offset, value, atol=1e-6)
    np.testing.assert_allclose(moved_error / scale, error, rtol=1e-3)


@pytest.mark.parametrize("beside", [1.0, 1e200, -1e-200])
def test_other_columns(small, method, beside):
    values = np.sin(small.points.numpy())
    together = method(small, values * [1, beside, beside])
    np.testing.assert_allclose(np.array(together)[:, 0], method(small, values[:, 0]), rtol=1e-4)


@pytest.mark.parametrize("container", [dict, views.pandas_frame, views.polars_frame, views.dataset])
def test_containers(small, method, container):
    values = np.sin(small.points.numpy())
    found = method(small, container(dict(zip("abc", values.T, strict=True))))
    np.testing.assert_allclose([[part[name] for name in "abc"] for part in found], method(small, values), rtol=1e-4)


def test_pickling(small, method):
    values = np.sin(small.points.numpy())
    np.testing.assert_array_equal(method(pickle.loads(pickle.dumps(small)), values), method(small, values))


def test_a_change_of_sign(small):
    values = np.exp(small.points.numpy())
    (value, error), (mirrored, mirrored_error) = small.quantile(values, 0.9), small.quantile(-values, 0.1)
    assert (abs(value + mirrored) < error / 10).all()
    np.testing.assert_allclose(mirrored_error, error, rtol=0.1)


def test_values_with_no_columns_are_refused(small, method):
    with pytest.raises(ValueError, match="nothing to estimate"):
        method(small, small.points[:, :0])
