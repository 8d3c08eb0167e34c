"""The public face of thinning."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchquant._support.checks import as_count, as_positive, check_instance
from torchquant._support.default_device import default_device, keeping_default_device
from torchquant._support.notices import noting_warnings
from torchquant._support.private_apis import shallow_copy
from torchquant._support.progress import phases
from torchquant.draws.draws import Density, Draws
from torchquant.draws.stale_weights import with_own_weights
from torchquant.draws.usable import usable
from torchquant.kernels import SteinKernel
from torchquant.kernels.interface import takes_scores
from torchquant.quantiser import Quantiser
from torchquant.selection import Selection, unequal_weights
from torchquant.sources import adapted, read_draws
from torchquant.targets import Empirical
from torchquant.thinning.angles import with_angles_wrapped
from torchquant.thinning.choosing.focus import Focus, read_focus
from torchquant.thinning.choosing.keep import first_places, read_keep
from torchquant.thinning.findings import Findings
from torchquant.thinning.report.writing import attributes
from torchquant.thinning.summary import Aim, report_on, summarise


@torch.no_grad()
def thin(
    source: Any,
    size: int | None = None,
    *,
    scores: Any = None,
    log_prob: Any = None,
    correct: bool = True,
    focus: Any = None,
    tolerance: float | None = None,
    keep: Any = None,
    weights: Any = None,
    group_by_chain: bool = False,
    quantiser: Quantiser | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Selection:
    """Choose `size` distinct, equally weighted draws that summarise a posterior.

    With the log density or its gradients, the scores, it drops burn-in and stuck chains and corrects bias where that is
    safe. Without them it compresses the draws as they are. `selection.report` says what it did.

    Args:
        source: a finished Pyro or NumPyro `MCMC`, whose model gives the scores; an ArviZ or xarray object; an array of
            shape `[n]`, `[n, d]` or `[chain, draw, d]`; a list of chains; a dict, named tuple or other tree of
            `[n, ...]` arrays; a data frame; an `Empirical`; or `Candidates`.
        size: the number of draws to keep.
        scores: shaped like the draws, which must then be in an unconstrained space.
        log_prob: in place of `scores`, a function from `[m, d]` draws, or a tree of `[m, ...]` sites, to `[m]` values.
            It is also called near the draws, to look for walls. Or it is the stored values, one for each draw.
        correct: if false, nothing is dropped or reweighted, and no score is computed.
        focus: what to spend the accuracy on: names or column numbers, a function from draws in their own structure to
            `[m, k]` values, or an `[n, k]` array. Whole draws are still returned.
        tolerance: in place of `size`, the error allowed in each mean, deviation and 5% and 95% quantile, in standard
            deviations. About the fewest draws that meet it are kept.
        keep: an earlier `Selection` from this source, or its indices. Those draws come first, in their order, and
            `size` counts them. The rest are chosen to complete them.
        weights: one for each draw, as from importance or nested sampling. They take the place of any correction.
            Whole numbers are counts of repeats, and are read as the chain that they stand for. A table's own weights
            are found if its convention is certain, and come back equal.
        group_by_chain: whether every array is `[chain, draw, ...]`.
        quantiser: replaces the default recipe. Its own `unique`, `seed` and `progress` then apply. If its strategy
            gives unequal weights, every average of the result must use `selection.weights`.
        seed: of all random choices.
        progress: whether to show a bar. `None` shows one on long work at a terminal or in a notebook.

    Returns:
        A `Selection` whose `points` are the user's own draws, in the structure of `source`. Its `indices` count a
        frame's rows, and otherwise count through the chains one after another.

    >>> draws = torch.randn(4, 500, 3) + 0.3  # a sampler that misses the true mean, zero
    >>> small = tq.thin(draws, 50, scores=-draws)
    >>> small.points.shape, bool(small.points.mean(0).abs().max() < 0.05)
    (torch.Size([50, 3]), True)
    """
    if (size is None) == (tolerance is None):
        raise ValueError("pass exactly one of size, the number of draws to keep, and tolerance, the error to allow")
    size = None if size is None else as_count(size, "size")
    tolerance = None if tolerance is None else as_positive(tolerance, "tolerance")
    seed = as_count(seed, "seed", 0)
    if scores is not None and callable(log_prob):
        raise ValueError("scores and log_prob were both given; pass only one, or the stored values of log_prob")
    if quantiser is None:
        scored = bool(correct)
        has_density = scores is not None or log_prob is not None
        aim = Aim(size, tolerance, None, scored)
        choose = partial(_by_recipe, aim=aim, focus=focus, keep=keep, has_density=has_density, progress=progress)
        scores = scores if scored else None
    else:
        _check_quantiser(quantiser, correct, focus, tolerance, keep)
        scored = takes_scores(quantiser.kernel)
        choose = partial(_by_quantiser, quantiser=quantiser, size=size)
    log_prob = log_prob if scored else None
    with phases("Thinning", progress) as announce, noting_warnings("thin", _given_before(source)) as warnings:
        announce("reading the draws")
        needs_model = scored and weights is None and scores is None and not callable(log_prob)
        source = adapted(source, scored=needs_model, progress=progress)
        draws = read_draws(
            source, scores, log_prob, weights=weights, focus=focus, group_by_chain=group_by_chain, progress=progress
        )
        selection, rows = choose(draws, Findings([], warnings, announce), seed)
    if rows is not None:
        selection.indices = rows[selection.indices.cpu()].to(selection.indices.device)
    own_weights = unequal_weights(selection)
    selection.points = with_own_weights(selection.points, draws.run.weight_columns, len(selection), own_weights)
    if draws.run.record is not None:
        draws.run.record(selection.points, attributes(selection.report, len(draws), own_weights))
    return selection


def _by_recipe(
    draws: Draws,
    findings: Findings,
    seed: int,
    *,
    aim: Aim,
    focus: Any,
    keep: Any,
    has_density: bool,
    progress: bool | None,
) -> tuple[Selection, Tensor | None]:
    """The selection, and the source's row for each draw that it indexes, unless the two are the same."""
    kept = None if keep is None else read_keep(keep, draws, aim.size)
    count, repeats = len(draws), draws.run.repeats
    as_chain = repeats is not None and (aim.size or 0) <= int(repeats.count_nonzero())
    weighted = draws.weights is not None and not as_chain
    if weighted or not aim.correct:  # Discard stored scores, so that they cannot affect the selection.
        draws = draws.with_density(Density())
    draws = with_angles_wrapped(draws)
    draws, rows, wanted = _usable(draws, None if focus is None else read_focus(focus, draws), as_chain)
    if aim.size is not None and aim.size > len(draws):
        raise ValueError(
            f"size is {aim.size}, but there are only {len(draws)} draws; "
            "lower size or, if those are chains, pass group_by_chain=True"
        )
    findings.notes += draws.run.notes
    if as_chain:
        findings.note(f"the weights were read as counts of repeats, so the {count:,} rows are {len(draws):,} draws")
    if weighted and has_density:
        findings.note("the weights were taken to be exact, so neither scores nor log_prob was used")
    # The recipe works on the CPU, and the user's own functions must still see their default device.
    if draws.density.function is not None:
        draws = draws.with_density(function=keeping_default_device(draws.density.function))
    if wanted is not None:
        wanted = wanted._replace(at=keeping_default_device(wanted.at))
    if kept is not None and rows is not None:
        kept = _among(rows, kept)
    aim = aim._replace(focus=wanted, correct=aim.correct and not weighted, keep=kept)
    with default_device("cpu"):
        return summarise(draws, aim, findings, seed, progress), rows


def _by_quantiser(
    draws: Draws, findings: Findings, seed: int, *, quantiser: Quantiser, size: int | None
) -> tuple[Selection, Tensor | None]:
    draws, rows, _ = usable(draws, None, as_chain=False)
    findings.notes += draws.run.notes
    findings.announce("choosing")
    selection = _with_target(quantiser, draws)(draws, size)
    with default_device("cpu"):
        report_on(selection, with_angles_wrapped(draws), findings, seed, quantiser.target is not None)
    return selection, rows


def _usable(draws: Draws, focus: Focus | None, as_chain: bool) -> tuple[Draws, Tensor | None, Focus | None]:
    """The draws to work on, the row of the source that each is, and the focus in terms of those draws."""
    needs_all = focus is None or draws.density.scores is not None  # whatever has a score is a parameter
    draws, rows, columns = usable(draws, None if focus is None or needs_all else focus.columns or [], as_chain)
    if focus is None:
        return draws, rows, None
    at = focus.at if rows is None else lambda indices: focus.at(rows[indices.cpu()])
    return draws, rows, focus._replace(at=at, columns=focus.columns if needs_all else columns or None)


def _among(rows: Tensor, kept: Tensor) -> Tensor:
    """The first place of each kept row among the source's `rows` that are worked on."""
    if not (usable_rows := torch.isin(kept, rows)).all():
        raise ValueError(f"keep has draw {kept[~usable_rows][0]}, which has no weight; leave it out")
    return first_places(rows, kept)


def _given_before(source: Any) -> list[str]:
    """The warnings that an adapter gave when it made these candidates."""
    return source.run.warnings if isinstance(source, Draws) else []


def _check_quantiser(quantiser: Quantiser, correct: bool, focus: Any, tolerance: float | None, keep: Any) -> None:
    check_instance(quantiser, "quantiser", Quantiser, "Quantiser(SteinKernel(IMQKernel()))")
    if focus is not None or tolerance is not None or keep is not None:
        raise ValueError(
            "focus and tolerance belong to the recipe that quantiser replaces, as keep does; leave out quantiser"
        )
    if not correct and isinstance(quantiser.kernel, SteinKernel):
        raise ValueError("correct=False, but a quantiser with a SteinKernel corrects bias; leave out one of them")


def _with_target(quantiser: Quantiser, draws: Draws) -> Quantiser:
    if draws.weights is None:
        return quantiser
    if quantiser.target is not None or isinstance(quantiser.kernel, SteinKernel):
        cure = (
            "leave out quantiser, or drop the weights from source"
            if draws.run.weight_columns
            else "leave out one of them"
        )
        raise ValueError(f"quantiser has its own target, so it would ignore weights; {cure}")
    twin = shallow_copy(quantiser)
    twin.target = Empirical(draws.points, draws.weights)
    return twin
