"""Members as candidates, by their predictions or by their weights."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchquant._support.autodiff import score_of
from torchquant._support.notices import warn
from torchquant._support.points import check_finite
from torchquant._support.precision import widen
from torchquant._support.progress import track
from torchquant._support.tiles import tiles
from torchquant.candidates import Candidates
from torchquant.draws.sites import Layout
from torchquant.networks.functional import Runner, State
from torchquant.networks.members import Members
from torchquant.networks.predictions import describe, features
from torchquant.networks.probes import Call

_CHUNK = 16  # members to a vectorised call, each with all its activations
_CHUNK_WEIGHTS = 2**22  # and no more weights than this, since large networks gain nothing from vmap


def by_predictions(members: Members, probes: list[Call], output: str, progress: bool | None) -> Candidates:
    runner = Runner()
    parts = []
    for tile in track(list(tiles(len(members), 1, _chunk_size(members))), "Predicting", progress):
        states = members.stacked(range(len(members))[tile])
        part = describe(runner, members.template, states, probes, output)
        _refuse_non_finite(part, first_member=tile.start)
        parts.append(part)
    descriptions = torch.cat(parts)
    if hasattr(members.template, "pyro_sites"):
        _refuse_random_output(partial(describe, runner, members.template, members.stacked([0]), probes[:1], output))
    if len(members) > 1 and torch.allclose(descriptions, descriptions[:1], rtol=1e-6, atol=0):
        warn(
            "all members predict the same; state_dict() shares the model's live weights, so store a copy.deepcopy of it"
        )
    variance, mean = torch.var_mean(widen(descriptions), dim=0, correction=0)
    points = features(descriptions, mean, variance, output)
    return Candidates(points, restore=lambda indices: members.stacked(indices.tolist()))


def _chunk_size(members: Members) -> int:
    if members.on_disk:  # they may be there because few fit in memory
        return 1
    weights_per_member = sum(tensor.numel() for tensor in members.own.values())
    return min(_CHUNK, _CHUNK_WEIGHTS // weights_per_member + 1)


def _refuse_non_finite(descriptions: Tensor, first_member: int) -> None:
    broken = (~descriptions.isfinite().all(1)).nonzero()
    if len(broken) > 0:
        raise ValueError(
            f"member {first_member + int(broken[0])} predicts NaN or infinity on inputs; "
            "leave that member out, or repair inputs"
        )


def _refuse_random_output(predict: Callable[[], Tensor]) -> None:
    """Pyro silently samples any site that has no draw."""
    with torch.random.fork_rng():
        first = predict()
        torch.rand(1, device=first.device)  # moves the generator on, since each prediction puts it back
        if not torch.allclose(first, predict()):
            raise ValueError(
                "the model's output is random for one and the same member; give draws of every latent site, "
                "and return the prediction and not a sample of the observation"
            )


def by_weights(members: Members, log_posterior: Callable[[State], Tensor] | None, progress: bool | None) -> Candidates:
    layout = Layout({name: tuple(members.own[name].shape) for name in members.trained})
    rows = []
    scores = []
    for index in track(range(len(members)), "Reading networks", progress):
        state = members.stacked([index])
        for name in layout.shapes:
            check_finite(state[name].reshape(1, -1), f"member {index}'s {name!r}")
        row = layout.joined(state)
        rows.append(row)
        if log_posterior is not None:
            scores.append(score_of(lambda flat: _log_posterior_of_one(log_posterior, layout.unflatten(flat)), row))
    return Candidates(
        torch.cat(rows),
        torch.cat(scores) if scores else None,
        restore=lambda indices: members.stacked(indices.tolist()),
    )


def _log_posterior_of_one(log_posterior: Callable[[State], Tensor], stacked: State) -> Tensor:
    """`log_posterior` at a stack of one member, as a `[1]` tensor."""
    value = log_posterior({name: values[0] for name, values in stacked.items()})
    if value.numel() != 1:
        raise ValueError(f"log_posterior must return a scalar, not shape {list(value.shape)}; sum it over the data")
    return value.reshape(1)
