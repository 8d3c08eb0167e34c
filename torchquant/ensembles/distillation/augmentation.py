"""Data augmentation: making synthetic probes by blending the user's probes, adding noise and swapping tokens.

Blending is like mixup (Zhang et al., 2018), but needs no labels, since the whole ensemble is run on the new probes.
"""

import torch
from torch import Tensor

from torchquant._support.private_apis import tree_map_only
from torchquant.networks.rows import count_rows, map_rows, row_tensors
from torchquant.networks.running.arguments import Call, tensors_in

# This is the largest standard deviation of the noise, relative to that of each input feature. It is multiplied by u²,
# with u uniform on [0, 1], so most synthetic probes get far less.
NOISE = 0.8
# Far probes have up to this much. It is multiplied by u, so they often get most of it.
FAR_NOISE = 1.0
# A synthetic probe has up to this share of its tokens replaced.
SWAPPED = 0.5
# A table's columns are taken to be in different units if their deviations differ by more than this factor. Columns
# that vary in less than the given share of rows, such as the border of a flattened image, do not count.
MIXED_UNITS, RARELY = 200, 0.01


def is_continuous(values: Tensor) -> bool:
    """Whether the tensor can be blended and perturbed, which token ids and masks cannot."""
    return values.is_floating_point() and bool(values.isfinite().all()) and not _is_mask(values)


def are_tokens(values: Tensor) -> bool:
    """Whether each row is a sequence of integers, such as a sentence's token ids or a table's categories."""
    return values.ndim > 1 and not (values.is_floating_point() or values.is_complex() or _is_mask(values))


def _is_mask(values: Tensor) -> bool:
    """A mask may be of any dtype, but it has at most two distinct values."""
    return values.numel() == 0 or not ((values > values.min()) & (values < values.max())).any()


def has_mixed_units(values: Tensor) -> bool:
    """Whether this is a table that has not been standardised, so that one column's scale says nothing of another's."""
    if values.ndim != 2 or not is_continuous(values):
        return False
    varies = (values != values.median(0).values).float().mean(0) >= RARELY
    deviations = values.std(0, correction=0)[varies]
    return len(deviations) > 1 and bool(deviations.max() > MIXED_UNITS * deviations.min())


def can_jitter(call: Call) -> bool:
    return any(map(is_continuous, tensors_in(call)))


def can_blend(call: Call) -> bool:
    return any(is_continuous(values) or are_tokens(values) for values in row_tensors(call))


def can_shuffle(call: Call) -> bool:
    """An example with only one entry is the same in any order, and one in mixed units becomes absurd."""
    movable = [values for values in row_tensors(call) if is_continuous(values) or are_tokens(values)]
    return any(values[0].numel() > 1 for values in movable) and not any(map(has_mixed_units, movable))


def blended(call: Call, count: int, generator: torch.Generator, far: bool) -> Call:
    """Make `count` synthetic examples, each a random example moved up to half way towards another, plus noise.

    The noise is in proportion to each feature's deviation. If `far`, it is stronger, and reaches the features that
    hardly vary too, such as the blank border of an image. Masks are copied from the first of the two examples.
    """
    own, other = torch.randint(count_rows(call), (2, count), generator=generator, device="cpu")
    share, level = torch.rand(2, count, generator=generator, device="cpu")

    def blend(values: Tensor) -> Tensor:
        if are_tokens(values):
            return _swapped(values, own, SWAPPED * level, _masks_of(values, call), generator)
        if not is_continuous(values):
            return values[own]
        per_row = (count,) + (1,) * (values.ndim - 1)
        between = values[own].lerp(values[other], (share / 2).view(per_row).to(values))
        deviations = values.std(0, correction=0)
        deviations = deviations.clamp_min(deviations.median()) if far and not has_mixed_units(values) else deviations
        noise = FAR_NOISE * level if far else NOISE * level.square()
        return _jitter(between, deviations, noise.view(per_row).to(values), generator)

    return map_rows(call, blend)


def _masks_of(tokens: Tensor, call: Call) -> list[Tensor]:
    return [values for values in row_tensors(call) if values.shape == tokens.shape and _is_mask(values)]


def _swapped(tokens: Tensor, own: Tensor, shares: Tensor, masks: list[Tensor], generator: torch.Generator) -> Tensor:
    """Replace a share of the tokens in the rows `own`, each by the token at the same place in a random row.

    That keeps a token that marks the start, and keeps each column of a table to its own categories. A token is taken
    only from a row that has the same masks there, so padding stays padding.
    """
    shape = (len(own), *tokens.shape[1:])
    donors = torch.randint(len(tokens), shape, generator=generator, device="cpu").to(tokens.device)
    chosen = torch.rand(shape, generator=generator, device="cpu") < shares.view(-1, *[1] * (tokens.ndim - 1))
    chosen = chosen.to(tokens.device)
    for mask in masks:
        chosen &= mask.gather(0, donors) == mask[own]
    return torch.where(chosen, tokens.gather(0, donors), tokens[own])


def shuffled(call: Call, generator: torch.Generator) -> Call:
    """Put the entries of each example in a random order, apart from masks and the places that they mark as zero."""

    def shuffle(values: Tensor) -> Tensor:
        if values.ndim < 2 or not (is_continuous(values) or are_tokens(values)):
            return values
        flat = values.flatten(1)
        keys = torch.rand(flat.shape, generator=generator, device="cpu").to(flat.device)
        groups = torch.zeros_like(keys)
        for mask in _masks_of(values, call):
            groups = 2 * groups + (mask.flatten(1) != 0)
        # Both orders list the places group by group, so each entry moves within its own group.
        places, sources = groups.argsort(dim=1, stable=True), (groups + keys / 2).argsort(1)
        return flat.scatter(1, places, flat.gather(1, sources)).view(values.shape)

    return map_rows(call, shuffle)


def jittered(call: Call, generator: torch.Generator) -> Call:
    """Add noise to a call without blending, for a call whose rows are not independent examples."""
    level = NOISE * torch.rand((), generator=generator, device="cpu").square()

    def jitter(values: Tensor) -> Tensor:
        if not is_continuous(values):
            return values
        deviations = values.reshape(-1, values.shape[-1] if values.ndim > 1 else 1).std(0, correction=0)
        return _jitter(values, deviations, level.to(values), generator)

    return tree_map_only(Tensor, jitter, call)


def _jitter(values: Tensor, deviations: Tensor, level: Tensor, generator: torch.Generator) -> Tensor:
    noise = torch.randn(values.shape, generator=generator, device="cpu").to(values)
    return noise.mul_(level).mul_(deviations).add_(values)
