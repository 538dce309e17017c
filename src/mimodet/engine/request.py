"""The arguments of one call to a detector, checked and broadcast without being copied."""

import copy
import math
import reprlib
import secrets
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mimodet.arrays import Numbers, as_numbers, unbroadcast
from mimodet.engine.noise import as_variances, equalise_antennas, per_antenna_advice
from mimodet.limits import check_antennas, check_memory
from mimodet.modulation.qam import QAM
from mimodet.options import Seed, convert

_SINGLE = (np.float16, np.float32, np.complex64)


def _broadcast(name: str, array: Numbers, shape: tuple[int, ...], meaning: str) -> Numbers:
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}; expected one that broadcasts to {shape}, {meaning}"
        ) from None


class Rows:
    """An array `[*leading, *row]` whose rows are fetched by their flat number."""

    def __init__(self, array: Numbers, row_axes: int) -> None:
        self.array = array[None]  # So that there is always a leading axis.
        self._leading = self.array.shape[: self.array.ndim - row_axes]
        self._row = self.array.shape[len(self._leading) :]

    def take(self, rows: Numbers) -> Numbers:
        """`[*rows.shape, *row]`, as a copy."""
        if self.array.flags.c_contiguous:
            return self.array.reshape(-1, *self._row).take(rows, axis=0)
        return self.array[np.unravel_index(rows, self._leading)]

    def table(self, rows: Numbers, dtype: np.dtype[Any]) -> tuple[Numbers, Numbers]:
        """A table of real numbers for a kernel, and where `rows` lie in it."""
        array = self.array
        if not (array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned):
            needed, places = np.unique(rows, return_inverse=True)
            array, rows = np.ascontiguousarray(self.take(needed), dtype), places.reshape(rows.shape)
        table = array.reshape(-1, math.prod(self._row)).view(np.finfo(dtype).dtype)
        table.setflags(write=False)  # Read-only and writable arrays would compile separately.
        return table, rows


class Request:
    """A batch seen as `channels` distinct channels, each shared by `sharing` vectors.

    y and H are checked for NaN chunk by chunk, where that costs no extra pass over them.
    """

    def __init__(
        self,
        y: ArrayLike,
        H: ArrayLike,
        noise_var: ArrayLike,
        qam: QAM,
        soft: bool = False,
        prior: ArrayLike | None = None,
        seed: int | None = None,
    ) -> None:
        if not isinstance(qam, QAM):
            raise ValueError(f"qam is {reprlib.repr(qam)}; expected a mimodet.QAM, such as QAM(16)")
        y, H = as_numbers("y", y), as_numbers("H", H)
        self.shape = _leading_shape(y, H)
        self.rx, self.tx = H.shape[-2:]
        check_antennas(self.rx, self.tx)
        self.qam, self.soft = qam, convert("soft", soft, bool)
        self.seed = secrets.randbits(64) if seed is None else convert("seed", seed, Seed)
        single = y.dtype.type in _SINGLE and H.dtype.type in _SINGLE
        self.dtype: np.dtype[Any] = np.dtype(np.complex64 if single else np.complex128)
        self.real_dtype = np.finfo(self.dtype).dtype
        self.count = math.prod(self.shape)
        per_symbol = 4 + self.dtype.itemsize + soft * qam.bits_per_symbol * self.real_dtype.itemsize
        check_memory(f"the result for {self.count:,} vectors", self.count * self.tx * per_symbol)

        noise = as_variances(noise_var)
        if noise.ndim == len(self.shape) + 1 and noise.shape[-1] == self.rx:
            _broadcast("noise_var", noise, (*self.shape, self.rx), "the shape of y")
            y, H, noise = equalise_antennas(y, unbroadcast(H, 2), unbroadcast(noise, 1), self.dtype)

        # An axis is shared where H does not vary along it, be H small there or a broadcast view.
        H = H[(None,) * (len(self.shape) + 2 - H.ndim)]
        H = unbroadcast(H, 2)
        self._shared = [length == 1 for length in H.shape[:-2]]
        self.channels = math.prod(H.shape[:-2])
        self.sharing = self.count // max(self.channels, 1)
        self.H = Rows(H, 2)
        self.y = Rows(np.broadcast_to(y, (*self.shape, self.rx)), 1)
        self._noise = self._check_noise(noise)
        self.prior = None if prior is None else self._check_prior(prior)

        # A simulation sets these, so that no result depends on how it was cut into batches.
        self.first_position = 0
        self.usual_count = self.count

    def _check_noise(self, noise: Numbers) -> Numbers | Rows:
        if noise.size == 1:
            return noise.reshape(())
        meaning = f"the leading axes of y and H. {per_antenna_advice(self.shape, self.rx)}"
        return Rows(_broadcast("noise_var", noise, self.shape, meaning), 0)

    def _check_prior(self, prior: ArrayLike) -> Rows:
        llr, row = as_numbers("prior", prior, real=True), (self.tx, self.qam.bits_per_symbol)
        if llr.shape[-2:] != row:
            raise ValueError(
                f"prior has shape {llr.shape}; expected LLRs [..., {row[0]}, {row[1]}]"
            )
        return Rows(_broadcast("prior", llr, (*self.shape, *row), "as the LLRs have"), 2)

    def in_double(self) -> "Request":
        twin = copy.copy(self)
        twin.dtype, twin.real_dtype = np.dtype(np.complex128), np.dtype(np.float64)
        return twin

    def noise(self, positions: Numbers) -> Numbers:
        values = self._noise.take(positions) if isinstance(self._noise, Rows) else self._noise
        return values.astype(np.float64)

    def positions(self, channel: Numbers, vector: Numbers) -> Numbers:
        """The flat number in the batch of each channel's vector."""
        if self.sharing == 1:
            return channel
        numbers, position, stride = [channel, vector], 0 * channel, 1
        for length, shared in zip(self.shape[::-1], self._shared[::-1], strict=True):
            numbers[shared], index = np.divmod(numbers[shared], length)
            position, stride = position + index * stride, stride * length
        return position


def _leading_shape(y: Numbers, H: Numbers) -> tuple[int, ...]:
    if H.ndim < 2:
        raise ValueError(f"H has shape {H.shape}; expected [..., rx, tx]")
    if y.shape[-1:] != H.shape[-2:-1]:
        raise ValueError(
            f"y has shape {y.shape}; expected [..., {H.shape[-2]}], "
            f"because H has shape {H.shape}, which is [..., rx, tx]"
        )
    try:
        return np.broadcast_shapes(y.shape[:-1], H.shape[:-2])
    except ValueError:
        raise ValueError(
            f"y has leading axes {y.shape[:-1]} and H has {H.shape[:-2]}; expected them to "
            "broadcast. For V vectors on each of C channels, H is [C, 1, rx, tx] and y [C, V, rx]"
        ) from None
