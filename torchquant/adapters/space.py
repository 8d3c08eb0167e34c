"""A model's continuous latent sites as the columns of a table, and the way back from new rows to its samples."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._support.conversion import as_tensor
from torchquant._support.fallbacks import Attempt
from torchquant._support.points import check_finite
from torchquant.adapters.scoring import Scorer, Sites
from torchquant.adapters.unconstrained import MODEL_ERRORS, checked_scores, inside_the_support, masked_entries
from torchquant.draws.draws import Density, Draws, Variables
from torchquant.draws.sites import Layout, take
from torchquant.draws.table import Table, VariableDraws

MAX_DERIVED = 1000  # columns of deterministic sites that are reported on beside the latent ones


class Space:
    """The `draws` of a model's `samples`, in unconstrained space. `nest` gives samples the user's own structure.

    An `idle` entry is one that the model masks and never uses, as it does the observed entries of an `obs_mask`'s
    latent site. It has no density, so it is no column.
    """

    def __init__(
        self,
        scorer: Scorer,
        samples: Mapping[str, Any],
        scored: bool,
        progress: bool | None,
        nest: Callable[[dict[str, Any]], Any] = dict,
    ) -> None:
        self.scorer, self._samples, self._nest = scorer, dict(samples), nest
        model = scorer.model
        self.latent = {name: as_tensor(values, f"site {name!r}") for name, values in model.latent.items()}
        self.idle: Sites = {}
        for name in model.continuous:
            self._find_idle(name)
        for name, values in self.latent.items():
            used = values.masked_fill(self.idle[name], 0) if name in self.idle else values
            check_finite(used.reshape(len(used), -1), f"site {name!r}")
        self._held = {name: values for name, values in self.latent.items() if name not in model.continuous}

        points, scores, values = inside_the_support(scorer, self.latent, scored, progress)
        self._has_gradient = scored  # as far as is known
        self._like = {name: points[name][:1] for name in model.continuous}
        self.layout = Layout({name: tuple(like.shape[1:]) for name, like in self._like.items()})
        self._kept = self._used_columns(self.layout)
        self.draws = self._draws(self.columns(points), self._samples, self.latent, self._held, progress)
        if scored:  # With discrete sites held, the log densities cannot weigh modes.
            known = None if self._held else values.cpu().double()
            self.draws = self.draws.with_density(scores=self.columns(scores), values=known)

    def columns(self, sites: Sites) -> Tensor:
        """From `[m, ...]` sites in unconstrained space to `[m, d]` rows."""
        return self.layout.joined(sites)[:, self._kept]

    def _sites(self, rows: Tensor) -> Sites:
        whole = rows.new_zeros(len(rows), self.layout.width)
        whole[:, self._kept] = rows.detach()
        return {name: values.to(self._like[name]) for name, values in self.layout.unflatten(whole).items()}

    def _find_idle(self, name: str) -> None:
        """A site's masked entries are idle, and are left as NaN, if that changes the density at no draw."""
        with Attempt(f"leaving out the masked entries of {name!r}", "comparing them", *MODEL_ERRORS):
            masked = masked_entries(self.scorer.model.masks.get(name, []), self.latent[name][0])
            if masked.any():
                without = self.latent | {name: self.latent[name].masked_fill(masked, torch.nan)}
                before, after = (self.scorer.log_joints(draws, False) for draws in (self.latent, without))
                if (before == after)[before.isfinite()].all():
                    self.latent, self.idle[name] = without, masked

    def _used_columns(self, layout: Layout) -> list[int] | slice:
        """In either space. Masks span whole events, so the two differ only where one entry stands for the rest."""
        if not self.idle:
            return slice(None)
        used = torch.ones(layout.width, dtype=torch.bool, device="cpu")
        for name, own in layout.unflatten(used).items():
            if name in self.idle:
                idle = self.idle[name].cpu()
                own.copy_(~(idle if idle.shape == own.shape else idle.reshape(*own.shape[:-1], -1)[..., :1]))
        return used.nonzero()[:, 0].tolist()

    def _density(self, rows: Tensor, near: Tensor) -> tuple[Tensor, Tensor]:
        """A point at which the model raises an error, as a failed factorisation does, has no density."""
        if not self._has_gradient:
            checked_scores(self.scorer, self._like, take(self._held, near.new_zeros(1)), False)
            self._has_gradient = True
        with Attempt("the model's density", "fewer points at a time", *MODEL_ERRORS):
            values, scores = self.scorer.score(self._sites(rows), take(self._held, near), False)
            return values, self.columns(scores)
        if len(rows) == 1:
            nowhere = torch.full_like(self.columns(self._like), torch.nan)
            return nowhere.new_full((1,), -torch.inf), nowhere
        first, second = map(self._density, rows.chunk(2), near.chunk(2))
        return torch.cat([first[0], second[0]]), torch.cat([first[1], second[1]])

    def _constrain(self, rows: Tensor) -> Draws:
        """Of the samples' other sites, only those that the model computes from the latent ones are kept."""
        sites = self._computed(self._sites(rows), {}, list(self._samples), False)
        samples = {name: _like(sites[name], old) for name, old in self._samples.items() if name in sites}
        return self._draws(rows, samples, {name: sites[name] for name in self.latent}, {}, False)

    def _computed(self, points: Sites, held: Sites, names: list[str], progress: bool | None) -> Sites:
        """Those of the named sites that the model computes, less any that depend on a site that is summed out."""
        shapes = self.scorer.model.deterministic | {name: values.shape[1:] for name, values in self.latent.items()}
        sites = self.scorer.constrain(points, held, tuple(name for name in names if name in shapes), progress)
        return {
            name: sites[name].reshape(len(sites[name]), *shapes[name])
            for name in names
            if name in sites and sites[name][0].numel() == math.prod(shapes[name])
        }

    def _draws(self, rows: Tensor, samples: dict[str, Any], latent: Sites, held: Sites, progress: bool | None) -> Draws:
        others = {name: values.shape[1:] for name, values in samples.items() if hasattr(values, "shape")}
        others |= {name: shape for name, shape in self.scorer.model.deterministic.items() if name not in others}
        derived = _narrow({name: shape for name, shape in others.items() if name not in latent})
        missing = [name for name in derived if name not in samples]
        sites = samples | latent | (self._computed(self._sites(rows), held, missing, progress) if missing else {})
        reported = {name: as_tensor(sites[name], name) for name in [*self.latent, *derived] if name in sites}
        reported = {name: values for name, values in reported.items() if name in self.idle or values.isfinite().all()}
        layout = Layout({name: tuple(values.shape[1:]) for name, values in reported.items()})
        used = self._used_columns(layout)
        table = Table([VariableDraws([values]) for values in reported.values()])
        names = np.array(layout.names, dtype=object)[used].tolist()
        discrete = set(Layout({name: layout.shapes[name] for name in held}).names)

        def model_sites(indices: Tensor) -> Sites:
            everything = [*self.latent, *self.scorer.model.deterministic]
            return self._computed(self._sites(take(rows, indices)), take(held, indices), everything, False)

        return Draws(
            rows,
            partial(_restored, self._nest, samples),
            names=np.array(self.layout.names, dtype=object)[self._kept].tolist(),
            layout=None if self.idle else self.layout,
            constrained=Variables(names, partial(_columns_at, table, used)),
            density=Density(function=self._density, constrain=None if held else self._constrain, held=tuple(held)),
            discrete=tuple(column for column, name in enumerate(names) if name in discrete),
            model_sites=model_sites if self.scorer.model.deterministic else None,
        )


def _narrow(shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    """The sites that fit within one limit on their columns."""
    names, room = [], MAX_DERIVED
    for name, shape in shapes.items():
        if 0 < math.prod(shape) <= room:
            names.append(name)
            room -= math.prod(shape)
    return names


def _like(values: Tensor, old: Any) -> Any:
    """New draws in the array library, dtype and shape of the old ones, whose sites Predictive may have padded."""
    old = old if hasattr(old, "dtype") else np.asarray(old)
    if values[0].numel() == math.prod(old.shape[1:]):
        values = values.reshape(len(values), *old.shape[1:])
    if isinstance(old, Tensor):
        return values.to(old)
    library = old.__array_namespace__() if hasattr(old, "__array_namespace__") else np
    return library.asarray(values.numpy(force=True), dtype=old.dtype)


def _restored(nest: Callable[[dict[str, Any]], Any], samples: Mapping[str, Any], indices: Tensor) -> Any:
    return nest(take(samples, indices))


def _columns_at(table: Table, columns: list[int] | slice, indices: Tensor) -> Tensor:
    return table[indices][:, columns]
