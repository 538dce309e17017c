"""Comparing two detectors: the ratio of their errors at a point, and the dB that one gains.

Detectors see the same draws, so their errors rise and fall together. Where both have kept their
sums by group of draws, that common part cancels and the interval is paired. Otherwise the two
separate intervals are combined as if they were independent, which errs wide.

`risk` is the chance that an interval misses: 0.05 for 95%.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mimodet.results.counts import GROUPS, RISK, Sums, student_margins

_FEWEST_HITS = 10  # Units with errors, below which a total's logarithm is far from normal.
_DECIBELS = 10 / math.log(10)  # In a natural logarithm's unit.


class Span(NamedTuple):
    value: float  # NaN where only a limit is known.
    low: float
    high: float
    is_paired: bool = False


class Reading(NamedTuple):
    """One detector's metric at one point."""

    x: float
    span: Span
    sums: Sums | None = None  # Whose mean the metric is, perhaps in dB.
    is_linear: bool = False  # Whether a curve is straight from here to the next, or else its log.
    weight: float = 1.0  # d ln(metric) / d ln(mean), if the metric is a function of that mean.


Curve = Sequence[Reading]  # By rising x.
_Term = tuple[float, Sums | None]  # The weight of ln(mean) in a quantity, and those sums.


def ratio(own: Reading, rival: Reading, risk: float = RISK) -> Span:
    logs = _difference(_logarithms(own.span), _logarithms(rival.span))
    logs = _paired(logs, [(own.weight, own.sums), (-rival.weight, rival.sums)], risk)
    return Span(math.exp(logs.value), math.exp(logs.low), math.exp(logs.high), logs.is_paired)


def ratio_in_decibels(own: Reading, rival: Reading, risk: float = RISK) -> Span:
    """For a metric that is in dB itself."""
    terms = [(_DECIBELS, own.sums), (-_DECIBELS, rival.sums)]
    return _paired(_difference(own.span, rival.span), terms, risk)


def gain(own: Curve, rival: Curve, target: float, risk: float = RISK) -> Span:
    """By how much less of x `own` reaches the error rate `target`."""
    apart = _difference(point_needed(rival, target), point_needed(own, target))
    if not (_falls_clearly(own, target) and _falls_clearly(rival, target)):
        return apart
    found = _paired(apart, _gain_terms(own, rival, target), risk)
    if not found.is_paired:
        return found
    down, up = (_bend(own, rival, target, side, risk) for side in (-1, 1))
    return found._replace(low=found.low - down, high=found.high + up)


def _gain_terms(own: Curve, rival: Curve, target: float) -> list[_Term]:
    return [*_slopes(rival, target), *((-weight, sums) for weight, sums in _slopes(own, target))]


def _bend(own: Curve, rival: Curve, target: float, side: int, risk: float) -> float:
    """How much further the gain reaches on this side than the slopes at the crossings predict.

    Those slopes are uncertain too, and a crossing may move on to a flatter part of its curve. So
    both curves are moved as far as chance allows, in the direction that changes the gain most, and
    their crossings are found again. A second and a third round correct the direction.
    """
    deviations = _deviations(terms := _gain_terms(own, rival, target))
    student = special.stdtrit(min(len(sums.groups) for _, sums in terms if sums) - 1, 1 - risk / 2)
    start = side * (point_needed(rival, target).value - point_needed(own, target).value)
    furthest = predicted = start + student * np.linalg.norm(deviations)
    for _ in range(3):
        if not deviations.any():
            break
        shift = side * student * deviations / np.linalg.norm(deviations)
        moved = [[_moved(reading, shift) for reading in curve] for curve in (own, rival)]
        ours, theirs = (_crossing(curve, 0, target) for curve in moved)
        if ours is None or theirs is None:
            break
        furthest = max(furthest, side * (theirs - ours))
        deviations = _deviations(_gain_terms(moved[0], moved[1], target))
    return float(furthest - predicted)


def _moved(reading: Reading, shift: NDArray[np.float64]) -> Reading:
    """By `shift` standard errors of each group."""
    change = float(_deviations([(1, reading.sums)]) @ shift)
    factor = 1 + change if reading.is_linear else math.exp(change)
    return reading._replace(span=reading.span._replace(value=reading.span.value * factor))


def point_needed(curve: Curve, target: float) -> Span:
    """The x at which a falling curve crosses `target`."""
    value, low, high = (_crossing(curve, end, target) for end in range(3))
    # Where an end does not cross, the points that are surely above or below still bound it.
    above = [x for x, span, *_ in curve if span.low > target]
    below = [x for x, span, *_ in curve if span.high < target]
    return Span(
        math.nan if value is None else value,
        max(above, default=-math.inf) if low is None else low,
        min(below, default=math.inf) if high is None else high,
    )


def slope(curve: Curve) -> float | None:
    """The decades that the rate falls in 10 dB, over the last two points that are firm."""
    firm = [reading for reading in curve if 0 < reading.span.high < 3 * reading.span.low]
    if len(firm) < 2:
        return None
    return 10 * math.log10(firm[-2].span.value / firm[-1].span.value) / (firm[-1].x - firm[-2].x)


def _brackets(above: float, below: float, target: float) -> bool:
    return above >= target >= below and above > below


def _level(value: float, reading: Reading) -> float:
    return value if reading.is_linear else math.log(value)


def _bracket(curve: Curve, end: int, target: float) -> tuple[Reading, Reading, float, float] | None:
    """The points around the crossing of this end, and how far above and below it they lie."""
    usable = (reading for reading in curve if reading.span[end] or reading.is_linear)
    for left, right in itertools.pairwise(usable):
        if _brackets(left.span[end], right.span[end], target):
            above, level, below = (
                _level(v, left) for v in (left.span[end], target, right.span[end])
            )
            return left, right, above - level, level - below
    return None


def _crossing(curve: Curve, end: int, target: float) -> float | None:
    if (found := _bracket(curve, end, target)) is None:
        return None
    left, right, above, below = found
    return left.x + (right.x - left.x) * above / (above + below)


def _falls_clearly(curve: Curve, target: float) -> bool:
    """Whether it crosses the target, by a fall that is more than chance."""
    found = _bracket(curve, 0, target)
    return found is not None and found[0].span.low > found[1].span.high


def _slopes(curve: Curve, target: float) -> list[_Term]:
    """How the crossing moves with the two rates around it."""
    found = _bracket(curve, 0, target)
    assert found
    left, right, above, below = found
    scale = (right.x - left.x) / (above + below) ** 2
    return [
        (scale * share * (own.span.value if own.is_linear else 1), own.sums)
        for share, own in ((below, left), (above, right))
    ]


def _logarithms(span: Span) -> Span:
    value, low, high = (math.log(x) if x > 0 else -math.inf for x in span[:3])
    return Span(value, low, high)


def _difference(a: Span, b: Span) -> Span:
    """Of independent quantities."""
    value = a.value - b.value
    if not all(math.isfinite(number) for number in (*a, *b)):
        low, high = a.low - b.high, a.high - b.low
        return Span(
            value, -math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high
        )
    down = math.hypot(a.value - a.low, b.high - b.value)
    up = math.hypot(a.high - a.value, b.value - b.low)
    return Span(value, value - down, value + up)


def _paired(apart: Span, terms: Sequence[_Term], risk: float) -> Span:
    """Student's interval around `apart.value`, from how the terms vary together over the groups.

    As for a single rate, each end allows for one unit that might have come next: a burst of errors
    for one side alone. Detectors that have agreed so far are thus not taken to agree always.
    """
    usable = [(weight, sums) for weight, sums in terms if sums is not None and _can_pair(sums)]
    if len(usable) < len(terms):
        return apart
    deviations = _deviations(usable)
    margins = student_margins(deviations, min(len(sums.groups) for _, sums in usable), risk)
    shifts = np.array([weight * math.log1p(_burst(sums) / sums.total) for weight, sums in usable])
    down, up = (
        float(bursts.sum() + margin * math.sqrt(deviations @ deviations + bursts @ bursts))
        for bursts, margin in zip((-shifts[shifts < 0], shifts[shifts > 0]), margins, strict=True)
    )
    return Span(apart.value, apart.value - down, apart.value + up, True)


def _deviations(terms: Sequence[_Term]) -> NDArray[np.float64]:
    """Each group's part in the error of a quantity. Sums that cannot be paired are left out."""
    deviations = np.zeros(GROUPS)
    for weight, sums in terms:
        if sums is not None and _can_pair(sums):
            deviations[: len(sums.groups)] += weight * sums.group_deviations()
    return deviations


def _can_pair(sums: Sums) -> bool:
    return sums.is_grouped and sums.units > 1 and sums.hit >= min(_FEWEST_HITS, sums.units)


def _burst(sums: Sums) -> float:
    """That in which a typical error lies. It fades out as units without errors become rare."""
    return max(sums.squares / sums.total * (1 - sums.hit / sums.units), sums.step)
