"""A quantiser that is fed a batch at a time."""

import multiprocessing
import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchquant._support.checks import as_count, check_memory
from torchquant._support.conversion import as_tensor, side_by_side
from torchquant._support.formats import check_header, check_settings, header
from torchquant._support.labels import column_places
from torchquant._support.roles import compared_columns
from torchquant.adapters.pyro.posterior import read_hook
from torchquant.candidates import Candidates, labels_by_name
from torchquant.draws.containers import finite_draws
from torchquant.draws.draws import as_draws
from torchquant.draws.scores import with_scores
from torchquant.draws.trees import is_tree
from torchquant.kernels import Kernel, SteinKernel
from torchquant.kernels.interface import annotations, check_takes, takes_scores
from torchquant.quantiser import Quantiser
from torchquant.selection import Selection
from torchquant.sources import adapted, read_contents
from torchquant.strategies import Simultaneous
from torchquant.streaming.reservoir import Reservoir
from torchquant.targets import Empirical

# Enough that what is held errs far less than a selection from it.
MIN_CAPACITY = 1024
CAPACITY_PER_POINT = 4

_SITE = "site:"  # keeps the user's names apart from the reservoir's own


class StreamingQuantiser:
    """Keeps `size` points that represent everything seen so far, early and late alike.

    It holds at most `capacity` weighted points, by default 1024 or 4 × `size`, and `selection()` quantises those. With
    a `SteinKernel`, the target is the kernel's own. The object is also a `hook_fn` for Pyro's `MCMC`, where it skips
    warm-up, compares draws in unconstrained space and returns them constrained. A hook cannot see
    `MCMC(transforms=...)`, so with a `potential_fn` give the transforms to the kernel, or the draws stay unconstrained.

    >>> stream = tq.StreamingQuantiser(tq.EnergyKernel(), 2)
    >>> for start in range(0, 10_000, 500):
    ...     stream.update(torch.arange(start, start + 500))
    >>> (stream.selection().points.sort().values / 100).round()
    tensor([25., 75.])
    """

    _columns: list[str] | None = None  # the names in the first batch

    def __init__(
        self, kernel: Kernel, size: int, *, capacity: int | None = None, unique: bool = False, seed: int = 0
    ) -> None:
        self._quantiser = Quantiser(kernel, strategy=Simultaneous(), unique=unique, seed=seed, progress=False)
        self.size = as_count(size, "size")
        default = max(MIN_CAPACITY, CAPACITY_PER_POINT * self.size)
        self.capacity = default if capacity is None else as_count(capacity, "capacity", 2 * self.size)
        check_memory(32 * self.capacity**2, f"a capacity of {self.capacity:,}", "lower capacity or size")
        self._stein = isinstance(kernel, SteinKernel)
        merging_kernel = kernel.base if isinstance(kernel, SteinKernel) else kernel
        self._reservoir = Reservoir(merging_kernel, self.capacity, merges=self.capacity // 2, seed=self._quantiser.seed)
        self._process = os.getpid()

    @property
    def held(self) -> int:
        """The number of points now held."""
        return len(self._reservoir)

    @property
    def seen(self) -> int:
        """The number of points given so far."""
        return self._reservoir.seen

    def update(self, points: Any, *, scores: Any = None) -> None:
        """Take in `[b]` or `[b, d]` points or a dict of `[b, ...]` sites, with scores like them for a Stein kernel."""
        check_takes(self._quantiser.kernel, scores)
        points = adapted(points, scored=scores is None)
        if isinstance(points, Candidates):
            self._add(with_scores(as_draws(points), scores), None)
            return
        sites = _as_sites(points) if isinstance(points, Mapping) else None
        contents = read_contents(points)
        compared = compared_columns(contents.columns, "points")
        array = None
        if contents.noun is None:
            array = contents.variables["x"][:1]
        elif contents.noun == "column":
            array = as_tensor(side_by_side(compared, "points"), "points")
        self._add(finite_draws(contents, scores), sites, array)

    def __call__(self, kernel: Any, samples: Mapping[str, Tensor], stage: str, step: int) -> None:
        """Pyro's `hook_fn`."""
        several_chains = "[" in stage  # Pyro then names the stages "Warmup [0]", "Sample [0]" and so on
        in_worker = os.getpid() != self._process and multiprocessing.parent_process() is not None
        if several_chains and in_worker:
            raise RuntimeError(
                "parallel chains run hook_fn in other processes, where what it sees is lost; "
                "run one chain at a time with the same StreamingQuantiser"
            )
        if not stage.startswith("Warmup"):
            candidates, sites = read_hook(kernel, samples, scored=self._stein)
            self._add(candidates, sites)

    @torch.no_grad()
    def _add(self, candidates: Candidates, sites: Mapping[str, Tensor] | None, array: Tensor | None = None) -> None:
        # The columns go in the order of the first batch, if it had the same names.
        names = list(map(str, labels_by_name(candidates).columns))
        columns = column_places(self._columns or (), names) or slice(None)
        points = candidates.points[:, columns]
        if array is not None:  # a frame of integers goes back as integers
            points = points.to(array.dtype)
        scores = None if candidates.scores is None else candidates.scores[:, columns]
        kernel = self._quantiser.kernel
        batch = {"points": points, "indices": torch.arange(self.seen, self.seen + len(points), device=points.device)}
        if isinstance(kernel, SteinKernel) and takes_scores(kernel):
            batch["scores"] = annotations(kernel, points) if scores is None else scores
        for name, values in (sites or {}).items():
            batch[_SITE + name] = values.detach()
        if array is not None and array.ndim == 1:  # points that came as [b] go back as [size]
            batch["line"] = points[:, 0]
        shapes = _row_shapes(batch)
        expected = _row_shapes(self._reservoir.held)
        if expected and shapes != expected:
            raise ValueError(f"each row of this batch is shaped {shapes}, unlike earlier ones; make it {expected}")
        self._reservoir.add(batch)
        self._columns = self._columns or names or None

    def selection(self) -> Selection:
        """The best `size` points now, or all of them if fewer have been seen.

        `indices` count from the start of the stream. `discrepancy` is measured against the points held.
        """
        held = self._reservoir.held
        if not held:
            raise ValueError("no points have been seen yet; call update(...) first")
        self._quantiser.target = None if self._stein else Empirical(held["points"], held["weights"])
        selection = self._quantiser(held["points"], min(self.size, self.seen), scores=held.get("scores"))
        chosen = {name: values[selection.indices] for name, values in held.items()}
        selection.indices = chosen["indices"]
        selection.points = _as_given(chosen)
        return selection

    def state_dict(self) -> dict[str, Any]:
        """Everything needed to carry on, given the same arguments. It loads with `weights_only=True`."""
        columns = {} if self._columns is None else {"columns": list(map(str, self._columns))}
        return header("StreamingQuantiser") | self._settings() | self._reservoir.state_dict() | columns

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Carry on from a `state_dict()` on any device. The points held move to the device of the next batch."""
        check_header(state, "StreamingQuantiser")
        check_settings(state, self._settings(), "StreamingQuantiser")
        self._reservoir.load_state_dict(state)
        self._columns = state.get("columns")

    def _settings(self) -> dict[str, Any]:
        return {"capacity": self.capacity, "seed": self._quantiser.seed}


def _row_shapes(rows: Mapping[str, Tensor]) -> dict[str, list[int]]:
    """The shape of one row of each tensor that came from the user."""
    return {
        name.removeprefix(_SITE): list(values.shape[1:])
        for name, values in rows.items()
        if name not in ("indices", "weights")
    }


def _as_given(rows: Mapping[str, Tensor]) -> Tensor | dict[str, Tensor]:
    """The points in the form in which they came: as sites, a vector or a matrix."""
    sites = {name.removeprefix(_SITE): values for name, values in rows.items() if name.startswith(_SITE)}
    if sites:
        return sites
    if "line" in rows:
        return rows["line"]
    return rows["points"]


def _as_sites(points: Mapping[Any, Any]) -> dict[str, Tensor]:
    if type(points).__module__.startswith(("xarray", "arviz")):
        raise TypeError("points is an ArviZ or xarray object; pass adapters.from_arviz(points)")
    for name, values in points.items():
        if not isinstance(name, str) or is_tree(values):
            raise TypeError(f"site {name!r} of points must be one array with a string for its name; use a flat dict")
    return {name: as_tensor(values, f"site {name!r}") for name, values in points.items()}
