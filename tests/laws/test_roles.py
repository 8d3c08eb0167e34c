"""A column of a table has one role at every entry point. It is used, set aside, or shown in one warning or error."""

import io
import warnings
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot

import torchquant as tq
from tests.laws.samples import exact

COUNT = 120
X, Y = exact(0, COUNT), exact(1, COUNT)
ROWS = np.arange(COUNT)
RANDOM = np.random.default_rng(0)
CLEAN = pd.DataFrame(X, columns=["mu", "tau", "slope"])
KERNEL = tq.GaussianKernel(2.0)


def streamed(table, _):
    stream = tq.StreamingQuantiser(KERNEL, 4)
    stream.update(table)
    return stream.selection().indices


def plotted(table, _):
    figure = tq.plotting.plot_points(tq.thin(table, 4), table, coordinates=[0, -1])
    pyplot.close(figure)
    return figure.axes[0].collections[1].get_offsets()


# Each entry point takes a table, and an array with a column for each of the table's that is compared.
ENTRIES = {
    "thin": lambda table, _: tq.thin(table, 4).indices,
    "plot_points": plotted,
    "Quantiser": lambda table, _: tq.Quantiser(KERNEL)(table, 4).indices,
    "StreamingQuantiser": streamed,
    "Empirical": lambda table, _: tq.Empirical(table).points,
    "mmd": lambda table, other: tq.mmd(table, other, KERNEL),
    "ksd": lambda table, other: tq.ksd(table, other, KERNEL),
    "optimal_weights": lambda table, other: tq.optimal_weights(table, other, KERNEL, constraint="free"),
    "cubature": lambda table, other: tq.cubature(table, X[:, 0], other, KERNEL).mean,
    "mmd_test": lambda table, other: tq.mmd_test(table, other, KERNEL, chain=False, resamples=9).statistic,
    "ksd_test": lambda table, other: tq.ksd_test(table, other, KERNEL, chain=False, resamples=9).statistic,
}
entries = pytest.mark.parametrize("entry", ENTRIES)


def outcome(entry, table, other=Y):
    """The result, and the messages of any warnings about the input."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = np.asarray(ENTRIES[entry](table, other))
    return result, [str(warning.message) for warning in caught if warning.category is tq.InputWarning]


@cache
def clean(entry):
    return outcome(entry, X)[0]


def saved(frame, sep=",", decimal=".", reader=pd.read_csv, **options):
    return reader(io.StringIO(frame.to_csv(index=False, sep=sep, decimal=decimal)), **options)


INDICES = [{"Unnamed: 0": RANDOM.permutation(COUNT)}, {"": ROWS}, {"index": 2 * ROWS, "level_0": ROWS}]
SAMPLERS = [{"CHAIN": ROWS // 60, " Draw": ROWS % 60}, {"iteration": 10 * ROWS}, {"lp__": Y[:, 0], "own__": Y[:, 1]}]


@pytest.mark.slow
@entries
def test_certain_bookkeeping_is_set_aside_in_silence(entry):
    kinds = [pd.DataFrame, pl.DataFrame, *([dict] if entry in ("thin", "StreamingQuantiser") else [])]
    for columns in INDICES + SAMPLERS:
        for kind in kinds:
            table = kind(columns | {name: CLEAN[name].to_numpy() for name in CLEAN})
            if entry.endswith("_test") and any(columns is samplers for samplers in SAMPLERS):
                with pytest.raises(ValueError, match=f"{next(iter(columns))}.*chain=True"):
                    outcome(entry, table)
                continue
            result, given = outcome(entry, table)
            assert given == []
            np.testing.assert_allclose(result, clean(entry), err_msg=str(list(columns)))


@pytest.mark.slow
@entries
def test_variables_that_only_have_such_names_are_compared_in_silence(entry):
    for names in (["draw", "chain", "index"], ["weight", "post", "sigma_log__"], ["w", "like", "log_likelihood"]):
        result, given = outcome(entry, CLEAN.set_axis(names, axis=1))
        assert given == []
        np.testing.assert_allclose(result, clean(entry))


@pytest.mark.slow
@entries
@pytest.mark.parametrize(
    ("name", "values", "compared"),
    [
        ("Sample", 1000 * ROWS + 7, True),
        ("level_1", RANDOM.integers(10, 99, COUNT), True),
        ("log_weight", -20 * Y[:, 0] ** 2, True),
        ("draw", RANDOM.poisson(20, COUNT), False),
        ("chain", RANDOM.poisson(20, COUNT), False),
        ("mine__", Y[:, 0], False),
    ],
)
def test_a_doubtful_column_is_shown_once(entry, name, values, compared):
    table = CLEAN.assign(**{name: values})
    if entry.endswith("_test") and not compared:
        with pytest.raises(ValueError, match=f"{name}.*rename"):
            outcome(entry, table)
        return
    _, (message,) = outcome(entry, table, np.c_[Y, values] if compared else Y)
    assert f"{name!r} ({str(values[0])[:20]}," in message
    assert "if it is a variable" in message


MISREAD = {
    "decimal commas": (saved(CLEAN.assign(k=ROWS % 3), ";", ",", delimiter=";"), r"'mu'.*'0,1257.*decimal=','"),
    "thousands": (CLEAN.assign(n=[f"{50 * row:,}" for row in ROWS]), r"'n'.*'1,000'.*thousands=','"),
    "semicolons": (saved(CLEAN, ";"), r"wrong separator.*'0\.1257.*sep=';'"),
    "semicolons and commas": (saved(CLEAN, ";", ","), r"wrong separator.*sep=';'"),
    "tabs in Polars": (saved(CLEAN, "\t", reader=pl.read_csv), r"wrong separator.*sep='\\t'"),
    "commas": (saved(CLEAN, delimiter=";"), r"wrong separator.*sep=','"),
    "spaces and no header": (saved(CLEAN, " ", header=None, skiprows=1), "wrong separator"),
    "a damaged cell": (CLEAN.astype(object).replace(X[4, 1], "#DIV/0!"), r"'tau'.*'#DIV/0!' in row 4"),
}


@pytest.mark.parametrize("entry", [*ENTRIES, "estimate"])
def test_a_misread_table_is_refused_with_its_cure(entry):
    call = ENTRIES.get(entry) or (lambda table, _: selection().estimate(table))
    for table, message in MISREAD.values():
        with pytest.raises((TypeError, ValueError), match=message):
            call(table, Y)


@cache
def selection():
    return tq.thin(exact(2, 2 * COUNT), COUNT)


@entries
def test_text_is_never_ignored_in_silence(entry):
    table = CLEAN.assign(colour=RANDOM.choice(["red", "blue"], COUNT))
    try:
        _, (message,) = outcome(entry, table)
    except TypeError as error:
        message = str(error)
    assert "'colour'" in message
    assert table["colour"][0] in message
    assert "one-hot" in message


@pytest.mark.parametrize("kind", [pd.DataFrame, dict])
@pytest.mark.parametrize("beside", ["post", "like", "logl"])
def test_a_variable_called_weight_is_never_changed_in_silence(kind, beside):
    table = kind({"weight": 5 + X[:, 0] / 2, beside: X[:, 1], "age": X[:, 2]})
    with warnings.catch_warnings(record=True, action="always") as caught:
        weight = tq.thin(table, 10).points["weight"]
    assert abs(weight.mean() - 5) < 0.2 or any("'weight' (5.06" in str(warning.message) for warning in caught)


def test_a_frame_of_variables_is_read_in_place():
    frame = pd.DataFrame(X, copy=False)
    assert np.shares_memory(tq.Empirical(frame).points.numpy(), X)
