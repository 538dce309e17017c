"""Users side by side, each with its own code, constellation and layers."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mimodet.coding.base import Bits, Code, Decoded
from mimodet.coding.combining import buffer_after, decode_again, in_version
from mimodet.coding.frames import Frame
from mimodet.common.arrays import Numbers, equal_ones
from mimodet.modulation.constellation import as_modulation
from mimodet.parts.kinds import key_of
from mimodet.runtime.stages import DECODING, Stage

_CERTAIN = np.float32(40)  # The LLRs of a decoded word, as the LDPC decoder gives them.


class _Group(NamedTuple):
    """The users whose frames differ in their scramblers at most, and so are coded in one call."""

    code: Code  # The first one's.
    signs: Numbers | None  # [users, 1, coded_bits] −1 where a user's scrambler differs from that
    places: Numbers  # [frames, users, words, coded_bits] among the bits [length, tx, width]
    bits: slice  # Among all message bits.
    words: slice
    is_in_order: bool  # Whether its places are all, one after another, as a lone user's may be.

    def collect(self, llr: Numbers) -> Numbers:
        if self.is_in_order:
            return llr.reshape(len(llr), *self.places.shape)
        words = llr.reshape(len(llr), -1).take(self.places, 1)
        return words if self.signs is None else np.multiply(words, self.signs, words)

    def repeated(self, repeats: Numbers | None) -> dict[tuple[int, ...], Any]:
        """Its words that are sent again, by their place in [count, frames, users, words]."""
        if repeats is None:
            return {}
        own = repeats[:, self.words].reshape(len(repeats), *self.places.shape[:-1])
        return {place: repeat for place, repeat in np.ndenumerate(own) if repeat}

    def decode(
        self, given: Numbers, soft: bool, known: Decoded | None, repeats: Numbers | None
    ) -> Decoded:
        """Words that did not fail in `known` stay as they are there."""
        repeated, shape = self.repeated(repeats), given.shape[:-1]
        if known is None and not repeated:
            return self.code.decode(given, soft=soft)
        decoded = known or Decoded(
            np.empty((*shape, self.code.message_bits), np.int8),
            np.ones(shape, bool),
            np.zeros(given.shape, np.float32) if soft else None,
        )
        is_new = decoded.failed.copy()
        for place, repeat in repeated.items():
            if is_new[place]:
                decoded.update(place, decode_again(self.code, given[place], repeat, soft))
                is_new[place] = False
        decoded.update(is_new, self.code.decode(given[is_new], soft=soft))
        return decoded


def _but_for_scrambling(frame: Frame) -> Any:
    return type(frame.code), frame.qam, key_of(frame.code, frame.code._scrambling)


class Multiplex:
    """`length` vectors, in which each user sends as many of its frames as fit.

    A user's symbols go to its layers in turn, and those are neighbouring streams. By default the
    length is that of the longest frame. All messages lie in one row of `message_bits`, group by
    group, and `word_users` says whose each word is. `repeats` [count, words] holds a `Repeat` for
    each transport block that is sent again.
    """

    def __init__(self, frames: Sequence[Frame], length: int | None = None) -> None:
        self.frames, layers = list(frames), [frame.code.layers for frame in frames]
        self.length = length or max(-(-frame.length // frame.code.layers) for frame in frames)
        self.tx = sum(layers)
        self.streams = np.split(np.arange(sum(layers)), np.cumsum(layers)[:-1])
        self.qam = as_modulation([frame.qam for frame in frames for _ in range(frame.code.layers)])
        self.is_soft = any(frame.code.is_soft for frame in frames)
        self._groups: list[_Group] = []
        owners: list[int] = []
        sizes: list[int] = []
        for users in equal_ones([_but_for_scrambling(frame) for frame in frames]):
            code, places, signs = frames[users[0]].code, self._places(users), None
            if len({frames[user].code._scrambler_seed for user in users}) > 1:
                signs = (
                    np.stack([frames[user].code._signs for user in users])[:, None] * code._signs
                )
            count, start = places[..., 0].size, sum(sizes)
            bits = slice(start, start + count * code.message_bits)
            words = slice(len(sizes), len(sizes) + count)
            all_bits = self.length * self.tx * self.qam.bits_per_symbol
            is_in_order = signs is None and np.array_equal(places.ravel(), np.arange(all_bits))
            self._groups.append(_Group(code, signs, places, bits, words, is_in_order))
            owners += np.broadcast_to(np.c_[users], places.shape[:-1]).ravel().tolist()
            sizes += [code.message_bits] * count
        self.message_bits = sum(sizes)
        self.word_users, self.word_sizes = np.array(owners), np.array(sizes)
        self._owners = self.word_users[:, None] == np.arange(len(self.frames))
        # For each bit of the vectors, its place among all coded bits, or the zero after them.
        places = np.concatenate([group.places.ravel() for group in self._groups])
        self._sources = np.full((self.length, self.tx, self.qam.bits_per_symbol), len(places))
        self._sources.ravel()[places] = np.arange(len(places))
        self.is_coded = self._sources[..., 0] < len(places)  # [length, tx] The rest is filler.

    def _places(self, users: list[int]) -> Numbers:
        frame, width = self.frames[users[0]], self.qam.bits_per_symbol
        streams = np.array([self.streams[user] for user in users]).T
        symbols: Numbers = (np.arange(self.length)[:, None, None] * self.tx + streams).reshape(
            -1, len(users)
        )
        if not (count := len(symbols) // frame.length):
            raise ValueError(
                f"{frame.code} needs {frame.length:,} symbols of {frame.qam}, but the grid has "
                f"room for {len(symbols):,}; expected a larger grid, or a shorter code"
            )
        symbols = symbols[: count * frame.length].reshape(count, frame.length, len(users), 1)
        return frame.collect(symbols * width + np.arange(frame.qam.bits_per_symbol))

    @property
    def is_uniform(self) -> bool:
        """Whether the users differ in their scramblers at most."""
        return len(self._groups) == 1

    @cached_property
    def twins(self) -> list[list[int]]:
        """Each set of users who have one code and scrambler, and so each other's codewords."""
        return [users for users in equal_ones(self.frames) if len(users) > 1]

    def failed_users(self, failed: Numbers) -> Numbers:
        """[count, users]: those that have a word among the `failed` [count, words]."""
        return failed @ self._owners

    def open_streams(self, failed: Numbers) -> Numbers:
        return np.repeat(self.failed_users(failed), list(map(len, self.streams)), 1)

    def llrs_of(self, found: Any) -> Numbers:
        """A detection's LLRs, or else its bits, as `[count, length, tx, width]`."""
        llr = found.bits - np.float32(0.5) if found.llr is None else found.llr
        return llr.reshape(-1, *self._sources.shape)

    def _spread(self, words: list[Numbers]) -> Numbers:
        """Each group's bits or LLRs, to `[count, length, tx, width]`."""
        rows = [own.reshape(len(own), -1) for own in words]
        return np.concatenate([*rows, 0 * rows[0][:, :1]], 1).take(self._sources, 1)

    def _coded(self, messages: Bits, repeats: Numbers | None) -> Numbers:
        words = []
        for group in self._groups:
            own = messages[:, group.bits].reshape(len(messages), *group.places.shape[:-1], -1)
            if repeated := group.repeated(repeats):
                versions = np.full(own.shape[:-1], getattr(group.code, "rv", 0))
                for place, repeat in repeated.items():
                    versions[place] = repeat.rv
                coded = np.empty((len(own), *group.places.shape), np.int8)
                for rv in np.unique(versions).tolist():
                    coded[versions == rv] = in_version(group.code, rv).encode(own[versions == rv])
            else:
                coded = group.code.encode(own)
            words.append(coded if group.signs is None else coded ^ (group.signs < 0))
        return self._spread(words)

    def encode(
        self, messages: Bits, filler: Numbers | None = None, repeats: Numbers | None = None
    ) -> Numbers:
        """`[count, message_bits]` to the symbols' indices `[count, length, tx]`."""
        indices = self.qam.to_indices(self._coded(messages, repeats))
        return indices if filler is None else np.where(self.is_coded, indices, filler)

    def buffers(self, llr: Numbers, wanted: Numbers, repeats: Numbers | None) -> Numbers:
        """`[count, words]`: for the `wanted` words, their soft buffers with these LLRs added."""
        buffers = np.full(wanted.shape, None)
        for group in self._groups:
            if len(places := np.argwhere(wanted[:, group.words])):
                given = group.collect(llr).reshape(len(llr), -1, group.code.coded_bits)
                for unit, word in places:
                    place = unit, group.words.start + word
                    repeat = None if repeats is None else repeats[place]
                    buffers[place] = buffer_after(group.code, given[unit, word], repeat)
        return buffers

    def decode(
        self,
        llr: Numbers,
        *,
        soft: bool,
        earlier: Decoded | None = None,
        repeats: Numbers | None = None,
    ) -> Decoded:
        """From LLRs `[count, length, tx, width]`. What the codes add has that shape too.

        Words that did not fail in an `earlier` result are taken from that.
        """
        count, parts, added = len(llr), [], []
        known = earlier.llr if earlier and soft else None
        if earlier and soft and known is None:
            signs = (2 * self._coded(earlier.bits, repeats) - 1).astype(np.float32)
            known = _CERTAIN * signs * self.is_coded[..., None]
        for group in self._groups:
            given, before = group.collect(llr), None
            if earlier:
                before = Decoded(
                    earlier.bits[:, group.bits].reshape(*given.shape[:-1], -1).copy(),
                    earlier.failed[:, group.words].reshape(given.shape[:-1]).copy(),
                    None if known is None else group.collect(known),
                )
            with Stage(DECODING):
                decoded = group.decode(given, soft, before, repeats)
            parts.append((decoded.bits.reshape(count, -1), decoded.failed.reshape(count, -1)))
            if soft:
                own = np.zeros(given.shape, np.float32) if decoded.llr is None else decoded.llr
                added.append(own if group.signs is None else own * group.signs)
        bits, failed = parts[0] if len(parts) == 1 else map(np.hstack, zip(*parts, strict=True))
        return Decoded(bits, failed, self._spread(added) if soft else None)

    def by_user(self, decoded: Decoded) -> tuple[Bits, Numbers]:
        """Messages `[count, users, bits]`, with zeros after a shorter one, and which failed."""
        if len(self._groups) == 1 and len(self.word_users) == len(self.frames):
            return decoded.bits.reshape(*decoded.failed.shape, -1), decoded.failed
        sizes, ends = np.bincount(self.word_users, self.word_sizes), np.cumsum(self.word_sizes)
        messages = np.zeros((len(decoded.bits), len(sizes), int(sizes.max())), np.int8)
        filled = [0] * len(sizes)
        for user, size, end in zip(self.word_users, self.word_sizes, ends, strict=True):
            messages[:, user, filled[user] : filled[user] + size] = decoded.bits[
                :, end - size : end
            ]
            filled[user] += size
        return messages, self.failed_users(decoded.failed)
