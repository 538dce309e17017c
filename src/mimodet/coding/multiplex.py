"""Streams side by side, each with its own code and constellation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mimodet.arrays import Numbers
from mimodet.coding.base import Bits, Decoded
from mimodet.coding.frames import Frame


class _Group(NamedTuple):
    """The streams that have the same frame, and so are coded in one call."""

    frame: Frame
    streams: slice | list[int]
    shape: tuple[int, ...]  # Of their messages: [frames, streams, words, message_bits].
    bits: slice  # Among all message bits.
    words: slice


class Multiplex:
    """`length` vectors, in which each stream sends as many of its frames as fit.

    All messages lie in one row of `message_bits`, group by group. `word_streams` says whose each
    word is. By default the length is that of the longest frame.
    """

    def __init__(self, frames: Sequence[Frame], length: int | None = None) -> None:
        self.tx, self.length = len(frames), length or max(frame.length for frame in frames)
        self.width = max(frame.qam.bits_per_symbol for frame in frames)
        self.is_soft = any(frame.code.is_soft for frame in frames)
        self.is_coded = np.zeros((self.length, self.tx), bool)  # The rest is filler.
        self._groups: list[_Group] = []
        owners: list[int] = []
        sizes: list[int] = []
        for frame in dict.fromkeys(frames):
            streams, code = [i for i, own in enumerate(frames) if own == frame], frame.code
            shape = self.length // frame.length, len(streams), code.words_per_frame
            count, start = int(np.prod(shape)), sum(sizes)
            self._groups.append(
                _Group(
                    frame,
                    slice(None) if len(streams) == self.tx else streams,
                    (*shape, code.message_bits),
                    slice(start, start + count * code.message_bits),
                    slice(len(owners), len(owners) + count),
                )
            )
            owners += np.broadcast_to(np.array(streams)[:, None], shape).ravel().tolist()
            sizes += [code.message_bits] * count
            self.is_coded[: shape[0] * frame.length, streams] = True
        self.message_bits = sum(sizes)
        self.word_streams, self.word_sizes = np.array(owners), np.array(sizes)

    def encode(self, messages: Bits, filler: Numbers | int = 0) -> Numbers:
        """`[count, message_bits]` to the symbols' indices `[count, length, tx]`."""
        indices = np.empty((len(messages), self.length, self.tx), np.int32)
        indices[...] = filler
        for frame, streams, shape, bits, _ in self._groups:
            own = frame.encode(messages[:, bits].reshape(-1, *shape))
            indices[:, : shape[0] * frame.length, streams] = own.reshape(len(own), -1, shape[1])
        return indices

    def decode(self, llr: Numbers, *, soft: bool) -> Decoded:
        """From LLRs `[count, length, tx, width]`. What the codes add has that shape too."""
        count = len(llr)
        messages = np.empty((count, self.message_bits), np.int8)
        failed = np.empty((count, len(self.word_streams)), bool)
        added = np.zeros(llr.shape, np.float32) if soft else None
        for frame, streams, shape, bits, words in self._groups:
            width = frame.qam.bits_per_symbol
            place = slice(None), slice(shape[0] * frame.length), streams, slice(width)
            decoded = frame.decode(llr[place].reshape(-1, frame.length, shape[1], width), soft=soft)
            messages[:, bits] = decoded.bits.reshape(count, -1)
            failed[:, words] = decoded.failed.reshape(count, -1)
            if added is not None and decoded.llr is not None:
                added[place] = frame.spread(decoded.llr).reshape(count, -1, shape[1], width)
        return Decoded(messages, failed, added)
