"""A receiver's errors, for each independent unit of a link."""

from dataclasses import dataclass, field, replace
from operator import add
from typing import Any, NamedTuple

import numpy as np

from mimodet.coding.multiplex import Multiplex
from mimodet.common.arrays import Numbers, read_only
from mimodet.engine.detection import Detection
from mimodet.engine.ledger import Spent
from mimodet.lanes.maths import count_bits
from mimodet.links.flat_signal import points_by_stream
from mimodet.modulation.constellation import by_stream
from mimodet.runtime.compile import kernel


class PerUnit(NamedTuple):
    totals: Numbers  # [units] such as the bit errors on each channel draw
    trials: int  # In one unit.


class ByStream(NamedTuple):
    totals: Numbers  # [tx, units]
    trials: Numbers  # [tx] in one unit


@dataclass(frozen=True)
class Scores:
    units: int
    seconds: float  # The receiver's CPU time.
    measures: dict[str, PerUnit] = field(default_factory=dict)
    streams: dict[str, ByStream] = field(default_factory=dict)
    spent: Spent = field(default_factory=Spent)
    is_exact: bool = False  # Whether the measures are expected values, from a formula.

    def __add__(self, later: "Scores") -> "Scores":
        """The same units go on."""

        def added(own: Any, more: Any) -> Any:
            return {k: type(v)(*map(add, v, more[k])) for k, v in own.items() if k in more}

        sums = added(self.measures, later.measures), added(self.streams, later.streams)
        return Scores(self.units, self.seconds + later.seconds, *sums, self.spent + later.spent)

    def adding(self, more: dict[str, PerUnit]) -> "Scores":
        return replace(self, measures=self.measures | more)

    def adding_streams(self, **more: ByStream) -> "Scores":
        """Their sums become measures."""
        sums = {
            name: PerUnit(totals.sum(0).astype(int), int(trials.sum()))
            for name, (totals, trials) in more.items()
        }
        return replace(self.adding(sums), streams=self.streams | more)


def per_unit(values: Numbers, units: int) -> PerUnit:
    """The values divide evenly among so many independent units, in order."""
    by_unit = values.reshape(units, -1)
    totals = np.einsum("ij->i", by_unit, dtype=np.float64 if values.dtype.kind == "f" else int)
    return PerUnit(totals, by_unit.shape[1])


def _per_stream(counts: Numbers, units: int, trials_each: Numbers) -> ByStream:
    """From counts `[..., tx]`."""
    rows = np.ascontiguousarray(counts.reshape(-1, len(trials_each)).T)
    by_unit = rows.reshape(len(rows), units, -1)
    totals = by_unit.sum(-1, np.int64) if by_unit.shape[2] > 1 else rows
    return ByStream(totals.astype(float), by_unit.shape[2] * trials_each)


def score_symbols(sent: Numbers, found: Detection, seconds: float, units: int) -> Scores:
    """Against the indices that were `sent`."""
    tx = sent.shape[-1]
    by_unit = [
        np.ascontiguousarray(array, dtype).reshape(units, -1, tx)
        for array, dtype in ((sent, np.int32), (found.indices, np.int32), (found.estimate, None))
    ]
    errors, counts, squared = np.zeros((2, tx, units)), np.empty((3, units), int), np.empty(units)
    points = points_by_stream(found.qam, tx, found.estimate.dtype)
    _count(read_only(by_unit[0]), by_unit[1], by_unit[2], points, errors, counts, squared)
    each = by_unit[0].shape[1]
    bits = [each * qam.bits_per_symbol for qam in by_stream(found.qam, tx)]
    measures = {
        "bit": PerUnit(counts[0], sum(bits)),
        "symbol": PerUnit(counts[1], each * tx),
        "vector": PerUnit(counts[2], each),
        "squared_error": PerUnit(squared / _energy(found), each * tx),
    }
    for name, values in (("work", found.work), ("cut_short", found.cut_short)):
        if values is not None:
            measures[name] = per_unit(values, units)
    streams = {
        "bit": ByStream(errors[0], np.array(bits)),
        "symbol": ByStream(errors[1], np.array([each] * tx)),
    }
    return Scores(units, seconds, measures, streams)


@kernel
def _count(
    sent: Numbers,
    found: Numbers,
    estimate: Numbers,
    points: Numbers,
    errors: Numbers,
    counts: Numbers,
    squared: Numbers,
) -> None:
    """From [units, vectors, tx] to the wrong bits, symbols and vectors, `counts` [3, units].

    `errors` [2, tx, units] gets the bits and symbols of each stream.
    """
    # Numba tests every signed index for being negative, which took a third of the time.
    units, each, tx = np.uint64(len(sent)), np.uint64(sent.shape[1]), np.uint64(sent.shape[2])
    for unit in range(units):
        total = 0.0
        bits = symbols = vectors = 0
        for v in range(each):
            differences = 0
            for t in range(tx):
                miss = estimate[unit, v, t] - points[t, np.uint32(sent[unit, v, t])]
                total += miss.real * miss.real + miss.imag * miss.imag
                differences |= sent[unit, v, t] ^ found[unit, v, t]
            if not differences:
                continue
            vectors += 1
            for t in range(tx):
                wrong = count_bits(sent[unit, v, t] ^ found[unit, v, t])
                errors[0, t, unit] += wrong
                errors[1, t, unit] += wrong > 0
                bits, symbols = bits + wrong, symbols + (wrong > 0)
        counts[0, unit], counts[1, unit], counts[2, unit] = bits, symbols, vectors
        squared[unit] = total


def _energy(found: Detection) -> float:
    streams = by_stream(found.qam, 1)
    return sum(qam.energy for qam in streams) / len(streams)


def score_messages(scores: Scores, multiplex: Multiplex, sent: Numbers, decoded: Numbers) -> Scores:
    """Both are `[count, message_bits]`, and divide evenly among the units."""
    return score_words(scores, multiplex, wrong_bits(multiplex, sent, decoded))


def wrong_bits(multiplex: Multiplex, sent: Numbers, decoded: Numbers) -> Numbers:
    """[count, words]"""
    sizes = multiplex.word_sizes
    return np.add.reduceat(sent != decoded, np.cumsum(sizes) - sizes, 1, np.int32)


def word_owners(multiplex: Multiplex) -> Numbers:
    """[tx, words] of 0 and 1. A user's blocks count for its first stream."""
    first = np.array([streams[0] for streams in multiplex.streams])
    return (first[multiplex.word_users] == np.c_[: multiplex.tx]).astype(int)


def score_words(scores: Scores, multiplex: Multiplex, wrong: Numbers) -> Scores:
    owners = word_owners(multiplex)
    return scores.adding_streams(
        coded_bit=_per_stream(wrong @ owners.T, scores.units, owners @ multiplex.word_sizes),
        block=_per_stream((wrong > 0) @ owners.T, scores.units, owners.sum(1)),
    )


def score_delivery(scores: Scores, lost: ByStream, elements: int) -> Scores:
    """From the bits that did not arrive, of those that so many elements of the grid could carry."""
    delivered = (lost.trials.sum() - lost.totals.sum(0)).astype(int)
    return scores.adding_streams(undelivered=lost).adding(
        {"delivered": PerUnit(delivered, elements)}
    )
