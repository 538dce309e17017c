"""Draws of a flat link as the random numbers behind them, so that they can be moved a little."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mimodet.channels.base import Channel, Draws
from mimodet.common.arrays import Numbers
from mimodet.engine.request import Placement
from mimodet.lanes.maths import count_bits
from mimodet.links.base import Link
from mimodet.runtime.compile import kernel
from mimodet.runtime.stages import CHANNELS, Stage

Population = dict[str, Numbers]  # A row for each draw. Gaussians are [draws, numbers], complex64.

# The keys beside the channel's Gaussians. An identity fixes a detector's random numbers.
H, SYMBOLS, IDENTITY, NOISE, ERROR = "H", "symbols", "identity", "noise", "estimation error"
_NEW_SYMBOLS = 0.3  # The share of streams in one move.


@dataclass(frozen=True)
class _Given(Draws):
    """They come from a population. A uniform number is a Gaussian one's quantile."""

    population: Population = field(default_factory=dict)

    def normal(self, name: str, *shape: int) -> Numbers:
        key = name if name in (NOISE, ERROR) else f"{name} {shape}"
        if key not in self.population:
            raise ValueError(
                f"rare needs a channel that always takes the same draws, unlike {name!r}"
            )
        rows = self.population[key][self.start : self.start + self.count]
        if len(rows) < self.count:  # A model may round the draws up to whole groups.
            rows = np.resize(rows, (self.count, rows.shape[1]))
        return rows.reshape(self.count, *shape).copy()

    def uniform(self, name: str, *shape: int) -> Numbers:
        gaussian = self.normal(name, *shape).real.astype(float)
        return special.ndtr(math.sqrt(2) * gaussian).clip(2.0**-33, 1 - 2.0**-33)


class Source(NamedTuple):
    """Random numbers that a channel asks its draws for."""

    name: str
    size: int
    is_uniform: bool = False

    def gaussians(self, draws: Draws) -> Numbers:
        """Those that stand for the numbers which the channel gets from these draws."""
        if not self.is_uniform:
            return draws.normal(self.name, self.size)
        quantiles = special.ndtri(draws.uniform(self.name, self.size))
        return (quantiles / math.sqrt(2)).astype(np.complex64)


@dataclass(frozen=True)
class _Noted(_Given):
    sources: dict[str, Source] = field(default_factory=dict)

    def normal(self, name: str, *shape: int) -> Numbers:
        values = Draws.normal(self, name, *shape)
        self.population[f"{name} {shape}"] = values.reshape(self.count, -1).copy()
        self.sources[f"{name} {shape}"] = Source(name, math.prod(shape))
        return values

    def uniform(self, name: str, *shape: int) -> Numbers:
        values = super().uniform(name, *shape)
        self.sources[f"{name} {shape}"] = Source(name, math.prod(shape), is_uniform=True)
        return values

    def words(self, name: str, *shape: int) -> Numbers:
        raise ValueError(
            "rare needs a channel that small changes of its random numbers change little, and this "
            "one makes discrete choices, as files, cdl and uma do. Run it without rare"
        )


def gaussians_of(channel: Channel, rx: int, tx: int) -> dict[str, Source]:
    """Those that the channel takes, by their key, or a ValueError if it cannot be moved."""
    noted = _Noted(("sample",), 0, 2, rx, tx)
    first = channel._flat(noted)
    if not np.allclose(first, channel._flat(_Given(("sample",), 0, 2, rx, tx, noted.population))):
        raise ValueError(
            f"rare needs a channel that takes all random numbers from draws, unlike {channel}"
        )
    return noted.sources


class Mover:
    """Makes, moves and judges draws for one receiver. A move leaves their distribution as it is."""

    def __init__(self, link: Link, receiver: Any, *labels: float | str) -> None:
        self.link, self._receiver, self._labels = link, receiver, (link.seed, "rare", *labels)
        self._channel = gaussians_of(link.channel, link.rx, link.tx)
        errors = {ERROR: Source(ERROR, link.rx * link.tx)} if link.csi_error else {}
        self._per_channel = self._channel | errors
        self._sizes = {key: source.size for key, source in self._per_channel.items()}
        self._sizes[NOISE] = link.rx
        groups = {"noise": [NOISE], "channel": list(self._channel), "error": list(errors)}
        self.groups = {kind: names for kind, names in groups.items() if names}
        self._calls, self._detections, self._seconds = 0, 0, 0.0
        self._detector_labels: tuple[int | float | str, ...] = link.seed, "rare"  # Of its numbers.

    def take_cost(self) -> tuple[int, float]:
        """The detections since the last call, and the receiver's seconds for them."""
        cost, self._detections, self._seconds = (self._detections, self._seconds), 0, 0.0
        return cost

    def draws(self, count: int) -> Draws:
        """New ones in every call."""
        self._calls += 1
        return Draws((*self._labels, self._calls), 0, count, self.link.rx, self.link.tx)

    def fresh(self, count: int) -> Population:
        draws = self.draws(count)
        made = {name: draws.normal(name, size) for name, size in self._sizes.items()}
        made |= {SYMBOLS: self.link.random_symbols(draws, 1), IDENTITY: draws.words(IDENTITY)}
        return made | {H: self._matrices(made)}

    def counted(self, point: float, numbers: range) -> Population:
        """The vectors of these draws of plain sampling. A sampler gets their random numbers too."""
        link, each = self.link, self.link.vectors_per_draw
        draws = link._draws(point, numbers.start, numbers.stop)
        self._detector_labels = draws.labels
        made = {
            key: source.gaussians(draws).repeat(each, 0)
            for key, source in self._per_channel.items()
        }
        made[NOISE] = draws.normal(NOISE, each, link.rx).reshape(-1, link.rx)
        made[SYMBOLS] = link.random_symbols(draws, each).reshape(-1, 1, link.tx)
        made[IDENTITY] = np.arange(numbers.start * each, numbers.stop * each).astype(np.uint32)
        return made | {H: self._matrices(made)}

    def _matrices(self, population: Population) -> Numbers:
        given = _Given((), 0, len(population[NOISE]), self.link.rx, self.link.tx, population)
        with Stage(CHANNELS):
            return np.ascontiguousarray(self.link.channel._flat(given))

    def nudged(self, population: Population, steps: dict[str, float]) -> Population:
        """What changes if z becomes √(1 − β²)·z + β·(a new z), with a step β for each group."""
        draws, changes = self.draws(len(population[NOISE])), {}
        for kind, step in steps.items():
            for name in self.groups[kind]:
                changes[name] = draws.normal(name, self._sizes[name])
                new, old = (own[name].view(np.float32).ravel() for own in (changes, population))
                _blend(new, old, np.float32(step), np.float32(math.sqrt(1 - step**2)))
        return changes | ({H: self._matrices(population | changes)} if "channel" in steps else {})

    def reshuffled(self, population: Population) -> Population:
        """What changes with some new symbols, or for half of the draws with a new identity."""
        draws = self.draws(len(population[NOISE]))
        is_luck = draws.uniform("kind") < 0.5
        is_new = (draws.uniform("streams", 1, self.link.tx) < _NEW_SYMBOLS) & ~is_luck[
            :, None, None
        ]
        return {
            SYMBOLS: np.where(is_new, self.link.random_symbols(draws, 1), population[SYMBOLS]),
            IDENTITY: np.where(is_luck, draws.words(IDENTITY), population[IDENTITY]),
        }

    def errors(self, population: Population, point: float) -> Numbers:
        """[draws, 2] each one's wrong bits and symbols."""
        count, link, sent = len(population[NOISE]), self.link, population[SYMBOLS]
        given = _Given(self._detector_labels, 0, count, link.rx, link.tx, population)
        placement = Placement(self._detections, link.block, population[IDENTITY].astype(np.int64))
        transmission = replace(
            link.transmit(point, given, sent, population[H]), placement=placement
        )
        with link.checking(point, [self._receiver]), Stage(id(self._receiver)):
            found, seconds = self._receiver.serve(transmission.request())
        self._detections, self._seconds = self._detections + count, self._seconds + seconds
        wrong = np.zeros((count, 2), np.int32)
        _count(
            sent.reshape(count, -1), np.asarray(found.indices, np.int32).reshape(count, -1), wrong
        )
        return wrong


def picked(population: Population, rows: Numbers) -> Population:
    return {name: values[rows] for name, values in population.items()}


def joined(parts: list[Population]) -> Population:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def adopt(population: Population, changes: Population, is_kept: Numbers) -> None:
    for name, values in changes.items():
        old, new = (own.reshape(len(own), -1).view(np.uint32) for own in (population[name], values))
        _copy_rows(old, new, is_kept)


@kernel
def _blend(new: Numbers, old: Numbers, step: np.float32, rest: np.float32) -> None:
    for i in range(len(new)):
        new[i] = rest * old[i] + step * new[i]


@kernel
def _copy_rows(target: Numbers, source: Numbers, is_kept: Numbers) -> None:
    for row in range(len(target)):
        for i in range(target.shape[1] if is_kept[row] else 0):
            target[row, i] = source[row, i]


@kernel
def _count(sent: Numbers, found: Numbers, wrong: Numbers) -> None:
    for row in range(len(sent)):
        for i in range(sent.shape[1]):
            if sent[row, i] != found[row, i]:
                wrong[row, 0] += count_bits(sent[row, i] ^ found[row, i])
                wrong[row, 1] += 1
