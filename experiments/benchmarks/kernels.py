"""Greedy KSD with a user's own kernel, beside the same in jitted JAX: whole calls, warm, float64.

Every method is given (1 + ‖x − y‖²)^−½ and finds its derivatives by automatic differentiation.
"""

from functools import partial

import numpy as np
import torch

import torchquant as tq
from experiments.measure import in_new_process, print_table, private_megabytes, timed, watched


class ByForward(tq.Kernel):
    def forward(self, x, y):
        return (1 + (x[:, None] - y).square().sum(-1)) ** -0.5


class ByDistances(tq.Kernel):
    def forward(self, x, y):
        return (1 + torch.cdist(x, y) ** 2) ** -0.5


class ByMatrixProduct(tq.Kernel):
    def forward(self, x, y):
        return (1 + x.square().sum(1)[:, None] - 2 * x @ y.T + y.square().sum(1)) ** -0.5


class ByMixedForward(ByForward):
    """The same values. Reversing the coordinates costs what any other linear map of the points would."""

    def forward(self, x, y):
        return super().forward(x.flip(1), y.flip(1))


class ByGeneralForward(tq.Kernel):
    """The same values. A product with ones hides the sum, so it costs what a `forward` of no known form would."""

    def forward(self, x, y):
        return (1 + (x[:, None] - y).square() @ x.new_ones(x.shape[1])) ** -0.5


class ByProfile(tq.RadialKernel):
    def profile(self, t):
        return (1 + t) ** -0.5


KERNELS = {
    "`forward`, of sums": ByForward(),
    "`forward`, by `cdist`": ByDistances(),
    "`forward`, by a matrix product": ByMatrixProduct(),
    "`forward`, after a linear map": ByMixedForward(),
    "`forward`, of any form": ByGeneralForward(),
    "`profile`": ByProfile(1.0),
    "built in": tq.IMQKernel(1.0),
}
FEW_POINTS = 2  # for a `forward` at ten times the size; each further step would cost the same


def ours(name: str, x: np.ndarray, scores: np.ndarray, size: int) -> np.ndarray:
    return tq.Quantiser(tq.SteinKernel(KERNELS[name]))(x, size, scores=scores).indices.numpy()


def jitted_greedy():
    """Greedy KSD as a JAX user would write it. JAX is imported here, so that it is not in the memory figures."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def base(x, y):
        return (1 + jnp.sum((x - y) ** 2)) ** -0.5

    def stein(x, score_x, y, score_y):
        value, (slope_x, slope_y) = jax.value_and_grad(base, (0, 1))(x, y)
        mixed = jax.jacrev(jax.grad(base, 0), 1)(x, y)  # the quickest of the four orders of the two modes
        return jnp.trace(mixed) + slope_x @ score_y + slope_y @ score_x + value * (score_x @ score_y)

    @partial(jax.jit, static_argnums=2)
    def greedy(x, scores, size):
        def step(totals, _):
            best = totals.argmin()
            return totals + jax.vmap(stein, (0, 0, None, None))(x, scores, x[best], scores[best]), best

        return jax.lax.scan(step, jax.vmap(stein)(x, scores, x, scores) / 2, length=size)[1]

    return greedy


def compare(n: int, d: int, size: int):
    x = np.random.default_rng(0).standard_normal((n, d))
    compiled = jitted_greedy().lower(x, -x, size).compile()
    calls = [lambda: np.asarray(compiled(x, -x)), *(partial(ours, name, x, -x, size) for name in KERNELS)]
    expected, *choices = [call() for call in calls]
    # They take turns, so that a busy moment on the machine slows them all.
    turns = [[timed(call)[0] for call in calls] for _ in range(7 if d < 20 else 3)]
    jax_seconds, *own_seconds = np.median(turns, 0).tolist()
    yield f"{n:,} × {d}", size, "JAX, jitted", jax_seconds, 1, ""
    for name, seconds, indices in zip(KERNELS, own_seconds, choices, strict=True):
        yield "", "", name, seconds, jax_seconds / seconds, "yes" if np.array_equal(indices, expected) else "no"


def cost(name: str, n: int, d: int, size: int) -> list[float]:
    """Warm seconds and peak megabytes above the imports and the input, at n and then at 10n."""
    figures = []
    x = np.random.default_rng(0).standard_normal((10 * n, d))
    scores = -x
    ours(name, x[:10], scores[:10], 6)
    before = private_megabytes()
    for count in (n, 10 * n):
        seconds, peak = watched(partial(ours, name, x[:count], scores[:count], size))
        figures += [seconds, peak - before]
    return figures


def growth(n: int, d: int, size: int):
    for name, points in (("`forward`, of any form", min(size, FEW_POINTS)), ("`profile`", size)):
        yield f"{n:,} × {d}", points, name, *in_new_process(cost, name, n, d, points)


def main(quick: bool) -> None:
    cases = [(200, 3, 5)] if quick else [(10_000, 16, 60), (20_000, 38, 50)]
    print_table(
        ["candidates", "points", "kernel", "seconds", "speed over JAX's", "same indices"],
        (row for case in cases for row in compare(*case)),
    )
    print_table(
        ["candidates", "points", "kernel", "seconds", "MB", "at ten times as many: seconds", "at ten times: MB"],
        (row for case in cases for row in growth(*case)),
    )
