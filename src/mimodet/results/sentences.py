"""A comparison with a baseline, in words."""

import math

from mimodet.results.comparisons import Curve, Span, ratio


def in_words(own: Curve, rival: Curve, gain: Span, metric: str, name: str) -> str:
    """The gain in dB, if that says anything, or else the ratio at the last point with errors."""
    if not rival:
        return f"no curve of {name} to match"
    if math.isfinite(gain.value):
        if gain.value < 0:
            loss = Span(-gain.value, -gain.high, -gain.low, gain.is_paired)
            return f"loses {loss.value:.2f} dB ({_ends(loss, '.2f')}) to {name}"
        return f"gains {gain.value:.2f} dB ({_ends(gain, '.2f')}) over {name}"
    if gain.low > 0:
        return f"gains at least {gain.low:.2f} dB over {name}"
    if gain.high < 0:
        return f"loses at least {-gain.high:.2f} dB to {name}"
    theirs = {reading.x: reading for reading in rival if reading.span.value}
    if not (shared := [reading for reading in own if reading.x in theirs]):
        return f"no point where {name} has errors"
    last = max(shared, key=lambda reading: (reading.span.value > 0, reading.x))
    share = ratio(last, theirs[last.x])
    return f"has {share.value:.3g}× ({_ends(share, '.3g')}) the {metric} of {name} at {last.x:g} dB"


def _ends(span: Span, style: str) -> str:
    low, high = (f"{end:{style}}" if math.isfinite(end) else "" for end in (span.low, span.high))
    if low and high:
        return f"{low} to {high}" + ", unpaired" * (not span.is_paired)
    return f"at least {low}" if low else f"at most {high}" if high else "too few errors to tell"
