"""Tables with weights, and values that are only carried along. The posterior is a standard normal throughout."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchquant as tq
from torchquant.sources import read_draws

A, B = np.random.default_rng(1).uniform(-5, 5, (2, 1500))
ENERGY = (A**2 + B**2) / 2
WEIGHT = np.exp(-ENERGY)
COBAYA = pd.DataFrame({"weight": WEIGHT, "minuslogpost": ENERGY, "a": A, "b": B, "chi2__x": 2 * ENERGY})
QUICK = tq.Quantiser(tq.GaussianKernel(1.0))  # for tests of reading alone


def is_posterior(values, weights=None):
    return abs(np.average(np.asarray(values) ** 2, weights=weights) ** 0.5 - 1) < 0.15


def metropolis(start, step, length=3000, seed=0):
    """The distinct states, and how long the chain stayed at each."""
    random = np.random.default_rng(seed)
    chain = [np.full(2, float(start))]
    for move, threshold in zip(random.normal(0, step, (length, 2)), random.exponential(size=length), strict=True):
        here, there = chain[-1], chain[-1] + move
        chain.append(there if there @ there - here @ here < 2 * threshold else here)
    chain = np.array(chain)
    starts = np.flatnonzero(np.r_[True, (np.diff(chain, axis=0) != 0).any(1)])
    return chain[starts], np.diff(starts, append=len(chain))


def as_cobaya(rows, counts):
    return pd.DataFrame({"weight": counts, "minuslogpost": (rows**2).sum(1) / 2, "a": rows[:, 0], "b": rows[:, 1]})


class TestWeightColumns:
    @pytest.mark.parametrize(
        "header",
        [("weight", "minuslogpost"), ("# Weight", "-LogLike"), ("#WEIGHT", "logl"), ("multiplicity", "-2logL")],
    )
    def test_a_certain_column_is_used_and_comes_back_equal(self, header):
        frame = COBAYA.set_axis([*header, "a", "b", "chi2"], axis=1)
        before = frame.copy()
        small = tq.thin(frame, 12, quantiser=QUICK)
        assert is_posterior(small.points["a"])
        assert (small.points[header[0]] == 1).all()
        assert list(small.report.to_frame().index) == ["a", "b"]
        assert frame.equals(before)
        assert small.points.iloc[:, 1:].equals(frame.iloc[small.indices.numpy(), 1:])

    @pytest.mark.parametrize("kind", ["polars", "pyarrow", "records", "dict", "frames"])
    def test_other_containers(self, kind):
        if kind == "polars":
            source = pytest.importorskip("polars").from_pandas(COBAYA)
        elif kind == "pyarrow":
            source = pytest.importorskip("pyarrow").Table.from_pandas(COBAYA)
        else:
            source = {
                "records": COBAYA.to_records(index=False),
                "dict": {name: torch.tensor(values.to_numpy()) for name, values in COBAYA.items()},
                "frames": [COBAYA[:700], COBAYA[700:]],
            }[kind]
        points = tq.thin(source, 12, quantiser=QUICK).points
        assert is_posterior(points["a"])
        assert (np.asarray(points["weight"]) == 1).all()

    def test_weights_that_summed_to_one_still_do(self):
        points = tq.thin(pd.DataFrame({"a": A, "weights": WEIGHT / WEIGHT.sum()}), 30).points
        assert is_posterior(points["a"])
        assert np.allclose(points["weights"], 1 / 30)

    def test_weights_in_an_index(self):
        frame = COBAYA[["weight", "a"]].set_index("weight", append=True)
        points = tq.thin(frame, 30).points
        assert is_posterior(points["a"])
        assert (points.index.get_level_values("weight") == 1).all()

    @pytest.mark.parametrize(("name", "values", "equal"), [("Weight", WEIGHT, 1), ("log_weight", -ENERGY, 0)])
    def test_a_doubtful_column_is_named_and_the_cure_works(self, name, values, equal):
        frame = pd.DataFrame({"a": A, name: values})
        with pytest.warns(tq.InputWarning, match=f"{name}.*weights="):
            assert read_draws(frame).weights is None
        points = tq.thin(frame, 30, weights=WEIGHT).points
        assert is_posterior(points["a"])
        assert (points[name] == equal).all()

    def test_row_numbers_before_the_weights(self):
        frame = pd.read_csv(io.StringIO(COBAYA.rename(columns={"minuslogpost": "logl"}).to_csv()))
        assert np.allclose(read_draws(frame).weights, WEIGHT / WEIGHT.sum())

    def test_a_short_name_is_doubted_only_for_its_values(self):
        with pytest.warns(tq.InputWarning, match="'W' .* may hold weights"):
            read_draws(pd.DataFrame({"a": A, "W": WEIGHT}))
        assert not tq.thin(pd.DataFrame({"a": A, "w": np.exp(B), "p": (B + 5) / 10}), 30).report.warnings

    def test_weights_among_a_models_variables(self):
        source = pytest.importorskip("xarray").Dataset({"a": ("draw", A), "weight": ("draw", WEIGHT)})
        with pytest.warns(tq.InputWarning, match="may hold weights"):
            read_draws(source)
        with pytest.warns(tq.InputWarning, match="holds the weights"):
            assert is_posterior(tq.thin(source, 30, weights=source["weight"]).points["a"])

    def test_a_site_called_weight_that_varies_little_is_left_alone(self):
        with warnings.catch_warnings(action="error"):
            assert read_draws({"weight": 14 + A / 5, "b": B}).names == ["weight", "b"]

    def test_a_sorted_posterior_with_a_mixture_weight_is_not_weighted(self):
        frame = pd.DataFrame({"a": A, "weight": (B + 5) / 10, "log_likelihood": np.sort(-ENERGY)})
        with pytest.warns(tq.InputWarning, match="may hold weights"):
            assert tq.thin(frame, 30).points["weight"].nunique() == 30

    @pytest.mark.parametrize("mark", ["# ", "## "])
    def test_a_header_that_was_shifted_by_its_hash(self, mark):
        text = io.StringIO()
        np.savetxt(text, COBAYA, header=" ".join(COBAYA.columns), comments=mark)
        source = pd.read_csv(io.StringIO(text.getvalue()), sep=r"\s+")
        with pytest.raises(ValueError, match="name of the one before") as error:
            tq.thin(source, 30)
        assert np.allclose(read_draws(eval(str(error.value).rpartition("pass ")[2])).weights, WEIGHT / WEIGHT.sum())

    def test_a_table_without_names(self):
        table = as_cobaya(*metropolis(0, 1.5)).to_numpy()
        for source in (table, pd.DataFrame(table)):
            with pytest.warns(tq.InputWarning, match="'0' .* may hold weights"):
                read_draws(source)
            with pytest.warns(tq.InputWarning, match="holds the weights"):
                read_draws(source, weights=table[:, 0])

    @pytest.mark.parametrize("nested", [False, True])
    def test_uneven_weights_without_names(self, nested):
        table = (COBAYA.sort_values("minuslogpost") if nested else COBAYA).to_numpy()
        if nested:  # the best rows have little weight too, as their share of the prior is small
            table = np.column_stack([table[:, 0] * table[:, 1] ** 4, table[:, 1:]])
        headers = [range(5), [f"column_{place}" for place in range(5)], [f"{value:e}" for value in table[-1]]]
        for source in (table, *(pd.DataFrame(table, columns=header) for header in headers)):
            with pytest.warns(tq.InputWarning, match="may hold weights"):
                read_draws(source)

    def test_a_sparse_share_without_a_name_is_no_weight(self):
        assert not tq.thin(np.random.default_rng(0).dirichlet(np.full(4, 0.1), 1000), 10).report.warnings

    @pytest.mark.parametrize("name", ["IS_weight", "weight_nested", "wgt", "iw"])
    def test_other_names_for_weights(self, name):
        with pytest.warns(tq.InputWarning, match=f"'{name}' .* may hold weights"):
            read_draws(pd.DataFrame({"a": A, name: WEIGHT}))

    def test_a_series_with_weights_in_its_index(self):
        series = COBAYA.set_index("weight", append=True)["a"]
        assert is_posterior(tq.thin(series, 30).points)
        with pytest.warns(tq.InputWarning, match="'weight' of site 'a'.*pass the frame"):
            read_draws({"a": series})

    def test_other_jobs_say_that_they_do_not_use_a_tables_weights(self):
        frame, exact = COBAYA.set_index("weight", append=True)[["a"]], np.random.default_rng(0).normal(size=200)
        kernel = tq.GaussianKernel(1.0)
        for call in (
            lambda: tq.mmd(frame, exact, kernel),
            lambda: tq.mmd(exact, frame, kernel),
            lambda: tq.Quantiser(kernel)(frame, 5),
            lambda: tq.mmd_test(exact, frame["a"], resamples=9),
            lambda: tq.mmd_test(COBAYA[:200], COBAYA[200:400], resamples=9),
            lambda: tq.ksd_test(frame[:200], -A[:200], resamples=9),
        ):
            with pytest.warns(tq.InputWarning, match="holds? (unequal )?weights"):
                call()
        with warnings.catch_warnings(action="error"):
            assert tq.mmd(frame, exact, kernel, weights=WEIGHT / WEIGHT.sum()) < 0.15
            assert is_posterior(tq.Quantiser(kernel, tq.Empirical(frame, WEIGHT))(frame, 30).points)
            tq.mmd(tq.thin(frame, 10).points, exact, kernel)
            people = pd.DataFrame({"weight": 70 + A, "height": 170 + B})
            tq.mmd_test(people[:200], people[200:400], resamples=9)

    def test_given_weights_take_the_place_of_the_column(self):
        small = tq.thin(COBAYA, 20, weights=WEIGHT * np.exp(A))
        assert abs(small.points["a"].mean() - 1) < 0.2
        assert (small.points["weight"] == 1).all()
        assert "took the place" in str(small.report)

    def test_a_tempered_chain_is_named_and_the_cure_works(self):
        frame = COBAYA.assign(weight=WEIGHT**0.5, minuslogpost=(3 + ENERGY) / 2, minuslogprior=3.0, chi2=2 * ENERGY)
        with pytest.warns(tq.InputWarning, match=r"tempered by 2,.*w \* exp\(-1 \* "):
            read_draws(frame)
        small = tq.thin(frame, 30, weights=frame["weight"] * np.exp(-frame["minuslogpost"]))
        assert is_posterior(small.points["a"])
        assert not small.report.warnings

    def test_mild_weights_in_a_getdist_table_are_used_with_a_warning(self):
        frame = pd.DataFrame({"weight": 10 + A, "like": ENERGY, "a": A, "b": B})
        with pytest.warns(tq.InputWarning, match="'weight' .* so it was not compared"):
            points = tq.thin(frame, 30).points
        assert points["a"].mean() == pytest.approx(np.average(A, weights=10 + A), abs=0.1)
        assert not tq.thin(frame, 30, weights=frame["weight"]).report.warnings

    def test_bookkeeping_can_be_in_focus(self):
        assert "chi2__x" in tq.thin(COBAYA, 20, focus=["chi2__x"]).report.to_frame().index

    def test_unequal_weights_are_written_in_the_column(self):
        small = tq.thin(COBAYA, 20, quantiser=tq.Quantiser(tq.GaussianKernel(), strategy=tq.Recombination()))
        assert np.allclose(small.points["weight"] / 20, small.weights)

    @pytest.mark.slow
    def test_plots_leave_out_the_same_columns(self):
        pyplot = pytest.importorskip("matplotlib.pyplot")
        small = tq.thin(COBAYA, 20)
        pyplot.close(tq.plotting.plot_discrepancy(small, COBAYA))
        figure = tq.plotting.plot_points(small, COBAYA)
        assert figure.axes[0].get_xlabel() == "a"
        pyplot.close(figure)


class TestCounts:
    def test_diagnostics_are_those_of_the_expanded_chain(self):
        rows, counts = metropolis(0, 0.05)
        with pytest.warns(tq.ConvergenceWarning):
            expanded = tq.thin(rows.repeat(counts, 0), 30).report
        for weights in (counts, counts * 1.0):
            with pytest.warns(tq.ConvergenceWarning):
                stored = tq.thin(rows, 30, weights=weights).report
            assert (stored.r_hat, stored.ess) == (expanded.r_hat, expanded.ess)

    @pytest.mark.parametrize("scale", [1, 1e-3])
    def test_burn_in_is_dropped_as_from_the_expanded_chain(self, scale):
        rows, counts = metropolis(25, 1.0)
        density = -(rows**2).sum(1) / 2
        expanded = tq.thin(rows.repeat(counts, 0), 30, log_prob=density.repeat(counts))
        small = tq.thin(rows, 30, weights=scale * counts, log_prob=density)
        assert small.report.dropped == expanded.report.dropped > 0
        assert is_posterior(small.points)
        assert np.array_equal(small.points, rows[small.indices])

    def test_the_tables_own_density_warns_of_burn_in(self):
        with warnings.catch_warnings(action="ignore"):
            report = tq.thin(as_cobaya(*metropolis(40, 1.0)), 30).report
        assert any("burn-in" in warning for warning in report.warnings)

    @pytest.mark.parametrize("size", [40, "all"])
    def test_no_row_is_chosen_twice(self, size):
        rows, counts = metropolis(10, 3.0, 500)
        size = len(rows) if size == "all" else size
        with warnings.catch_warnings(action="ignore"):
            small = tq.thin(rows, size, weights=counts, scores=-rows)
        assert len(small.indices.unique()) == size

    def test_interleaved_chains_with_a_focus(self):
        chains = [as_cobaya(*metropolis(0, 1.5, seed=seed)).assign(CHAIN=seed) for seed in range(2)]
        frame = pd.concat(chains).sort_index(kind="stable").reset_index(drop=True)
        small = tq.thin(frame, 30, focus=frame["a"].to_numpy() ** 2)
        assert small.points.index.tolist() == small.indices.tolist()
        assert small.report.r_hat < 1.05
        mean, error = pickle.loads(pickle.dumps(small)).estimate(small.points["a"] ** 2)
        assert abs(mean - 1) < 3 * error < 0.5

    @pytest.mark.parametrize("width", [1, 2])
    def test_a_tally_is_no_chain(self, width):
        draws = np.random.default_rng(0).normal(size=(5000, width)).round(width % 2 + 1)
        cells, counts = np.unique(draws, axis=0, return_counts=True)
        for order in (np.arange(len(cells)), np.argsort(-counts)):
            small = tq.thin(cells[order], 20, weights=counts[order])
            assert is_posterior(small.points)
            assert not small.report.warnings

    def test_a_chain_that_only_climbs_is_no_nested_run(self):
        frame = as_cobaya(*metropolis(3000, 1.0, 400))
        frame = frame.assign(minuslogpost=-frame["minuslogpost"]).rename(columns={"minuslogpost": "logL"})
        assert frame["logL"].is_monotonic_increasing
        with pytest.warns(tq.ConvergenceWarning):
            tq.thin(frame, 20)

    def test_frequencies_are_not_expanded(self):
        assert is_posterior(tq.thin(A, 30, weights=np.round(1e12 * WEIGHT)).points)


class TestValuesThatAreCarried:
    @pytest.mark.parametrize("bad", [np.nan, np.inf, 1j])
    @pytest.mark.parametrize("kind", ["frame", "dict", "dataset"])
    def test_outside_the_focus(self, bad, kind):
        a = A[:100]
        source = {"derived": np.where(a > 3, bad, a), "a": a}
        if kind == "dataset":
            source = pytest.importorskip("xarray").Dataset({name: ("draw", x) for name, x in source.items()})
        source = pd.DataFrame(source) if kind == "frame" else source
        for focus in (["a"], lambda draws: draws["a"], a):
            small = tq.thin(source, 10, focus=focus)
            assert abs(float(small.points["a"].mean()) - a.mean()) < 0.2
            assert "derived" in str(small.report)
            np.testing.assert_array_equal(small.points["derived"], np.asarray(source["derived"])[small.indices])
        with pytest.raises((TypeError, ValueError), match=r"derived.*focus="):
            tq.thin(source, 30)
        with pytest.raises(ValueError, match=r"derived|focus is complex"):
            tq.thin(source, 30, focus=["derived"])

    @pytest.mark.parametrize("bad", [np.nan, np.inf, 1j])
    def test_bookkeeping_and_weightless_rows_of_a_table(self, bad):
        frame = COBAYA.assign(weight=WEIGHT * (A < 4), b=np.where(A < 4, B, bad), chi2__x=np.where(A < 0, bad, 1))
        small = tq.thin(frame, 30)
        assert list(small.report.to_frame().index) == ["a", "b"]
        assert is_posterior(np.real(small.points["b"]))

    def test_scores_in_rows_of_no_weight(self):
        rows, counts = metropolis(0, 1.5)
        rows[5], counts[5] = np.nan, 0
        assert is_posterior(tq.thin(rows, 30, weights=counts, scores=-rows).points)

    def test_columns_keep_their_numbers(self):
        points = np.column_stack([np.where(A > 3, np.nan, A), A, B])
        assert list(tq.thin(points, 20, focus=[2]).report.to_frame().index) == ["x[1]", "x[2]"]
        with pytest.raises(ValueError, match="NaN in row"):
            tq.thin(points, 20, focus=lambda draws: draws[:, 0])

    @pytest.mark.parametrize("quantiser", [None, tq.Quantiser(tq.EnergyKernel())])
    @pytest.mark.parametrize("weights", [WEIGHT, np.round(20 * WEIGHT)])
    def test_rows_of_no_weight(self, weights, quantiser):
        points, weights = np.column_stack([A, B]), weights.copy()
        points[:2, 0], weights[:2] = [np.nan, -np.inf], 0
        small = tq.thin(points, 30, weights=weights, quantiser=quantiser)
        assert is_posterior(small.points)
        assert np.array_equal(small.points, points[small.indices])
        points[7, 1], weights[7] = np.nan, 1
        with pytest.raises(ValueError, match="NaN in row 7, column 1"):
            tq.thin(points, 30, weights=weights, quantiser=quantiser)


@pytest.mark.slow
class TestRealTools:
    def test_getdist_reads_what_comes_back(self, tmp_path):
        getdist = pytest.importorskip("getdist")
        rows, counts = metropolis(0, 1.5)
        whole = getdist.MCSamples(samples=rows, weights=counts * 1.0, loglikes=(rows**2).sum(1) / 2, names=["a", "b"])
        whole.saveAsText(str(tmp_path / "run"))
        frame = pd.read_csv(tmp_path / "run.txt", sep=r"\s+", names=["weight", "like", "a", "b"])
        np.savetxt(tmp_path / "run.txt", tq.thin(frame, 50).points)
        chosen = getdist.loadMCSamples(str(tmp_path / "run"), no_cache=True)
        assert chosen.numrows == 50
        assert np.allclose(chosen.getMeans(), whole.getMeans(), atol=0.03)
        assert np.allclose(chosen.getVars(), whole.getVars(), atol=0.06)
        with pytest.raises(TypeError, match=r"weights=source\.weights"):
            tq.thin(whole, 50)

    def test_anesthetic_nested_samples(self):
        anesthetic = pytest.importorskip("anesthetic")
        dynesty = pytest.importorskip("dynesty")
        run = dynesty.NestedSampler(
            lambda x: -(x @ x) / 2, lambda unit: 10 * unit - 5, 2, 100, bootstrap=0, rstate=np.random.default_rng(0)
        )
        run.run_nested(print_progress=False)
        labels = {"a": "$a$", "b": "$b$"}
        whole = anesthetic.NestedSamples(
            run.results.samples, columns=["a", "b"], logL=run.results.logl, logL_birth=100, labels=labels
        )
        before = whole.get_weights().copy()
        for options in ({}, {"focus": ["a"]}, {"weights": before}):
            small = tq.thin(whole, 40, **options)
            chosen = small.points
            assert not small.report.warnings
            assert type(chosen) is anesthetic.Samples
            assert chosen.get_label("a") == "$a$"
            assert abs(chosen["a"].mean() - whole["a"].mean()) < 0.04
            assert abs(chosen["a"].std() - whole["a"].std()) < 0.06
            assert chosen.neff() == pytest.approx(40)
        assert np.array_equal(whole.get_weights(), before)
        assert not tq.thin(whole.compress(150), 20).report.warnings  # whole weights, but no chain
        equal = tq.thin(whole.posterior_points(), 20).report  # no weights, and an infinite logL_birth
        assert list(equal.to_frame().index) == ["a", "b"]
        assert not equal.warnings

    def test_anesthetic_chains(self, tmp_path):
        anesthetic = pytest.importorskip("anesthetic")
        for number in (1, 2):
            frame = as_cobaya(*metropolis(0, 1.5, seed=number))
            np.savetxt(tmp_path / f"run_{number}.txt", frame.assign(a=frame["a"] + 3 * number))
        (tmp_path / "run.paramnames").write_text("a a\nb b\n")
        with pytest.warns(tq.ConvergenceWarning):
            small = tq.thin(anesthetic.read_chains(str(tmp_path / "run")), 40)
        assert list(small.report.to_frame().index) == ["a", "b"]
        assert (small.points.get_weights() == 1).all()

    @pytest.mark.parametrize("name", ["lp", "logp"])
    def test_the_samplers_statistics_in_arviz_and_its_frame(self, name):
        arviz = pytest.importorskip("arviz")
        mu = np.random.default_rng(0).normal(size=(2, 400))
        statistics = {name: -(mu**2) / 2 - [[0], [50]], "diverging": mu > 2}
        data = arviz.from_dict(posterior={"mu": mu}, sample_stats=statistics, log_likelihood={"y": mu})
        with pytest.warns(tq.ConvergenceWarning):
            whole, frame = (tq.thin(source, 20).report for source in (data, data.to_dataframe()))
        assert whole.warnings == frame.warnings
        assert len(frame.to_frame()) == 1
        assert "diverged" in whole.warnings[0]
        assert "lower in chain 1" in whole.warnings[1]


def test_draws_listed_before_chains():
    xarray = pytest.importorskip("xarray")
    usual = xarray.Dataset({"mu": (("chain", "draw"), A.reshape(3, 500))})
    swapped = usual.transpose().assign_attrs(sample_dims=["draw", "chain"])
    expected = tq.thin(usual, 20)
    for source in (swapped, tq.adapters.from_arviz(usual, sample_dims=["draw", "chain"])):
        small = tq.thin(source, 20)
        assert small.report.ess == expected.report.ess
        assert small.points.mu.equals(expected.points.mu)
