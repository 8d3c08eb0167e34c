"""The public face of thinning."""

from collections.abc import Callable
from typing import Any

import torch

from torchquant._support.checks import as_count, check_instance
from torchquant.adapters.sources import read_draws
from torchquant.kernels.interface import takes_scores
from torchquant.quantiser import Quantiser
from torchquant.selection import Selection
from torchquant.thinning.recipe import summarise


@torch.no_grad()
def thin(
    source: Any,
    size: int,
    *,
    scores: Any = None,
    log_prob: Callable[[Any], Any] | None = None,
    quantiser: Quantiser | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Selection:
    """Choose `size` distinct, equally weighted draws that summarise a posterior.

    With scores, the gradients of the log density, it removes burn-in and corrects bias. Without them it compresses the
    draws as they are, burn-in and all.

    Args:
        source: a finished Pyro or NumPyro `MCMC`, whose model gives the scores; an ArviZ `InferenceData` or
            `DataTree`; `Candidates`; an array of shape `[n]`, `[n, d]` or `[chain, draw, d]`; or a dict of `[n, ...]`
            sites. Chains are flattened one after another.
        size: the number of draws to keep.
        scores: shaped like the draws, which must then be in an unconstrained space.
        log_prob: in place of `scores`, a function from `[m, d]` draws, or a dict of `[m, ...]` sites, to `[m]` values.
        quantiser: replaces the default recipe. Its own `unique`, `seed` and `progress` then apply.
        seed: of all random choices.
        progress: whether to show a bar. `None` shows one on long work at a terminal or in a notebook.

    Returns:
        A `Selection` whose `points` are the user's own draws, in the structure of `source`.

    >>> draws = torch.randn(4, 500, 3) + 0.3  # a sampler that misses the true mean, zero
    >>> small = tq.thin(draws, 50, scores=-draws)
    >>> small.points.shape, bool(small.points.mean(0).abs().max() < 0.05)
    (torch.Size([50, 3]), True)
    """
    size, seed = as_count(size, "size"), as_count(seed, "seed", 0)
    if quantiser is not None:
        check_instance(quantiser, "quantiser", Quantiser, "Quantiser(SteinKernel(IMQKernel()))")
    scored = quantiser is None or takes_scores(quantiser.kernel)
    candidates = read_draws(source, scores, log_prob, scored=scored, progress=progress)
    if quantiser is not None:
        return quantiser(candidates, size)
    if size > len(candidates):
        raise ValueError(
            f"size is {size}, but there are only {len(candidates)} draws; "
            "lower size or, if those are chains, flatten them or shape the array as [chain, draw, d]"
        )
    return summarise(candidates, size, seed, progress)
