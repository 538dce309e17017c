"""What a figure or an exported table shows: which curves of which runs, against what."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from mimodet.links.bounds import BOUNDS
from mimodet.parts.options import Decibels, Options, Rate, Setting, convert, option_names, unknown
from mimodet.results.best_mcs import BIT_RATES, best_mcs, mcs_columns
from mimodet.results.entries import METRICS, RATES, THROUGHPUTS, target_in_words
from mimodet.results.tables import Row, Table

COSTS = "multiplications", "seconds_per_vector"
AXES = "snr_db", "ebn0_db"
NEEDED = "needed"
MARK = "mark"  # The column of a text that stands beside its point.

Runs = Mapping[str, Table]  # A key, unless empty, is added to its run's labels.
Names = str | Sequence[str] | Mapping[str, str]
Limits = str | Sequence[float] | None

_WORDS = {
    "snr_db": "SNR (dB)",
    "ebn0_db": "Eb/N0 (dB)",
    "ber": "Bit error rate",
    "ser": "Symbol error rate",
    "ver": "Vector error rate",
    "coded_ber": "Bit error rate after decoding",
    "bler": "Block error rate",
    "block": "Data block",
    "stream": "Stream",
    "nmse_db": "NMSE (dB)",
    "channel_nmse_db": "NMSE of the channel estimate (dB)",
    "throughput": "Throughput (bits per element)",
    "throughput_mbps": "Throughput (Mb/s)",
    "throughput_share": "Share of the greatest throughput",
    "first_bler": "Block error rate of first transmissions",
    "transmissions": "Transmissions per block",
    "multiplications": "Real multiplications per vector",
    "seconds_per_vector": "CPU time per vector (s)",
    "work": "Iterations, sweeps or nodes per vector",
}


def _renamings(name: str, given: Names) -> dict[str, str]:
    if isinstance(given, Mapping):
        return convert(name, dict(given), dict[str, str])
    items = convert(name, [given] if isinstance(given, str) else given, list[str])
    return {old: new or old for old, _, new in (item.partition(" as ") for item in items)}


def _limits(name: str, given: Limits) -> tuple[float, float] | None:
    if given is None:
        return None
    ends = given.replace(",", ":").split(":") if isinstance(given, str) else given
    low, high = convert(name, ends, tuple[float, float])
    if not low < high:
        raise ValueError(f"{name} is {given!r}; expected low:high")
    return low, high


@dataclass(frozen=True, kw_only=True)
class View(Options):
    """The flags of `mimodet plot`."""

    metric: str | None = None
    x: str | None = None
    at: Decibels | None = None
    target: Rate | None = None
    baseline: str | None = None
    curves: Setting[Names, dict[str, str]] = Setting(_renamings, ())
    style: Literal["screen", "paper"] = "screen"
    title: str | None = None
    xlim: Setting[Limits, tuple[float, float] | None] = Setting(_limits, None)
    ylim: Setting[Limits, tuple[float, float] | None] = Setting(_limits, None)
    intervals: bool | None = None  # By default, those of the points with errors.
    math: bool = False

    def refuse(self, names: str, where: str) -> None:
        for name in names.split():
            if name in self.changed():
                raise ValueError(f"{name} has no effect {where}")


def make_view(given: Mapping[str, Any], by_block: bool = False, by_stream: bool = False) -> View:
    for key in given.keys() - set(option_names(View)):
        raise unknown("option", key, option_names(View))
    if (by := "block" if by_block else "stream" if by_stream else None) and given.get("x"):
        raise ValueError(f"x is {given['x']}, but the plot is by {by}; expected one of the two")
    return View(**{**given, "x": by or given.get("x")})


class Series(NamedTuple):
    """A row whose x is None is a level to compare with."""

    detector: str
    details: str  # What tells it from that detector's other curves.
    rows: list[Row]
    along: str = ""  # The swept option that varies along it, if that is not on the x axis.
    within: str = ""  # The details of its detector's curve that takes the best of several.

    @property
    def label(self) -> str:
        return self.detector + self.details


class Picture(NamedTuple):
    series: list[Series]
    x: str
    y: str
    y_words: str = ""
    title: str = ""


def in_words(column: str) -> str:
    return _WORDS.get(column, column)


def picture_of(runs: Runs, view: View) -> Picture:
    first = next(iter(runs.values()))
    metric, x = (
        view.metric or (first.main_metric if view.x == "stream" else first._goal),
        view.x or _common_x(runs, view),
    )
    if metric not in METRICS:
        raise unknown("metric", metric, METRICS)
    _check_x(runs, x)
    view.refuse("baseline", "except in a .tex table")
    points = {name: _points(run, view.at) for name, run in runs.items()}
    # Against a cost, a throughput is drawn for each SNR, unless there is a share to reach.
    is_share = metric in THROUGHPUTS and bool(view.target or first.throughput)
    is_needed = x in COSTS and (metric in RATES or is_share) and max(map(len, points.values())) > 1
    if not (is_needed or x == "stream"):
        view.refuse("target", "except on a needed SNR, or by stream")
    series, target = [], view.target or first._target_for(metric)
    for name, run in runs.items():
        if is_needed:
            rows = run.needed_rows(target, metric, first.axis)
        else:
            rows = (
                run.block_rows if x == "block" else run.stream_rows if x == "stream" else run.rows
            )
            rows = [row for row in rows if metric in row and row[run.axis] in points[name]]
            rows = _nearest_target(run, rows, metric, target) if x == "stream" else rows
        shows_point = not is_needed and x not in AXES and len(points[name]) > 1
        own = _series(run, rows, x, shows_point, ending := f" ({name})" * bool(name))
        is_adapted = x == run.axis and metric in BIT_RATES and mcs_columns(run)
        series += _with_best_mcs(run, own, rows, ending) if is_adapted else own
    y, words = metric, in_words(metric)
    if is_needed:
        axis = in_words(first.axis).removesuffix(" (dB)")
        y, words = NEEDED, f"{axis} for {target_in_words(metric, target)} (dB)"
    titles = {run.title + _fixed_point(run, x, points[name]) for name, run in runs.items()}
    title = titles.pop() if len(titles) == 1 else ""
    return Picture(_drawable(chosen(series, view.curves), x, y), x, y, words, title)


def shown_series(picture: Picture, view: View) -> list[Series]:
    """A rate without errors has only an upper bound, which may lie far above the measured ones.

    So such a point is left out unless intervals are asked for, or there is nothing else to show.
    """
    series, y = picture.series, picture.y
    if view.intervals or y not in RATES or not any(row[y] for s in series for row in s.rows):
        return series
    return [curve._replace(rows=[row for row in curve.rows if row[y]]) for curve in series]


def chosen(series: list[Series], names: dict[str, str]) -> list[Series]:
    """A name is a whole label, or a detector's for all of its curves."""
    found = []
    for old, new in names.items():
        if any(f"{old} as {new}" in (curve.label, curve.detector) for curve in series):
            old = new = f"{old} as {new}"  # The word is part of a label.
        whole = [own._replace(detector=new, details="") for own in series if own.label == old]
        found += whole or [own._replace(detector=new) for own in series if own.detector == old]
        if not any(old in (own.label, own.detector) for own in series):
            raise unknown("curve", old, dict.fromkeys(own.label for own in series))
    return found or series


def x_column(run: Table) -> str:
    """The swept option with the most values, if they are more than the SNR has."""
    counts = {run.axis: len(_points(run, None))} | _swept_counts(run)
    return max(counts, key=counts.__getitem__)


def _swept_counts(run: Table) -> dict[str, int]:
    return {
        column: len({entry.values[number] for entry in run.entries} - {None})
        for number, column in enumerate(run.swept_columns)
    }


def _points(run: Table, at: float | None) -> set[float]:
    points = {getattr(entry, run.axis) for entry in run.entries}
    if at is not None and at not in points:
        raise unknown("point", f"{at:g}", [f"{point:g}" for point in sorted(points)])
    return points if at is None else {at}


def _common_x(runs: Runs, view: View) -> str:
    """The SNR, unless all sweeps agree on an option. A run without a sweep gives levels."""
    wanted = [
        x_column(run) if view.at is None else max(counts, key=counts.__getitem__)
        for run in runs.values()
        if (counts := _swept_counts(run))
    ]
    has_points = [len(_points(run, view.at)) > 1 for run in runs.values() if not run.swept]
    is_swept = bool(wanted) and not {*wanted} & {*AXES} and not any(has_points)
    if is_swept and (
        len({*wanted}) == 1 or all(len(_points(r, view.at)) == 1 for r in runs.values())
    ):
        return wanted[0]
    return next(iter(runs.values())).axis


def _check_x(runs: Runs, x: str) -> None:
    swept = dict.fromkeys(column for run in runs.values() for column in run.swept_columns)
    if x not in (known := [*AXES, *COSTS, "block", "stream", *swept]):
        raise unknown("x", x, known)
    for name, run in runs.items():
        if x in swept and run.swept and x not in run.swept_columns:
            raise ValueError(
                f"{name} sweeps {run.swept} and not {x}, so the runs share no x axis. Plot each "
                "alone, or against their cost with --x multiplications"
            )


def _fixed_point(run: Table, x: str, points: set[float]) -> str:
    if x in AXES or len(points) != 1:
        return ""
    return f", {in_words(run.axis).removesuffix(' (dB)')} {min(points):g} dB"


def swept_details(run: Table, row: Row, *but: str) -> str:
    columns = (own for own in run.swept_columns if own not in but and row[own] is not None)
    return "".join(f", {column.removeprefix('swept ')}={row[column]}" for column in columns)


def _series(run: Table, rows: list[Row], x: str, shows_point: bool, ending: str) -> list[Series]:
    counts, found = _swept_counts(run), dict[tuple[str, str], list[Row]]()
    along = max(counts, key=counts.__getitem__, default="") if x in COSTS else ""
    for row in rows:
        point = f", {row[run.axis]:g} dB" if shows_point else ""
        details = point + swept_details(run, row, along or x) + ending
        own = {x: None} | row | ({x: None} if x in COSTS and is_bound(row) else {})
        found.setdefault((row["detector"], details), []).append(own)
    return [Series(*name, own, along) for name, own in found.items()]


def _with_best_mcs(run: Table, series: list[Series], rows: list[Row], ending: str) -> list[Series]:
    """Those of each MCS, and then the best of them, which says its MCS at each point."""

    def details(row: Row) -> str:
        return f"{swept_details(run, row, *mcs_columns(run))}, best MCS{ending}"

    best: dict[tuple[str, str], list[Row]] = {}
    for row in best_mcs(run, rows):
        mark = "/".join(str(row[column]) for column in mcs_columns(run))
        best.setdefault((row["detector"], details(row)), []).append(row | {MARK: mark})
    each = [own._replace(within=details(own.rows[0])) for own in series]
    return each + [Series(*name, own) for name, own in best.items()]


def is_bound(row: Row) -> bool:
    """By the label that --bound gives its curve."""
    labels = tuple(f"{name}-{bound._word}" for name, bound in BOUNDS.classes.items())
    return bool(row["detector"].startswith(labels))


def _drawable(series: list[Series], x: str, y: str) -> list[Series]:
    kept = []
    for own in series:
        rows = [row for row in own.rows if row[y] is not None]
        if len(rows) < len(own.rows):
            lacking = f"{len(own.rows) - len(rows)} of {len(own.rows)} points of {own.label}"
            warnings.warn(f"{lacking} are left out: the target is not crossed", stacklevel=2)
        if x in COSTS and any(row[x] is None and not is_bound(row) for row in rows):
            warnings.warn(f"{own.label} is left out: it has no count of {x}", stacklevel=2)
        elif rows:
            kept.append(own._replace(rows=rows))
    return kept


def _nearest_target(run: Table, rows: list[Row], metric: str, target: float) -> list[Row]:
    """Those of each detector at the point where its streams' mean rate is nearest the target."""
    points: dict[Any, dict[float, list[Row]]] = {}
    column = "throughput_share" if metric in THROUGHPUTS else metric
    for row in rows:
        curve = row["detector"], *map(row.get, run.swept_columns)
        points.setdefault(curve, {}).setdefault(row[run.axis], []).append(row)

    def distance(streams: list[Row]) -> float:
        return abs(math.log(np.mean([row[column] for row in streams]) / target + 1e-30))

    return [row for curve in points.values() for row in min(curve.values(), key=distance)]
