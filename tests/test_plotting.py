import numpy as np
import pytest

import torchquant as tq
from tests.reference import normal


def test_the_chosen_points_are_drawn_at_named_coordinates():
    draws = {"mu": normal(300), "theta": normal(300, 3, seed=1)}
    small = tq.thin(draws, 8)
    (axes,) = tq.plotting.plot_points(small, draws, coordinates=["theta[2]", 0]).axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("theta[2]", "mu")
    np.testing.assert_array_equal(
        axes.collections[1].get_offsets().T, [small.points["theta"][:, 2], small.points["mu"]]
    )
    assert len(tq.plotting.plot_points(small, draws).axes) == 6
    assert len(tq.plotting.plot_points(small, draws, coordinates=["mu"]).axes) == 1
    with pytest.raises(ValueError, match="coordinates has 'tau'"):
        tq.plotting.plot_points(small, draws, coordinates=["tau"])


def test_both_curves_use_the_selections_kernel():
    x = normal(200, 2)
    selection = tq.Quantiser(tq.SteinKernel(tq.IMQKernel()))(x, 20, scores=-x)
    ours, every_kth = tq.plotting.plot_discrepancy(selection, x, scores=-x).axes[0].lines
    np.testing.assert_array_equal(ours.get_ydata(), selection.history)
    assert every_kth.get_ydata()[-1] == pytest.approx(float(tq.ksd(x[5::10], -x[5::10], selection.kernel)))
