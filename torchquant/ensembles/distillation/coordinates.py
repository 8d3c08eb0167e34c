"""The unconstrained coordinates in which members are trained, and the ensemble's spread in those coordinates."""

from collections.abc import Collection
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Transform, transform_to
from torch.distributions.transforms import identity_transform

from torchquant._support.precision import floating, widen
from torchquant.ensembles.team import Team
from torchquant.networks.architecture import Architecture
from torchquant.networks.prober import Prober
from torchquant.networks.states import Stack, State

# A tensor that is to vary, though the members agree on it, is taken to have this spread relative to its size.
ASSUMED_SPREAD = 0.1


class Coordinates:
    """Says which tensors can be trained, and maps them to and from an unconstrained space.

    Parameters are already unconstrained. A continuous Pyro site is transformed so that it stays within its support.
    Buffers and discrete sites are not trained. A regression's outputs each have their own units, so each row of its
    last layers is standardised by the members' spread in that row.

    Attributes:
        differing: the names of all the tensors, buffers included, in which the members differ.
    """

    def __init__(self, architecture: Architecture, prober: Prober) -> None:
        own = self._own = architecture.own
        transforms = dict.fromkeys(architecture.parameters, identity_transform) | _site_transforms(architecture, prober)
        self._transforms = {name: transform for name, transform in transforms.items() if own[name].is_floating_point()}
        self._output_layers = prober.last_layers(self._transforms)[0] if prober.head.kind == "values" else set()
        self._origin: State = {}
        # For each row of each tensor, this is the sum over members of the mean squared distance from the origin.
        self._squares: State = {}
        self._seen = 0
        self.differing: set[str] = set()

    @property
    def trainable(self) -> list[str]:
        return list(self._transforms)

    def add(self, members: Stack) -> None:
        """Accumulate these members' squared distances from the first member that was ever added.

        Only their varying tensors are read, so their shared tensors must equal that first member's.
        """
        if not self._origin:
            self._origin = members.member(0)
        for name in self._transforms.keys() & members.varying.keys():
            origin = self._unscaled(name, self._origin[name])
            squares = widen(self._unscaled(name, members.varying[name]) - origin).square()
            rows = squares.sum_to_size(origin.shape[:1] + (1,) * (origin.ndim - 1))
            self._squares[name] = self._squares.get(name, 0) + rows * rows.numel() / origin.numel()
        self._seen += members.count
        self.differing |= members.varying.keys()
        vars(self).pop("_row_units", None)

    def join(self, team: Team, count: int) -> None:
        """Join what the ranks have added, which is `count` members in all, each rank beginning with the same one."""
        shares = team.gather((self._squares, self.differing))
        self._squares, self._seen = {}, count
        for squares, differing in shares:
            self.differing |= differing
            for name, values in squares.items():
                self._squares[name] = self._squares.get(name, 0) + values.to(self._own[name].device)
        vars(self).pop("_row_units", None)

    def _variances(self, name: str) -> Tensor:
        """Independent members a and b have E(a − b)² = 2σ², so the mean squared distance is halved."""
        return self._squares[name] / (2 * self._seen)

    @cached_property
    def _row_units(self) -> dict[str, tuple[Tensor, Tensor]]:
        """The origin of each standardised tensor, and its rows' deviations. A row with none can never move."""
        units = {}
        for name in self._output_layers & self._squares.keys():
            origin, variances = self._unscaled(name, self._origin[name]), self._variances(name)
            if 0 < variances.mean() < torch.inf:
                units[name] = origin, variances.sqrt().to(origin)
        return units

    def spreads(self, including: Collection[str] = ()) -> dict[str, float]:
        """Estimate the standard deviation across members of a typical entry, for each trainable tensor that varies.

        A tensor is left out if its spread is not finite, as can happen when a site's support depends on other sites.
        Tensors named by `including` are never left out, and are given a spread by their size if they have none.
        """
        spreads = {
            name: float(self._variances(name).mean()) ** 0.5 for name in self._transforms if name in self._squares
        }
        spreads |= dict.fromkeys(self._row_units, 1.0)
        spreads = {name: spread for name, spread in spreads.items() if 0 < spread < torch.inf}
        for name in sorted(set(including) - spreads.keys()):
            size = float(self.unconstrained(name, self._own[name]).square().mean().sqrt())
            spreads[name] = ASSUMED_SPREAD * (size if 0 < size < torch.inf else ASSUMED_SPREAD)
        return spreads

    def _unscaled(self, name: str, values: Tensor) -> Tensor:
        return self._transforms[name].inv(floating(values))

    def unconstrained(self, name: str, values: Tensor) -> Tensor:
        if name not in self._row_units:
            return self._unscaled(name, values)
        origin, deviations = self._row_units[name]
        return (self._unscaled(name, values) - origin) / deviations.where(deviations > 0, 1)

    def constrained(self, name: str, unconstrained: Tensor) -> Tensor:
        if name in self._row_units:
            origin, deviations = self._row_units[name]
            unconstrained = origin + deviations * unconstrained
        return self._transforms[name](unconstrained)


def _site_transforms(architecture: Architecture, prober: Prober) -> dict[str, Transform]:
    """Return, for each continuous Pyro site, the transform from unconstrained space to its support."""
    template = architecture.template
    if not getattr(template, "pyro_sites", None):
        return {}
    args, kwargs = prober.trial
    _, sites = template.run(*args, **kwargs)  # type: ignore[operator]
    transforms = {}
    for name, site in architecture.spellings.items():
        support = sites[site]["fn"].support if site in sites else None
        if support is not None and not support.is_discrete:
            transforms[name] = transform_to(support)
    return transforms
