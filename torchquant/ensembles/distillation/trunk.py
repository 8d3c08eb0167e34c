"""One shared trunk with many heads (Tran et al., 2020): which tensors the members keep apart, and where they start."""

from collections.abc import Collection, Iterable
from typing import Any

import torch

from torchquant._support.notices import InputWarning, warn
from torchquant.ensembles.distillation.coordinates import Coordinates
from torchquant.networks.architecture import Architecture
from torchquant.networks.prober import Prober
from torchquant.networks.states import Stack, names_by_key

# The heads start this far from one member's, in units of each tensor's standard deviation across the ensemble.
SCATTER = 0.1

Vary = str | tuple[str, ...] | None


def as_vary(vary: Any, steps: int) -> Vary:
    if vary is None:
        return None
    names = tuple(vary) if isinstance(vary, Iterable) and not isinstance(vary, str) else (vary,)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise TypeError(f'vary must be "head", or names of submodules or parameters, not {vary!r}')
    if not steps:
        raise ValueError("vary needs training, since the members' heads fit only their own trunks; pass distil=True")
    return vary if isinstance(vary, str) else names


def varied_names(vary: Vary, architecture: Architecture, prober: Prober, trainable: Collection[str]) -> set[str] | None:
    """The names, among the `trainable` ones, of the tensors that `vary` picks."""
    if vary is None:
        return None
    if vary == "head":
        return _head(architecture, prober, trainable)
    known = [*names_by_key(architecture.template).items(), *((b, a) for a, b in architecture.spellings.items())]
    varied: set[str] = set()
    for wanted in [vary] if isinstance(vary, str) else vary:
        # A whole path is taken as such. Any other name picks every path that has it as a part, as in PEFT.
        found = {name for key, name in known if f"{key}.".startswith(f"{wanted}.")}
        found = (found or {name for key, name in known if f".{wanted}." in f".{key}."}).intersection(trainable)
        if not found:
            example = [architecture.spellings.get(name, name) for name in trainable][-1:]
            raise ValueError(
                f"vary has {wanted!r}, which names no parameter of model, nor a submodule with any; pass names as in "
                f"model.named_parameters(), such as {example}"
            )
        varied |= found
    return varied


def _head(architecture: Architecture, prober: Prober, trainable: Collection[str]) -> set[str]:
    last, earlier = prober.last_layers(trainable)
    if not last:
        raise ValueError('vary="head" found no last layer; pass the names of submodules or parameters to vary')
    if last & earlier:
        name = min(last & earlier)
        others = [architecture.spellings.get(other, other) for other in trainable if other not in last]
        raise ValueError(
            f'vary="head" found {architecture.spellings.get(name, name)!r}, which the model also uses earlier, as with '
            f"tied embeddings, so each head would need a whole pass; pass names instead, such as vary={others[-2:]}"
        )
    layers = set(map(_layer_of, last))
    is_whole = not earlier and len(layers - {""}) > 1
    if is_whole or (earlier and all(name.endswith("bias") for name in last)):
        result = "no trunk is shared" if is_whole else "the heads will disagree alike at every input"
        warn(
            InputWarning,
            f'vary="head" found {sorted(architecture.spellings.get(name, name) for name in last)}, so {result}; '
            "pass the names of the last layers as vary",
        )
    return last


def _layer_of(name: str) -> str:
    layer, is_parametrised, _ = f".{name}".partition(".parametrizations.")
    return layer[1:] if is_parametrised else name.rpartition(".")[0]


def on_one_trunk(chosen: Stack, size: int, varied: set[str], coordinates: Coordinates, seed: int) -> Stack:
    """Return `size` members that differ only in `varied`. If too few were chosen, they scatter about the first."""
    first = chosen.member(0)
    generator = torch.Generator("cpu").manual_seed(seed)
    # A head that is taken whole keeps the buffers from which its weight is computed, such as its pruning mask.
    layers = set(map(_layer_of, varied)) if chosen.count == size else set()
    buffers = chosen.varying.keys() - set(coordinates.trainable)
    heads = {name: chosen.varying[name] for name in sorted(buffers) if _layer_of(name) in layers - {""}}
    for name, spread in coordinates.spreads(including=varied).items():
        if name in varied and chosen.count == size and name in chosen.varying:
            heads[name] = chosen.varying[name]
        elif name in varied:
            centre = coordinates.unconstrained(name, first[name])
            noise = torch.randn(size, *centre.shape, generator=generator, device="cpu").to(centre)
            if centre.ndim == 2:
                # `orthogonal` keeps signs on the diagonal, and reads any smaller number there as zero.
                noise.diagonal(0, 1, 2).mul_(first[name].diagonal().abs() != 1)
            scattered = centre + SCATTER * spread * (noise - noise.mean(0))
            heads[name] = coordinates.constrained(name, scattered).to(first[name])
    return Stack(size, {name: tensor for name, tensor in first.items() if name not in heads}, heads)
