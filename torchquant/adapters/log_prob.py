"""A user's log density, in torch, JAX or NumPy, of many points or of one."""

import itertools
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._support.autodiff import log_density, value_and_score
from torchquant._support.points import check_finite
from torchquant._support.precision import floating
from torchquant._support.progress import track
from torchquant._support.tiles import tiles
from torchquant.draws.draws import Draws
from torchquant.draws.per_draw import with_stored_values
from torchquant.kernels.stein.kernel import SCORE_CHUNK

Function = Callable[[Any], Any]
Form = Callable[[Tensor], tuple[Tensor, Tensor | None]]  # from `[m, d]` points to values, and scores if it has them

_ROUNDING = 1e-6


def with_function(draws: Draws, log_prob: Function, progress: bool | None) -> Draws:
    form = _working_form(lambda points: log_prob(draws.structured(points)), _trial_points(draws))
    like = floating(draws.table[:1])
    values = torch.empty(len(draws), dtype=torch.float64, device="cpu")
    scores = None
    for tile in track(list(tiles(len(draws), 1, SCORE_CHUNK)), "Scoring", progress):
        some_values, some_scores = form(floating(draws.table[tile]))
        values[tile] = some_values.cpu()
        if some_scores is not None:
            check_finite(some_scores, "log_prob or its gradient", torch.arange(tile.start, tile.stop, device="cpu"))
            scores = like.new_empty(draws.table.shape) if scores is None else scores
            scores[tile] = some_scores
    draws = replace(draws, score_table=scores, exact_sampler=False)
    if scores is not None:
        return replace(draws, log_densities=values, density=partial(_anywhere, form, like))
    caution = (
        "log_prob has no gradient, so only its values were used and no bias was corrected. Write it in torch or JAX, "
        "or pass its stored values as log_prob=, with or without scores="
    )
    return replace(with_stored_values(draws, values), density=None, cautions=[*draws.cautions, caution])


def _trial_points(draws: Draws) -> Tensor:
    """A number of draws that is no dimension's size, so that a sum over the wrong one cannot pass."""
    shapes = [] if draws.layout is None else draws.layout.shapes.values()
    sizes = {draws.table.shape[1], *itertools.chain(*shapes)}
    count = next(count for count in itertools.count(2) if count not in sizes)
    far_apart = torch.arange(count, device="cpu") * len(draws) // count  # neighbours in a chain are often equal
    return floating(draws.table[far_apart])


def _working_form(function: Function, points: Tensor) -> Form:
    errors = []
    for form in _forms(function):
        try:
            with warnings.catch_warnings(action="ignore"):
                _check_draws_are_kept_apart(form, points)
            return form
        except Exception as error:
            errors.append(error)
    raise ValueError(
        f"log_prob failed on the draws ({type(errors[0]).__name__}: {errors[0]}). It must map many draws to one value "
        "each, or one draw to one value, in torch, JAX or NumPy; or pass its stored values, or its gradients as scores="
    ) from errors[0]


def _check_draws_are_kept_apart(form: Form, points: Tensor) -> None:
    """A function of one draw, such as `mu**2 + (theta**2).sum()`, can give the right shape for many, but mix them."""

    def last_value(rows: Tensor) -> Tensor:
        return form(rows)[0][-1].cpu().double()

    def agree(first: Tensor, second: Tensor) -> bool:
        return bool(first.isclose(second, rtol=_ROUNDING, atol=_ROUNDING, equal_nan=True))

    among_others = last_value(points)
    among_copies = last_value(points[-1:].expand_as(points).contiguous())
    if not agree(among_others, among_copies) and agree(among_others, last_value(points)):  # a noisy one never agrees
        raise ValueError("its value for one draw depends on the other draws, as when a sum has no dimension")


def _forms(function: Function) -> Iterator[Form]:
    """The ways of calling a function, the most useful first."""
    yield partial(value_and_score, function)
    yield partial(value_and_score, torch.vmap(function))
    yield partial(value_and_score, lambda points: torch.stack([function(point) for point in points]))
    if "jax" in sys.modules:
        yield partial(_in_jax, function, False)
        yield partial(_in_jax, function, True)
    for convert in (lambda points: points.cpu().double().numpy().copy(), Tensor.clone):
        yield partial(_values_alone, function, convert)
        yield partial(_values_alone, partial(_one_by_one, function), convert)


def _one_by_one(function: Function, points: Any) -> list[float]:
    results = map(function, points)
    return [float(result[0] if isinstance(result, tuple) else result) for result in results]  # emcee's blobs follow


def _values_alone(function: Function, convert: Function, points: Tensor) -> tuple[Tensor, None]:
    return log_density(lambda rows: function(convert(rows)), points), None


def _in_jax(function: Function, of_one: bool, points: Tensor) -> tuple[Tensor, Tensor]:
    import jax

    rows = points.numpy(force=True)
    # JAX can trace some NumPy code, but in less precision, and only where it happens to be imported.
    try:
        gives_jax = isinstance(function(rows[0].copy() if of_one else rows.copy()), jax.Array)
    except Exception:  # it needs JAX's own arrays, if it works at all
        gives_jax = True
    if not gives_jax:
        raise TypeError("this is not a JAX function")
    values, pull_back = jax.vjp(jax.vmap(function) if of_one else function, jax.numpy.asarray(rows))
    (gradients,) = pull_back(jax.numpy.ones_like(values))
    checked = log_density(lambda _: np.array(values), points).to(points.device)
    scores = torch.from_numpy(np.array(gradients)).to(points)
    return checked, torch.where(checked.isfinite()[:, None], scores, torch.nan)


def _anywhere(form: Any, like: Tensor, points: Tensor, near: Tensor) -> tuple[Tensor, Tensor]:
    """A function that refuses a point, as a distribution does outside its support, gives it no density."""
    try:
        return form(points.to(like))
    except Exception:  # it worked on every draw, so the fault is in some of these points
        if len(points) == 1:
            return like.new_full((1,), -torch.inf), torch.full_like(like, torch.nan)
    halves = [_anywhere(form, like, half, near) for half in points.chunk(2)]
    return torch.cat([values.to(like) for values, _ in halves]), torch.cat([scores for _, scores in halves])
