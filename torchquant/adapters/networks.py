"""Networks as candidates."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchquant.adapters.functional import Runner, State
from torchquant.adapters.members import Members
from torchquant.adapters.predictions import OUTPUTS, describe, features
from torchquant.adapters.probes import read_probes
from torchquant.adapters.sites import Layout
from torchquant.autodiff import score_of
from torchquant.candidates import Candidates
from torchquant.inputs import check_choice, tiles, widen
from torchquant.notices import warn
from torchquant.progress import track

_CHUNK = 16  # members to a vectorised call, each with all its activations
_CHUNK_WEIGHTS = 2**22  # and no more weights than this, since large networks gain nothing from vmap


@torch.no_grad()
def from_networks(
    model: nn.Module,
    members: Any,
    *,
    inputs: Any = None,
    output: str | None = None,
    log_posterior: Callable[[State], Tensor] | None = None,
    progress: bool | None = None,
) -> Candidates:
    """Candidates from n networks, given as for `compress_ensemble`. They restore to a dict of stacked tensors.

    With `inputs` and `output`, `points` describes each network's predictions. Without them it is the `[n, p]` weights,
    and `log_posterior`, from a dict of one network's parameters to a scalar, gives their scores.

    >>> def log_posterior(parameters):
    ...     return -parameters["weight"].square().sum() / 2
    >>> model = torch.nn.Linear(2, 1, bias=False)
    >>> tq.adapters.from_networks(model, torch.tensor([[1.0, 2.0]]), log_posterior=log_posterior).scores
    tensor([[-1., -2.]])
    """
    if inputs is None and output is None:
        return _by_weights(Members(model, members), log_posterior, progress)
    if log_posterior is not None:
        raise ValueError("log_posterior gives scores of weights, not of predictions; leave out inputs and output")
    return by_predictions(model, members, inputs, output, progress)[0]


def by_predictions(
    model: nn.Module, members: Any, inputs: Any, output: Any, progress: bool | None
) -> tuple[Candidates, Members]:
    check_choice(output, "output", OUTPUTS)
    probes, runner, members = read_probes(model, inputs), Runner(), Members(model, members)
    weights = sum(tensor.numel() for tensor in members.own.values())
    chunk = 1 if members.on_disk else min(_CHUNK, _CHUNK_WEIGHTS // weights + 1)
    parts = []
    for tile in track(list(tiles(len(members), 1, chunk)), "Predicting", progress):
        parts.append(describe(runner, members.template, members.stacked(range(len(members))[tile]), probes, output))
        if len(broken := (~parts[-1].isfinite().all(1)).nonzero()):
            raise ValueError(
                f"member {tile.start + int(broken[0])} predicts NaN or infinity on inputs; "
                "leave that member out, or repair inputs"
            )
    descriptions = torch.cat(parts)
    if hasattr(members.template, "pyro_sites"):
        _refuse_random_output(partial(describe, runner, members.template, members.stacked([0]), probes[:1], output))
    variance, mean = torch.var_mean(widen(descriptions), dim=0, correction=0)
    if len(members) > 1 and torch.allclose(descriptions, descriptions[:1], rtol=1e-6, atol=0):
        warn(
            "all members predict the same; state_dict() shares the model's live weights, so store a copy.deepcopy of it"
        )
    points = features(descriptions, mean, variance, output)
    return Candidates(points, restore=lambda indices: members.stacked(indices.tolist())), members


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


def _by_weights(members: Members, log_posterior: Callable[[State], Tensor] | None, progress: bool | None) -> Candidates:
    layout = Layout({name: members.own[name][None] for name in members.trained})
    rows, scores = [], []
    for index in track(range(len(members)), "Reading networks", progress):
        rows.append(layout.flatten(members.stacked([index]), f"member {index}'s"))
        if log_posterior is not None:
            scores.append(score_of(lambda row: _of_one(log_posterior, layout.unflatten(row)), rows[-1]))
    return Candidates(
        torch.cat(rows),
        torch.cat(scores) if scores else None,
        restore=lambda indices: members.stacked(indices.tolist()),
    )


def _of_one(log_posterior: Callable[[State], Tensor], stacked: State) -> Tensor:
    value = log_posterior({name: values[0] for name, values in stacked.items()})
    if value.numel() != 1:
        raise ValueError(f"log_posterior must return a scalar, not shape {list(value.shape)}; sum it over the data")
    return value.reshape(1)
