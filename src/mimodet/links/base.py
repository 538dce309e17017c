"""What all links share. A link sends, passes the channel, receives and scores."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mimodet.channels.base import Channel, Draws
from mimodet.channels.gain import noise_factor, true_gain
from mimodet.coding.base import Code
from mimodet.coding.frames import Frame
from mimodet.coding.multiplex import Multiplex
from mimodet.coding.users import multiplex_of, with_own_scramblers
from mimodet.common.arrays import Numbers
from mimodet.engine.checks import SAMPLES, Verdicts, is_checked
from mimodet.engine.ledger import Ledger, Same, Spent
from mimodet.engine.request import Placement
from mimodet.engine.samples import Sample
from mimodet.impairments.base import Cell, Impairment
from mimodet.lanes.random import make_key
from mimodet.links.bounds import Bound
from mimodet.links.flat_signal import received, symbols_of
from mimodet.links.scores import Scores
from mimodet.links.transmission import Transmission
from mimodet.modulation.constellation import Modulation, PerStream, by_stream
from mimodet.parts.revisions import Algorithm
from mimodet.parts.uses import Use
from mimodet.receivers.base import jobs_of
from mimodet.runtime.ahead import Expecting
from mimodet.runtime.blas_threads import serial_blas


@dataclass(frozen=True, kw_only=True)
class Link:
    """Its fields are all that its data depend on."""

    names: ClassVar[tuple[str, str]]  # Without a code, and with one.
    takes: ClassVar[tuple[type, ...]]  # The kinds of part that can receive on it.
    revision: ClassVar[int] = 1  # Raise it with any change that alters the counts for a seed.

    rx: int
    tx: int
    qam: Modulation
    channel: Channel
    powers: tuple[float, ...] | None  # Of each stream, in dB. Only their differences count.
    axis: str  # Whether a point is an snr or an ebn0.
    csi_error: float
    csi_aware: bool
    noise_error: float
    vectors_per_channel: int
    precision: str
    seed: int
    code: Code | tuple[Code, ...] | None  # One for all users, or one for each.
    turbo: int
    impair: tuple[Impairment, ...] | None

    def __post_init__(self) -> None:
        for own in self.impair or ():
            try:
                own._check(self.cell)
            except ValueError as error:
                raise ValueError(f"{own}: {error}") from None
        for frame in self.frames:
            if self.turbo and not frame.code.is_soft:
                raise ValueError(
                    f"turbo needs a decoder that returns LLRs, and {frame.code} has none"
                )

    @property
    def name(self) -> str:
        return self.names[self.code is not None]

    @property
    def _length(self) -> int | None:
        """The vectors that the codes fill, unless they decide that."""
        return None

    @cached_property
    def multiplex(self) -> Multiplex | None:
        if (code := self.code) is None:
            return None
        codes = code if isinstance(code, tuple) else [code] * (self.tx // code.layers)
        return multiplex_of(with_own_scramblers(codes), self.qam, self._length)

    @property
    def frames(self) -> list[Frame]:
        return self.multiplex.frames if self.multiplex else []

    @property
    def is_soft(self) -> bool:
        return bool(self.multiplex and self.multiplex.is_soft)

    @property
    def offers(self) -> set[Use]:
        told = {Use.GIVEN_H, Use.GIVEN_NOISE, Use.DOUBLE, Use.IMPAIRED}
        return (
            told
            | ({Use.LLRS} if self.is_soft else set())
            | ({Use.CSI_ERROR} if self.csi_error else set())
        )

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.complex64 if self.precision == "single" else np.complex128)

    @cached_property
    def streams(self) -> PerStream:
        return by_stream(self.qam, self.tx)

    @cached_property
    def gains(self) -> Numbers:
        """The powers as factors with a mean of 1."""
        gains = 10 ** (np.array(self.powers or [0.0] * self.tx) / 10)
        return gains / gains.mean()

    @cached_property
    def cell(self) -> Cell:
        layers = tuple(frame.code.layers for frame in self.frames) or (1,) * self.tx
        energies = np.array([qam.energy for qam in self.streams])
        signal = float(self.gains @ energies) * true_gain(self.channel, self.rx, self.tx)
        return Cell(self.rx, layers, energies, signal, self.channel, getattr(self, "grid", None))

    @property
    def bits_per_vector(self) -> float:
        """Of information, as Eb/N0 counts them."""
        coded = sum(f.rate * f.qam.bits_per_symbol * f.code.layers for f in self.frames)
        return coded or sum(qam.bits_per_symbol for qam in self.streams)

    @property
    def vectors_per_draw(self) -> int:
        return self.multiplex.length if self.multiplex else self.vectors_per_channel

    @property
    def slots_per_draw(self) -> int:
        return 1

    @cached_property
    def block(self) -> int:
        """Draws per task. Stopping rules are applied at multiples of this."""
        most = 8192 if self.code else 2048  # A coded task makes many calls that wait for the GIL.
        by_channel = min(max((1 << 20) // (self.rx * self.tx) // 32 * 32, 16), most)
        by_vector = (1 << 19) // (self.vectors_per_draw * (self.rx + self.tx))
        return max(1, min(by_channel // self.channels_per_draw, by_vector))

    def can_join_blocks(self, receivers: list[Any]) -> bool:
        """Whether a draw's scores and cost are the same, however many blocks `run` is given."""
        return False

    @property
    def channels_per_draw(self) -> int:
        return self.vectors_per_draw // self.vectors_per_channel

    def around(self, detector: Any, options: dict[str, Any]) -> Algorithm:
        """The receiver that a detector stands for on this link."""
        raise NotImplementedError

    def check(self, receiver: Any) -> None:
        """Raise ValueError if it cannot serve this link."""
        receiver.check(self.rx, self.tx, self.qam)

    def caveats(self, receiver: Algorithm) -> list[str]:
        """A warning for each way in which the results may mislead."""
        return []

    def noise_var(self, point: float) -> float:
        return self._noise_at_point_0 * 10 ** (-point / 10)

    @cached_property
    def _noise_at_point_0(self) -> float:
        return self._noise_at_0_db(self.axis)

    def known_noise_var(self, point: float, more: Any = 0.0, uses_H: bool = True) -> Any:
        """What detectors are told, if impairments add so much `more`."""
        told = (self.noise_var(point) + more) * 10 ** (self.noise_error / 10)
        return told + (self.csi_aware and uses_H) * self.error_power

    @cached_property
    def error_power(self) -> float:
        """What the error in H adds to each antenna's noise."""
        return self.csi_error * sum(qam.energy for qam in self.streams)

    def _noise_at_0_db(self, axis: str) -> float:
        energy = float(self.gains @ [qam.energy for qam in self.streams])
        energy *= noise_factor(self.channel)
        if axis == "snr":
            return energy * self.channel.mean_gain(self.rx, self.tx)
        return energy / self.bits_per_vector

    def decibels(self, point: float, axis: str) -> float:
        """The point as an snr or an ebn0."""
        ratio = self._noise_at_0_db(axis) / self._noise_at_0_db(self.axis)
        return round(point + 10 * float(np.log10(ratio)), 9)

    def run(self, point: float, start: int, stop: int, receivers: list[Any]) -> list[Scores]:
        """Each receiver's scores on draws `start` to `stop`."""
        sample = Sample(self.rx, self.tx, self.qam, self.is_soft, self.dtype)
        jobs = Expecting(lambda: jobs_of(receivers, self.multiplex, sample))
        with serial_blas(), jobs, self.checking(point, receivers):
            return self._run(point, self._draws(point, start, stop), receivers)

    @cached_property
    def _verdicts(self) -> Verdicts:
        return Verdicts()

    @contextmanager
    def checking(self, point: float, receivers: list[Any]) -> Iterator[None]:
        """A block for work at this point, in which users' `detect` runs as its check there says.

        That check is on the point's first draws, so it does not depend on which task comes first.
        """
        known = self._verdicts.known
        with self._verdicts.at(point):
            for receiver in receivers:
                if (key := (point, Same(receiver))) not in known:
                    if is_checked(receiver):
                        first = self._draws(point, 0, min(SAMPLES, self.block))
                        self._run(point, first, [receiver])
                    known[key] = True
            yield

    def _draws(self, point: float, start: int, stop: int) -> Draws:
        return Draws((self.seed, point), start, stop - start, self.rx, self.tx)

    def _run(self, point: float, draws: Draws, receivers: list[Any]) -> list[Scores]:
        raise NotImplementedError

    def _is_impaired(self, receiver: Any) -> bool:
        """A bound assumes white noise. It is spared, and so stays a bound."""
        return bool(self.impair) and not isinstance(receiver, Bound)

    def _uncounted(self, receiver: Any) -> str:
        """What a receiver does beside calling a detector, if that would be missed in its count."""
        return ""

    def _each(
        self, draws: Draws, receivers: list[Any], receive: Callable[[int], Scores]
    ) -> list[Scores]:
        """The scores of each, by its number, with its multiplications.

        Blocks 0, 8, 64, ... give new samples.
        """
        block, all_scores = draws.start // self.block, []
        samples = block == 0 or (block.bit_count() == 1 and block.bit_length() % 3 == 1 < block)
        for number, receiver in enumerate(receivers):
            cause = "" if (is_bound := isinstance(receiver, Bound)) else self._uncounted(receiver)
            if is_bound or cause:
                all_scores.append(replace(receive(number), spent=Spent(uncounted=cause)))
                continue
            with Ledger(samples) as ledger:
                scores = receive(number)
            spent = ledger.close(draws.count * self.vectors_per_draw // self.slots_per_draw)
            all_scores.append(replace(scores, spent=spent))
        return all_scores

    def data(self, draws: Draws, *frames: int) -> tuple[Numbers, Numbers | None]:
        """The symbols' indices `[count, length, tx]`, and the messages in them."""
        if self.multiplex is None:
            return self.random_symbols(draws, self.vectors_per_draw), None
        messages = self.messages(draws, *frames)
        return self.encode(draws, messages), messages

    def messages(self, draws: Draws, *frames: int) -> Numbers:
        assert self.multiplex
        bits = draws.words("messages", *frames, self.multiplex.message_bits) >> 31
        return bits.astype(np.int8).reshape(-1, self.multiplex.message_bits)

    def encode(self, draws: Draws, messages: Numbers, repeats: Numbers | None = None) -> Numbers:
        multiplex = self.multiplex
        assert multiplex
        filler = None if multiplex.is_coded.all() else self.random_symbols(draws, multiplex.length)
        return multiplex.encode(messages, filler, repeats)

    def random_symbols(self, draws: Draws, length: int) -> Numbers:
        """Their indices, `[count, length, tx]`."""
        words = draws.words("symbols", length, self.tx)
        if isinstance(self.qam, PerStream):
            words >>= np.array([32 - qam.bits_per_symbol for qam in self.streams], np.uint32)
        else:
            words >>= 32 - self.qam.bits_per_symbol
        return words.view(np.int32)

    def with_powers(self, H: Numbers) -> Numbers:
        """In this link's precision. The last axis is tx."""
        H = H.astype(self.dtype, copy=False)
        return H if self.powers is None else H * np.sqrt(self.gains).astype(H.real.dtype)

    def transmit(self, point: float, draws: Draws, indices: Numbers, H: Numbers) -> Transmission:
        """Send `indices` [C, V, tx] over `H` [C, rx, tx]."""
        length, noise_var, H = indices.shape[1], self.noise_var(point), self.with_powers(H)
        x = symbols_of(indices, self.qam, self.dtype)
        noise = draws.normal("noise", length, self.rx).astype(self.dtype, copy=False)
        noise.view(noise.real.dtype)[...] *= noise_var**0.5
        known_H = H
        if self.csi_error:
            known_H = H + self.csi_error**0.5 * draws.normal("estimation error", self.rx, self.tx)
        return Transmission(
            qam=self.qam,
            indices=indices,
            x=x,
            H=H[:, None],
            noise=noise,
            y=received(H, x, noise),
            noise_var=noise_var,
            known_H=known_H[:, None],
            known_noise_var=self.known_noise_var(point),
            seed=make_key(*draws.labels)[0],
            placement=Placement(draws.start * length, self.block * self.vectors_per_draw),
        )
