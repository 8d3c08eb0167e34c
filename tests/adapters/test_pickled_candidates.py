"""Adapters' candidates survive a pickle, and those that the release pickled still open."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import torchquant as tq

PICKLES = Path(__file__).parents[1] / "fixtures/pickles-1"


@pytest.mark.parametrize("name", ["pyro-candidates.pkl", "numpyro-candidates.pkl"])
def test_released_candidates(name):
    candidates = pickle.loads((PICKLES / name).read_bytes())
    selection = tq.thin(candidates, 4)
    np.testing.assert_allclose(np.log(np.asarray(selection.points["r"])), candidates.points[selection.indices, 0], 1e-5)


def test_arviz_candidates_as_they_are_and_as_the_release_restored_them():
    import xarray

    posterior = xarray.Dataset({"mu": (("chain", "draw"), np.random.default_rng(0).normal(size=(2, 20)))})
    data = xarray.DataTree.from_dict({"posterior": posterior})
    selection = tq.thin(pickle.loads(pickle.dumps(tq.adapters.from_arviz(data))), 4)
    restore = pickle.loads(b"ctorchquant.adapters.arviz\n_restore\n.")
    assert restore(data, posterior, selection.indices).equals(selection.points)
