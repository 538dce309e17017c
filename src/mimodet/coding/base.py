"""The base of the channel codes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field

from mimodet.common.arrays import Numbers, Rows, returned
from mimodet.modulation.gold import gold_sequence
from mimodet.parts.kinds import built_in_base, defines
from mimodet.parts.options import option_names
from mimodet.parts.revisions import Algorithm
from mimodet.parts.uses import Use
from mimodet.runtime.threads import run_all, thread_count

Bits = NDArray[np.int8]
Rnti = Annotated[int, Field(ge=0, le=65535)]

LARGEST_LLR = 20.0  # Of the channel. Below a decoder's largest, so that a check can overrule it.
_LEAST_BITS, _MOST_BITS = 1 << 17, 1 << 19  # Coded bits in a thread's chunk of words.


class Decoded(NamedTuple):
    bits: Bits  # [..., message_bits]
    failed: NDArray[np.bool_]  # [...] where the decoder knows that it reached no codeword
    llr: NDArray[Any] | None = None  # [..., coded_bits] what the code adds to the given LLRs

    def select(self, words: Numbers) -> "Decoded":
        return Decoded(
            self.bits[words], self.failed[words], None if self.llr is None else self.llr[words]
        )

    def update(self, words: Any, new: "Decoded") -> None:
        """In place. LLRs stay as they are unless both have some."""
        for whole, part in zip(self, new, strict=True):
            if whole is not None and part is not None:
                whole[words] = part


@dataclass(frozen=True)
class Code(Algorithm):
    """To write a code, subclass this and define its two sizes, `encode_words` and `decode_words`.

    Options:
        rnti: the user's number, which sets a scrambler. In an experiment, each user of a soft
            decoder has its own unless this is given.
        layers: the streams of a user, which take its symbols in turn.
    """

    is_soft: ClassVar[bool] = False  # Whether it reads and returns more than the LLRs' signs.
    _scrambling: ClassVar[tuple[str, ...]] = ("rnti",)  # The options that set the scrambler.

    rnti: Rnti | None = field(default=None, kw_only=True, repr=False)
    layers: Annotated[int, Field(ge=1, le=4)] = field(default=1, kw_only=True, repr=False)

    @property
    def message_bits(self) -> int:
        raise ValueError(f"{type(self).__name__} does not define message_bits")

    @property
    def coded_bits(self) -> int:
        raise ValueError(f"{type(self).__name__} does not define coded_bits")

    @property
    def words_per_frame(self) -> int:
        return 1

    @property
    def symbol_bits(self) -> int | None:
        """The bits per symbol that it has interleaved its own bits for, if it does that."""
        return None

    @property
    def _scrambler_seed(self) -> int | None:
        return None if self.rnti is None else self.rnti << 15

    @cached_property
    def _scrambler(self) -> Bits:
        """TS 38.211 §6.3.1.1"""
        seed, length = self._scrambler_seed, self.coded_bits
        return np.zeros(length, np.int8) if seed is None else gold_sequence(seed, length)

    @cached_property
    def _signs(self) -> NDArray[np.float32]:
        return (1 - 2 * self._scrambler).astype(np.float32)

    def encode(self, bits: ArrayLike) -> Bits:
        """`[..., message_bits]` to `[..., coded_bits]`."""
        bits = _words("bits", bits, self.message_bits)
        coded = np.empty((math.prod(bits.shape[:-1]), self.coded_bits), np.int8)

        def encode(words: Numbers, part: slice) -> None:
            if not ((words == 0) | (words == 1)).all():
                raise ValueError("bits holds other values than 0 and 1")
            write = self._encode_by_hook if self._has_hooks else self._encode
            write(words.astype(np.int8, copy=False), coded[part])
            if self.rnti is not None:
                coded[part] ^= self._scrambler

        self._in_chunks(bits, encode)
        return coded.reshape(*bits.shape[:-1], self.coded_bits)

    def decode(self, llr: ArrayLike, *, soft: bool = True) -> Decoded:
        """From `[..., coded_bits]` values of ln P(1)/P(0). `soft=False` leaves the result's out."""
        llr = _words("llr", llr, self.coded_bits)
        bits, failed, added = self._decoded(llr, soft and self.is_soft, self._unscrambled)
        return Decoded(
            bits.reshape(*llr.shape[:-1], self.message_bits),
            failed.reshape(llr.shape[:-1]),
            None if added is None else added.reshape(llr.shape),
        )

    def _decoded(
        self, llr: Numbers, soft: bool, decode: Callable[[Numbers, Decoded], None]
    ) -> Decoded:
        """With one axis for the words."""
        count = math.prod(llr.shape[:-1])
        bits, failed = np.empty((count, self.message_bits), np.int8), np.empty(count, bool)
        added = np.empty((count, self.coded_bits), np.float32) if soft else None

        def work(words: Numbers, part: slice) -> None:
            decode(words, Decoded(bits[part], failed[part], None if added is None else added[part]))

        self._in_chunks(llr, work)
        return Decoded(bits, failed, added)

    def _unscrambled(self, llr: Numbers, out: Decoded) -> None:
        if math.isnan(llr.item(llr.argmin())):
            raise ValueError("llr contains NaN")
        llr = llr if llr.dtype == np.float32 else _in_single(llr)
        decode = self._decode_by_hook if self._has_hooks else self._decode
        decode(llr if self.rnti is None else llr * self._signs, out)
        if self.rnti is not None and out.llr is not None:
            out.llr[...] *= self._signs

    def _in_chunks(self, words: Numbers, work: Callable[[Numbers, slice], None]) -> None:
        """On all threads, with memory that does not grow with the number of words."""
        count, rows = math.prod(words.shape[:-1]), Rows(words, 1)
        total, each = count * self.coded_bits, _LEAST_BITS
        if total > each:
            chunks = 2 * threads if (threads := thread_count()) > 1 else 1
            each = max(each, min(total // chunks, _MOST_BITS))
        step = -(-each // self.coded_bits)

        def run(number: int) -> None:
            part = slice(number * step, min((number + 1) * step, count))
            work(rows.span(part), part)

        run_all(run, -(-count // step), total > _MOST_BITS)

    def encode_words(self, bits: Bits) -> ArrayLike:
        """`[words, message_bits]` to `[words, coded_bits]`. Several threads may be in it."""
        code = self._inherited
        bits = _words("bits", bits, code.message_bits).astype(np.int8)
        code._encode(bits, coded := np.empty((len(bits), code.coded_bits), np.int8))
        return coded

    def decode_words(self, llr: NDArray[np.float32]) -> tuple[ArrayLike, ...]:
        """The messages, which words failed, and for further passes what it adds to the LLRs."""
        code = self._inherited
        llr = _in_single(_words("llr", llr, code.coded_bits))
        bits, failed, added = code._decoded(llr, code.is_soft, code._decode)
        return (bits, failed) if added is None else (bits, failed, added)

    @cached_property
    def _has_hooks(self) -> bool:
        hooks = "message_bits", "coded_bits", "encode_words", "decode_words"
        return any(defines(type(self), hook) for hook in hooks)

    @cached_property
    def _inherited(self) -> "Code":
        """The built-in code behind `super()`. Its sizes may differ from those of a subclass."""
        base = built_in_base(type(self))
        if base is Code:
            return self
        return base(**{name: getattr(self, name) for name in option_names(base)})

    def _check_hooks(self, uses: set[Use]) -> list[str]:
        if Use.REPEATS in uses:
            for hook in ("message_bits", "coded_bits", "decode_words"):
                if defines(type(self), hook):
                    raise ValueError(
                        f"{type(self).__name__} defines {hook}, which harq would bypass: it "
                        "decodes a retransmission from the soft buffer of tb"
                    )
        return []

    def _encode(self, bits: Bits, out: Bits) -> None:
        """Our own codes override this and the next, and so write in place."""
        raise ValueError(f"{type(self).__name__} does not define encode_words(bits)")

    def _decode(self, llr: NDArray[np.float32], out: Decoded) -> None:
        raise ValueError(f"{type(self).__name__} does not define decode_words(llr)")

    def _encode_by_hook(self, bits: Bits, out: Bits) -> None:
        out[...] = self._checked_bits(self.encode_words(bits.copy()), out.shape)

    def _decode_by_hook(self, llr: NDArray[np.float32], out: Decoded) -> None:
        answer, who = self.decode_words(llr.copy()), type(self).__name__
        if not isinstance(answer, tuple) or len(answer) not in (2, 3):
            raise ValueError(f"{who} returned {type(answer).__name__}; expected (bits, failed)")
        out.bits[...] = self._checked_bits(answer[0], out.bits.shape)
        out.failed[...] = returned(self, "failed", answer[1], out.failed.shape, bool)
        if out.llr is not None:
            out.llr[...] = returned(self, "LLRs", answer[2], llr.shape, "f") if answer[2:] else 0

    def _checked_bits(self, bits: Any, shape: tuple[int, ...]) -> Numbers:
        bits = returned(self, "bits", np.asarray(bits) + 0, shape, float)
        if not np.isin(bits, (0, 1)).all():
            raise ValueError(f"{type(self).__name__} returned bits other than 0 and 1")
        return bits


def _words(name: str, values: ArrayLike, length: int) -> Numbers:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or array.shape[-1:] != (length,):
        raise ValueError(f"{name} is {array.dtype} {array.shape}; expected real [..., {length}]")
    return array


def _in_single(llr: Numbers) -> NDArray[np.float32]:
    """Each keeps its sign, however large or small it is."""
    llr = llr.astype(float)
    return (np.sign(llr) * abs(llr).clip(1e-30, 1e30)).astype(np.float32)
