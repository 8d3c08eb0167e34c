"""A member's description is the vector of its predictions on all the probes, by which it is compared with others.

A regression's outputs are used as they are. A classifier's probabilities p are softened with a temperature T (Hinton,
Vinyals and Dean, 2015), and their square roots are taken:

    √qₖ,  where qₖ = pₖ^(1/T) / Σⱼ pⱼ^(1/T).

Other distributions are compared by their densities at a few reference points y, each drawn from some member's density
q. The description is r = p(y) / q(y), whose mean over members is r̄ = p̄(y) / q(y). A mixture's r is the average of its
members', and (r − r̄)² / r̄ is an estimate of its χ² divergence from the whole ensemble, which is about twice the KL.

Predictions at padding are left out. A description with more than `WIDTH` entries is reduced at random, in the same way
for every member.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchquant._support.precision import widen
from torchquant._support.randomness import PrivateGenerators
from torchquant.networks.distributions import Stacked
from torchquant.networks.heads import Head
from torchquant.networks.prober import Prober
from torchquant.networks.rows import count_rows
from torchquant.networks.running.outputs import Outputs
from torchquant.networks.states import Stack

# On easy probes every member is nearly certain. Softening brings out their differences in the unlikely classes, which
# show how they would treat harder inputs.
TEMPERATURE = 3.0
# This weights errors in the variance against errors in the mean as KL divergence between normals does. To second order,
# a relative error ε in the variance adds ε²/4, and an error of ε standard deviations in the mean adds ε²/2.
VARIANCE_WEIGHT = 0.5
# A sketch of this width preserves squared distances to about √(2 / WIDTH), or 1%. The width is prime, so that it is not
# a multiple of the number of classes, which would always add the same class to the same column.
WIDTH = 16_381
# Densities are compared at up to this many points for each output, if the width allows.
MOST_POINTS = 32
# Ratios of densities are capped at e to this power, so that their squares fit in single precision.
_LARGEST_LOG_RATIO = 30.0

# For each piece of the probes, the `[points, ...]` reference points, and their log densities under q.
References = list[tuple[Tensor, Tensor]]


def count_points(prober: Prober) -> int:
    outputs = prober.outputs_per_row * sum(map(count_rows, prober.pieces))
    return max(1, min(MOST_POINTS, int(WIDTH / max(1, outputs))))


@torch.no_grad()
def draw_references(prober: Prober, sources: Iterable[Stack], each: int) -> References:
    """Draw `each` reference points at every output from each source, which is a stack of one member."""
    drawn: list[References] = []
    for seed, member in enumerate(sources):
        drawn.append([])
        for number, piece in enumerate(prober.pieces):
            (distribution,) = prober.run(member, piece).marginals().components  # type: ignore[union-attr]
            with PrivateGenerators(seed * len(prober.pieces) + number, on_host=True):
                points = distribution.sample((each,))
            drawn[-1].append((points.cpu(), distribution.log_prob(points).nan_to_num().cpu()))
    return [(torch.cat([p for p, _ in piece]), torch.cat([q for _, q in piece])) for piece in zip(*drawn, strict=True)]


@torch.no_grad()
def describe(prober: Prober, members: Stack, references: References, width: int = WIDTH) -> Tensor:
    """Return the members' `[m, p]` descriptions, with p at most `width`. Only densities need `references`.

    A row does not depend on which other members are in the stack. It is NaN if that member's predictions are not
    finite.
    """
    kind = prober.head.kind
    reducer = _SignedSketch(width) if kind == "classes" else _ColumnSample(width)
    finite = []
    for number, piece in enumerate(prober.pieces):
        predicted = prober.run(members, piece)
        # Each kind gives `[m, ..., k]` values, with k of them at each output.
        if kind == "densities" and isinstance(predicted, Stacked):
            points, log_sources = (values.to(prober.device) for values in references[number])
            log_ratios = predicted.marginals().log_probs_at(points) - log_sources
            outputs = log_ratios.clamp_max(_LARGEST_LOG_RATIO).exp().movedim(1, -1)
        elif kind == "classes":
            outputs = _root_probabilities(predicted, prober.head)
        else:
            outputs = prober.head.predictions(predicted)[..., None]
        real = prober.padding.real(piece, outputs.shape[1:-1])
        outputs = outputs if real is None else outputs[:, real.to(outputs.device)]
        columns = outputs.reshape(members.count, -1)
        finite.append(columns.isfinite().all(1))
        reducer.add(columns)
    return reducer.columns.where(torch.stack(finite).all(0)[:, None], torch.nan)


def _root_probabilities(outputs: Outputs, head: Head) -> Tensor:
    """Return the square roots of the softened probabilities.

    The Euclidean distance between these is proportional to the Hellinger distance, whose square is in turn proportional
    to the KL divergence for nearby distributions.
    """
    distributions = head.distributions(outputs)
    head.check_distributions(distributions)
    softened = distributions ** (1 / TEMPERATURE)
    return (softened / softened.sum(-1, keepdim=True)).sqrt()


class _ColumnReducer:
    """Collects the columns of a matrix a few at a time, in at most `width` columns of memory.

    The first `width` columns are stored unchanged. A subclass says how later ones are merged into them.
    """

    def __init__(self, width: int) -> None:
        self._width = width
        self._parts: list[Tensor] = []
        self._seen = 0
        # The seed is fixed, because descriptions are comparable only if every member's is reduced in the same way.
        self._generator = torch.Generator("cpu").manual_seed(0)

    @property
    def columns(self) -> Tensor:
        self._parts = [torch.cat(self._parts, dim=1)] if len(self._parts) > 1 else self._parts
        return self._parts[0]

    def add(self, columns: Tensor) -> None:
        space = max(0, self._width - self._seen)
        if space:
            self._parts.append(columns[:, :space])
            self._seen += min(space, columns.shape[1])
        if columns.shape[1] > space:
            self._parts = [self._merged(self.columns, columns[:, space:])]
            self._seen += columns.shape[1] - space

    def _merged(self, kept: Tensor, new: Tensor) -> Tensor:
        raise NotImplementedError


class _SignedSketch(_ColumnReducer):
    """Adds column j, with a random sign, to column j mod `width`, which preserves squared distances in expectation.

    This is the count sketch of Charikar, Chen and Farach-Colton (2002), with a fixed assignment in place of a hash.
    """

    def _merged(self, kept: Tensor, new: Tensor) -> Tensor:
        signs = 2 * torch.randint(2, new.shape[1:], generator=self._generator, device="cpu", dtype=torch.int8) - 1
        before = self._seen % self._width
        after = -(before + new.shape[1]) % self._width
        padded = torch.nn.functional.pad(new * signs.to(new.device), (before, after))
        return kept + padded.unflatten(1, (-1, self._width)).sum(1)


class _ColumnSample(_ColumnReducer):
    """Keeps a uniform sample of the columns.

    Outputs and densities cannot be added together in a sketch, because `features` later rescales each separately.
    """

    def _merged(self, kept: Tensor, new: Tensor) -> Tensor:
        """Reservoir sampling (Vitter, 1985): column n replaces a random kept column with probability width / n."""
        counts = self._seen + 1 + torch.arange(new.shape[1], device="cpu")
        places = (counts * torch.rand(len(counts), generator=self._generator, device="cpu").double()).long()
        entering = (places < self._width).nonzero()[:, 0]
        # If several new columns land on one place, the last wins, as it would if they were added one at a time.
        latest = torch.full((self._width,), -1, device="cpu").scatter_reduce(0, places[entering], entering, "amax")
        latest = latest.to(new.device)
        return kept.where(latest < 0, new[:, latest])


def features(descriptions: Tensor, mean: Tensor, variance: Tensor, kind: str) -> Tensor:
    """Return the points that the kernel compares, given the `[p]` mean and variance of all members' descriptions.

    For a classifier these are the descriptions themselves. For a regression they are (z, √w z²), where z is the
    standardised description and w is `VARIANCE_WEIGHT`, so that matching their means matches each output's mean and
    variance. For densities they are r / √r̄, as above, or r / r̄ where r̄ > 1, since such weights can be huge.
    """
    if kind == "classes":
        return descriptions
    if kind == "densities":
        return widen(descriptions) * torch.where(mean > 0, (mean * mean.clamp_min(1)).rsqrt(), 0)
    # Standardising makes the result independent of each output's units. Constant outputs are set to zero.
    inverse_deviation = torch.where(variance > 0, variance.rsqrt(), 0)
    standardised = (widen(descriptions) - mean) * inverse_deviation
    return torch.cat([standardised, VARIANCE_WEIGHT**0.5 * standardised.square()], dim=1)
