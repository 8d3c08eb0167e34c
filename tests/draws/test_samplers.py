"""`thin` on what other samplers really return, judged against posteriors that are known in closed form."""

from typing import Any, NamedTuple

import blackjax
import dynesty
import emcee
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import torchquant as tq

pytestmark = pytest.mark.slow

# A straight line with unit noise and normal priors, whose posterior is normal.
X = np.array([-1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0])
Y = np.array([-0.8, 0.4, 0.7, 2.3, 2.8, 4.4, 4.9])
PRIOR_DEVIATION = 2.0
DESIGN = np.column_stack([np.ones_like(X), X])
COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN + np.eye(2) / PRIOR_DEVIATION**2)
MEAN = COVARIANCE @ DESIGN.T @ Y
SIZE = 40  # so the mean of independent draws errs by 0.16 deviations


def log_likelihood(line):
    return -((Y - line[0] - line[1] * X) ** 2).sum() / 2


def log_posterior(line):
    return log_likelihood(line) - (line[0] ** 2 + line[1] ** 2) / PRIOR_DEVIATION**2 / 2


def assert_posterior(lines, within):
    """The mean, deviations and correlation, once the true posterior is made a standard normal."""
    standard = np.linalg.solve(np.linalg.cholesky(COVARIANCE), (np.asarray(lines) - MEAN).T)
    assert_allclose(standard.mean(1), 0, atol=within)
    assert_allclose(standard.std(1), 1, atol=within)
    assert abs(np.corrcoef(standard)[0, 1]) < 2 * within


def flat(values):
    return np.asarray(values).reshape(-1, *values.shape[2:])


class TestPyMC:
    @pytest.fixture(scope="class", autouse=True)
    @classmethod
    def _without_a_compiler(cls):
        with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
            yield

    @pytest.fixture(scope="class")
    @classmethod
    def fit(cls):
        with pm.Model(coords={"term": ["intercept", "slope"], "x": X}) as model:
            line = pm.Normal("line", 0, PRIOR_DEVIATION, dims="term")
            fitted = pm.Deterministic("fitted", line[0] + line[1] * X, dims="x")
            pm.Normal("y", fitted, 1, observed=Y, dims="x")
            data = pm.sample(400, tune=100, chains=2, cores=1, random_seed=0, progressbar=False)
            pm.compute_log_likelihood(data, progressbar=False)
            pm.stats.compute_log_prior(data)
            data.extend(pm.sample_prior_predictive(1000, random_seed=0))
        return model, data

    def test_the_groups_of_the_posterior_are_thinned_together(self, fit):
        _, data = fit
        small = tq.thin(data, SIZE)
        lines = flat(small.points.posterior["line"])
        assert_array_equal(lines, flat(data.posterior["line"])[small.indices])
        assert_posterior(lines, 0.12)

        fitted = lines @ DESIGN.T
        assert_allclose(flat(small.points.posterior["fitted"]), fitted)
        assert_allclose(flat(small.points.log_likelihood["y"]), stats.norm.logpdf(Y, fitted))
        assert_allclose(flat(small.points.log_prior["line"]), stats.norm.logpdf(lines, 0, PRIOR_DEVIATION))
        assert np.ptp(flat(small.points.sample_stats["lp"]) - [log_posterior(line) for line in lines]) < 1e-6
        for group in ("prior", "prior_predictive", "observed_data"):
            assert small.points[group].equals(data[group])

    def test_the_prior_is_thinned_without_the_posterior(self, fit):
        _, data = fit
        small = tq.thin(tq.adapters.from_arviz(data, group="prior"), SIZE)
        lines = flat(small.points.prior["line"]) / PRIOR_DEVIATION
        assert_allclose([lines.mean(0), lines.std(0) - 1], 0, atol=0.12)
        assert_array_equal(flat(small.points.prior_predictive["y"]), flat(data.prior_predictive["y"])[small.indices])
        for group in ("posterior", "log_likelihood", "log_prior", "sample_stats"):
            assert small.points[group].equals(data[group])

    def test_pymc_predicts_from_the_result(self, fit):
        model, data = fit
        small = tq.thin(data, SIZE, focus=["fitted"]).points
        small.posterior = small.posterior.drop_vars(["source_chain", "source_draw"])  # as the manual says for Bambi
        pm.sample_posterior_predictive(small, model, extend_inferencedata=True, random_seed=0, progressbar=False)
        predictions = flat(small.posterior_predictive["y"])
        assert predictions.shape == (SIZE, len(X))
        assert "posterior_predictive" not in data
        assert_posterior(flat(small.posterior["line"]), 0.12)
        assert_allclose(predictions.mean(0), DESIGN @ MEAN, atol=3 / SIZE**0.5)
        assert (predictions - flat(small.posterior["fitted"])).std() == pytest.approx(1, abs=0.12)


class TestEmcee:
    @pytest.fixture(scope="class")
    @classmethod
    def sampler(cls):
        """Its walkers start some thirty deviations away."""
        start = MEAN + 10 + np.random.default_rng(0).standard_normal((12, 2))
        sampler = emcee.EnsembleSampler(12, 2, log_posterior)
        sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), 1500)
        return sampler

    def test_stored_log_probs_drop_the_burn_in(self, sampler):
        chains = sampler.get_chain().swapaxes(0, 1)
        assert (flat(chains).std(0) > 2 * np.diag(COVARIANCE) ** 0.5).all()
        small = tq.thin(chains, SIZE, log_prob=sampler.get_log_prob().T)
        assert_array_equal(small.points, flat(chains)[small.indices])
        assert_posterior(small.points, 0.12)

    def test_its_log_prob_of_one_point(self, sampler):
        with pytest.warns(UserWarning, match="log_prob has no gradient"):
            small = tq.thin(sampler.get_chain().swapaxes(0, 1), SIZE, log_prob=log_posterior)
        assert_posterior(small.points, 0.12)

    def test_a_flat_chain(self, sampler):
        assert_posterior(tq.thin(sampler.get_chain(discard=200, flat=True), SIZE).points, 0.12)

    def test_steps_read_as_chains_are_warned_of(self, sampler):
        with pytest.warns(UserWarning, match=r"emcee.*swapaxes\(0, 1\)"):
            tq.thin(sampler.get_chain(discard=1300), SIZE)


class Line(NamedTuple):
    intercept: Any
    slope: Any


class TestBlackJAX:
    @staticmethod
    def log_density(position):
        return log_posterior(jax.tree.leaves(position))

    @pytest.fixture(scope="class")
    @classmethod
    def states(cls):
        """Four chains of MALA, which start far away."""
        mala = blackjax.mala(cls.log_density, 0.08)

        def step(state, key):
            state, _ = mala.step(key, state)
            return state, state

        def chain(key):
            start = mala.init(Line(intercept=jnp.array(15.0), slope=jnp.array(-15.0)))
            return jax.lax.scan(step, start, jax.random.split(key, 1000))[1]

        return jax.vmap(chain)(jax.random.split(jax.random.key(0), 4))

    @pytest.mark.parametrize(("given", "within"), [("gradients", 0.08), ("values", 0.12), ("function", 0.08)])
    def test_positions(self, states, given, within):
        options = {
            "gradients": {"scores": states.logdensity_grad},
            "values": {"log_prob": states.logdensity},
            "function": {"log_prob": jax.jit(jax.vmap(self.log_density))},
        }
        small = tq.thin(states.position, SIZE, group_by_chain=True, **options[given])
        assert type(small.points) is type(states.position)
        for chosen, every in zip(jax.tree.leaves(small.points), jax.tree.leaves(states.position), strict=True):
            assert_array_equal(chosen, flat(every)[small.indices])
        assert_posterior(np.column_stack(jax.tree.leaves(small.points)), within)

    def test_whole_states(self, states):
        small = tq.thin(states, SIZE, log_prob=states.logdensity, group_by_chain=True)
        assert type(small.points) is type(states)
        assert_array_equal(small.points.logdensity, flat(states.logdensity)[small.indices])
        assert_posterior(np.column_stack(jax.tree.leaves(small.points.position)), 0.12)


class TestDynesty:
    @pytest.fixture(scope="class")
    @classmethod
    def results(cls):
        def transform(unit):
            return PRIOR_DEVIATION * special.ndtri(unit)

        sampler = dynesty.NestedSampler(
            log_likelihood, transform, 2, nlive=300, bound="single", bootstrap=0, rstate=np.random.default_rng(0)
        )
        sampler.run_nested(print_progress=False)
        return sampler.results

    def test_weighted_draws(self, results):
        assert (results.samples.std(0) > 2 * np.diag(COVARIANCE) ** 0.5).all()
        small = tq.thin(results.samples, SIZE, weights=results.importance_weights())
        assert len(small.indices.unique()) == SIZE
        assert_array_equal(small.points, results.samples[small.indices])
        assert_posterior(small.points, 0.12)

    def test_log_weights_are_refused_with_a_cure_that_works(self, results):
        with pytest.raises(ValueError, match=r"exp\(w - w.max\(\)\)"):
            tq.thin(results.samples, SIZE, weights=results.logwt)
        small = tq.thin(results.samples, SIZE, weights=np.exp(results.logwt - results.logwt.max()))
        assert_posterior(small.points, 0.12)


class TestCmdStanPy:
    @pytest.fixture
    def frame(self):
        """Exact draws, laid out as by `draws_pd()` in CmdStanPy 2.0: all floats, counted from 1, chain after chain."""
        chains, length = 4, 500
        count = chains * length
        generator = np.random.default_rng(0)
        lines = generator.multivariate_normal(MEAN, COVARIANCE, count)
        densities = np.array([log_posterior(line) for line in lines])
        depths = generator.integers(1, 4, count)
        columns = {
            "chain__": np.repeat(np.arange(chains), length) + 1,
            "iter__": np.tile(np.arange(length), chains) + 1,
            "draw__": np.arange(count) + 1,
            "lp__": densities,
            "accept_stat__": generator.beta(9, 1, count),
            "stepsize__": np.repeat(generator.uniform(0.6, 0.9, chains), length),
            "treedepth__": depths,
            "n_leapfrog__": 2**depths - 1,
            "divergent__": np.zeros(count),
            "energy__": generator.exponential(size=count) - densities,
            "line[1]": lines[:, 0],
            "line[2]": lines[:, 1],
        }
        noise = {f"noise[{index}]": generator.standard_normal(count) for index in range(1, 21)}
        return pd.DataFrame(columns | noise, dtype=float)

    def test_rows_come_back_whole_and_bookkeeping_is_not_compared(self, frame):
        frame = frame.loc[:, :"line[2]"]
        small = tq.thin(frame, SIZE)
        pd.testing.assert_frame_equal(small.points, frame.iloc[small.indices.numpy()])
        lines = frame[["line[1]", "line[2]"]].to_numpy()
        assert_array_equal(small.indices, tq.thin(lines.reshape(4, -1, 2), SIZE).indices)
        assert "stepsize__" in str(small.report)
        assert_posterior(lines[small.indices], 0.08)

    def test_focus_takes_a_stan_variable_by_name(self, frame):
        small = tq.thin(frame, focus=["line"], tolerance=0.1)
        assert len(small) < 100
        assert list(small.points) == list(frame)
        assert_posterior(small.points[["line[1]", "line[2]"]], 0.12)

    def test_lp_finds_a_stuck_chain(self, frame):
        frame = frame.loc[:, :"line[2]"]
        stuck = frame["chain__"] == 3
        frame.loc[stuck, "line[1]"] += 5
        frame["lp__"] = [log_posterior(line) for line in frame[["line[1]", "line[2]"]].to_numpy()]
        with pytest.warns(UserWarning, match="1 of 4 chains did not converge"):
            small = tq.thin(frame, SIZE, log_prob=frame["lp__"])
        assert set(small.points["chain__"]) == {1, 2, 4}
        assert_posterior(small.points[["line[1]", "line[2]"]], 0.08)
