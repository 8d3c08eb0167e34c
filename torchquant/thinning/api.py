"""The public face of thinning."""

from typing import Any

import numpy as np
import torch

from torchquant._support.checks import as_count, check_instance
from torchquant.adapters.sources import read_draws
from torchquant.kernels.interface import takes_scores
from torchquant.quantiser import Quantiser
from torchquant.selection import Selection
from torchquant.thinning.choice import choose
from torchquant.thinning.doubts import raise_doubts
from torchquant.thinning.findings import Findings
from torchquant.thinning.recipe import as_they_are, corrected
from torchquant.thinning.report.report import CAUTION, Report
from torchquant.thinning.report.writing import write_report

POOL = 16384  # draws whose own sampling error is far below that of any small summary
POOL_PER_POINT = 4  # a large summary still needs draws to choose among


@torch.no_grad()
def thin(
    source: Any,
    size: int,
    *,
    scores: Any = None,
    log_prob: Any = None,
    correct: bool = True,
    quantiser: Quantiser | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Selection:
    """Choose `size` distinct, equally weighted draws that summarise a posterior.

    With the log density or its gradients, the scores, it drops burn-in and stuck chains and corrects bias where that is
    safe. Without them it compresses the draws as they are. `selection.report` says what it did.

    Args:
        source: a finished Pyro or NumPyro `MCMC`, whose model gives the scores; an ArviZ `InferenceData` or
            `DataTree`; `Candidates`; an array of shape `[n]`, `[n, d]` or `[chain, draw, d]`; or a dict of `[n, ...]`
            sites. Chains are flattened one after another.
        size: the number of draws to keep.
        scores: shaped like the draws, which must then be in an unconstrained space.
        log_prob: in place of `scores`, a function from `[m, d]` draws, or a dict of `[m, ...]` sites, to `[m]` values.
            It is also called near the draws, to look for walls. Or it is the stored values, one for each draw.
        correct: if false, nothing is dropped or reweighted, and no score is computed.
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
    size = as_count(size, "size")
    seed = as_count(seed, "seed", 0)
    if quantiser is not None:
        check_instance(quantiser, "quantiser", Quantiser, "Quantiser(SteinKernel(IMQKernel()))")
    scored = bool(correct) if quantiser is None else takes_scores(quantiser.kernel)
    if scored and not correct:
        raise ValueError("correct=False, but a quantiser with a SteinKernel corrects bias; leave out one of them")
    draws = read_draws(source, scores, log_prob, scored=scored, progress=progress)
    if quantiser is None and size > len(draws):
        raise ValueError(
            f"size is {size}, but there are only {len(draws)} draws; "
            "lower size or, if those are chains, flatten them or shape the array as [chain, draw, d]"
        )

    findings = Findings(draws.notes, draws.warnings)
    random = np.random.default_rng(seed)
    pool_size = max(POOL, POOL_PER_POINT * size)
    if quantiser is None and correct:
        measure = corrected(draws, pool_size, findings, random)
    else:
        measure = as_they_are(draws, pool_size, random)
    raise_doubts(draws, measure, size, findings)
    if quantiser is None:
        selection = choose(draws, measure, size, seed, progress)
    else:
        selection = quantiser(draws, size)
        findings.note("your quantiser chose the draws, so any correction that it made is counted here as error")
    selection.report = write_report(draws, measure, selection.indices, findings)
    if draws.record is not None:
        draws.record(selection.points, _attributes(selection.report, len(draws)))
    return selection


def _attributes(report: Report, count: int) -> dict[str, Any]:
    """What a container with attributes should remember. All of it can be written to netCDF."""
    return {
        "thinned_by": "torchquant",
        "thinned_from_draws": count,
        "thinning_dropped": report.dropped,
        "thinning_input_r_hat": report.r_hat,
        "thinning_input_ess": report.ess,
        "thinning_worth": report.worth,
        "thinning_note": CAUTION,
    }
