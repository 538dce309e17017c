"""A planar array that faces a sector, and its response to rays."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from mimodet.channels.base import Channel, Draws, Matrices
from mimodet.channels.turns import lasting
from mimodet.parts.options import Count

Spacing = Annotated[float, Field(gt=0, le=100)]
Singles = NDArray[np.float32]

_CACHED_NUMBERS = 1 << 17


@dataclass(frozen=True)
class Planar(Channel):
    """Users in front of an upright planar array.

    Antennas are numbered down each column in turn, as in Sionna.

    Options:
        rows: of the array. Default: rx / columns, or else the largest divisor of rx up to
            √rx / 2, which gives 4×16 for 64 antennas and 16×64 for 1024.
        columns: of the array. Default: rx / rows.
        spacing: between columns, in wavelengths.
        row_spacing: between rows, in wavelengths. Default: spacing.
        sector: the width in degrees over which users are spread.
    """

    rows: Count | None = None
    columns: Count | None = None
    spacing: Spacing = 0.5
    row_spacing: Spacing | None = None
    sector: Annotated[float, Field(ge=0, le=360)] = 120.0

    def check(self, rx: int, tx: int) -> None:
        self.shape(rx)

    @property
    def _per_place(self) -> int:
        """The antennas that stand on one spot."""
        return 1

    def shape(self, rx: int) -> tuple[int, int]:
        """The rows and columns that `rx` antennas stand in."""
        places, odd = divmod(rx, each := self._per_place)
        unit, pairs = ("pairs", f", or {places} pairs") if each > 1 else ("antennas", "")
        if odd:
            raise ValueError(f"{self.name}: rx is {rx}, but two polarisations come in pairs")
        if self.rows and self.columns and self.rows * self.columns != places:
            raise ValueError(
                f"{self.name}: rows × columns is {self.rows}×{self.columns} = "
                f"{self.rows * self.columns} {unit}, but rx is {rx}{pairs}"
            )
        for name, count in (("rows", self.rows), ("columns", self.columns)):
            if count and places % count:
                raise ValueError(
                    f"{self.name}: {name} is {count}, which does not divide rx = {rx}{pairs}"
                )
        if self.columns:
            return places // self.columns, self.columns
        rows = self.rows or usual_rows(places)
        return rows, places // rows

    def _bearings(self, draws: Draws) -> NDArray[np.float64]:
        """[count, tx]: each user's azimuth from broadside, in degrees."""
        return (lasting(draws).uniform("bearing", draws.tx) - 0.5) * self.sector

    def _respond(self, rx: int, weights: Matrices, azimuth: Singles, zenith: Singles) -> Matrices:
        """[..., times, places]: the sum of plane waves [..., times, rays] from angles [..., rays].

        A wave's phase is a term per row plus a term per column. So the sum is a product of two
        thin matrices, and each ray needs rows + columns phasors instead of rx.
        """
        (rows, columns), (*leading, times, rays) = self.shape(rx), weights.shape
        azimuth, zenith = (
            angle.astype(np.float32, copy=False).reshape(-1, rays) * (math.pi / 180)
            for angle in (azimuth, zenith)
        )
        across = phasor(self.spacing * np.sin(zenith) * np.sin(azimuth))
        down = phasor(-(self.row_spacing or self.spacing) * np.cos(zenith))
        weights = weights.reshape(-1, times, rays)
        H = np.empty((len(weights), times, columns, rows), np.complex64)
        step = max(1, _CACHED_NUMBERS // (rays * (times * rows + columns)))
        for start in range(0, len(H), step):
            part = slice(start, start + step)
            by_column = _progression(np.ones(across[part].shape, "F"), across[part], columns)
            by_row = _progression(weights[part], down[part, None], rows)
            np.matmul(by_column.transpose(1, 0, 2)[:, None], np.moveaxis(by_row, 0, -1), H[part])
        return H.reshape(*leading, times, rows * columns)


def usual_rows(rx: int) -> int:
    return max((k for k in range(1, math.isqrt(rx) // 2 + 1) if rx % k == 0), default=1)


def phasor(turns: NDArray[np.floating]) -> Matrices:
    """exp(2πj·turns). NumPy vectorises the real sine and cosine, but not the complex exp."""
    angle = turns.astype(np.float32, copy=False) * (2 * math.pi)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def _progression(first: Matrices, ratio: Matrices, count: int) -> Matrices:
    """first·ratioᵏ for k below `count`, along a new first axis, by doubling."""
    terms = np.empty((count, *first.shape), np.complex64)
    terms[0], known = first, 1
    while known < count:
        more = min(known, count - known)
        np.multiply(terms[:more], ratio, out=terms[known : known + more])
        known, ratio = known + more, ratio * ratio
    return terms
