"""The outcome of a simulation, as rows."""

import csv
import io
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from mimodet.options import unknown
from mimodet.results.comparisons import crossing
from mimodet.results.counts import Sums, Tally
from mimodet.revisions import Part

Row = dict[str, Any]

# For each error rate: its column, and the name of its sums in a tally.
RATES = {"ber": "bit", "ser": "symbol", "ver": "vector", "coded_ber": "coded_bit", "bler": "block"}
SLOT_METRICS = ["throughput", "channel_nmse_db"]
METRICS = [*RATES, "nmse_db", "work", *SLOT_METRICS]


@dataclass
class Entry:
    """One detector at one point."""

    label: str
    value: bool | float | int | str | None  # Of the swept option.
    snr_db: float
    ebn0_db: float
    detector: str
    tally: Tally = field(default_factory=Tally)
    parts: dict[str, Part] = field(default_factory=dict)  # All that decides the tally, by role.


@dataclass
class Table:
    """The counts of a run, with what they were made from."""

    link: dict[str, Any]  # All that the simulated data depend on.
    title: str
    swept: str | None = None
    target: float = 1e-3
    entries: list[Entry] = field(default_factory=list, repr=False)
    parts: dict[str, Part] = field(default_factory=dict, repr=False)  # Those of the link.
    superseded: list[Entry] = field(default_factory=list, repr=False)  # From earlier revisions.

    @property
    def axis(self) -> str:
        """The column of the points as the user gave them."""
        return f"{self.link['axis']}_db"

    @property
    def main_metric(self) -> str:
        if "data_blocks" in self.link:
            return "ser"
        return "bler" if "code" in self.link else "ber"

    @property
    def block_rows(self) -> list[Row]:
        """For a block experiment: a row per detector, point and data block, counted from 1."""
        return [
            self._naming(entry) | {"block": int(name.split("@")[1])} | _rate("ser", "symbol", sums)
            for entry in self._ordered()
            for name, sums in entry.tally.sums.items()
            if "@" in name
        ]

    @property
    def stream_rows(self) -> list[Row]:
        """A row per detector, point and stream, counted from 1."""
        return [row for entry in self._ordered() for row in self._streams_of(entry)]

    def _streams_of(self, entry: Entry) -> list[Row]:
        rows: dict[int, Row] = {}
        for column, name in RATES.items():
            each = entry.tally.streams[name].each() if name in entry.tally.streams else []
            for stream, sums in enumerate(each, 1):
                rows.setdefault(stream, self._naming(entry) | {"stream": stream})
                rows[stream] |= _rate(column, name, sums)
        return list(rows.values())

    @property
    def rows(self) -> list[Row]:
        return [self._row(entry) for entry in self._ordered()]

    @property
    def superseded_rows(self) -> list[Row]:
        """The counts that were set aside when an algorithm changed, each with its revisions."""
        return [
            self._row(entry)
            | {f"{role} revision": part.revision for role, part in entry.parts.items()}
            for entry in self.superseded
        ]

    def _ordered(self) -> list[Entry]:
        curves = dict.fromkeys((entry.label, entry.value) for entry in self.entries)
        labels = list(dict.fromkeys(label for label, _ in curves))
        order = {curve: (labels.index(curve[0]), i) for i, curve in enumerate(curves)}
        entries = sorted(self.entries, key=lambda e: (order[e.label, e.value], e.snr_db))
        return [entry for entry in entries if entry.tally.draws]

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def _naming(self, entry: Entry) -> Row:
        swept = {self.swept: entry.value} if self.swept else {}
        return {"detector": entry.label, **swept, "snr_db": entry.snr_db, "ebn0_db": entry.ebn0_db}

    def _row(self, entry: Entry) -> Row:
        tally, sums = entry.tally, entry.tally.sums
        row = self._naming(entry) | {"vectors": tally.vectors}
        for column, name in RATES.items():
            if name in sums:
                row |= _rate(column, name, sums[name])
        row |= _decibels("nmse_db", sums["squared_error"], 1.0)
        if "channel_error" in sums:
            row |= _decibels("channel_nmse_db", sums["channel_error"], sums["channel_power"].mean)
        for column, name in (("throughput", "delivered"), ("work", "work")):
            if name in sums:
                row[column] = sums[name].mean
                row[f"{column}_low"], row[f"{column}_high"] = sums[name].mean_interval()
        if "cut_short" in sums:
            row["cut_short"] = sums["cut_short"].total
        if "accepted" in sums:
            row["accepted"] = sums["accepted"].mean
        return row | {"seconds_per_vector": tally.seconds / tally.vectors}

    def summary(self, target: float | None = None, metric: str | None = None) -> list[Row]:
        """For each curve, the point at which it reaches the error rate `target`, and its time.

        The point is interpolated in the logarithm of the rate. It is None unless points with
        errors lie on both sides.
        """
        target, metric = target or self.target, metric or self.main_metric
        if metric not in RATES:
            raise unknown("error rate", metric, RATES)
        keys = ["detector", self.swept] if self.swept else ["detector"]
        summary = []
        for curve, grouped in itertools.groupby(self.rows, lambda row: [row[k] for k in keys]):
            rows = list(grouped)
            seconds = sum(row["seconds_per_vector"] * row["vectors"] for row in rows)
            points = [(row[self.axis], row[metric]) for row in rows if row.get(metric)]
            summary.append(
                dict(zip(keys, curve, strict=True))
                | {f"target_{metric}": target, f"{self.axis}_needed": crossing(points, target)}
                | {"seconds_per_vector": seconds / sum(row["vectors"] for row in rows)}
            )
        return summary


def _rate(column: str, name: str, sums: Sums) -> Row:
    low, high = sums.rate_interval()
    return {
        f"{name}_errors": sums.total,
        column: sums.mean,
        f"{column}_low": low,
        f"{column}_high": high,
    }


def _decibels(column: str, sums: Sums, reference: float) -> Row:
    values = (value / (reference or 1.0) for value in (sums.mean, *sums.mean_interval()))
    decibels = (10 * math.log10(max(value, 1e-30)) for value in values)
    return dict(zip((column, f"{column}_low", f"{column}_high"), decibels, strict=True))


def to_csv(rows: Iterable[Row]) -> str:
    rows = [{key: _as_text(value) for key, value in row.items()} for row in rows]
    longest_first = sorted(rows, key=len, reverse=True)
    columns = list(dict.fromkeys(key for row in longest_first for key in row))
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from running a label as a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
