"""A user's profile φ(t) as piecewise polynomials, which the fused loops can read.

There are 32 pieces of degree 7 to each power of two from t = 2⁻⁴⁴ to 2²⁸. Each interpolates φ, and for a Stein kernel
φ′ and φ″, and is then checked at three other values of t. A piece that fails, as at a kink or where φ oscillates
quickly, is filled with NaN. So are the pieces beside a jump, and everything outside the table's range. The caller finds
those pairs by their NaN, and gives them to torch.
"""

import numpy as np
import torch
from numpy import ndarray

from torchquant._native.compilation import compiled
from torchquant._native.lanes import LANES, load_cached, store
from torchquant._native.piecewise import COEFFICIENTS, LAST_PLACE, PIECE_ROWS, ZERO_ROW, look_up, numbers_at
from torchquant._support.autodiff import aside
from torchquant._support.tiles import rounded_up
from torchquant.kernels.user_profile import UserProfile

# A piece may be wrong by this fraction of the function's size there. A smooth profile is followed to about 1e-15.
_TOLERANCE = 1e-12
# Below this fraction of φ(0), a value is held to an absolute tolerance, since every kernel sum would round it away.
_NEGLIGIBLE = 1e-3
# A profile's own rounding may just pass the first check and just fail another, so later checks allow more.
_LATER_TOLERANCE = 100 * _TOLERANCE
_NEIGHBOURHOOD = 65  # pieces, or an octave on each side
_FAILURES_AT_A_KINK = 6  # at most, since the pieces beside one may fail too

# These are Chebyshev's extrema, with few enough digits that t is exact there. They include both ends of a piece, so
# the table has no steps between its pieces, which would break the ties between distances that differ by rounding.
_NODES = np.minimum(np.round(-np.cos(np.linspace(0, np.pi, COEFFICIENTS)) * 2**20) / 2**20, LAST_PLACE)
# These lie between nodes, where interpolation is worst. They have all their digits, so that no period fits them, and so
# that they show the rounding in a profile, as the nodes would not.
_CHECKS = np.cos([2.47, 1.56, 1.12])
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES, increasing=True))
_TO_CHECKS = np.vander(_CHECKS, COEFFICIENTS, increasing=True)


class ProfileTable:
    """Fills a table whose layout is that of `_native/piecewise.py`, and which begins as NaN."""

    def __init__(self, profile: UserProfile, stein: bool, table: ndarray) -> None:
        self.profile = profile
        self._stein = stein
        self._table = table

    @np.errstate(all="ignore")
    def fill(self) -> None:
        t = numbers_at(np.concatenate([_NODES, _CHECKS]))
        exact = self._exact(np.append(0.0, t))
        self._at_zero = exact[:, 0].copy()
        at_nodes, at_checks = np.split(exact[:, 1:].reshape(-1, *t.shape), [COEFFICIENTS], axis=1)
        # Only the change across a piece goes through the matrix, which would magnify the rounding of the whole value.
        coefficients = _TO_COEFFICIENTS @ (at_nodes - at_nodes[:, :1])
        coefficients[:, 0] += at_nodes[:, 0]
        errors = abs(_TO_CHECKS @ coefficients - at_checks).max(1)
        sizes = self._sizes(t[0], abs(at_nodes).max(1))
        passed = (errors <= _TOLERANCE * sizes).all(0) & np.isfinite(errors).all(0)
        # Among many failures, a piece may have passed by luck, with all its points between the peaks of a periodic φ.
        passed &= np.convolve(~passed, np.ones(_NEIGHBOURHOOD), "same") <= _FAILURES_AT_A_KINK
        # The loops round t otherwise than torch does, which at a jump can put a pair on the wrong side. A jump may lie
        # between two pieces, or just inside one that has failed.
        steps = abs(at_nodes[:, 0, 1:] - at_nodes[:, -1, :-1])
        joined = (steps <= _LATER_TOLERANCE * sizes[:, 1:]).all(0) & passed[1:] & passed[:-1]
        passed = np.append(True, joined) & np.append(joined, True)
        pieces = self._table[PIECE_ROWS]
        pieces[..., : len(exact)] = coefficients.T
        pieces[~passed] = np.nan
        # The loops centre the points, which can make two close ones equal. That would matter only at a jump.
        if not self.profile.jumps:
            self._table[ZERO_ROW] = 0.0
            self._table[ZERO_ROW, 0, : len(exact)] = self._at_zero

    @np.errstate(all="ignore")
    def agrees_at(self, t: ndarray) -> bool:
        """Whether the table gives what the profile does at `[n]` values of t, wherever it gives anything."""
        padded = np.pad(t, (0, rounded_up(len(t), LANES) - len(t)))
        found = np.empty((3, len(padded)))
        _read(self._table, padded, found)
        exact = self._exact(t)
        found = found[: len(exact), : len(t)]
        close = abs(found - exact) <= _LATER_TOLERANCE * self._sizes(t, abs(found))
        return bool((close | np.isnan(found)).all())

    def _exact(self, t: ndarray) -> ndarray:
        """The `[1, n]` values of φ, or for a Stein kernel the `[3, n]` values of φ, φ′ and φ″."""
        with aside():
            argument = torch.from_numpy(t)
            parts = self.profile.derivatives(argument) if self._stein else [self.profile.values(argument)]
        return np.stack([part.numpy(force=True) for part in parts])

    def _sizes(self, t: ndarray, magnitudes: ndarray) -> ndarray:
        """What an error in each function is measured against, given their magnitudes near t."""
        at_zero = np.nan_to_num(abs(self._at_zero), posinf=0.0)
        value = magnitudes[0] + _NEGLIGIBLE * at_zero[0]
        if not self._stein:
            return value[None]
        slope = magnitudes[1] + _NEGLIGIBLE * np.fmin(at_zero[1], at_zero[0] / t)
        # The Stein kernel has t φ″ beside φ′, so φ″ needs fewer digits as t falls, where autograd also gives fewer.
        return np.stack([value, slope, magnitudes[2] + np.where(t > 0, slope / t, np.inf)])


@compiled
def _read(table: ndarray, t: ndarray, out: ndarray) -> None:
    for start in range(0, len(t), LANES):
        value, slope, curvature = look_up(table, load_cached(t, start))
        store(out[0], start, value)
        store(out[1], start, slope)
        store(out[2], start, curvature)
