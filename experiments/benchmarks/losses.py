"""`MMDLoss` with five bandwidths and its gradient, beside plain torch: whole calls in float32, warm."""

import time
from functools import partial

import numpy as np
import torch

import torchquant as tq
from experiments.measure import REST_SECONDS, in_new_process, print_table, private_megabytes, timed, watched

SCALES = (0.25, 0.5, 1, 2, 4)
SHAPES = [(64, 32), (16, 64, 8), (256, 128), (1024, 64)]


def gram(squares, lengthscale):
    return sum((squares * (-0.5 / (scale * lengthscale) ** 2)).exp() for scale in SCALES) / len(SCALES)


def unbiased(within_x, within_y, between):
    n = between.shape[-1]
    distinct = (within_x.sum((-1, -2)) + within_y.sum((-1, -2)) - 2 * n) / (n * (n - 1))
    return (distinct - 2 * between.mean((-1, -2))).mean()


def by_three_matrices(x, y, lengthscale):
    def matrix(a, b):
        return gram((a * a).sum(-1)[..., None] + (b * b).sum(-1)[..., None, :] - 2 * a @ b.mT, lengthscale)

    return unbiased(matrix(x, x), matrix(y, y), matrix(x, y))


def by_one_matrix(x, y, lengthscale):
    both, n = torch.cat([x, y], -2), x.shape[-2]
    matrix = gram(torch.cdist(both, both).square(), lengthscale)
    return unbiased(matrix[..., :n, :n], matrix[..., n:, n:], matrix[..., :n, n:])


def steps(shape, losses):
    x, y = torch.randn(2, *shape, generator=torch.Generator().manual_seed(0))
    x = (x + 0.25).requires_grad_()
    return [partial(lambda loss: torch.autograd.grad(loss(x, y), x)[0], loss) for loss in losses]


def milliseconds(calls, seconds: float, before=lambda: None) -> list[float]:
    """The calls take turns, each with a short run of steps after a rest."""
    turns, end = [], time.perf_counter() + seconds
    while not turns or time.perf_counter() < end:
        turns.append([])
        for call in calls:
            time.sleep(REST_SECONDS / 2)
            turns[-1].append(np.median([(before(), timed(call)[0])[1] for _ in range(7)]))
    return (1000 * np.median(turns, 0)).tolist()


def speeds(shapes, seconds: float):
    ratios, busy = [], torch.randn(100_000)
    for shape in shapes:
        length = shape[-1] ** 0.5
        ours = [tq.MMDLoss(tq.GaussianKernel(lengthscale), scales=SCALES) for lengthscale in (length, "median")]
        plain = [partial(form, lengthscale=length) for form in (by_three_matrices, by_one_matrix)]
        calls = steps(shape, ours + plain)
        expected, _, *others = [call() for call in calls]
        assert all((other - expected).abs().max() < 1e-3 * expected.abs().max() for other in others)
        own, with_median, *theirs = milliseconds(calls, seconds)
        amid, *theirs_amid = milliseconds([calls[0], *calls[2:]], seconds, before=busy.exp)
        ratios.append([min(theirs) / own, min(theirs_amid) / amid])
        yield " × ".join(map(str, shape)), own, ratios[-1][0], amid, ratios[-1][1], f"{with_median / own - 1:.0%}"
    mean, mean_amid = np.exp(np.log(ratios).mean(0)).tolist()
    yield "geometric mean", "", mean, "", mean_amid, ""


def peak(n: int) -> tuple[int, float, float]:
    loss = tq.MMDLoss(tq.GaussianKernel(8.0), scales=SCALES)
    steps((8, 64), [loss])[0]()
    (call,) = steps((n, 64), [loss])
    before = private_megabytes()
    seconds, most = watched(call)
    return n, seconds, most - before


def bias(n: int, batches: int) -> tuple[int, float, float]:
    """The default loss's mean between samples of one distribution, and its standard error, in standard deviations."""
    x, y = torch.randn(2, batches, n, 2, generator=torch.Generator().manual_seed(0))
    values = tq.MMDLoss(reduction="none")(x, y)
    return n, float(values.mean() / values.std()), batches**-0.5


def main(quick: bool) -> None:
    header = ["sets", "ms", "ratio", "amid torch's work: ms", "ratio", "a median adds"]
    print_table(header, speeds([(2, 10, 3)], 0) if quick else speeds(SHAPES, 3))
    print_table(["points", "bias of a median", "standard error"], (bias(n, 10 if quick else 200_000) for n in (4, 16)))
    sizes = () if quick else (4000, 16_000)
    print_table(["points in 64 dimensions", "seconds", "MB"], (in_new_process(peak, n) for n in sizes))
