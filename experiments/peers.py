"""Other libraries' greedy Stein thinning, all with the IMQ kernel of lengthscale 1, in float64."""

import jax
import jax.numpy as jnp
import kernax
import numpy as np
import stein_thinning.thinning

jax.config.update("jax_enable_x64", True)


def stein_thinning_greedy(x: np.ndarray, scores: np.ndarray, size: int) -> np.ndarray:
    return stein_thinning.thinning.thin(x, scores, size, standardize=False)


def kernax_greedy(x: np.ndarray, scores: np.ndarray, size: int) -> np.ndarray:
    return np.asarray(kernax.SteinThinning(jnp.asarray(x), jnp.asarray(scores), lengthscale=1.0)(size))
