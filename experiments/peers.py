"""Other libraries' methods, as functions that return indices. They run in float64 unless they cannot.

The greedy ones use the Stein kernel of the IMQ kernel with lengthscale 1.
"""

import functools

import coreax.kernels
import coreax.solvers
import equinox
import jax
import jax.numpy as jnp
import kernax
import numpy as np
import stein_thinning.thinning
from goodpoints.compress import compresspp_kt
from goodpoints.jax.dtc import skt
from goodpoints.jax.kernel.precond_stein import PrecondSteinKernel
from goodpoints.jax.kernel.scalar import imq
from goodpoints.jax.st import stein_thin
from scipy.spatial.distance import pdist

jax.config.update("jax_enable_x64", True)


def stein_thinning_greedy(x: np.ndarray, scores: np.ndarray, size: int) -> np.ndarray:
    return stein_thinning.thinning.thin(x, scores, size, standardize=False)


def kernax_greedy(x: np.ndarray, scores: np.ndarray, size: int) -> np.ndarray:
    return np.asarray(kernax.SteinThinning(jnp.asarray(x), jnp.asarray(scores), lengthscale=1.0)(size))


@functools.cache
def _goodpoints_kernel(d: int) -> PrecondSteinKernel:
    """Made once, since compiled code is cached by the kernel's identity."""
    return PrecondSteinKernel(imq, np.eye(d), 1.0)


def goodpoints_greedy(x: np.ndarray, scores: np.ndarray, size: int) -> np.ndarray:
    kernel = _goodpoints_kernel(x.shape[1])
    return np.asarray(stein_thin(kernel, kernel.prepare_input(jnp.asarray(x), jnp.asarray(scores)), size)[1])


@equinox.filter_jit
def _coreax_indices(solver, x):
    return solver.reduce(coreax.Data(x))[0].unweighted_indices


def coreax_greedy(x: np.ndarray, scores: np.ndarray, size: int) -> np.ndarray:
    """coreax takes a score function and not stored scores, so this is only for the standard normal."""
    kernel = coreax.kernels.SteinKernel(coreax.kernels.PCIMQKernel(0.5**0.5), jnp.negative)
    solver = coreax.solvers.SteinThinning(size, kernel, unique=False, regularise=False, block_size=min(size, 128))
    return np.asarray(_coreax_indices(solver, jnp.asarray(x)))


def coreax_herding(x: np.ndarray, lengthscale: float, size: int) -> np.ndarray:
    kernel = coreax.kernels.SquaredExponentialKernel(lengthscale)
    solver = coreax.solvers.KernelHerding(size, kernel, unique=False, block_size=min(len(x), 512))
    return np.asarray(_coreax_indices(solver, jnp.asarray(x)))


def coreax_compress_plus_plus(x: np.ndarray, lengthscale: float, size: int, seed: int) -> np.ndarray:
    """With g = 1, and in float32, since it fails in float64."""
    with jax.enable_x64(False):
        kernel = coreax.kernels.SquaredExponentialKernel(lengthscale)
        solver = coreax.solvers.CompressPlusPlus(size, 1, kernel, jax.random.key(seed), 0.5, kernel)
        return np.asarray(_coreax_indices(solver, jnp.asarray(x, jnp.float32)))


def stein_thinning_default(x: np.ndarray, scores: np.ndarray, size: int) -> np.ndarray:
    return stein_thinning.thinning.thin(x, scores, size)


def compress_plus_plus(x: np.ndarray, lengthscale: float, oversampling: int, seed: int) -> np.ndarray:
    """goodpoints' Compress++ with a Gaussian kernel. It always returns √n points, for n a power of four."""
    return compresspp_kt(np.ascontiguousarray(x), b"gaussian", np.array([2 * lengthscale**2]), oversampling, seed=seed)


def whitened_compress_plus_plus(x: np.ndarray, seed: int) -> np.ndarray:
    white, median = _whitened(x)
    return compress_plus_plus(white, np.sqrt(median / 2), 4, seed)


def stein_kernel_thinning(x: np.ndarray, scores: np.ndarray, size: int, seed: int) -> np.ndarray:
    """goodpoints' debiased thinning, with the covariance as its preconditioner."""
    kernel = PrecondSteinKernel(imq, np.cov(x.T), _whitened(x)[1])
    weights, _ = skt(kernel, kernel.prepare_input(x, scores), size, seed=seed)
    return np.repeat(np.arange(len(x)), np.rint(np.asarray(weights) * size).astype(int))


def _whitened(x: np.ndarray) -> tuple[np.ndarray, float]:
    """Whitened draws, and their median squared distance."""
    white = np.linalg.solve(np.linalg.cholesky(np.cov(x.T)), (x - x.mean(0)).T).T
    return white, float(np.median(pdist(white[:: max(1, len(x) // 1000)], "sqeuclidean")))
