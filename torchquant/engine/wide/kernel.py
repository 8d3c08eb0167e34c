"""Kernel values and sums for wide rows. Nothing here holds more than a tile of the rows for each thread."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchquant._native.lanes import NARROW_LANES
from torchquant._native.serial import one_thread
from torchquant._native.threads import for_each, in_parallel
from torchquant._support.fallbacks import log_path
from torchquant._support.progress import track
from torchquant._support.tiles import rounded_up, tiles, tiles_of
from torchquant.engine.fused.sweeps import GROUP, MEMBER
from torchquant.engine.wide import loops
from torchquant.kernels.terms import Form, Term

LEAST_WIDTH = 32  # below which a profile costs more than a distance, and the fused loops are as quick
FEW_ROWS = 8  # that are quicker in a pass each than in a product

_RADIAL = (Form.GAUSSIAN, Form.MULTIQUADRIC, Form.MATERN, Form.NEGATIVE_DISTANCE)
_SIDE = 512  # of a tile of pairs, unless the rows are so wide that it would exceed the next
_TILE_ELEMENTS = 2**20
_TILES_AT_ONCE = 64  # a fraction of a second, after which Python can see Ctrl-C
_ROUNDING = 2.0**-24  # the greatest relative error of one float32 operation


class _Standardised(NamedTuple):
    rows: ndarray  # centred and divided by the lengthscale, then padded with zeros
    squared_lengths: ndarray


class WideKernel:
    def __init__(self, terms: list[Term], typical_row: Tensor) -> None:
        self._centre = typical_row.numpy(force=True)[0].astype(np.float64)
        lengths = [term.lengthscale.cpu().double().numpy(force=True) for term in terms]
        self._inverse_lengths = np.ascontiguousarray(np.broadcast_to(1 / lengths[0], self._centre.shape))
        self._is_isotropic = lengths[0].size == 1
        # The largest scale is taken out, so that no value leaves float32's range for the sake of a unit.
        scales = [term.scale.item() if isinstance(term.scale, Tensor) else term.scale for term in terms]
        self._scale = max(scales) or 1.0
        metrics = [(lengths[0].item(0) / length.item(0)) ** 2 for length in lengths]
        members = [(t.form, t.parameter, m, s / self._scale) for t, m, s in zip(terms, metrics, scales, strict=True)]
        self._members = np.array(members, MEMBER)
        self._side = rounded_up(min(_SIDE, _TILE_ELEMENTS // len(self._centre) + 1), NARROW_LANES)

    @staticmethod
    def suits(terms: list[Term], width: int) -> bool:
        """Whether the terms are built-in profiles of one distance."""
        plain = all(t.form in _RADIAL and not (t.stein or t.cofactors) and t.features is None for t in terms)
        if width < LEAST_WIDTH or not plain:
            return False
        return all(term.lengthscale.ndim <= (len(terms) == 1) for term in terms)

    def column(self, rows: Tensor, point: Tensor) -> ndarray:
        """The kernel between `[n, d]` rows and one `[d]` point."""
        out = np.empty(len(rows))
        exact = point.double().contiguous().numpy(force=True)
        # Gaps in float32 can be squared as they are, so one lengthscale can wait until their squares are summed.
        deferred = self._is_isotropic and rows.element_size() <= 4
        members, inverse_lengths = self._members.copy(), None if deferred else self._inverse_lengths
        members["metric"] *= self._inverse_lengths[0] ** 2 if deferred else 1
        for part in [slice(0, len(rows))] if is_readable(rows) else tiles_of(rows):
            values = np.zeros(rounded_up(part.stop - part.start, GROUP))
            arguments = members, readable(rows[part]).numpy(force=True), exact, inverse_lengths, values
            in_parallel(loops.fill_column, len(values) // GROUP, GROUP * len(exact), *arguments)
            np.multiply(values[: part.stop - part.start], self._scale, out=out[part])
        return out

    def matrix(self, rows: Tensor, others: Tensor) -> Tensor:
        out = np.empty((len(rows), len(others)))

        def fill(pair: tuple[slice, slice]) -> None:
            down, across = pair
            tile = self._tile(rows[down], others[across], None)
            np.multiply(tile[:, : across.stop - across.start], self._scale, out=out[pair])

        for_each(fill, list(itertools.product(self._cut(rows), self._cut(others, into=2))))
        return torch.from_numpy(out)

    def sums(
        self, rows: Tensor, others: Tensor, weights: Tensor, progress: bool | None = False, ceiling: bool = False
    ) -> Tensor:
        """`matrix(rows, others) @ weights`. A `ceiling` is a little more than that, or not finite, in half the time."""
        shares = np.ascontiguousarray(weights.numpy(force=True))
        if len(rows) < FEW_ROWS:
            return torch.from_numpy(np.array([(self.column(others, row) * shares).sum() for row in rows]))
        # A ceiling leans each value towards the sign of its weight, so it is symmetric only if no weight is negative.
        symmetric = rows.is_set_to(others) and not (ceiling and shares.min() < 0)
        downs, acrosses = self._cut(rows), self._cut(others)
        pairs = itertools.combinations_with_replacement(downs, 2) if symmetric else itertools.product(downs, acrosses)
        count = len(downs) * (len(downs) + 1) // 2 if symmetric else len(downs) * len(acrosses)

        def add_up(job: tuple[slice, slice, ndarray]) -> None:
            down, across, (by_row, by_column) = job
            tile = self._tile(rows[down], others[across], shares[across] if ceiling else None)
            mirrored = shares[down] if symmetric and down != across else shares[:0]
            loops.weighted_sums(tile, mirrored, shares[across], by_row, by_column[: across.stop - across.start])

        totals = np.zeros(len(rows))
        for _ in track(range(0, count, _TILES_AT_ONCE), "Kernel means", progress):
            jobs = [(*pair, np.zeros((2, self._side))) for pair in itertools.islice(pairs, _TILES_AT_ONCE)]
            for_each(add_up, jobs)
            with np.errstate(invalid="ignore"):
                for down, across, (by_row, by_column) in jobs:  # in order, so that threads change no rounding
                    totals[down] += by_row[: down.stop - down.start]
                    if symmetric:
                        totals[across] += by_column[: across.stop - across.start]
        return torch.from_numpy(totals).mul_(self._scale)

    def _cut(self, rows: Tensor, into: int = 1) -> list[slice]:
        """Into at least so many tiles, if each can fill its lanes."""
        return list(tiles(len(rows), 1, min(self._side, rounded_up(len(rows), into * NARROW_LANES) // into)))

    @one_thread()
    def _tile(self, rows: Tensor, others: Tensor, leaning: ndarray | None) -> ndarray:
        """Kernel values in float64, or in float32 and moved beyond its rounding towards the signs of `leaning`."""
        dtype = np.float64 if leaning is None else np.float32
        x = self._standardised(rows, len(rows), dtype)
        y = self._standardised(others, rounded_up(len(others), NARROW_LANES), dtype)
        tile = np.empty((len(x.rows), len(y.rows)), dtype)
        torch.mm(torch.from_numpy(x.rows), torch.from_numpy(y.rows).T, out=torch.from_numpy(tile))
        leans = np.zeros((2, len(y.rows)), dtype)
        if leaning is not None:
            # A product of d terms has d roundings in any order of addition (Higham, 2002). The rest are the steps'
            # before and after it, and then a profile's own.
            roundings = (
                1.01 * len(self._centre) + 16,
                16 + len(self._members) + 2 * abs(self._members["parameter"]).max(),
            )
            leans[:, : len(leaning)] = _ROUNDING * np.outer(roundings, np.sign(leaning))
        loops.finish_tile(self._members, x.rows, y.rows, x.squared_lengths, y.squared_lengths, *leans, tile)
        return tile

    def _standardised(self, rows: Tensor, count: int, dtype: type) -> _Standardised:
        out = _Standardised(np.empty((count, len(self._centre)), dtype), np.zeros(count, dtype))
        out.rows[len(rows) :] = 0
        loops.standardise(readable(rows).numpy(force=True), self._centre, self._inverse_lengths, *out)
        return out


def is_readable(rows: Tensor) -> bool:
    return rows.is_contiguous() and rows.dtype in (torch.float32, torch.float64)


def readable(rows: Tensor) -> Tensor:
    """The rows themselves if the loops can read them, and otherwise an exact copy."""
    is_narrow = rows.is_floating_point() and rows.element_size() <= 4
    return rows.to(torch.float32 if is_narrow else torch.float64).contiguous()


def products_keep_float32() -> bool:
    """False if the user has let torch's matrix products round to bfloat16 or TF32, and this processor does."""
    values = np.full((NARROW_LANES, NARROW_LANES), 1 + 2.0**-20, np.float32)
    identity, product = np.eye(NARROW_LANES, dtype=np.float32), np.empty_like(values)
    with one_thread():
        torch.mm(torch.from_numpy(values), torch.from_numpy(identity).T, out=torch.from_numpy(product))
    if (product != values).any():
        log_path("kernel means", "float64", "torch is set to round its float32 products")
    return bool((product == values).all())
