"""Other libraries' methods, as functions that return indices. All run in float64.

The greedy ones use the Stein kernel of the IMQ kernel with lengthscale 1.
"""

import jax
import jax.numpy as jnp
import kernax
import numpy as np
import stein_thinning.thinning
from goodpoints.compress import compresspp_kt
from goodpoints.jax.dtc import skt
from goodpoints.jax.kernel.precond_stein import PrecondSteinKernel
from goodpoints.jax.kernel.scalar import imq
from scipy.spatial.distance import pdist

jax.config.update("jax_enable_x64", True)


def stein_thinning_greedy(x: np.ndarray, scores: np.ndarray, size: int) -> np.ndarray:
    return stein_thinning.thinning.thin(x, scores, size, standardize=False)


def kernax_greedy(x: np.ndarray, scores: np.ndarray, size: int) -> np.ndarray:
    return np.asarray(kernax.SteinThinning(jnp.asarray(x), jnp.asarray(scores), lengthscale=1.0)(size))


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
