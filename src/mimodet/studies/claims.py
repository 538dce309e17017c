"""A paper's claim as a quantity and a range, and the verdict that a run gives on it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mimodet.options import Options, Positive
from mimodet.results import comparisons as spans
from mimodet.results.comparisons import Span
from mimodet.results.tables import Row

REPRODUCED, REFUTED, UNDECIDED = "reproduced", "not reproduced", "too few errors to tell"

Choice = str | dict[str, Any]  # A detector's label, or values of columns and perhaps a figure.

# How far from a published number ours may lie: a factor, and for decibels a distance.
_FACTOR, _DECIBELS = 1.5, 0.5


class Data(NamedTuple):
    """A figure's rows, the column along its x axis if it has one, and its main metric."""

    rows: list[Row]
    x: str
    metric: str


@dataclass(frozen=True)
class Claim(Options):
    """About the metric of `of`, unless one of `target`, `reaches` and `settles` is given."""

    text: str = ""
    figure: str = ""
    of: Choice = ""
    over: list[Choice] = field(default_factory=list)  # Makes it the largest ratio to these.
    where: dict[str, Any] = field(default_factory=dict)
    metric: str | None = None
    target: Positive | None = None  # The dB that `of` gains over `over` at this error rate.
    reaches: float | None = None  # The first count at which the metric is this low,
    settles: Positive | None = None  # or within this factor of its least.
    published: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    cause: str = ""  # Why it fails, or the name of one of the study's causes.

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.text and self.of):
            raise ValueError("expected text, figure and of")
        if self.target and len(self.over) != 1:
            raise ValueError("target needs one curve in over")
        if not self.over and self.published is self.at_least is self.at_most is None:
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

    def measure(self, figures: Mapping[str, Data]) -> Span:
        own, *rivals = (self._quantity(choice, figures) for choice in (self.of, *self.over))
        if self.target:
            return spans.difference(rivals[0], own)
        compare = spans.difference if self.in_decibels else spans.ratio
        compared = [compare(own, rival) for rival in rivals] or [own]
        return Span(*(max(numbers) for numbers in zip(*compared, strict=True)))

    def verdict(self, ours: Span) -> str:
        low, high = self.accepted
        if low <= ours.low and ours.high <= high:
            return REPRODUCED
        return REFUTED if ours.high < low or ours.low > high else UNDECIDED

    def _quantity(self, choice: Choice, figures: Mapping[str, Data]) -> Span:
        own = self.of if isinstance(self.of, dict) else {"detector": self.of}
        given = choice if isinstance(choice, dict) else {"detector": choice}
        wanted = {"detector": own.get("detector"), **self.where, **given}
        data = figures.get(wanted.pop("figure", self.figure), Data([], "", ""))
        metric = self.metric or data.metric
        rows = [
            row
            for row in data.rows
            # A detector without the swept option serves at each of its values.
            if f"{metric}_low" in row
            and all(row.get(k, "") in (v, None) for k, v in wanted.items())
        ]
        is_curve = (self.target, self.reaches, self.settles) != (None, None, None)
        points = {row.get(data.x) for row in rows}
        if not rows or len(rows) != (len(points - {None}) if is_curve else 1):
            expected = "one curve" if is_curve else "one"
            raise ValueError(
                f"the claim {self.text!r} finds {len(rows)} rows with {metric} for {wanted}; "
                f"expected {expected}"
            )
        if self.target:
            return spans.point_needed(rows, data.x, metric, self.target)
        if (level := self.settles or self.reaches) is not None:
            return spans.first_below(rows, data.x, metric, level, bool(self.settles))
        return Span.of(rows[0], metric)
