"""Every public job, as a function from a view of its input to figures that no view may change.

To put a new job under every law, add a line to `JOBS`. The ensembles' jobs are in `test_ensembles.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

import torchquant as tq
from tests.laws import samples
from tests.laws.samples import BIASED, EXACT, OTHER, REFERENCE, WEIGHTS, energy_distance, scores_at

SIZE = 24
GAUSSIAN = tq.GaussianKernel()
STEIN = tq.SteinKernel(tq.IMQKernel())
FEW = EXACT[:20]


class Job(NamedTuple):
    run: Callable
    claims: str = ""  # the properties that some views need, with commas between them


def judged(selection, x, reference=REFERENCE):
    """The figures of a selection from the rows of `x`."""
    points, weights = x[selection.indices.numpy()], selection.weights.double().numpy()
    figures = {"size": len(selection), "quality": energy_distance(points, weights, reference)}
    if selection.report is None:
        return figures
    report, errors = selection.report, selection.estimate(np.c_[points[:, 0], np.sin(points).prod(1)]).error
    return figures | {
        "worth": report.worth,
        "other worth": report.other_worth,
        "error bar of a mean": errors[0],
        "error bar of a rough function": errors[1],
        "ESS": report.ess,
        "kept": len(x) - report.dropped,
        "corrected": report.corrected,
    }


def thin(view, x, size=SIZE, reference=REFERENCE, **options):
    return judged(tq.thin(view.draws(x), size, **options), x, reference)


def thin_again(view):
    more = tq.thin(view.draws(EXACT), SIZE, keep=tq.thin(view.draws(EXACT), SIZE // 2))
    return judged(more, EXACT) | {"error bar of a quantile": more.quantile(EXACT[more.indices, 0], 0.9).error}


def thin_with_scores(view, x):
    return thin(view, x, scores=view.scores(scores_at(x)))


def thin_two_modes(view):
    log_prob = view.function(samples.log_prob_of_two_modes)
    return thin(view, samples.TWO_MODES, reference=samples.REFERENCE_OF_TWO_MODES, log_prob=log_prob)


def thin_with_weights(view, **options):
    draws, weights = view.weighted(BIASED, WEIGHTS)
    return judged(tq.thin(draws, SIZE, weights=weights, **options), BIASED)


def repair(view):
    """New draws have no indices in the old, so the report's own measurement of the old ones is what must not change."""
    report = tq.repair(view.draws(BIASED), log_prob=view.function(samples.log_prob)).report
    ratio = np.nanmean(report.to_frame()["old_sd_ratio"])
    return {"worth": report.worth, "size": report.evaluations, "kept": ratio, "converged": report.converged}


def quantise(view, **options):
    return judged(tq.Quantiser(GAUSSIAN, **options)(view.draws(EXACT), SIZE), EXACT)


def quantise_by_ksd(view):
    return judged(tq.Quantiser(STEIN)(view.draws(BIASED), SIZE, scores=view.scores(scores_at(BIASED))), BIASED)


def stream(view):
    quantiser = tq.StreamingQuantiser(GAUSSIAN, SIZE)
    for batch in np.split(EXACT, 2):
        quantiser.update(view.draws(batch))
    return judged(quantiser.selection(), EXACT)


def target(view):
    return tq.Empirical(*view.weighted(BIASED, WEIGHTS))


def mmd(view):
    return {"value": tq.mmd(view.draws(OTHER), target(view), GAUSSIAN)}


def mmd_of_weighted_points(view):
    points, weights = view.weighted(BIASED, WEIGHTS)
    return {"value": tq.mmd(points, view.draws(OTHER), GAUSSIAN, weights=weights)}


def ksd(view):
    """A score has the inverse of its draw's units, and so has the KSD."""
    return {"value": tq.ksd(view.draws(OTHER), view.scores(scores_at(OTHER))) * view.scale}


def as_rows(view, x):
    """A loss and a data set take tensors, and no other container."""
    return tq.Empirical(view.draws(x)).points


def mmd_loss(view):
    return {"value": tq.MMDLoss(scales=(0.5, 2))(as_rows(view, OTHER), target(view))}


def from_dataset(view):
    return judged(tq.Quantiser(GAUSSIAN)(tq.adapters.from_dataset(as_rows(view, EXACT)), SIZE), EXACT)


def optimal_weights(view):
    return {"value": tq.optimal_weights(view.draws(FEW), target(view), GAUSSIAN) @ torch.from_numpy(FEW[:, 0]).exp()}


def cubature(view):
    mean, std = tq.cubature(view.draws(FEW), np.exp(FEW[:, 0]), target(view), GAUSSIAN)
    return {"value": mean, "std": std}


def plot_points(view):
    from matplotlib import pyplot

    figure = tq.plotting.plot_points(tq.thin(view.draws(OTHER), SIZE), view.draws(OTHER))
    figure.canvas.draw()
    pyplot.close(figure)
    return {"axes": len(figure.axes)}


THINNING = "constants, own units, trees, rounding"
JOBS = {
    "thin": Job(lambda view: thin(view, EXACT), THINNING),
    "thin, a chain with rejections": Job(lambda view: thin(view, samples.WITH_REJECTIONS), THINNING),
    "thin, an unconverged chain": Job(lambda view: thin(view, samples.UNCONVERGED), THINNING),
    "thin, with scores": Job(lambda view: thin_with_scores(view, BIASED), THINNING),
    "thin, with burn-in": Job(lambda view: thin_with_scores(view, samples.WITH_BURN_IN), THINNING),
    "thin, with log_prob": Job(lambda view: thin(view, BIASED, log_prob=view.function(samples.log_prob)), THINNING),
    "thin, with two modes": Job(thin_two_modes, THINNING),
    "thin, with weights": Job(thin_with_weights, f"{THINNING}, weights"),
    "thin, with a focus": Job(lambda view: thin(view, EXACT, focus=[view.key(0), view.key(2)]), THINNING),
    "thin, extended": Job(thin_again, THINNING),
    "thin, to a tolerance": Job(lambda view: thin(view, EXACT, None, tolerance=0.2), THINNING),
    "thin, by a quantiser": Job(
        lambda view: thin_with_weights(view, quantiser=tq.Quantiser(GAUSSIAN)), "constants, trees, weights, rounding"
    ),
    "repair": Job(repair, THINNING),
    "Quantiser": Job(quantise, "constants, rounding"),
    "Quantiser, for a target": Job(lambda view: quantise(view, target=target(view)), "constants, weights, rounding"),
    "Quantiser, by KSD": Job(quantise_by_ksd, "rounding"),
    "Quantiser, through landmarks": Job(
        lambda view: quantise(view, target=target(view), landmarks=256), "constants, weights, rounding"
    ),
    "Quantiser, by halving": Job(lambda view: quantise(view, strategy=tq.KernelThinning()), "constants"),
    "Quantiser, with weights": Job(lambda view: quantise(view, strategy=tq.Recombination()), "constants"),
    "StreamingQuantiser": Job(stream, "constants, rounding"),
    "mmd": Job(mmd, "constants, weights, rounding"),
    "mmd, of weighted points": Job(mmd_of_weighted_points, "constants, weights"),
    "ksd": Job(ksd, "rounding"),
    "MMDLoss": Job(mmd_loss, "constants, weights, rounding"),
    "from_dataset": Job(from_dataset, "constants, rounding"),
    "optimal_weights": Job(optimal_weights, "constants, weights"),
    "cubature": Job(cubature, "constants, weights"),
    "mmd_test": Job(
        lambda view: {"p-value": tq.mmd_test(view.draws(EXACT[:200]), view.draws(OTHER)).p_value},
        "constants, rounding",
    ),
    "ksd_test": Job(
        lambda view: {"p-value": tq.ksd_test(view.draws(OTHER), view.scores(scores_at(OTHER))).p_value},
        "rounding",
    ),
    "plot_points": Job(plot_points, "trees"),
}
