"""One curve's counts at one point, and the metrics that are read from them."""

import math
from dataclasses import dataclass, field

from scipy import special

from mimodet.parts.revisions import Record
from mimodet.results.comparisons import Reading, Span
from mimodet.results.counts import FORMULA, RISK, LostBits, Sums, Tally

Value = bool | float | int | str | None

# For each error rate: its column, and the name of its sums in a tally.
RATES = {"ber": "bit", "ser": "symbol", "ver": "vector", "coded_ber": "coded_bit", "bler": "block"}
RATES |= {"first_bler": "first_block"}
HARQ_METRICS = ["first_bler", "transmissions"]
SHARE_METRICS = ["throughput_mbps", "throughput_share"]  # An experiment's target is then a share.
THROUGHPUTS = ["throughput", *SHARE_METRICS]
SLOT_METRICS = [*THROUGHPUTS, "channel_nmse_db"]
USUAL_RATE, USUAL_SHARE = 1e-3, 0.7  # As targets. The second is that of 3GPP's requirements.
METRICS = [*RATES, "nmse_db", "work", "multiplications", "transmissions", *SLOT_METRICS]
_MEANS = {  # Likewise for the other metrics.
    "nmse_db": "squared_error",
    "channel_nmse_db": "channel_error",
    "transmissions": "transmissions",
    "work": "work",
}


@dataclass
class Entry:
    """One detector at one point."""

    label: str
    value: Value | tuple[Value, ...]  # Of the sweep, or of each. None where one does not reach it.
    snr_db: float
    ebn0_db: float
    detector: str
    tally: Tally = field(default_factory=Tally)
    parts: dict[str, Record] = field(default_factory=dict)  # All that decides the tally, by role.
    note: str = ""  # What a reader of this curve must know.
    parameters: int | None = None  # Trained ones, for a network.
    ladders: Tally = field(default_factory=Tally)  # Beside the plain tally, where errors are rare.

    @property
    def shown(self) -> Tally:
        """That of the two whose interval is narrower."""
        if not (self.ladders.deciding.total and self.tally.draws):
            return self.ladders if self.ladders.deciding.total else self.tally
        (low, high), (plain_low, plain_high) = (
            t.interval("bit") for t in (self.ladders, self.tally)
        )
        return self.ladders if low * plain_high > plain_low * high else self.tally

    @property
    def values(self) -> tuple[Value, ...]:
        return self.value if isinstance(self.value, tuple) else (self.value,)

    def meets(self, rival: "Entry") -> bool:
        """Whether the rival has this one's value in each sweep that reaches it."""
        return all(
            theirs in (own, None) for own, theirs in zip(self.values, rival.values, strict=True)
        )

    def read(self, metric: str, x: float, risk: float = RISK) -> Reading | None:
        """The metric as a point of a curve at x, if it was counted."""
        if metric == "multiplications" and (spent := self.tally.spent).is_known:
            return Reading(x, Span(*spent.interval(-float(special.ndtri(risk / 2)))))
        if metric in THROUGHPUTS:
            return self._throughput(metric, x, risk)
        tally = self.shown
        if (sums := tally.sums.get((RATES | _MEANS).get(metric, ""))) is None:
            return None
        ends = tally.interval(RATES[metric], risk) if metric in RATES else sums.mean_interval(risk)
        value, low, high = sums.mean, *ends
        low = max(low, 1) if metric == "transmissions" else low
        if metric.endswith("_db"):
            power = self.tally.sums["channel_power"].mean if metric == "channel_nmse_db" else 1
            shares = (number / (power or 1.0) for number in (value, low, high))
            value, low, high = (10 * math.log10(max(share, 1e-30)) for share in shares)
        return Reading(x, Span(value, low, high), None if tally.method == FORMULA else sums)

    def falling(self, metric: str, x: float, risk: float = RISK) -> Reading | None:
        """What a target is sought on: an error rate, or the lost share of a throughput."""
        if metric not in THROUGHPUTS:
            return self.read(metric, x, risk)
        if (lost := self._undelivered) is None:
            return None
        sums = self.tally.sums
        bits, whole = ("coded_bit", "block") if "block" in sums else ("bit", "symbol")
        lost = LostBits(**vars(lost), block=sums[bits].trials / sums[whole].trials)
        return Reading(x, Span(lost.mean, *lost.rate_interval(risk)), lost, is_linear=True)

    @property
    def _undelivered(self) -> Sums | None:
        """If they were counted on every draw. Formats before 5 kept none."""
        lost = self.tally.sums.get("undelivered")
        return None if lost is None or lost.units < self.tally.draws else lost

    def _throughput(self, metric: str, x: float, risk: float) -> Reading | None:
        if (delivered := self.tally.sums.get("delivered")) is None:
            return None
        if (lost := self._undelivered) is not None:
            spans = self.throughputs(lost, risk)
        else:
            spans = self._in_units(Span(delivered.mean, *delivered.mean_interval(risk)))
        return Reading(x, spans[metric], delivered) if metric in spans else None

    def throughputs(self, lost: Sums, risk: float = RISK) -> dict[str, Span]:
        """From the undelivered bits of all users, or of one."""
        low, high = lost.rate_interval(risk)
        share, elements = (
            Span(1 - lost.mean, 1 - high, 1 - low),
            self.tally.sums["delivered"].trials,
        )
        each = _times(share, lost.trials / elements)._replace(
            value=(lost.trials - lost.total) / elements
        )
        return self._in_units(each) | {"throughput_share": share}

    def _in_units(self, per_element: Span) -> dict[str, Span]:
        grid = self.parts["grid"].options
        width, spacing, prefix = (float(grid[key]) for key in ("subcarriers", "spacing", "prefix"))
        rate = _times(per_element, width * spacing / (1 + prefix) / 1e6)
        return {"throughput": per_element, "throughput_mbps": rate}


def falling_target(metric: str, target: float) -> float:
    """On the curves of `Entry.falling`."""
    return 1 - target if metric in THROUGHPUTS else target


def target_in_words(metric: str, target: float) -> str:
    if metric in THROUGHPUTS:
        return f"{100 * target:g}% of the greatest throughput"
    return f"a {metric.upper().replace('_', ' ')} of {target:g}"


def _times(span: Span, factor: float) -> Span:
    return Span(span.value * factor, span.low * factor, span.high * factor)
