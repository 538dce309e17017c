"""Measured values with 95% intervals, and the quantities that papers derive from their curves."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

Row = dict[str, Any]

_ENDS = ("", "_low", "_high")


class Span(NamedTuple):
    value: float  # NaN where only a limit is known.
    low: float
    high: float

    @classmethod
    def of(cls, row: Row, metric: str) -> "Span":
        return cls(*(row[metric + end] for end in _ENDS))


def difference(a: Span, b: Span) -> Span:
    """As if the two were independent. They saw the same data, so the interval errs wide."""
    if not all(math.isfinite(number) for number in (*a, *b)):
        low, high = a.low - b.high, a.high - b.low
        return Span(
            a.value - b.value,
            -math.inf if math.isnan(low) else low,
            math.inf if math.isnan(high) else high,
        )
    value = a.value - b.value
    down, up = (
        math.hypot(a.value - a.low, b.high - b.value),
        math.hypot(a.high - a.value, b.value - b.low),
    )
    return Span(value, value - down, value + up)


def ratio(a: Span, b: Span) -> Span:
    logs = (Span(*(math.log(x) if x > 0 else -math.inf for x in span)) for span in (a, b))
    return Span(*(math.exp(number) for number in difference(*logs)))


def crossing(points: list[tuple[float, float]], target: float) -> float | None:
    for (left, above), (right, below) in itertools.pairwise(points):
        if above >= target >= below and above > below:
            return left + (right - left) * math.log(above / target) / math.log(above / below)
    return None


def point_needed(rows: Sequence[Row], x: str, metric: str, target: float) -> Span:
    """The x at which a falling curve crosses `target`."""
    value, low, high = (
        crossing([(row[x], row[metric + end]) for row in rows if row[metric + end]], target)
        for end in _ENDS
    )
    # Where an end does not cross, the points that are surely above or below still bound it.
    above = [row[x] for row in rows if row[f"{metric}_low"] > target]
    below = [row[x] for row in rows if row[f"{metric}_high"] < target]
    return Span(
        math.nan if value is None else value,
        max(above, default=-math.inf) if low is None else low,
        min(below, default=math.inf) if high is None else high,
    )


def first_below(rows: Sequence[Row], x: str, metric: str, level: float, relative: bool) -> Span:
    """The first count x with the metric at most `level`, or that many times its own least."""
    places = []
    for end in _ENDS:
        values = [row[metric + end] for row in rows]
        limit = level * min(values) if relative else level
        places.append(next((i for i, value in enumerate(values) if value <= limit), len(rows)))
    counts = [0, *(row[x] for row in rows), math.inf]
    return Span(counts[places[0] + 1], counts[min(places)] + 1, counts[max(places) + 1])
