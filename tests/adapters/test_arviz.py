import arviz
import numpy as np
import pytest
import xarray

import torchquant as tq
from tests.reference import normal

THETA = normal(3, 80, 2).numpy()


def groups():
    def dataset(**variables):
        coords = {"chain": [1, 2, 3], "draw": np.arange(100, 180), "school": ["a", "b"]}
        return xarray.Dataset(variables, coords, attrs={"sampler": "test"})

    per_school = ("chain", "draw", "school")
    return {
        "posterior": dataset(theta=(per_school, THETA), mu=(("draw", "chain"), THETA.sum(2).T)),
        "log_likelihood": dataset(y=(per_school, -(THETA**2))),
        "sample_stats": dataset(diverging=(per_school[:2], THETA[..., 0] > 0)),
        "prior": dataset(theta=(per_school, 5 * THETA)),
        "observed_data": xarray.Dataset({"y": ("school", [1.0, 2.0])}),
    }


@pytest.mark.parametrize("build", [lambda parts: arviz.InferenceData(**parts), xarray.DataTree.from_dict])
def test_groups_are_thinned_together(build):
    data = build(groups())
    selection = tq.thin(data, 10)
    small, chosen = selection.points, THETA.reshape(-1, 2)[selection.indices][None]
    assert type(small) is type(data)
    np.testing.assert_array_equal(small["posterior"].theta, chosen)
    np.testing.assert_array_equal(small["posterior"].mu, chosen.sum(2))
    np.testing.assert_array_equal(small["log_likelihood"].y, -(chosen**2))
    np.testing.assert_array_equal(small["sample_stats"].diverging, chosen[..., 0] > 0, strict=True)
    np.testing.assert_array_equal(small["posterior"].source_chain, selection.indices // 80 + 1)
    assert small["posterior"].attrs == {"sampler": "test"}
    assert small["posterior"].school.values.tolist() == ["a", "b"]
    for name in ("prior", "observed_data"):
        assert small[name].equals(data[name])
    assert data["posterior"].sizes["draw"] == 80
    assert tq.thin(small, 4).points["posterior"].theta.shape == (1, 4, 2)


def test_scores_by_variable_or_as_an_array():
    data = xarray.DataTree.from_dict(groups())
    expected = tq.thin(THETA, 10, scores=-THETA).indices.tolist()
    for scores in (-THETA, {"theta": -data["posterior"].theta}):
        assert (
            tq.thin(tq.adapters.from_arviz(data, var_names=["theta"], scores=scores), 10).indices.tolist() == expected
        )


def test_a_group_with_other_draws_is_left_whole():
    parts = groups()
    parts["posterior_predictive"] = parts["log_likelihood"].isel(draw=slice(5))
    with pytest.warns(UserWarning, match="posterior_predictive"):
        assert tq.thin(xarray.DataTree.from_dict(parts), 10).points["posterior_predictive"].sizes["draw"] == 5


def test_unknown_names():
    data = xarray.DataTree.from_dict(groups())
    with pytest.raises(ValueError, match="no draws of 'tau'"):
        tq.adapters.from_arviz(data, var_names=["tau"])
    with pytest.raises(ValueError, match="no group 'draws'"):
        tq.adapters.from_arviz(data, group="draws")


def test_log_prob_sees_variables_by_name():
    data = xarray.DataTree.from_dict({"posterior": groups()["posterior"][["theta"]]})
    by_name = tq.thin(data, 10, log_prob=lambda draws: -draws["theta"].square().sum(1) / 2)
    assert by_name.indices.tolist() == tq.thin(THETA, 10, scores=-THETA).indices.tolist()


@pytest.mark.parametrize("build", [lambda parts: arviz.InferenceData(**parts), xarray.DataTree.from_dict])
def test_the_thinning_is_recorded_in_a_form_that_saves(build, tmp_path):
    data = build(groups())
    selection = tq.thin(data, 10)
    selection.points.to_netcdf(tmp_path / "small.nc", engine="h5netcdf")
    with xarray.open_dataset(tmp_path / "small.nc") as saved:
        assert (saved.attrs["thinned_from_draws"], saved.attrs["thinning_input_ess"]) == (240, selection.report.ess)
        assert "mean nothing" in saved.attrs["thinning_note"]
    assert not data.attrs


@pytest.mark.parametrize(("low", "message"), [(np.s_[1], "lower in chain 1"), (np.s_[2, :12], "burn-in in chain 2")])
def test_the_samplers_log_density_warns_but_drops_nothing(low, message):
    lp = -(THETA**2).sum(2) / 2
    lp[low] -= 50
    with pytest.warns(UserWarning, match=message):
        assert tq.thin(arviz.from_dict({"theta": THETA}, sample_stats={"lp": lp}), 10).report.dropped == 0


def test_the_samplers_log_densities_say_nothing_of_the_prior():
    lp = -(THETA**2).sum(2) / 2
    data = arviz.from_dict({"theta": THETA}, prior={"theta": 5 * THETA}, sample_stats={"lp": lp})
    np.testing.assert_array_equal(tq.adapters.from_arviz(data).run.log_densities.flatten(), lp.flatten())
    assert tq.adapters.from_arviz(data, group="prior").run.log_densities is None


def test_groups_follow_the_run_that_they_are_of():
    parts = groups()
    parts |= {
        "log_prior": parts["log_likelihood"],
        "prior_predictive": parts["prior"],
        "warmup_posterior": parts["prior"],
    }
    data = xarray.DataTree.from_dict(parts)
    for group, followers in (
        ("posterior", {"posterior", "log_likelihood", "log_prior", "sample_stats"}),
        ("prior", {"prior", "prior_predictive"}),
        ("warmup_posterior", {"warmup_posterior"}),
    ):
        small = tq.thin(tq.adapters.from_arviz(data, group=group), 5).points
        assert {name for name in parts if small[name].sizes.get("draw") == 5} == followers
        assert all(small[name].equals(data[name]) for name in parts.keys() - followers)


def test_repeated_labels_go_by_position_and_reordered_ones_by_label():
    parts = {name: groups()[name] for name in ("posterior", "log_likelihood")}
    repeated = {name: part.assign_coords(chain=[0, 1, 0], draw=np.arange(80) // 2) for name, part in parts.items()}
    reordered = parts | {"log_likelihood": parts["log_likelihood"].isel(chain=[2, 0, 1])}
    for data in (repeated, reordered):
        selection = tq.thin(arviz.InferenceData(**data), 6)
        np.testing.assert_array_equal(
            selection.points.log_likelihood.y[0], -(THETA.reshape(-1, 2)[selection.indices] ** 2)
        )


def test_coordinates_at_the_root():
    coords = {"chain": [1, 2, 3], "draw": np.arange(100, 180)}
    posterior = groups()["posterior"].drop_vars(list(coords))
    data = xarray.DataTree.from_dict(
        {"/": xarray.Dataset(coords=coords), "posterior": posterior, "data": xarray.Dataset({"y": 1})}
    )
    selection = tq.thin(data, 6)
    np.testing.assert_array_equal(selection.points["posterior"].source_draw, selection.indices % 80 + 100)
    assert selection.points["data"].y == 1


def test_a_shuffled_extract_is_diagnosed_by_its_chains():
    data = arviz.InferenceData(posterior=groups()["posterior"])
    extract = arviz.extract(data, rng=1)
    selection = tq.thin(extract, 6)
    assert selection.points.equals(extract.isel(sample=selection.indices.numpy()))
    assert selection.report.ess == pytest.approx(tq.thin(data, 6).report.ess)
    one = tq.thin(extract.theta, 6)
    np.testing.assert_array_equal(one.points, extract.theta.T[one.indices.numpy()])


def test_other_sample_dims():
    posterior = groups()["posterior"]
    expected = tq.thin(posterior, 6).indices.tolist()
    renamed = posterior.rename(chain="walker", draw="step")
    with pytest.raises(ValueError, match=r"'chain' and 'draw'.*sample_dims="):
        tq.thin(renamed, 6)
    selection = tq.thin(tq.adapters.from_arviz(renamed, sample_dims=["walker", "step"]), 6)
    assert (selection.indices.tolist(), selection.points.mu.sizes) == (expected, {"walker": 1, "step": 6})
    assert tq.thin(renamed.assign_attrs(sample_dims=["walker", "step"]), 6).indices.tolist() == expected
    assert tq.thin(posterior.sel(chain=2), 6).points.theta.shape == (6, 2)


def test_a_variable_that_is_sometimes_nan_is_named():
    posterior = groups()["posterior"]
    with pytest.raises(ValueError, match=r"variable 'ratio' has NaN in row .*var_names"):
        tq.thin(posterior.assign(ratio=posterior.mu.where(posterior.mu > 0)), 6)
