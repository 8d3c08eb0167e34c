"""The tests on tables of mixed columns, on batches of images, and on copied rows."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import stats

import torchquant as tq
from experiments.significance import autoregression
from torchquant.significance.dependence import autocorrelation_time
from torchquant.significance.samples import read_sample
from torchquant.significance.scales import spreads_of

pytestmark = pytest.mark.filterwarnings("error")
libraries = pytest.mark.parametrize(
    "library", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas], ids=["pandas", "polars", "arrow"]
)


def people(seed, count=200, members=0.3, pets=("cat", "dog")):
    random = np.random.default_rng(seed)
    columns = {"pay": random.lognormal(10, 1, count), "member": random.random(count) < members}
    return pd.DataFrame(columns | {"pet": random.choice(np.array(pets, object), count)})


def normal(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape)


def test_spreads_are_those_of_the_closed_forms():
    columns = np.c_[3 * normal(0, 5000), np.arange(5000) == 1, np.full(5000, 0.1), normal(1, 5000)]
    columns[::50, 3] = 1e12
    quartile = np.sqrt(2) * stats.norm.ppf(0.875)
    assert spreads_of(read_sample(columns, "x").points).tolist() == pytest.approx([3 * quartile, 1, 0, quartile], 0.15)


def test_a_flag_is_seen_in_any_units_and_beside_an_outlier():
    x, y = people(0), people(1, members=0.7)
    x.loc[3, "pay"] = 1e15
    result = tq.mmd_test(x, y)
    assert result.p_value < 0.01
    in_thousands = tq.mmd_test(x.assign(pay=x.pay / 1000), y.assign(pay=y.pay / 1000))
    assert in_thousands.statistic == pytest.approx(result.statistic)


def test_a_flag_is_seen_in_a_tiny_table():
    assert tq.mmd_test(people(0, 12, members=0), people(1, 12, members=1)).p_value < 0.01


@pytest.mark.parametrize("kernel", [tq.GaussianKernel(), tq.EnergyKernel()])
def test_a_kernel_of_one_scale_names_the_column_that_it_hides(kernel):
    with pytest.warns(tq.AccuracyWarning, match="'pay' is .* as column 'member'.*leave out kernel"):
        tq.mmd_test(people(0), people(1), kernel)


@pytest.mark.parametrize("nearly", [np.float32(0.3), 0.1 + 0.2])
def test_rounding_in_a_constant_column_is_not_magnified(nearly):
    x, y = np.c_[normal(0, 200), np.full(200, 0.3)], np.c_[normal(1, 200), np.full(200, nearly)]
    assert tq.mmd_test(x, y).p_value == tq.mmd_test(x[:, 0], y[:, 0]).p_value


def test_a_slow_narrow_column_among_many_sets_the_blocks():
    slow = autoregression(0.9, (1, 2000, 1), np.random.default_rng(0))[0]
    assert autocorrelation_time(read_sample(np.c_[normal(1, 2000, 80), slow / 100], "x").points) > 12


@pytest.mark.slow
@pytest.mark.parametrize(("n", "m"), [(60, 60), (25, 150)])
def test_p_values_of_tables_are_uniform(n, m):
    pets = ["cat"] * 20 + ["dog"] * 9 + ["newt", None]
    random = np.random.default_rng([n, m])
    pairs = ((people(random, n, 0.05, pets), people(random, m, 0.05, pets)) for _ in range(70))
    p_values = [tq.mmd_test(x, y, resamples=99, seed=seed).p_value for seed, (x, y) in enumerate(pairs)]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


@libraries
@pytest.mark.parametrize(
    ("dtype", "pets"),
    [
        (object, ("dog", None)),
        ("string", ("1", "2", "3+", None)),
        ("category", ("cat", "dog", None)),
        ("category", ("dog", "newt")),
    ],
)
def test_text_is_encoded_as_pandas_encodes_both_frames_together(library, dtype, pets):
    x, y = people(0), people(1, pets=pets)
    together = pd.get_dummies(pd.concat([x, y]), dummy_na=None in pets).to_numpy(float)
    expected = tq.mmd_test(together[:200], together[200:])
    x, y = x.astype({"pet": dtype}), y.astype({"pet": dtype})[["pet", "pay", "member"]]
    before = y.copy()
    assert tq.mmd_test(library(x), library(y)) == expected
    assert expected.p_value < 0.01
    assert y.equals(before)


@pytest.mark.parametrize("pets", [("cat", "dog", "newt"), ("cat", "newt"), ("ant", "cat"), ("eel", "newt"), ("dog",)])
def test_one_hot_frames_give_what_their_text_gives(pets):
    x, y = people(0), people(1, pets=pets)
    found, expected = tq.mmd_test(pd.get_dummies(x), pl.from_pandas(pd.get_dummies(y))), tq.mmd_test(x, y)
    assert (found.statistic, found.p_value) == pytest.approx((expected.statistic, expected.p_value))


def test_one_hot_frames_with_no_prefix():
    x, y = people(0), people(1, pets=("cat", "newt"))
    found = tq.mmd_test(pd.get_dummies(x.pet), pd.get_dummies(y.pet))
    assert found.statistic == pytest.approx(tq.mmd_test(x[["pet"]], y[["pet"]]).statistic)


def test_columns_that_may_not_be_zero_are_not_filled_in():
    x = pd.get_dummies(people(0), drop_first=True)
    with pytest.raises(ValueError, match=r"'pet_cat'.*before encoding"):
        tq.mmd_test(x, pd.get_dummies(people(1, pets=("ant", "cat", "dog")), drop_first=True))
    with pytest.warns(tq.InputWarning, match="'pet_dog', 'pet_newt'.*by position"):
        tq.mmd_test(x, pd.get_dummies(people(1, pets=("cat", "newt")), drop_first=True))
    with pytest.raises(ValueError, match="'member'"):
        tq.mmd_test(pd.get_dummies(people(0)), pd.get_dummies(people(1)).drop(columns="member"))


@libraries
@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([f"person {row}" for row in range(200)], "'odd' has 400 different values"),
        (pd.date_range("2020", periods=200), "dates or times in column 'odd'"),
        (pd.array([*range(199), None], "Int64"), "row 199, column 'odd'"),
        ([*map(str, range(199)), "?"], "'odd' .* row 199|row 199, column 'odd'"),
    ],
)
def test_a_column_that_cannot_be_compared_is_named(library, column, message):
    other = [f"{cell}b" for cell in column] if str(column[0]).startswith("person") else column
    with pytest.raises((TypeError, ValueError), match=message):
        tq.mmd_test(library(people(0).assign(odd=column)), library(people(1).assign(odd=other)))


def test_text_against_numbers_is_refused_with_a_cure_that_works():
    x, y = people(0, pets=("1", "2", "3+")), people(1, pets=(1, 2))
    with pytest.raises(TypeError, match="'pet' holds text in one"):
        tq.mmd_test(x, y)
    assert tq.mmd_test(x.astype({"pet": "category"}), y.astype({"pet": "category"})).p_value < 0.01


@pytest.mark.parametrize("library", [pd.DataFrame, pa.Table.from_pandas], ids=["pandas", "arrow"])
def test_categories_that_are_numbers_are_not_measured(library):
    x, y = people(0, pets=(10001, 60601, 94103)), people(1, pets=(10002, 60601, 94103, None))
    found = tq.mmd_test(*(library(frame.astype({"pet": "category"})) for frame in (x, y)))
    assert found == tq.mmd_test(*(frame.assign(pet=frame.pet.map("p{}".format, "ignore")) for frame in (x, y)))
    assert found.p_value < 0.01


def test_categories_may_be_intervals():
    frames = people(0), people(1).assign(pay=lambda frame: 3 * frame.pay)
    assert tq.mmd_test(*(frame.assign(pay=pd.cut(frame.pay, [0, 3e4, np.inf])) for frame in frames)).p_value < 0.01


@libraries
@pytest.mark.parametrize(
    "call",
    [
        lambda table: tq.Quantiser(tq.GaussianKernel())(table, 2),
        lambda table: tq.mmd(np.eye(2), table, tq.GaussianKernel()),
        lambda table: tq.ksd_test(table, np.ones((3, 2))),
    ],
)
@pytest.mark.parametrize(
    "column",
    [pd.array([1, None, 3], "Int64"), pd.array([True, None, False], "boolean"), [1.0, np.inf, 3.0], ["1", "?", "2"]],
)
def test_every_reader_names_the_bad_cell(library, call, column):
    with pytest.raises((TypeError, ValueError), match=r"row 1, column 'odd'|'odd' .* row 1"):
        call(library(pd.DataFrame({"fine": [0.5, 1.5, 2.5], "odd": column})))


@pytest.mark.parametrize("chain", [None, False])
@pytest.mark.parametrize("shape", [(60, 8, 8), (12, 16, 20), (20, 50, 2)])
def test_a_batch_warns_and_the_cure_works(shape, chain):
    x, y = normal(0, 2, *shape)
    x[:, :4] += 4
    y[:, -4:] += 4
    # Items that are read as chains may also seem too short, which is a second warning.
    with pytest.warns(tq.TorchquantWarning) as caught:
        tq.mmd_test(x, y, chain=chain, coreset_size=500)
    assert f"x.reshape({len(x)}, -1)" in str(caught.pop(tq.InputWarning).message)
    assert tq.mmd_test(x.reshape(len(x), -1), y.reshape(len(y), -1), chain=False).p_value < 0.01


def test_chains_are_not_taken_for_a_batch():
    tq.mmd_test(*autoregression(0.7, (32, 100, 2), np.random.default_rng(0)).reshape(2, 16, 100, 2))
    many = normal(0, 2, 40, 10, 2)
    tq.mmd_test(*many, chain=True)
    tq.mmd_test(*(xr.DataArray(values, dims=("chain", "draw", "school")) for values in many))


@pytest.mark.parametrize("decimals", [1, 12])
@pytest.mark.parametrize("rows", [np.tile(np.arange(100), 2), np.arange(130) % 100, np.arange(300) % 12])
def test_copies_warn_in_either_sample(rows, decimals):
    x, y = normal(0, 300, 3).round(decimals), normal(1, 100, 3).round(decimals)[rows]
    with pytest.warns(tq.InputWarning, match="rows of y repeat"):
        tq.mmd_test(x, y, chain=False)
    with pytest.warns(tq.InputWarning, match="rows of x repeat"):
        tq.mmd_test(y, x, chain=False)
    with pytest.warns(tq.InputWarning, match="rows of points repeat"):
        tq.ksd_test(y, -y, chain=False)


@pytest.mark.parametrize(("n", "m"), [(300, 300), (1000, 30)])
def test_ties_are_not_taken_for_copies(n, m):
    random = np.random.default_rng(0)
    for d in (1, 3, 6):
        tq.mmd_test(random.poisson(2, (n, d)), random.poisson(2, (m, d)))
    tq.mmd_test(random.poisson(3, n), random.poisson(30, m))
    tq.mmd_test(normal(0, n).clip(0), normal(1, m))
