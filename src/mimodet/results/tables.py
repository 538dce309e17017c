"""The outcome of a simulation, as rows."""

import csv
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np

from mimodet.engine.ledger import Spent
from mimodet.parts.options import Rate, convert, unknown
from mimodet.parts.revisions import Record
from mimodet.results.comparisons import Curve, Span, gain, point_needed, ratio, slope
from mimodet.results.counts import COUNTING, Sums
from mimodet.results.entries import (
    METRICS,
    RATES,
    THROUGHPUTS,
    USUAL_RATE,
    USUAL_SHARE,
    Entry,
    falling_target,
)
from mimodet.results.floors import floor_limits, floor_note, without_overruled_ladders
from mimodet.results.sentences import in_words
from mimodet.runtime.stages import DETECTING

Row = dict[str, Any]
_COLUMNS = {*METRICS, "detector", "vectors", "block", "stream", "accepted", "paired", "cut_short"}
_COLUMNS |= {"parameters", "note", "method", "slope"}
_MEASURED = "nmse_db", "channel_nmse_db", *THROUGHPUTS, "transmissions", "work"  # In this order.


@dataclass
class Table:
    """The counts of a run, with what they were made from."""

    link: dict[str, Any]  # All that the simulated data depend on.
    title: str
    swept: str | None = None  # The sweeps' keys, with commas between them.
    target: float = USUAL_RATE
    entries: list[Entry] = field(default_factory=list, repr=False)
    parts: dict[str, Record] = field(default_factory=dict, repr=False)  # Those of the link.
    superseded: list[Entry] = field(default_factory=list, repr=False)  # From earlier revisions.
    baseline: str | None = None  # The label of the curve that the others are compared with.
    throughput: str | None = None  # Such a metric, if the target is a share of the greatest.

    @property
    def axis(self) -> str:
        """The column of the points as the user gave them."""
        return f"{self.link['axis']}_db"

    @property
    def swept_columns(self) -> list[str]:
        """Another column may have a swept option's own name."""
        keys = self.swept.split(",") if self.swept else []
        return [f"swept {key}" if key in _COLUMNS else key for key in keys]

    @property
    def main_metric(self) -> str:
        if "data_blocks" in self.link:
            return "ser"
        return "bler" if "code" in self.link else "ber"

    @property
    def _goal(self) -> str:
        """The metric that the target is for."""
        return self.throughput or self.main_metric

    def _target_for(self, metric: str) -> float:
        if (metric in THROUGHPUTS) == bool(self.throughput):
            return self.target
        return USUAL_SHARE if metric in THROUGHPUTS else USUAL_RATE

    @property
    def cpu_seconds(self) -> dict[str, float]:
        """Of each detector, and of the stages around them. The largest comes first."""
        seconds: dict[str, float] = defaultdict(float)
        for entry in self.entries:
            for stage, spent in entry.stages.items():
                seconds[f"detector {entry.label}" if stage == DETECTING else stage] += spent
        return dict(sorted(seconds.items(), key=lambda item: -item[1]))

    @property
    def block_rows(self) -> list[Row]:
        """For a block experiment: a row per detector, point and data block, counted from 1."""
        return [
            self._naming(entry) | {"block": int(name.split("@")[1])} | _rate("ser", "symbol", sums)
            for entry in self.ordered()
            for name, sums in entry.tally.sums.items()
            if "@" in name
        ]

    @property
    def stream_rows(self) -> list[Row]:
        """A row per detector, point and stream, counted from 1. A user's first has its blocks."""
        return [row for entry in self.ordered() for row in self._streams_of(entry)]

    def _streams_of(self, entry: Entry) -> list[Row]:
        rows: dict[int, Row] = {}
        for column, name in RATES.items():
            each = entry.tally.streams[name].each() if name in entry.shown.streams else []
            for stream, sums in enumerate(each, 1):
                rows.setdefault(stream, self._naming(entry) | {"stream": stream})
                rows[stream] |= _rate(column, name, sums) if sums.trials else {}
        lost = entry.tally.streams["undelivered"].each() if entry.falling("throughput", 0) else []
        for stream, sums in enumerate(lost, 1):
            for column, span in (
                entry.throughputs(entry.in_blocks(sums)).items() if sums.trials else ()
            ):
                rows[stream] |= _columns(column, span)
        if len(firsts := [stream for stream in rows if "bler" in rows[stream]]) not in (
            0,
            len(rows),
        ):
            for stream, row in rows.items():  # Some users have layers.
                row["user"] = sum(first <= stream for first in firsts)
        return list(rows.values())

    @property
    def rows(self) -> list[Row]:
        curves = self._curves().values()
        entries = [entry for curve in curves for entry in curve]
        rivals = [entry for entry in entries if entry.label == self.baseline]
        rows = [
            self._row(entry) | floor_limits(entry, curve) | self._ratio_to_baseline(entry, rivals)
            for curve in curves
            for entry in curve
        ]
        if {*(methods := [entry.shown.method for entry in entries])} <= {COUNTING}:
            return rows
        return [row | {"method": method} for row, method in zip(rows, methods, strict=True)]

    @property
    def superseded_rows(self) -> list[Row]:
        """The counts that were set aside when an algorithm changed, each with its revisions."""
        return [
            self._row(entry)
            | {f"{role} revision": part.revision for role, part in entry.parts.items()}
            for entry in self.superseded
        ]

    def ordered(self) -> list[Entry]:
        curves = dict.fromkeys((entry.label, entry.value) for entry in self.entries)
        labels = list(dict.fromkeys(label for label, _ in curves))
        order = {curve: (labels.index(curve[0]), i) for i, curve in enumerate(curves)}
        entries = sorted(self.entries, key=lambda e: (order[e.label, e.value], e.snr_db))
        grouped = itertools.groupby(entries, lambda entry: (entry.label, entry.value))
        entries = [entry for _, curve in grouped for entry in without_overruled_ladders([*curve])]
        return [entry for entry in entries if entry.shown.draws]

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def _naming(self, entry: Entry) -> Row:
        swept = dict(zip(self.swept_columns, entry.values, strict=False))
        return {"detector": entry.label, **swept, "snr_db": entry.snr_db, "ebn0_db": entry.ebn0_db}

    def _row(self, entry: Entry) -> Row:
        tally, sums = entry.shown, entry.shown.sums
        row = self._naming(entry) | {"vectors": tally.vectors}
        for column, name in RATES.items():
            if reading := entry.read(column, 0):
                errors = sums[name].total if tally.method == COUNTING else None
                row |= {f"{name}_errors": errors} | _columns(column, reading.span)
        for column in _MEASURED:
            if reading := entry.read(column, 0):
                row |= _columns(column, reading.span)
        if "cut_short" in sums:
            row["cut_short"] = sums["cut_short"].total
        if "accepted" in sums:
            row["accepted"] = sums["accepted"].mean
        if reading := entry.read("multiplications", 0):
            row |= _columns("multiplications", reading.span)
        return row | _costs([entry])

    def _curves(self) -> dict[tuple[str, Any], list[Entry]]:
        grouped = itertools.groupby(self.ordered(), lambda entry: (entry.label, entry.value))
        return {curve: list(entries) for curve, entries in grouped}

    def _ratio_to_baseline(self, entry: Entry, rivals: list[Entry]) -> Row:
        point, metric = getattr(entry, self.axis), self.main_metric
        rival = next((e for e in rivals if getattr(e, self.axis) == point and entry.meets(e)), None)
        if rival is None or rival is entry:
            return {}
        own, theirs = entry.read(metric, point), rival.read(metric, point)
        return _columns(f"{metric}_ratio", ratio(own, theirs)) if own and theirs else {}

    def summary(
        self, target: float | None = None, metric: str | None = None, baseline: str | None = None
    ) -> list[Row]:
        """For each curve, the point at which it reaches the error rate `target`, and its time.

        The point is interpolated in the logarithm of the rate. It is None unless points with
        errors lie on both sides. With the label of a `baseline`, by default the experiment's,
        each other curve also gets its `gain_db` over that one, and the `comparison` in words.

        For a throughput, `target` is a share of the curve's greatest, and the lines are straight.
        """
        metric = metric or self._goal
        if metric not in (*RATES, *THROUGHPUTS):
            raise unknown("error rate or throughput", metric, (*RATES, *THROUGHPUTS))
        target, is_share = target or self._target_for(metric), metric in THROUGHPUTS
        level = falling_target(metric, convert("target", target, Rate) if is_share else target)
        curves, summary = self._curves(), []
        if baseline is not None and baseline not in (labels := [label for label, _ in curves]):
            raise unknown("baseline", baseline, dict.fromkeys(labels))
        baseline = baseline or self.baseline
        readings = {
            curve: [r for e in entries if (r := e.falling(metric, getattr(e, self.axis)))]
            for curve, entries in curves.items()
        }
        for (label, value), entries in curves.items():
            own = readings[label, value]
            row: Row = {"detector": label}
            row |= zip(self.swept_columns, entries[0].values, strict=False)
            row["target_throughput_share" if is_share else f"target_{metric}"] = target
            row[f"{self.axis}_needed"] = if_finite(point_needed(own, level).value)
            row["slope"] = None if is_share else slope(own)
            row |= _costs(entries, row[f"{self.axis}_needed"], self.axis)
            if baseline is not None:
                rivals = (c for c in curves if c[0] == baseline and entries[0].meets(curves[c][0]))
                rival = next(map(readings.__getitem__, rivals), [])
                row |= _comparison(own, rival, level, metric, baseline)
            summary.append(row | ({"note": note} if (note := _note(entries, self.axis)) else {}))
        return summary

    def needed_rows(
        self, target: float, metric: str, axis: str, baseline: str | None = None
    ) -> list[Row]:
        """The summary, with the point `needed` on this axis and its interval."""
        rows = self.summary(target, metric, baseline)
        for row, entries in zip(rows, self._curves().values(), strict=True):
            readings = [r for e in entries if (r := e.falling(metric, getattr(e, axis)))]
            row |= _columns("needed", point_needed(readings, falling_target(metric, target)))
        return rows


def _costs(entries: list[Entry], at: float | None = None, axis: str = "snr_db") -> Row:
    """The multiplications are those at this point, or else the mean of the points'."""
    row: Row = {}
    counted = [(getattr(e, axis), e.tally.spent) for e in entries if e.tally.spent.is_known]
    if counted and not any(entry.tally.spent.uncounted for entry in entries):
        points = [point for point, _ in counted]
        for name, values in {
            "multiplications": [own.interval(0)[0] for _, own in counted],
            "multiplications_per_channel": [own.on_channels / own.channels for _, own in counted],
        }.items():
            row[name] = float(np.mean(values) if at is None else np.interp(at, points, values))
    if entries[0].parameters is not None:
        row["parameters"] = entries[0].parameters
    # A ladder's draws are all hard ones, so its time serves only if there is no other.
    tallies = [e.tally for e in entries if e.tally.draws] or [e.shown for e in entries]
    seconds, vectors = sum(t.seconds for t in tallies), sum(t.vectors for t in tallies)
    return row | {"seconds_per_vector": seconds / vectors}


def _note(entries: list[Entry], axis: str) -> str:
    cause = sum((entry.tally.spent for entry in entries), Spent()).uncounted
    missing = f"no multiplications are given, since we cannot count {cause}" * bool(cause)
    return "; ".join(filter(None, (entries[0].note, missing, floor_note(entries, axis))))


def _comparison(own: Curve, rival: Curve, target: float, metric: str, baseline: str) -> Row:
    if own is rival:
        found, words = Span(math.nan, math.nan, math.nan), "baseline"
    else:
        found = gain(own, rival, target)
        name = "lost throughput" if metric in THROUGHPUTS else metric.upper()
        words = in_words(own, rival, found, name, baseline)
    return _columns("gain_db", found) | {"paired": found.is_paired, "comparison": words}


def _rate(column: str, name: str, sums: Sums) -> Row:
    return {f"{name}_errors": sums.total} | _columns(column, Span(sums.mean, *sums.rate_interval()))


def _columns(name: str, span: Span) -> Row:
    names = name, f"{name}_low", f"{name}_high"
    return {name: if_finite(number) for name, number in zip(names, span[:3], strict=True)}


def if_finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def to_csv(rows: Iterable[Row]) -> str:
    rows = [{key: _as_text(value) for key, value in row.items()} for row in rows]
    longest_first = sorted(rows, key=len, reverse=True)
    columns = list(dict.fromkeys(key for row in longest_first for key in row))
    # The writer quotes only the line breaks that its own rows end with, so it is left at "\r\n".
    lines: list[str] = []
    writer = csv.DictWriter(SimpleNamespace(write=lines.append), columns)
    writer.writeheader()
    writer.writerows(rows)
    return "".join(line.removesuffix("\r\n") + "\n" for line in lines)


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from running a label as a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
