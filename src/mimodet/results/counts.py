"""Counts that add, and 95% intervals that allow for errors that come in bursts."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from operator import add
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mimodet.engine.ledger import Spent

RISK = 0.05  # The chance that an interval misses, unless a caller asks for another.
GROUPS = 64
# With fewer units, the largest seen is too small a guess at a burst. On 42 points of slow fading,
# slots and blocks, 3 to 10 units covered the BER in 76% of runs at worst, and with this in 92%.
_FEW_UNITS = 20
# How a rate is found. The ladders of a floor start from counted errors.
COUNTING, SPLITTING, FLOOR, FORMULA = "counting", "splitting", "floor", "formula"


@lru_cache(maxsize=16)
def _groups_of(units: int) -> NDArray[np.intp]:
    return np.arange(units) % GROUPS


@dataclass(frozen=True)
class Sums:
    """Of a quantity, such as bit errors, over independent units, such as channel draws."""

    units: int = 0
    trials: int = 0  # Bits, say, in all units.
    total: int | float = 0  # Counts stay integers, also when they are read back.
    squares: int | float = 0  # Σ over units of the unit's total, squared.
    largest: int | float = 0
    hit: int = 0  # Units with a total above zero.
    # Unit i adds to group i mod GROUPS, so a group holds the same draws for every detector. That
    # pairs any two, even from different runs. Format 1 kept none.
    groups: tuple[int | float, ...] = ()

    @classmethod
    def of(cls, totals: NDArray[Any], trials_per_unit: int) -> "Sums":
        values, units = np.asarray(totals, np.float64), len(totals)
        kind = float if totals.dtype.kind == "f" else int
        groups = np.bincount(_groups_of(units), values)
        total, squares, largest = map(
            kind, (groups.sum(), values @ values, values[values.argmax()])
        )
        hit, by_group = int(np.count_nonzero(totals)), tuple(groups.astype(kind).tolist())
        return cls(units, units * trials_per_unit, total, squares, largest, hit, by_group)

    def __add__(self, other: "Sums") -> "Sums":
        """The other's units follow this one's."""
        return Sums(
            self.units + other.units,
            self.trials + other.trials,
            self.total + other.total,
            self.squares + other.squares,
            max(self.largest, other.largest),
            self.hit + other.hit,
            self._joined_groups(other) if self.is_grouped and other.is_grouped else (),
        )

    @property
    def step(self) -> float:
        """The least that one more error adds."""
        return float(isinstance(self.total, int))

    @property
    def is_grouped(self) -> bool:
        return len(self.groups) == min(self.units, GROUPS)

    def _joined_groups(self, other: "Sums") -> tuple[int | float, ...]:
        groups = [*self.groups, *[0] * len(other.groups)][:GROUPS]
        for unit, total in enumerate(other.groups, self.units):
            groups[unit % GROUPS] += total
        return tuple(groups)

    def group_deviations(self) -> NDArray[np.float64]:
        """Each group's part in the relative error of `mean`. Their squares sum to its variance."""
        count = len(self.groups)
        shares = (self.units // count + (np.arange(count) < self.units % count)) / self.units
        return (np.array(self.groups) / self.total - shares) * math.sqrt(count / (count - 1))

    @property
    def mean(self) -> float:
        return self.total / self.trials

    def _variance(self, risk: float) -> float:
        """Of `mean`, widened by Student's t for being estimated from few units."""
        spread = max(self.squares - self.total**2 / self.units, 0) * self.units / (self.units - 1)
        widening = special.stdtrit(self.units - 1, risk / 2) / special.ndtri(risk / 2)
        return spread * (widening / self.trials) ** 2

    def _with_unit(self, total: float) -> "Sums":
        return self + Sums(1, self.trials // self.units, total, total**2)

    def _reach(self, units: float) -> float:
        """How far from the mean the next unit's total may lie, if so many have shown the spread."""
        seen = max(self.largest - self.total / self.units, self.step)
        return seen * max(1, _FEW_UNITS / units)

    def rate_interval(self, risk: float = RISK) -> tuple[float, float]:
        """For an error rate. With one trial per unit this is close to Clopper-Pearson's interval.

        Each end is a quantile of the beta distribution with the mean and variance seen over the
        units, after adding one unit that might have come next: a clean one for the lower end and
        a burst for the upper. The burst is the largest seen. It is larger while there are few
        units, or few with errors. With no errors, or one unit, it is a whole unit.

        Where every unit has had dozens of errors at a rate below one half, as a block experiment's
        trials do, none will be clean. The lower end's unit then mirrors the burst.
        """
        size, usual = self.trials // self.units, self.total / self.units
        reach = self._reach(self.units) if self.units > 1 else size
        unseen = size * ((1 - self.hit / self.units) / (1 + self.hit)) ** 2
        burst = min(max(usual + reach, unseen), size)
        never_clean = self.hit == self.units > 2 and 30 * self.step <= usual < size / 2
        lull = max(usual - reach, 0) if never_clean else 0
        low = self._with_unit(lull)._quantile(risk / 2, risk)
        high = self._with_unit(burst)._quantile(1 - risk / 2, risk)
        return min(low, self.mean), max(high, self.mean)

    def _quantile(self, level: float, risk: float) -> float:
        rate = self.mean
        if not 0 < rate < 1:
            return rate
        independent = rate * (1 - rate) / max(self._variance(risk), rate * (1 - rate) / self.trials)
        return float(special.betaincinv(rate * independent, (1 - rate) * independent, level))

    @property
    def carriers(self) -> float:
        """As how many equal units the total is spread."""
        return self.total / self.squares * self.total if self.squares else 0.0

    def ladder_interval(self, risk: float = RISK) -> tuple[float, float]:
        """For a rate that each unit estimates without bias, but with a long upper tail.

        So the upper end allows for one more unit, as large as the largest.
        """
        if not self.total:
            return 0.0, 1.0
        high = self._with_unit(self.largest)._log_normal_interval(risk)[1]
        return self._log_normal_interval(risk)[0], min(high, 1.0)

    def mean_interval(self, risk: float = RISK) -> tuple[float, float]:
        """For a positive quantity without a limit, such as a squared error.

        The upper end allows for one more large unit. If few units carry the total, the tail is
        long, and that unit may be many times the largest seen.
        """
        if self.units < 2 or not self.total:
            return 0.0, math.inf
        low, high = self._log_normal_interval(risk)
        if low == high:  # Such as a fixed number of iterations.
            return low, high
        unevenness = min(self.units / self.carriers, 10)
        large = self.total / self.units + self._reach(self.carriers / unevenness)
        return low, max(high, self._with_unit(large)._log_normal_interval(risk)[1])

    def _log_normal_interval(self, risk: float) -> tuple[float, float]:
        if self.units < 2:
            return 0.0, math.inf
        factor = math.exp(-special.ndtri(risk / 2) * math.sqrt(self._variance(risk)) / self.mean)
        return self.mean / factor, self.mean * factor


def student_margins(
    deviations: NDArray[np.float64], groups: int, risk: float
) -> tuple[float, float]:
    """By how many standard errors the truth may lie below and above a sum of these deviations.

    It is Student's quantile. On the side of the longer tail, it grows by the first term of the
    Cornish-Fisher expansion for a studentised mean.
    """
    student = float(special.stdtrit(groups - 1, 1 - risk / 2))
    skewness = float(np.sum(deviations**3) / (np.linalg.norm(deviations) ** 3 or 1))
    more = skewness * (2 * student**2 + 1) / 6
    return student + max(-more, 0), student + max(more, 0)


@dataclass(frozen=True)
class RelativeSums(Sums):
    """Of an error that is measured against a power, which varies from unit to unit too."""

    power: Sums = Sums()

    @property
    def mean(self) -> float:
        return self.total / self.power.total

    def group_deviations(self) -> NDArray[np.float64]:
        return super().group_deviations() - self.power.group_deviations()

    def mean_interval(self, risk: float = RISK) -> tuple[float, float]:
        if self.units < 2 or not self.total:
            return 0.0, math.inf
        deviations = self.group_deviations()
        margins = student_margins(deviations, len(deviations), risk)
        down, up = np.linalg.norm(deviations) * np.array(margins)
        return float(self.mean * np.exp(-down)), float(self.mean * np.exp(up))


@dataclass(frozen=True)
class LostBits(Sums):
    """They are lost a block at a time."""

    block: float = 1.0

    @property
    def step(self) -> float:
        return self.block


@dataclass(frozen=True)
class StreamSums:
    """`Sums` for each stream, kept as lists because there may be hundreds."""

    units: int
    trials: list[int]
    total: list[int]
    squares: list[int]
    largest: list[int]
    hit: list[int]

    def __add__(self, other: "StreamSums") -> "StreamSums":
        sums = {
            name: list(map(max if name == "largest" else add, own, getattr(other, name)))
            for name, own in vars(self).items()
            if name != "units"
        }
        return StreamSums(self.units + other.units, **sums)

    def each(self) -> list[Sums]:
        lists = self.trials, self.total, self.squares, self.largest, self.hit
        return [Sums(self.units, *values) for values in zip(*lists, strict=True)]


@dataclass(frozen=True)
class Tally:
    """All that is known about one detector at one point, from its first `draws` draws."""

    draws: int = 0
    vectors: int = 0
    seconds: float = 0.0
    sums: dict[str, Sums] = field(default_factory=dict)
    streams: dict[str, StreamSums] = field(default_factory=dict)  # Format 1 counted none of these.
    spent: Spent = field(default_factory=Spent)  # Formats before 4 counted nothing.
    method: str = COUNTING  # By splitting, a draw is a ladder, and its total is its estimate.

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.draws + other.draws,
            self.vectors + other.vectors,
            self.seconds + other.seconds,
            _added(self.sums, other.sums),
            _added(self.streams, other.streams),
            self.spent + other.spent,
            other.method,
        )

    def interval(self, name: str, risk: float = RISK) -> tuple[float, float]:
        """Of an error rate."""
        sums = self.sums[name]
        if self.method == FORMULA:
            return sums.mean, sums.mean
        return (sums.ladder_interval if self.method == SPLITTING else sums.rate_interval)(risk)

    def contradicts(self, other: "Tally", risk: float = RISK) -> bool:
        """Whether the two have intervals for an error rate that do not overlap."""
        names = [name for name in ("bit", "symbol", "vector") if name in self.sums and other.draws]
        pairs = ((self.interval(name, risk), other.interval(name, risk)) for name in names)
        return any(ours[0] > theirs[1] or theirs[0] > ours[1] for ours, theirs in pairs)

    @property
    def deciding(self) -> Sums:
        """What the stopping rules look at: bit errors, after decoding if there is a code."""
        return self.sums.get("coded_bit", self.sums.get("bit", Sums()))


def _added(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    return first | second | {name: first[name] + second[name] for name in first if name in second}
