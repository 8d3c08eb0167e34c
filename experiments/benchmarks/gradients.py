"""A loss and its gradient with respect to the points, beside the peers: whole calls, warm.

MMD has the Gaussian kernel and a second sample. KSD has the IMQ kernel and a standard normal target, whose scores carry
gradients too. The lengthscale is √d. Every library works in the points' precision.
"""

import importlib.util
import time
from functools import partial
from itertools import product

import numpy as np
import torch

import torchquant as tq
from experiments.measure import in_new_process, print_table, private_megabytes, timed, watched

BATCHES = [(128, 32), (512, 128), (1024, 512), (256, 2048)]
TOLERANCES = {"float64": 1e-9, "float32": 1e-3}  # of the largest entry of the gradient


def samples(n: int, d: int, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    x, y = np.random.default_rng(0).standard_normal((2, n, d)).astype(dtype)
    return x + 0.25, y


def by_autograd(loss, x: np.ndarray):
    def call():
        points = torch.from_numpy(x).requires_grad_()
        return torch.autograd.grad(loss(points), points)[0].numpy()

    return call


def ours(loss: str, x: np.ndarray, y: np.ndarray):
    lengthscale = x.shape[1] ** 0.5
    if loss == "mmd":
        return by_autograd(partial(tq.mmd, target=torch.from_numpy(y), kernel=tq.GaussianKernel(lengthscale)), x)
    kernel = tq.IMQKernel(lengthscale)
    return by_autograd(lambda points: tq.ksd(points, -points, kernel), x)


def squared_distances(x, y):
    return (x * x).sum(1)[:, None] + (y * y).sum(1) - 2 * x @ y.T


def dense_mmd(library, x, y):
    """By Gram matrices from matrix products, in torch or JAX."""

    def mean(a, b):
        return library.exp(squared_distances(a, b) * (-0.5 / x.shape[1])).mean()

    return library.sqrt(mean(x, x) - 2 * mean(x, y) + mean(y, y))


def dense_ksd(library, x):
    d = x.shape[1]
    scores = -x
    squared = squared_distances(x, x)
    own = (x * scores).sum(1)
    cross = x @ scores.T
    gap_dot_scores = own[:, None] + own - cross - cross.T
    inverse = 1 / (1 + squared / d)
    derivatives = inverse * (1 + gap_dot_scores / d - (3 / d**2) * inverse * squared)
    gram = library.sqrt(inverse) * (scores @ scores.T + derivatives)
    return library.sqrt(gram.mean())


def plain_torch(loss: str, x: np.ndarray, y: np.ndarray):
    return by_autograd(
        partial(dense_mmd, torch, y=torch.from_numpy(y)) if loss == "mmd" else partial(dense_ksd, torch), x
    )


def jitted_jax(loss: str, x: np.ndarray, y: np.ndarray):
    import jax

    def value(x, y):
        return dense_mmd(jax.numpy, x, y) if loss == "mmd" else dense_ksd(jax.numpy, x)

    compiled = jax.jit(jax.value_and_grad(value))

    def call():
        with jax.enable_x64(x.dtype == np.float64):
            return np.asarray(compiled(x, y)[1])

    return call


def keops(loss: str, x: np.ndarray, y: np.ndarray):
    import pykeops
    from pykeops.torch import LazyTensor

    assert loss == "mmd"
    pykeops.set_verbose(False)
    n, d = x.shape
    target = torch.from_numpy(y)

    def mean(a, b):
        squared = LazyTensor(a[:, None]).sqdist(LazyTensor(b[None]))
        return (squared * (-0.5 / d)).exp().sum(1).sum() / n**2

    return by_autograd(
        lambda points: (mean(points, points) - 2 * mean(points, target) + mean(target, target)).sqrt(), x
    )


PEERS = {"JAX, jitted": jitted_jax, "KeOps": keops, "plain torch": plain_torch}


def compare(loss: str, n: int, d: int, dtype: str, rivals: list[str], repeats: int):
    """The libraries take turns, so that a busy moment on the machine slows them all."""
    x, y = samples(n, d, dtype)
    calls = [library(loss, x, y) for library in (ours, *(PEERS[name] for name in rivals))]
    expected, *gradients = [call() for call in calls]
    own_seconds, *peers_seconds = np.median([[timed(call)[0] for call in calls] for _ in range(repeats)], 0).tolist()
    yield f"`{loss}`, {n:,} × {d}, {dtype}", "**torchquant**", own_seconds, 1, ""
    for name, seconds, gradient in zip(rivals, peers_seconds, gradients, strict=True):
        same = np.abs(gradient - expected).max() <= TOLERANCES[dtype] * np.abs(expected).max()
        yield "", name, seconds, seconds / own_seconds, "yes" if same else "no"


def alone(loss: str, n: int, d: int) -> tuple[float, float]:
    """Warm seconds, and the peak megabytes above the imports, the compiled code and the input."""
    ours(loss, *samples(8, d, "float32"))()
    call = ours(loss, *samples(n, d, "float32"))
    before = private_megabytes()
    seconds, peak = watched(call)
    return seconds, peak - before


def at_ten_times(loss: str, n: int, d: int):
    return f"`{loss}`, {n:,} × {d:,}", *alone(loss, n, d), *alone(loss, 10 * n, d)


def cases(narrow: tuple[int, int], wide: tuple[int, int], with_keops: bool, quick: bool):
    for loss, dtype in product(("mmd", "ksd"), ("float64", "float32")):
        rivals = ["JAX, jitted"]
        if with_keops and (loss, dtype) == ("mmd", "float64"):  # it would compile for minutes to do all four
            rivals.append("KeOps")
        yield from compare(loss, *narrow, dtype, rivals, 3)
        if dtype == "float64":
            yield from compare(loss, *wide, dtype, ["plain torch"], 3 if quick else 41)


def gradient_error(library, loss: str, n: int, d: int) -> float:
    """In float32 with the points moved by 100, relative to the largest entry of the float64 gradient."""
    x, y = (points + 100 for points in samples(n, d, "float32"))
    expected = plain_torch(loss, x.astype(float), y.astype(float))()
    return float(np.abs(library(loss, x, y)() - expected).max() / np.abs(expected).max())


def batches(sizes: list[tuple[int, int]], seconds_each: float):
    """Float32 training batches beside plain torch, which take turns for some seconds."""
    for loss in ("mmd", "ksd"):
        ratios = []
        for n, d in sizes:
            calls = [library(loss, *samples(n, d, "float32")) for library in (ours, plain_torch)]
            errors = [f"{gradient_error(library, loss, n, d):.0e}" for library in (ours, plain_torch)]
            turns, end = [], time.perf_counter() + seconds_each
            while not turns or time.perf_counter() < end:
                turns.append([timed(call, 3)[0] for call in calls])
            own, plain = (1000 * np.median(turns, 0)).tolist()
            ratios.append(plain / own)
            yield f"`{loss}`, {n:,} × {d:,}", own, plain, ratios[-1], *errors
        yield f"`{loss}`, geometric mean", "", "", float(np.exp(np.log(ratios).mean())), "", ""


def main(quick: bool) -> None:
    sizes = ((64, 3), (40, 16)) if quick else ((4096, 10), (512, 128))
    header = ["float32 batch", "ms", "plain torch: ms", "ratio", "gradient's error at 100", "plain torch's"]
    print_table(header, batches([(40, 16)], 0) if quick else batches(BATCHES, 3))
    with_keops = importlib.util.find_spec("pykeops") is not None
    if not with_keops:
        print("\nKeOps is skipped, since pykeops is not installed.")
    header = ["value and gradient", "library", "seconds", "ratio", "same gradient"]
    print_table(header, cases(*sizes, with_keops, quick))
    measured = list(product(("mmd", "ksd"), sizes if quick else [sizes[0], *BATCHES[1:]]))[: 1 if quick else None]
    # A new process has no freed memory to use again, which would hide the peak.
    rows = (in_new_process(at_ten_times, loss, *size) for loss, size in measured)
    print_table(["torchquant, float32", "seconds", "MB", "10n: seconds", "10n: MB"], rows)
