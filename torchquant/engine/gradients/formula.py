"""A squared MMD in plain torch. No step reads a value, so `vmap` and `torch.compile` follow it and no device waits.

Distances come from products of centred points in float64, which TF32 and a distant origin cannot spoil. The profiles
are then in the rows' own precision. With built-in terms, the samples may have a leading dimension of sets.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.utils.checkpoint import checkpoint

from torchquant._support.autodiff import is_traced
from torchquant._support.precision import widen
from torchquant._support.tiles import tile_elements, tiles
from torchquant.engine.gradients.measures import Sample, distinct_share
from torchquant.kernels import Kernel, profiles
from torchquant.kernels.interface import pinned, rescaled
from torchquant.kernels.lengthscale import divide, metric_trace
from torchquant.kernels.pairs import ExactDistances
from torchquant.kernels.terms import Form, Term
from torchquant.targets import closed_form

_FEWEST_ROWS = 16  # to a tile, since every tile prepares all the rows again
_FEW_COLUMNS = 8  # up to which differences cost little more than products
_NOISE = 64  # roundings of a squared length, within which a product cannot tell a squared gap from zero
_LEAST_GAP = 1e-12  # relative to a point's length, below which products lose the direction of a gap

# From rows, their weights and a tile of them, to the tile's matrices against all, each with its factor in the kernel.
Matrices = Callable[[Tensor, Tensor, slice], list[tuple[Any, Tensor]]]


def squared_mmd_by_formula(
    terms: list[Term] | Kernel, scales: Sequence[float], samples: list[Sample], unbiased: bool, may_centre: bool
) -> Tensor:
    """Σᵢⱼ wᵢ wⱼ k over all the samples' rows, averaged over multiples of the lengthscales.

    A resolved kernel that has no built-in terms stands in their place.
    """
    if isinstance(terms, Kernel):
        kernels = [rescaled(pinned(terms), scale) for scale in scales]
        return _over_pairs(partial(_of_forward, kernels), samples, unbiased, samples[0][0].shape[-1])
    parts = [squared_mean(term, samples, unbiased, may_centre) for term in terms if term.is_linear]
    others = [term for term in terms if not term.is_linear]
    return reduce(torch.add, [*parts, squared_mmd_of_terms(others, scales, samples, unbiased)] if others else parts)


def squared_mmd_of_terms(terms: list[Term], scales: Sequence[float], samples: list[Sample], unbiased: bool) -> Tensor:
    width = samples[0][0].shape[-1]
    keeps_gaps = any(_takes_differences(factor, width) for term in terms for factor in (term, *term.cofactors))
    return _over_pairs(partial(_of_terms, terms, scales), samples, unbiased, width if keeps_gaps else 1)


def squared_mean(term: Term, samples: list[Sample], unbiased: bool, may_centre: bool) -> Tensor:
    """The squared MMD of a linear term. `may_centre` says that all the weights together sum to zero."""
    mean: Any = 0
    correction: Any = 0
    # With unequal weights, a shift would change the unbiased form.
    centre = _central_row(_features(term, samples[0][0]), samples[0][1]) if may_centre and not unbiased else 0
    for rows, weights in samples:
        weighted = weights.unsqueeze(-1) * (_features(term, rows) - centre)
        own_mean = weighted.sum(-2)
        mean = mean + own_mean
        if unbiased:
            within = own_mean.square().sum(-1)
            correction += (within - weighted.square().sum((-2, -1))) / distinct_share(weights) - within
    return term.scale * (mean.square().sum(-1) + correction)


def part_of_distribution(kernel: Kernel, scales: Sequence[float], sample: Sample, distribution: Distribution) -> Tensor:
    """What a distribution adds to the sum over the pairs of one set of points."""
    points, weights = sample
    forms = [closed_form(rescaled(kernel, scale), distribution, widen(points)) for scale in scales]
    return reduce(torch.add, [total - 2 * weights @ widen(means) for means, total in forms]) / len(scales)


def _over_pairs(matrices: Matrices, samples: list[Sample], unbiased: bool, numbers_each: int) -> Tensor:
    """Each sample meets itself and any later one, so the pairs within a fixed target stay out of the graph."""
    parts = []
    for number, (own_rows, weights) in enumerate(samples):
        later = samples[number + 1 :]
        rows = torch.cat([own_rows, *(other_rows for other_rows, _ in later)], dim=-2)
        own_weights = weights / distinct_share(weights).unsqueeze(-1) if unbiased else weights
        partners = torch.cat([own_weights, *(2 * other_weights for _, other_weights in later)], dim=-1)
        in_tile = partial(_in_tile, matrices, weights, partners, unbiased)
        count = weights.shape[-1]
        rows_each = max(_FEWEST_ROWS, tile_elements(rows.device) // (partners.numel() * numbers_each))
        if torch.compiler.is_compiling() or count <= rows_each:
            parts.append(in_tile(rows, slice(0, count)))
            continue
        # Recomputing each tile keeps memory linear, but `torch.func` forbids that.
        if torch.is_grad_enabled() and not is_traced():
            in_tile = partial(checkpoint, in_tile, use_reentrant=False)
        parts.append(reduce(torch.add, (in_tile(rows, tile) for tile in tiles(count, 1, rows_each))))
    return reduce(torch.add, parts)


def _in_tile(
    matrices: Matrices, weights: Tensor, partners: Tensor, unbiased: bool, rows: Tensor, tile: slice
) -> Tensor:
    parts = []
    for factor, matrix in matrices(rows, partners, tile):
        weighted = matrix * partners.to(matrix.dtype).unsqueeze(-2)
        if unbiased:
            places = torch.arange(rows.shape[-2], device=rows.device)
            weighted = weighted.masked_fill(places[tile, None] == places, 0)
        parts.append(factor * (weights[..., tile] * weighted.sum(-1)).sum(-1))
    return reduce(torch.add, parts)


def _of_forward(kernels: list[Kernel], rows: Tensor, weights: Tensor, tile: slice) -> list[tuple[Any, Tensor]]:
    with ExactDistances():
        matrices = [kernel.forward(rows[tile], rows) for kernel in kernels]
    if matrices[0].shape != (tile.stop - tile.start, len(rows)):
        raise ValueError(f"{type(kernels[0]).__name__}.forward must return the [n, m] matrix of all pairs")
    return [(1 / len(kernels), reduce(torch.add, matrices))]


def _of_terms(
    terms: list[Term], scales: Sequence[float], rows: Tensor, weights: Tensor, tile: slice
) -> list[tuple[Any, Tensor]]:
    matrices = []
    for term in terms:
        factors = [_at_scales(factor, scales, rows, weights, tile) for factor in (term, *term.cofactors)]
        products = [reduce(torch.mul, at_one_scale) for at_one_scale in zip(*factors, strict=True)]
        matrices.append((term.scale / len(scales), reduce(torch.add, products)))
    return matrices


def _at_scales(term: Term, scales: Sequence[float], rows: Tensor, weights: Tensor, tile: slice) -> list[Tensor]:
    """One factor's matrix for each scale."""
    features = _features(term, rows)
    if term.form == Form.DOT:
        return [features[..., tile, :] @ features.mT] * len(scales)
    points, *scores = features.chunk(2 if term.stein else 1, dim=-1)
    # At a kink the direction of the tiniest gap counts, and centring could round that gap away.
    z = divide(points if term.has_kink else points - _central_row(points, weights), term.lengthscale)
    u = divide(z, term.lengthscale, transposed=True) if term.stein else z
    pairs = [(z, z), (u, u), (u, scores[0])] if term.stein else [(z, z)]
    if _takes_differences(term, features.shape[-1]):
        gaps = [(_differences(a, tile) * _differences(b, tile)).sum(-1) for a, b in pairs]
    else:
        gaps = [_kinked_squares(z, weights, tile)] if term.has_kink else _smooth_products(pairs, tile)
    t, *others = (gap.to(rows.dtype) for gap in gaps)
    metrics = [term.metric_at(scale) for scale in scales]
    if term.stein:
        trace, score_product = metric_trace(term.lengthscale, z).to(t), (scores[0][..., tile, :] @ scores[0].mT).to(t)
        derivatives = [(m, term.form.profile(m * t, term.parameter)) for m in metrics]
        return [
            profiles.stein(of_t, m * trace, m * m * others[0], m * others[1], score_product) for m, of_t in derivatives
        ]
    if term.form == Form.GAUSSIAN:  # The usual kernel is spared its profile's derivatives, which would double the work.
        return [(-0.5 * metric * t).exp() for metric in metrics]
    if term.has_kink:  # The square of a tiny gap would underflow in float32.
        return [term.form.profile(metric * gaps[0], term.parameter)[0].to(t) for metric in metrics]
    return [term.form.profile(metric * t, term.parameter)[0] for metric in metrics]


def _features(term: Term, rows: Tensor) -> Tensor:
    return widen(rows if term.features is None else term.features(rows))


def _central_row(points: Tensor, weights: Tensor) -> Tensor:
    """The point with weight that is nearest to the mean, as a constant. Neither an outlier nor padding moves it far."""
    points, shares = points.detach(), weights.detach().abs().unsqueeze(-1)
    mean = (shares * points).sum(-2, keepdim=True) / shares.sum(-2, keepdim=True)
    distances = (points - mean).abs().sum(-1, keepdim=True).masked_fill(shares == 0, math.inf)
    return points.gather(-2, distances.argmin(-2, keepdim=True).expand_as(mean))


def _takes_differences(term: Term, width: int) -> bool:
    return term.has_kink and (term.stein or width <= _FEW_COLUMNS)


def _differences(values: Tensor, tile: slice) -> Tensor:
    return values[..., tile, None, :] - values.unsqueeze(-3)


def _gap_products(a: Tensor, b: Tensor, tile: slice) -> tuple[Tensor, Tensor]:
    """(aᵢ − aⱼ)ᵀ(bᵢ − bⱼ) from one matrix product, and the tile's own aᵢᵀbᵢ, to which its rounding is relative."""
    own = (a * b).sum(-1, keepdim=True)
    ones = torch.ones_like(own)
    left, right = ([a], [-2 * a]) if a is b else ([a, b], [-b, -a])
    products = torch.cat([*left, own, ones], -1)[..., tile, :] @ torch.cat([*right, ones, own], -1).mT
    return products, own[..., tile, :].detach()


def _smooth_products(pairs: list[tuple[Tensor, Tensor]], tile: slice) -> list[Tensor]:
    """The first is the squared distance. Where it is only noise, all are zero, and yet keep their derivatives."""
    found = [_gap_products(a, b, tile) for a, b in pairs]
    squares, lengths = found[0]
    coincide = squares <= _NOISE * torch.finfo(squares.dtype).eps * lengths
    return [products - products.detach() * coincide for products, _ in found]


def _kinked_squares(z: Tensor, weights: Tensor, tile: slice) -> Tensor:
    """Exact squared distances with the derivatives of products, since autograd would keep all n × m × d differences."""
    exact = torch.cdist(z.detach()[..., tile, :], z.detach(), compute_mode="donot_use_mm_for_euclid_dist").square()
    centred = z - _central_row(z, weights)
    squares, lengths = _gap_products(centred, centred, tile)
    return exact + (squares - squares.detach()) * (exact > _LEAST_GAP**2 * lengths)
