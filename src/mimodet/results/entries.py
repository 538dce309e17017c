"""One curve's counts at one point, and the metrics that are read from them."""

import math
from dataclasses import dataclass, field

from scipy import special

from mimodet.parts.revisions import Record
from mimodet.results.comparisons import Reading, Span
from mimodet.results.counts import FORMULA, RISK, LostBits, RelativeSums, Sums, Tally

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
_ROUNDING = 1e-12  # A squared error below this is that of single precision.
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
    # Ladders from errors that those have missed. Formats before 6 have none.
    floor: Tally = field(default_factory=Tally)
    # The CPU seconds of each stage. What curves do together is divided equally among them. Formats
    # before 6 have none.
    stages: dict[str, float] = field(default_factory=dict)

    @property
    def _estimates(self) -> list[Tally]:
        """Those of `ladders` and `floor` that have found errors, with the higher rate first."""
        found = [tally for tally in (self.ladders, self.floor) if tally.deciding.total]
        return sorted(found, key=lambda tally: -tally.deciding.mean)

    @property
    def shown(self) -> Tally:
        """The count, unless ladders agree with it and have a narrower interval."""
        if not self._estimates or self.tally.contradicts(estimate := self._estimates[0]):
            return self.tally
        if not self.tally.draws:
            return estimate
        (low, high), (plain_low, plain_high) = (t.interval("bit") for t in (estimate, self.tally))
        return estimate if low * plain_high > plain_low * high else self.tally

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
        if metric in THROUGHPUTS:
            return self._throughput(metric, x, risk)
        if metric == "multiplications":
            return self._multiplications(x, risk)
        tally = self.shown
        if (sums := tally.sums.get((RATES | _MEANS).get(metric, ""))) is None:
            return None
        if metric == "transmissions":
            return self._transmissions(x, risk)
        if metric in RATES:
            low, high = tally.interval(RATES[metric], risk)
            if tally is self.tally or len(self._estimates) == 1:
                return Reading(
                    x, Span(sums.mean, low, high), None if tally.method == FORMULA else sums
                )
            # The two kinds of ladder may follow the same errors, or different ones that add up.
            more = self._estimates[1].interval(RATES[metric], risk)[1]
            return Reading(x, Span(sums.mean, low, min(high + more, 1.0)))
        if metric == "channel_nmse_db" and (power := tally.sums["channel_power"]).total:
            sums = RelativeSums(**vars(sums), power=power)
        span = Span(sums.mean, *sums.mean_interval(risk))
        if metric == "nmse_db" and sums.mean < _ROUNDING:  # Decisions, of which none was wrong.
            span = span._replace(high=math.inf)
        # Deep fades give a squared error a long tail, which a paired interval would not allow for.
        can_pair = metric != "nmse_db" or sums.carriers > 0.9 * sums.units
        span = span if metric == "work" else _in_decibels(span)
        return Reading(x, span, sums if can_pair else None)

    def _multiplications(self, x: float, risk: float) -> Reading | None:
        if not (spent := self.tally.spent).is_known:
            return None
        mean, low, high = spent.interval(-float(special.ndtri(risk / 2)))
        # That takes all vectors to be independent. But the work on those of one draw rises and
        # falls together, and the multiplications follow it.
        if spent.variance and (work := self.tally.sums.get("work")) and work.total:
            least, most = (mean * end / work.mean for end in work.mean_interval(risk))
            low, high = min(low, least), max(high, most)
        return Reading(x, Span(mean, low, high))

    def _transmissions(self, x: float, risk: float) -> Reading:
        """The retransmissions are a share of those allowed, so their interval is a rate's."""
        sent = self.tally.sums["transmissions"]
        if not (allowed := int(self.parts["harq"].options["transmissions"]) - 1):
            return Reading(x, Span(1.0, 1.0, 1.0))
        blocks = sent.trials // sent.units
        repeats = Sums(
            units=sent.units,
            trials=sent.trials * allowed,
            total=sent.total - sent.trials,
            squares=sent.squares - 2 * blocks * sent.total + blocks * sent.trials,
            largest=sent.largest - blocks,
            hit=self.tally.sums["first_block"].hit,
        )
        low, high = (1 + allowed * share for share in repeats.rate_interval(risk))
        return Reading(x, Span(sent.mean, low, high), sent)

    def falling(self, metric: str, x: float, risk: float = RISK) -> Reading | None:
        """What a target is sought on: an error rate, or the lost share of a throughput."""
        if metric not in THROUGHPUTS:
            return self.read(metric, x, risk)
        if (lost := self._undelivered) is None:
            return None
        return Reading(x, Span(lost.mean, *lost.rate_interval(risk)), lost, is_linear=True)

    @property
    def _undelivered(self) -> Sums | None:
        """If they were counted on every draw. Formats before 5 kept none."""
        lost = self.tally.sums.get("undelivered")
        return None if lost is None or lost.units < self.tally.draws else self.in_blocks(lost)

    def in_blocks(self, lost: Sums) -> LostBits:
        """Undelivered bits, with the mean size of a block, or without a code of a symbol."""
        sums = self.tally.sums
        bits, whole = ("coded_bit", "block") if "block" in sums else ("bit", "symbol")
        return LostBits(**vars(lost), block=sums[bits].trials / sums[whole].trials)

    def _throughput(self, metric: str, x: float, risk: float) -> Reading | None:
        if (delivered := self.tally.sums.get("delivered")) is None:
            return None
        if (lost := self._undelivered) is None:
            spans = self._in_units(Span(delivered.mean, *delivered.mean_interval(risk)))
            return Reading(x, spans[metric], delivered) if metric in spans else None
        span = self.throughputs(lost, risk)[metric]
        if not delivered.total:
            return Reading(x, span)
        return Reading(x, span, lost, weight=-lost.total / delivered.total)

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


def _in_decibels(span: Span) -> Span:
    value, low, high = (10 * math.log10(max(share, 1e-30)) for share in span[:3])
    return Span(value, low if span.low else -math.inf, high)


def _times(span: Span, factor: float) -> Span:
    return Span(span.value * factor, span.low * factor, span.high * factor)
