"""Other libraries' weighted methods, in float64, as functions from a seed to indices and weights."""

import contextlib
import importlib.util
import io
import logging
from functools import partial

import coreax
import coreax.kernels
import coreax.solvers
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import torch
from goodpoints.jax.chol_thin import chol_thin
from goodpoints.jax.dtc import lsc, lsr
from goodpoints.jax.kernel.precond_stein import PrecondSteinKernel
from goodpoints.jax.kernel.scalar import imq
from goodpoints.jax.recomb_thin import recomb_thin
from goodpoints.jax.sliceable_points import SliceablePoints

import torchquant as tq
from torchquant.engine import Pool, Problem

jax.config.update("jax_enable_x64", True)

NEED_PROXSUITE = ("goodpoints `recomb_thin`", "goodpoints `lsr`")


def for_ksd(x: np.ndarray, scores: np.ndarray, size: int) -> dict:
    """With the Stein kernel of the IMQ kernel of lengthscale 1. These are goodpoints' two subquadratic methods."""
    kernel = PrecondSteinKernel(imq, np.eye(x.shape[1]), 1.0)
    points = kernel.prepare_input(jnp.asarray(x), jnp.asarray(scores))

    def run(method, seed):
        with _quietly():
            return _support(method(kernel, points, size, seed=seed)[0])

    return _runnable({"goodpoints `lsr`": partial(run, lsr), "goodpoints `lsc`, signed weights": partial(run, lsc)})


def for_mmd(x: np.ndarray, lengthscale: float, size: int) -> dict:
    """With a Gaussian kernel, against all of `x`."""
    goodpoints = _goodpoints(x, lengthscale, size)
    methods = {
        "goodpoints `recomb_thin`": partial(goodpoints, recomb_thin),
        "goodpoints `chol_thin`, signed weights": partial(goodpoints, chol_thin),
        "coreax `TreeRecombination`": partial(_coreax_recombination, x, lengthscale, size),
        "coreax `RPCholesky`, then our `optimal_weights`": partial(_coreax_cholesky, x, lengthscale, size),
    }
    return _runnable(methods)


def _runnable(methods: dict) -> dict:
    if importlib.util.find_spec("proxsuite"):
        return methods
    print("\ngoodpoints' recombination is left out; for that, pip install proxsuite")
    return {name: method for name, method in methods.items() if name not in NEED_PROXSUITE}


@contextlib.contextmanager
def _quietly():
    """goodpoints logs and draws progress bars."""
    logging.disable(logging.INFO)
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(logging.NOTSET)


def _goodpoints(x: np.ndarray, lengthscale: float, size: int):
    """goodpoints needs a kernel of mean zero. The n² kernel means for that are given to it, and are not timed."""
    gaussian = tq.GaussianKernel(lengthscale)
    means = Problem(gaussian, Pool(gaussian, torch.from_numpy(x)), None).means.numpy()
    total = means.mean()
    points = SliceablePoints({"p": jnp.asarray(x), "mean": jnp.asarray(means)})

    @jax.jit
    def kernel(first, second):
        squared = jnp.square(first.get("p") - second.get("p")).sum(-1)
        return jnp.exp(-squared / (2 * lengthscale**2)) - first.get("mean") - second.get("mean") + total

    def run(method, seed):
        equal = np.full(len(x), 1 / len(x))
        with _quietly():
            return _support(method(kernel, points, equal, np.random.default_rng(seed), out_size=size)[0])

    return run


def _coreax_recombination(x: np.ndarray, lengthscale: float, size: int, seed: int):
    """coreax leaves the test functions to its user. These are the kernel at random landmarks."""
    landmarks = x[np.random.default_rng(seed).choice(len(x), size - 1, replace=False)]
    indices, weights = _recombined(jnp.asarray(x), jnp.asarray(landmarks), lengthscale)
    return np.asarray(indices), np.asarray(weights)


@equinox.filter_jit
def _recombined(x, landmarks, lengthscale):
    def features(point):
        return jnp.exp(-jnp.square(point - landmarks).sum(-1) / (2 * lengthscale**2))

    solver = coreax.solvers.TreeRecombination(test_functions=features, mode="implicit-explicit")
    coreset, _ = solver.reduce(coreax.Data(x))
    return coreset.unweighted_indices, coreset.indices.weights / coreset.indices.weights.sum()


def _coreax_cholesky(x: np.ndarray, lengthscale: float, size: int, seed: int):
    """coreax's points have equal weights, which would be no contest."""
    solver = coreax.solvers.RPCholesky(size, jax.random.key(seed), coreax.kernels.SquaredExponentialKernel(lengthscale))
    indices = np.asarray(_reduced(solver, jnp.asarray(x)))
    return indices, tq.optimal_weights(x[indices], x, tq.GaussianKernel(lengthscale)).numpy()


@equinox.filter_jit
def _reduced(solver, x):
    return solver.reduce(coreax.Data(x))[0].unweighted_indices


def _support(weights) -> tuple[np.ndarray, np.ndarray]:
    weights = np.asarray(weights)
    indices = np.flatnonzero(weights)
    return indices, weights[indices]
