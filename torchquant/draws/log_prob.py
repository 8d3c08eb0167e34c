"""A user's log density, in torch, JAX or NumPy, of many points or of one."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchquant._support.autodiff import log_density, value_and_score
from torchquant._support.fallbacks import Attempt
from torchquant._support.notices import CorrectionWarning, PerformanceWarning, warn
from torchquant._support.points import check_finite
from torchquant._support.precision import floating
from torchquant._support.progress import track
from torchquant._support.tiles import tiles
from torchquant.draws.draws import Density, DensityFunction, Draws
from torchquant.draws.per_draw import with_stored_values
from torchquant.kernels.stein.kernel import SCORE_CHUNK

Function = Callable[[Any], Any]
Form = Callable[[Tensor], tuple[Tensor, Tensor | None]]  # from `[m, d]` points to values, and scores if it has them

Forms = Callable[[Function], Iterator[Form]]

_ROUNDING = 1e-6
_TRIALS = 4  # sets of draws on which a function is tried, since it may refuse one that lies outside its support
_PARTS = 12  # into which a refused batch is cut, so that two cuts reach single points


def with_function(draws: Draws, log_prob: Function, other_forms: Forms, progress: bool | None) -> Draws:
    """The draws with the density that `log_prob` gives. `other_forms` are tried if it does not work in torch."""
    form, _ = _working_form(draws, log_prob, other_forms)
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
    if scores is not None:
        return draws.with_density(Density(scores, values, _Anywhere(form, like)))
    warn(
        CorrectionWarning,
        "log_prob has no gradient, so only its values were used and no bias was corrected. Write it in torch or JAX, "
        "or pass its stored values as log_prob=, with or without scores=",
    )
    return with_stored_values(draws.with_density(Density()), values)


def density_function(
    draws: Draws, log_prob: Function, other_forms: Forms, counting: Callable[[Form], Form]
) -> DensityFunction | None:
    """`log_prob` with its gradient, if it has one. Every call of it, trials too, is made through `counting`."""
    form, has_scores = _working_form(draws, log_prob, other_forms, counting)
    return _Anywhere(form, floating(draws.table[:1])) if has_scores else None


def _trial_points(draws: Draws, trial: int) -> Tensor:
    """A number of draws that is no dimension's size, so that a sum over the wrong one cannot pass."""
    shapes = [] if draws.layout is None else draws.layout.shapes.values()
    sizes = {draws.table.shape[1], *itertools.chain(*shapes)}
    count = next(count for count in itertools.count(2) if count not in sizes)
    places = torch.arange(count, device="cpu") * _TRIALS + trial  # far apart, since neighbours are often equal
    return floating(draws.table[places * len(draws) // (count * _TRIALS)])


def _working_form(
    draws: Draws, log_prob: Function, other_forms: Forms, counting: Callable[[Form], Form] = lambda form: form
) -> tuple[Form, bool]:
    """The first way of calling the function that works, and whether it gives scores."""
    errors: list[Exception | None] = []
    for trial in range(_TRIALS):
        for form in map(counting, _forms(lambda points: log_prob(draws.structured(points)), other_forms)):
            # A form that does not suit the function fails in torch, in JAX, or in the checks of what it returned.
            attempt = Attempt("log_prob", "another way of calling it", RuntimeError, TypeError, ValueError)
            try:
                with attempt, _QuietScalars(), np.errstate(all="ignore"):
                    return form, _tried(form, _trial_points(draws, trial))
                errors.append(attempt.error)
            except DeprecationWarning as error:  # NumPy warns on meeting a tensor, and the user's filters may raise it
                errors.append(error)
    raise ValueError(
        f"log_prob failed on the draws ({type(errors[0]).__name__}: {errors[0]}). It must map many draws to one value "
        "each, or one draw to one value, in torch, JAX or NumPy; or pass its stored values, or its gradients as scores="
    ) from errors[0]


class _QuietScalars(TorchFunctionMode):
    """Torch warns when a tensor with a gradient becomes a float. In a trial, the warning is only noise."""

    def __torch_function__(self, function: Function, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in (Tensor.__float__, Tensor.item):
            return function(args[0].detach())
        return function(*args, **(kwargs or {}))


def _tried(form: Form, points: Tensor) -> bool:
    """Whether the form gives scores. It is refused if it mixes the draws, as `mu**2 + (theta**2).sum()` would."""

    def last_value(rows: Tensor) -> Tensor:
        return form(rows)[0][-1].cpu().double()

    def agree(first: Tensor, second: Tensor) -> bool:
        return bool(first.isclose(second, rtol=_ROUNDING, atol=_ROUNDING, equal_nan=True))

    values, scores = form(points)
    among_others = values[-1].cpu().double()
    among_copies = last_value(points[-1:].expand_as(points).contiguous())
    if not agree(among_others, among_copies) and agree(among_others, last_value(points)):  # a noisy one never agrees
        raise ValueError("its value for one draw depends on the other draws, as when a sum has no dimension")
    return scores is not None


def _forms(function: Function, other_forms: Forms) -> Iterator[Form]:
    """The ways of calling a function, the most useful first."""
    yield partial(value_and_score, function)
    yield partial(value_and_score, torch.vmap(function))
    yield partial(value_and_score, lambda points: torch.stack([function(point) for point in points]))
    yield from other_forms(function)
    for convert in (lambda points: points.cpu().double().numpy().copy(), Tensor.clone):
        yield partial(_values_alone, function, convert)
        yield partial(_values_alone, partial(_one_by_one, function), convert)


def _one_by_one(function: Function, points: Any) -> list[float]:
    results = map(function, points)
    return [float(result[0] if isinstance(result, tuple) else result) for result in results]  # emcee's blobs follow


def _values_alone(function: Function, convert: Function, points: Tensor) -> tuple[Tensor, None]:
    return log_density(lambda rows: function(convert(rows)), points), None


class _Anywhere:
    """A function that refuses a point, as a distribution does outside its support, gives it no density."""

    def __init__(self, form: Any, like: Tensor) -> None:
        self._form, self._like = form, like
        self._spare_calls: float = 50  # beyond five for each batch, before the user is told

    def __call__(self, points: Tensor, near: Tensor) -> tuple[Tensor, Tensor]:
        self._spare_calls += 5
        return self._in_parts(points.to(self._like))

    def _in_parts(self, points: Tensor) -> tuple[Tensor, Tensor]:
        self._spare_calls -= 1
        with Attempt("log_prob near the draws", "fewer points at a time", RuntimeError, ValueError) as attempt:
            return self._form(points)
        if self._spare_calls < 0:
            self._spare_calls = math.inf
            warn(
                PerformanceWarning,
                f"log_prob raises {type(attempt.error).__name__} at some points, so it is being called on a few at a "
                "time. Make it return −inf outside its support, as Uniform does with validate_args=False",
            )
        if len(points) == 1:
            return points.new_full((1,), -torch.inf), torch.full_like(points, torch.nan)
        parts = [self._in_parts(part) for part in points.chunk(_PARTS)]
        return torch.cat([values.cpu().double() for values, _ in parts]), torch.cat([scores for _, scores in parts])
