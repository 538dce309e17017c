"""The arguments of one call to a detector, checked and broadcast without being copied."""

import math
import secrets
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mimodet.common.arrays import Numbers, Rows, as_numbers, unbroadcast
from mimodet.common.limits import check_antennas, check_memory
from mimodet.engine.noise import as_variances, equalise_antennas, per_antenna_advice
from mimodet.lanes.random import Key, make_key
from mimodet.modulation.alphabet import Alphabet, alphabet_of
from mimodet.modulation.constellation import Modulation, as_modulation
from mimodet.parts.options import Seed, convert

_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
_COMPLEX64, _COMPLEX128 = np.dtype(np.complex64), np.dtype(np.complex128)
_SINGLE = (np.float16, np.float32, np.complex64)


def _broadcast(name: str, array: Numbers, shape: tuple[int, ...], meaning: str) -> Numbers:
    try:
        return array if array.shape == shape else np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}; expected one that broadcasts to {shape}, {meaning}"
        ) from None


class Placement(NamedTuple):
    """Where a batch lies in a longer run, so that no result depends on how that was cut up."""

    first_position: int
    usual_count: int  # Of vectors in a batch.
    identities: Numbers | None = None  # For each vector's random numbers, in place of its position.


@dataclass(frozen=True, eq=False)
class Request:
    """A batch seen as `channels` distinct channels, each shared by `sharing` vectors.

    y and H are checked for NaN chunk by chunk, where that costs no extra pass over them.
    """

    y: Rows
    H: Rows
    noise_var: Numbers | Rows  # A scalar, or one per vector.
    prior: Rows | None
    qam: Modulation
    alphabet: Alphabet
    soft: bool
    seed: int
    placement: Placement
    shape: tuple[int, ...]  # The leading axes,
    shared: tuple[bool, ...]  # and for each whether H is the same along it.
    count: int
    channels: int
    rx: int
    tx: int
    dtype: np.dtype[Any]  # To compute in.

    @property
    def sharing(self) -> int:
        return self.count // max(self.channels, 1)

    @cached_property
    def is_real(self) -> bool:
        """Whether the symbols, H and y are all real, so that the noise must be too."""
        arrays = self.alphabet.scale, self.H.array, self.y.array
        return self.alphabet.real_streams == self.tx and not any(
            array is not None and array.dtype.kind == "c" and array.imag.any() for array in arrays
        )

    @property
    def real_dtype(self) -> np.dtype[Any]:
        return _FLOAT32 if self.dtype.itemsize == 8 else _FLOAT64

    def noise(self, positions: Numbers, dtype: Any = np.float64) -> Numbers:
        """Without a dtype, as it was given."""
        given = self.noise_var
        return np.asarray(given.take(positions) if isinstance(given, Rows) else given, dtype)

    def random_positions(self, positions: Numbers) -> Numbers:
        """The numbers that fix these vectors' random draws, together with `random_key`."""
        first, _, identities = self.placement
        return positions + first if identities is None else identities[positions]

    @property
    def random_key(self) -> Key:
        return make_key(self.seed, "detector")

    def positions(self, channel: Numbers, vector: Numbers) -> Numbers:
        """The flat number in the batch of each channel's vector."""
        if self.sharing == 1:
            return channel
        if sorted(self.shared) == list(self.shared):  # A channel's vectors follow one another.
            return channel * self.sharing + vector
        numbers, position, stride = [channel, vector], 0 * channel, 1
        for length, shared in zip(self.shape[::-1], self.shared[::-1], strict=True):
            numbers[shared], index = np.divmod(numbers[shared], length)
            position, stride = position + index * stride, stride * length
        return position


def make_request(
    y: ArrayLike,
    H: ArrayLike,
    noise_var: ArrayLike,
    qam: object,
    soft: bool = False,
    prior: ArrayLike | None = None,
    seed: int | None = None,
    placement: Placement | None = None,
) -> Request:
    y, H = as_numbers("y", y), as_numbers("H", H)
    shape, (rx, tx) = _leading_shape(y, H), H.shape[-2:]
    check_antennas(rx, tx)
    qam = as_modulation(qam, tx)
    count, soft = math.prod(shape), soft if type(soft) is bool else convert("soft", soft, bool)
    dtype = working_dtype(y, H)
    per_symbol = 4 + (3 + soft * qam.bits_per_symbol) * dtype.itemsize // 2
    check_memory(f"the result for {count:,} vectors", count * tx * per_symbol)

    noise = as_variances(noise_var)
    if noise.ndim == len(shape) + 1 and noise.shape[-1] == rx:
        _broadcast("noise_var", noise, (*shape, rx), "the shape of y")
        y, H, noise = equalise_antennas(y, unbroadcast(H, 2), unbroadcast(noise, 1), dtype)
    # An axis is shared where H does not vary along it, be H small there or a broadcast view.
    H = unbroadcast(H[(None,) * (len(shape) + 2 - H.ndim)], 2)
    return Request(
        y=Rows(_broadcast("y", y, (*shape, rx), "as H has"), 1),
        H=Rows(H, 2),
        noise_var=_noise_rows(noise, shape, rx),
        prior=None if prior is None else _prior_rows(prior, shape, (tx, qam.bits_per_symbol)),
        qam=qam,
        alphabet=alphabet_of(qam, tx),
        soft=soft,
        seed=as_seed(seed),
        placement=placement or Placement(0, count),
        shape=shape,
        shared=tuple(length == 1 for length in H.shape[:-2]),
        count=count,
        channels=math.prod(H.shape[:-2]),
        rx=rx,
        tx=tx,
        dtype=dtype,
    )


def flat_request(
    y: Numbers,
    H: Numbers,
    noise_var: Numbers,
    qam: Modulation,
    soft: bool,
    prior: Numbers | None,
    seed: int,
    placement: Placement,
) -> Request:
    """For arrays [count, ...] that need no checks, with a channel and a noise for each vector."""
    count, rx, tx = H.shape
    return Request(
        Rows(y, 1),
        Rows(H, 2),
        Rows(noise_var, 0),
        None if prior is None else Rows(prior, 2),
        qam,
        alphabet_of(qam, tx),
        soft,
        seed,
        placement,
        shape=(count,),
        shared=(count == 1,),
        count=count,
        channels=count,
        rx=rx,
        tx=tx,
        dtype=working_dtype(y, H),
    )


def working_dtype(y: Numbers, H: Numbers) -> np.dtype[Any]:
    return _COMPLEX64 if y.dtype.type in _SINGLE and H.dtype.type in _SINGLE else _COMPLEX128


def as_seed(seed: int | None) -> int:
    """A plain seed skips `convert`, which would add 4% to a single vector's call."""
    if seed is None:
        return secrets.randbits(64)
    return seed if type(seed) is int and 0 <= seed < 1 << 64 else convert("seed", seed, Seed)


def _noise_rows(noise: Numbers, shape: tuple[int, ...], rx: int) -> Numbers | Rows:
    if noise.size == 1:
        return noise.reshape(())
    meaning = f"the leading axes of y and H. {per_antenna_advice(shape, rx)}"
    return Rows(_broadcast("noise_var", noise, shape, meaning), 0)


def _prior_rows(prior: ArrayLike, shape: tuple[int, ...], row: tuple[int, int]) -> Rows:
    llr = as_numbers("prior", prior, real=True)
    if llr.shape[-2:] != row:
        raise ValueError(f"prior has shape {llr.shape}; expected LLRs [..., {row[0]}, {row[1]}]")
    return Rows(_broadcast("prior", llr, (*shape, *row), "as the LLRs have"), 2)


def _leading_shape(y: Numbers, H: Numbers) -> tuple[int, ...]:
    if H.ndim < 2:
        raise ValueError(f"H has shape {H.shape}; expected [..., rx, tx]")
    if y.shape[-1:] != H.shape[-2:-1]:
        raise ValueError(
            f"y has shape {y.shape}; expected [..., {H.shape[-2]}], "
            f"because H has shape {H.shape}, which is [..., rx, tx]"
        )
    if H.shape[:-2] in ((), y.shape[:-1]):
        return y.shape[:-1]
    try:
        return np.broadcast_shapes(y.shape[:-1], H.shape[:-2])
    except ValueError:
        raise ValueError(
            f"y has leading axes {y.shape[:-1]} and H has {H.shape[:-2]}; expected them to "
            "broadcast. For V vectors on each of C channels, H is [C, 1, rx, tx] and y [C, V, rx]"
        ) from None
