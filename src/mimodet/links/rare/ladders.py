"""Carrying failing draws up a ladder of SNRs, which gives an unbiased estimate on each rung.

F(s) is the set of draws on which the receiver errs at the SNR s. A ladder holds a sample of F(s)
and an estimate of its probability. The sample of the next F(s′) has two parts:

- Survivors, which fail at both SNRs, weigh 1.
- F(s′) also has draws outside F(s). One move from each of the sample finds some. Such a draw weighs
  1/r, where r is the chance that a move from it leads into F(s). The number of tries until one
  does is an unbiased estimate of that.

The mean weight estimates P(F(s′))/P(F(s)). The sample is then drawn anew by the weights, and mixed.
A pilot fixes the rungs and the moves' steps beforehand, since adapting them on the way is a bias.

Nothing here needs s′ to lie above s. So ladders can also carry counted errors to lower SNRs.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.links.base import Link
from mimodet.links.rare.population import NOISE, Mover, Population, adopt, joined, picked
from mimodet.runtime.stopping import check_wanted

SIZE, AT_ONCE = 256, 4  # Draws on a ladder, and ladders that share each call of the receiver.
# From 0.2 to 0.6 and from 6 to 24 moves, variance times work stayed within its own noise, a factor
# of about two, for lmmse at 10×5 and mmse-pic at 24×12.
_FALL, _MOVES = 0.4, 12  # The ratio of neighbouring rungs' rates, and the moves on each.
_ACCEPTANCE = 0.35
_FIRST_RATE = 0.01  # Of vectors in error on the first rung, which plain sampling fills.
_WIDEST_RISE, _LEAST_RISE = 3.0, 0.01  # dB
_NEGLIGIBLE = 1e-20  # Of a counted error. Its ladder ends when it stands for less.
_TRIES = 8, 24, 96, 384  # At leading back, in each round. A draw that needs more weighs their sum.

Steps = dict[str, float]


class Rung(NamedTuple):
    point: float
    steps: Steps


class Route(NamedTuple):
    draws: int  # Plain ones for each ladder, on the first rung.
    rungs: list[Rung]
    is_stuck: bool = False  # Whether it ends early because no draw survived.


class Estimate(NamedTuple):
    rates: Numbers  # [3, ladders] of bits, symbols and vectors
    detections: int  # Since the last estimate, as are the receiver's seconds.
    seconds: float


class Ladders:
    """Independent ones, each with an equal part of one population."""

    def __init__(
        self, mover: Mover, point: float, failing: Population, owners: Numbers, chances: Numbers
    ) -> None:
        """Each failing draw is owned by a ladder, and stands for that ladder's chance."""
        self._mover, self.point, self._count, self.chances = mover, point, len(chances), chances
        self._steps, self._stride = dict.fromkeys(mover.groups, 0.3), 0.25  # `walk` adapts both.
        self._resample(failing, owners, None)

    @classmethod
    def sampled(cls, mover: Mover, point: float, draws: int) -> "Ladders":
        """Each starts from the errors in so many plain draws."""
        failing, owners = [], []
        for start in range(0, AT_ONCE * draws, mover.link.block):
            check_wanted()
            fresh = mover.fresh(min(mover.link.block, AT_ONCE * draws - start))
            fresh["errors"] = mover.errors(fresh, point)
            rows = np.flatnonzero(fresh["errors"][:, 1])
            failing.append(picked(fresh, rows))
            owners.append((start + rows) // draws)
        chances = np.full(AT_ONCE, 1 / draws)
        return cls(mover, point, joined(failing), np.concatenate(owners), chances)

    def _resample(self, pool: Population, owners: Numbers, weights: Numbers | None) -> None:
        """Systematically. A ladder without a draw has the chance zero, and borrows another's."""
        weights = np.ones(len(owners)) if weights is None else weights
        self.chances = self.chances * np.bincount(owners, weights, self._count)
        offsets, rows = self._mover.draws(self._count).uniform("resampling"), []
        for ladder in range(self._count * bool(len(owners))):
            own = np.flatnonzero(owners == (ladder if ladder in owners else owners[0]))
            sums = weights[own].cumsum()
            rows.append(
                own[sums.searchsorted((np.arange(SIZE) + offsets[ladder]) / SIZE * sums[-1])]
            )
        self._population = picked(pool, np.concatenate(rows) if rows else owners)

    def survival(self, point: float) -> float:
        return float(np.mean(self._mover.errors(self._population, point)[:, 1] > 0))

    def rise(self, point: float, steps: Steps) -> None:
        mover, old = self._mover, self._population
        steps = {kind: step / math.sqrt(len(steps)) for kind, step in steps.items()}
        moved = old | mover.nudged(old, steps)
        both = [own | {"errors": mover.errors(own, point)} for own in (old, moved)]
        survivors, new = (np.flatnonzero(own["errors"][:, 1]) for own in both)
        if len(new):
            new = new[mover.errors(picked(moved, new), self.point)[:, 1] == 0]
        pool = [picked(own, rows) for own, rows in zip(both, (survivors, new), strict=True)]
        weights = np.r_[np.ones(len(survivors)), self._tries_back(pool[1], steps)]
        self._resample(joined(pool), np.r_[survivors, new] // SIZE, weights / SIZE)
        self.point = point

    def _tries_back(self, born: Population, steps: Steps) -> Numbers:
        tries, left = np.zeros(len(born[NOISE])), np.arange(len(born[NOISE]))
        for count in _TRIES:
            if not len(left):
                break
            copies = picked(born, left.repeat(count))
            wrong = self._mover.errors(copies | self._mover.nudged(copies, steps), self.point)
            is_back = wrong[:, 1].reshape(-1, count) > 0
            tries[left] += np.where(is_back.any(1), is_back.argmax(1) + 1, count)
            left = left[~is_back.any(1)]
        return tries

    def mix(self, steps: Steps, adapts: bool = False) -> Steps:
        """A move is kept if the draw still fails. Returns the steps, which a pilot adapts."""
        mover, population, steps = self._mover, self._population, dict(steps)
        kinds = list(steps)
        for move in range(_MOVES * len(kinds) // 2 + 2):
            check_wanted()
            kind = kinds[move % len(kinds)] if move > 1 else None
            changes = (
                mover.nudged(population, {kind: steps[kind]})
                if kind
                else mover.reshuffled(population)
            )
            changes["errors"] = mover.errors(population | changes, self.point)
            adopt(population, changes, is_kept := changes["errors"][:, 1] > 0)
            if adapts and kind:
                steps[kind] = min(1.0, steps[kind] * math.exp(is_kept.mean() - _ACCEPTANCE))
        return steps

    def settle(self) -> Rung:
        """Adapt the steps to the first rung."""
        self._steps = self.mix(self.mix(self._steps, True), True)
        return Rung(self.point, self._steps)

    def walk(self, goal: float) -> Iterator[Rung]:
        """Up or down to this point, on rungs chosen on the way. It ends if no draw survives."""
        while self.point != goal and self.chances.any():
            count = max(1, round(abs(goal - self.point) / self._stride))
            point = goal if count == 1 else self.point + (goal - self.point) / count
            risen, before = point - self.point, self.chances.sum()
            self.rise(point, self._steps)
            if self.chances.any():
                fall_per_db = max(math.log(before / self.chances.sum()) / risen, 1e-3)
                wanted = max(-math.log(_FALL) / fall_per_db, _LEAST_RISE)
                self._stride = min(wanted, 2 * self._stride, _WIDEST_RISE)
                self._steps = self.mix(self._steps, True)
                yield Rung(point, self._steps)

    def rates(self) -> Numbers:
        link, wrong = self._mover.link, self._population["errors"]
        if not self.chances.any():
            return np.zeros((3, self._count))
        bits, symbols = wrong.reshape(self._count, -1, 2).mean(1).T
        return self.chances * [bits / link.bits_per_vector, symbols / link.tx, np.ones(self._count)]


def find_route(link: Link, receiver: Any, points: list[float], least_rate: float) -> Route:
    """Through the points, as far as the first with a BER below `least_rate`."""
    mover = Mover(link, receiver, "pilot")
    point, rate = _first_rung(mover, points[0])
    draws = math.ceil(SIZE / rate)
    ladders = Ladders.sampled(mover, point, draws)
    if ladders.survival(point) < 0.9:
        raise ValueError(
            f"rare needs the same answer for the same draw, and {receiver} gives others. Take its "
            "random numbers from problem.rng"
        )
    rungs = [ladders.settle()]
    for goal in points:
        for rung in ladders.walk(goal):
            rungs.append(rung)
            if ladders.rates()[0].mean() < least_rate**2:  # Too far to go.
                return Route(draws, rungs)
        if not ladders.chances.any():
            return Route(draws, rungs, True)
        if ladders.rates()[0].mean() < least_rate:
            break
    return Route(draws, rungs)


def _first_rung(mover: Mover, highest: float) -> tuple[float, float]:
    """A point at which about `_FIRST_RATE` of the vectors err, and its rate."""

    def rate_at(point: float) -> float:
        parts = [mover.errors(mover.fresh(min(mover.link.block, 512)), point) for _ in range(8)]
        return float(np.mean(np.concatenate(parts)[:, 1] > 0))

    low, high, step = highest, highest, 1.0
    while (rate := rate_at(low)) < _FIRST_RATE:
        low, high, step = low - step, low, 2 * step
        if step > 1000:
            raise ValueError("rare found no SNR at which errors are common")
    while rate > 3 * _FIRST_RATE and high - low > 0.1:
        if (between := rate_at(middle := (low + high) / 2)) < _FIRST_RATE:
            high = middle
        else:
            low, rate = middle, between
    return low, rate


def climb(
    link: Link, receiver: Any, route: Route, points: list[float], first: int
) -> list[Estimate]:
    """The ladders from number `first` on, at these points of the route."""
    mover, estimates = Mover(link, receiver, first), []
    ladders = Ladders.sampled(mover, route.rungs[0].point, route.draws)
    for point, steps in route.rungs:
        if point > points[-1]:
            break
        if ladders.chances.any() and point > ladders.point:
            ladders.rise(point, steps)
        if ladders.chances.any():
            ladders.mix(steps)
        if point in points:
            estimates.append(Estimate(ladders.rates(), *mover.take_cost()))
    return estimates


def follow_floor(
    link: Link, receiver: Any, origin: float, draws: range, points: list[float]
) -> list[Estimate]:
    """At the points, a ladder for each of these counted draws that failed at `origin`.

    A rate is in vectors, and is zero for the other draws. These ladders have no pilot: the bias of
    adapting is small beside the uncertainty of a few counted errors.
    """
    mover, estimates = Mover(link, receiver, "floor", origin, draws.start), {}
    vectors = mover.counted(origin, draws)
    vectors["errors"] = mover.errors(vectors, origin)
    rows = np.flatnonzero(vectors["errors"][:, 1])
    failed, owners = np.unique(rows // link.vectors_per_draw, return_inverse=True)
    for side in [p for p in points[::-1] if p < origin], [p for p in points if p > origin]:
        ladders = Ladders(mover, origin, picked(vectors, rows), owners, np.ones(len(failed)))
        if side and len(failed):
            ladders.settle()
        for point in side:
            rates = np.zeros((3, len(draws)))
            if all(ladders.chances.max() > _NEGLIGIBLE for _ in ladders.walk(point)):
                rates[:, failed] = ladders.rates()
            estimates[point] = Estimate(rates, *mover.take_cost())
    return [estimates[point] for point in points]
