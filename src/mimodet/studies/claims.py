"""A paper's claim as a quantity and a range, and the verdict that a run gives on it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mimodet.parts.options import Options, Positive
from mimodet.results import comparisons
from mimodet.results.comparisons import Curve, Reading, Span
from mimodet.results.counts import RISK
from mimodet.results.entries import Entry, falling_target
from mimodet.results.tables import Row

VERDICTS = "reproduced", "not reproduced", "level", "too few errors to tell"
REPRODUCED, REFUTED, LEVEL, UNDECIDED = VERDICTS

Choice = str | dict[str, Any]  # A detector's label, or values of columns and perhaps a figure.

# How far from a published number ours may lie: a factor, and for decibels a distance.
_FACTOR, _DECIBELS = 1.5, 0.5
LEVEL_FACTOR, LEVEL_DECIBELS = 1.05, 0.1  # Likewise, how near two detectors are if they are level.


class Data(NamedTuple):
    """A figure's rows, the column along its x axis if it has one, and its main metric."""

    rows: list[Row]
    x: str
    metric: str
    entries: Sequence[Entry] = ()  # The counts behind each row. A probe has none.

    def read(self, number: int, metric: str, risk: float, for_target: bool) -> Reading:
        row = self.rows[number]
        x = row.get(self.x) or 0
        read = Entry.falling if for_target else Entry.read
        counted = read(self.entries[number], metric, x, risk) if self.entries else None
        return counted or Reading(x, Span(*(row[metric + end] for end in ("", "_low", "_high"))))


class Selection(NamedTuple):
    """The rows that one side of a claim is about."""

    figure: str
    numbers: list[int]
    curve: Curve
    level: float  # The claim's target, on that curve.


@dataclass(frozen=True)
class Claim(Options):
    """About the metric of `of`, unless one of `target`, `reaches` and `settles` is given."""

    text: str = ""
    figure: str = ""  # With a * in it, the claim is made of each figure that matches.
    of: Choice = ""
    over: list[Choice] = field(default_factory=list)  # Makes it the largest ratio to these.
    where: dict[str, Any] = field(default_factory=dict)
    metric: str | None = None
    target: Positive | None = (
        None  # The dB that `of` gains over `over` at this error rate or share.
    )
    required: float | str | None = None  # In place of `over`: an SNR, or one of a figure's values.
    reaches: float | None = None  # The first count at which the metric is this low,
    settles: Positive | None = None  # or within this factor of its least.
    published: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    cause: str = ""  # Why it fails, or the name of one of the study's causes.
    by: float | None = None  # There is no gain if `of` is still above `target` at this x.

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.text and self.of):
            raise ValueError("expected text, figure and of")
        if self.target and len(self.over) + (self.required is not None) != 1:
            raise ValueError("target needs one curve in over, or required")
        if self.required is not None and not self.target:
            raise ValueError("required needs a target")
        if self.by is not None and not self.target:
            raise ValueError("by needs a target")
        if (
            not (self.over or self.target)
            and self.published is self.at_least is self.at_most is None
        ):
            raise ValueError("expected one of over, published, at_least and at_most")

    @property
    def in_decibels(self) -> bool:
        is_count = self.reaches is not None or self.settles is not None
        return bool(self.target) or (str(self.metric).endswith("_db") and not is_count)

    @property
    def accepted(self) -> tuple[float, float]:
        if self.at_least is not None or self.at_most is not None:
            low = -math.inf if self.at_least is None else self.at_least
            return low, math.inf if self.at_most is None else self.at_most
        if self.published is None:  # An ordering: `of` is the better.
            return (0, math.inf) if self.target else (-math.inf, 0 if self.in_decibels else 1)
        if self.in_decibels:
            return self.published - _DECIBELS, self.published + _DECIBELS
        return self.published / _FACTOR, self.published * _FACTOR

    def measure(self, figures: Mapping[str, Data], risk: float = RISK) -> Span:
        risk /= max(len(self.over), 1)
        sides = self._sides(figures, risk)
        own, *rivals = (side.curve for side in sides)
        if self.required is not None:
            needed, limit = comparisons.point_needed(own, sides[0].level), float(self.required)
            return Span(limit - needed.value, limit - needed.high, limit - needed.low)
        if self.target:
            return self._gain(own, rivals[0], sides[0].level, risk)
        ours, *theirs = (self._quantity(curve, risk) for curve in (own, *rivals))
        compare = comparisons.ratio_in_decibels if self.in_decibels else comparisons.ratio
        compared = [compare(ours, rival, risk) for rival in theirs] or [ours.span]
        return Span(*(max(numbers) for numbers in zip(*compared, strict=True)))

    def verdict(self, ours: Span) -> str:
        """An ordering is level before all else. A stated range is so only if it stays open."""
        low, high = self.accepted
        near = (
            (-LEVEL_DECIBELS, LEVEL_DECIBELS)
            if self.in_decibels
            else (1 / LEVEL_FACTOR, LEVEL_FACTOR)
        )
        is_level = bool(self.over) and near[0] <= ours.low and ours.high <= near[1]
        if is_level and self.published is self.at_least is self.at_most is None:
            return LEVEL
        if low <= ours.low and ours.high <= high:
            return REPRODUCED
        if ours.high < low or ours.low > high:
            return REFUTED
        return LEVEL if is_level else UNDECIDED

    def rests_on(self, figures: Mapping[str, Data]) -> list[tuple[str, Entry]]:
        """The counts that decide it, by figure. Of a curve, those around the crossing."""
        found = []
        for figure, numbers, curve, level in self._sides(figures, RISK):
            first, last = 0, len(curve) - 1
            if self.target:
                # Twice or half the target is taken as clear, even if the errors are few.
                spans = [reading.span for reading in curve]
                above = [i for i, s in enumerate(spans) if max(s.low, s.value / 2) > level]
                below = [i for i, s in enumerate(spans) if min(s.high, s.value * 2) < level]
                first, last = sorted((max(above, default=first), min(below, default=last)))
            if entries := figures[figure].entries:
                found += [(figure, entries[number]) for number in numbers[first : last + 1]]
        return found

    def _gain(self, own: Curve, rival: Curve, target: float, risk: float) -> Span:
        found = comparisons.gain(own, rival, target, risk)
        is_late = self.by is not None and comparisons.point_needed(own, target).low >= self.by
        return Span(math.nan, -math.inf, -math.inf) if is_late and found.high == math.inf else found

    def _quantity(self, curve: Curve, risk: float) -> Reading:
        if self.settles:
            best = min(curve, key=lambda reading: reading.span.value)
            spans = [_relative(reading, best, risk) for reading in curve]
            return _first_below(curve, spans, self.settles)
        if self.reaches is not None:
            return _first_below(curve, [reading.span for reading in curve], self.reaches)
        return curve[0]

    def _sides(self, figures: Mapping[str, Data], risk: float) -> list[Selection]:
        return [self._select(choice, figures, risk) for choice in (self.of, *self.over)]

    def _select(self, choice: Choice, figures: Mapping[str, Data], risk: float) -> Selection:
        own = self.of if isinstance(self.of, dict) else {"detector": self.of}
        given = choice if isinstance(choice, dict) else {"detector": choice}
        wanted = {"detector": own.get("detector"), **self.where, **given}
        figure = wanted.pop("figure", self.figure)
        data = figures.get(figure, Data([], "", ""))
        metric = self.metric or data.metric
        rows = {
            number: row
            for number, row in enumerate(data.rows)
            # A detector without the swept option serves at each of its values.
            if f"{metric}_low" in row
            and all(row.get(k, "") in (v, None) for k, v in wanted.items())
        }
        is_curve = (self.target, self.reaches, self.settles) != (None, None, None)
        points = {row.get(data.x) for row in rows.values()}
        if not rows or len(rows) != (len(points - {None}) if is_curve else 1):
            expected = "one curve" if is_curve else "one"
            raise ValueError(
                f"the claim {self.text!r} finds {len(rows)} rows with {metric} for {wanted}; "
                f"expected {expected}"
            )
        curve = [data.read(number, metric, risk, bool(self.target)) for number in rows]
        return Selection(figure, list(rows), curve, falling_target(metric, self.target or 0))


def _relative(reading: Reading, best: Reading, risk: float) -> Span:
    if reading is best:
        return Span(1, 1, 1)
    return comparisons.ratio(reading, best, risk)


def _first_below(curve: Curve, spans: list[Span], level: float) -> Reading:
    """The first count at which the span is at most `level`, and when it can and must be."""
    value, earliest, latest = (
        next((i for i, span in enumerate(spans) if span[end] <= level), len(spans))
        for end in range(3)
    )
    counts = [0, *(reading.x for reading in curve), math.inf]
    return Reading(0, Span(counts[value + 1], counts[earliest] + 1, counts[latest + 1]))
