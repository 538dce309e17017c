"""A link over OFDM slots, with pilots and estimated channels. Its independent unit is a slot."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mimodet.channels.base import Draws, Turn
from mimodet.channels.turns import slot_in_turn
from mimodet.common.arrays import Numbers
from mimodet.impairments.base import Air
from mimodet.impairments.chain import send
from mimodet.impairments.offset import Offset
from mimodet.lanes.random import make_key
from mimodet.links.base import Link
from mimodet.links.bounds import Bound
from mimodet.links.scores import (
    ByStream,
    PerUnit,
    Scores,
    score_delivery,
    score_messages,
    score_symbols,
)
from mimodet.modulation.grid import Grid, pilot_gap, pilot_spacing
from mimodet.parts.revisions import Algorithm
from mimodet.parts.uses import Use, offered
from mimodet.receivers.base import Outcome, Receiver, run_receiver
from mimodet.receivers.pieces import slots_at_once
from mimodet.receivers.pipeline import Pipeline
from mimodet.receivers.slots import Context, Slots, Truth
from mimodet.runtime.clock import working_time
from mimodet.runtime.stages import CHANNELS, Stage
from mimodet.runtime.threads import threads

_REACH = 3  # RMS delay spreads, within which 95% of an exponential profile's power arrives.
_TURNING = 0.1  # Turns between pilots, at which a straight line misses by −26 dB half way.
_LEAKING = 0.05  # Of the subcarrier spacing: a Doppler shift whose interference is 24 dB down.


@dataclass(frozen=True, kw_only=True)
class SlotLink(Link):
    """Each user sends as many of its frames as fit the slot."""

    names = "slots", "coded slots"
    takes = Receiver, Bound
    revision = 2

    grid: Grid

    def __post_init__(self) -> None:
        if self.vectors_per_channel != 1 or self.csi_error or self.csi_aware:
            raise ValueError(
                "vectors_per_channel, csi_error and csi_aware are not for slots, where the grid "
                "and the estimator decide what is known of the channel"
            )
        self.channel.check_grid(self.grid)
        super().__post_init__()

    @property
    def _length(self) -> int:
        return self.grid.data_elements

    @property
    def offers(self) -> set[Use]:
        return super().offers | {Use.SLOTS, Use.TIME, Use.TAPS, Use.PILOTS}

    @property
    def vectors_per_draw(self) -> int:
        return self.grid.data_elements * self.slots_per_draw

    @property
    def channels_per_draw(self) -> int:
        return self.grid.subcarriers

    @cached_property
    def block(self) -> int:
        return slots_at_once(self.grid.data_mask.size, self.rx, self.tx, 1 << 18)

    def _noise_at_0_db(self, axis: str) -> float:
        """Eb counts the energy of the pilots and of the cyclic prefix too."""
        return super()._noise_at_0_db(axis) * (self._overhead if axis == "ebn0" else 1)

    @cached_property
    def _overhead(self) -> float:
        pilots = (abs(self.sent_grid.pilot_array) ** 2).sum((0, 1), float) @ self.gains
        data = self.gains @ [qam.energy for qam in self.streams] * self.grid.data_elements
        return (1 + float(f"{pilots / data:.6g}")) * (1 + self.grid.prefix)  # Pilots have 7 digits.

    @cached_property
    def sent_grid(self) -> Grid:
        """Built-in pilots are boosted over the data, whatever scale a constellation has."""
        grid, energies = self.grid, np.array([qam.energy for qam in self.streams])
        if grid.pilots is not None or (energies == 1).all():
            return grid
        return grid._scaled(energies**0.5)

    def around(self, detector: Any, options: dict[str, Any]) -> Algorithm:
        return Pipeline(detector, **options)

    def check(self, receiver: Receiver) -> None:
        y = np.empty((0, *self.grid.data_mask.shape, self.rx), np.complex64)
        receiver.check(Slots(y, self.sent_grid, np.empty(0), self.qam, Context(self.multiplex)))

    def caveats(self, receiver: Algorithm) -> list[str]:
        grid, (spread, shift) = self.grid, self.channel.dispersion(self.grid)
        late, prefix = self.channel._mean_delay(grid), grid.prefix / grid.spacing
        if offsets := [own for own in self.impair or () if isinstance(own, Offset)]:
            timing = abs(np.sum([own._stated(self.cell)[1] for own in offsets], 0)).max()
            late = max(abs(late), spread) + timing if timing else late
        delays = f"a delay spread of {round(spread * 1e6, 3):.3g} µs"
        motion, caveats = f"a Doppler shift of {shift:.0f} Hz", []
        offset = f"a mean delay of {late * 1e6:.3g} µs"
        # The mean of an exponential profile is one spread after its start.
        if (reach := max(abs(late) - spread, 0) + _REACH * spread) > prefix:
            caveats.append(
                f"with {f'{offset} and ' if abs(late) > spread else ''}{delays}, paths reach "
                f"{reach * 1e6:.3g} µs, past the cyclic prefix of {prefix * 1e6:.3g} µs. The "
                "interference between symbols that this causes is not simulated"
            )
        if shift > _LEAKING * grid.spacing:
            caveats.append(
                f"{motion} causes interference between subcarriers {grid.spacing:g} Hz apart, "
                "which is not simulated"
            )
        if Use.PILOTS in (uses := offered(self.offers, [receiver, *receiver._inner().values()])):
            if _REACH * spread * grid.spacing * (apart := pilot_spacing(grid).max()) > 1:
                caveats.append(
                    f"{delays} is more than pilots {apart:.3g} subcarriers apart can follow; "
                    "use fewer combs, and pilot symbols side by side if the streams need them"
                )
            turns = (abs(late) - spread) * grid.spacing * apart
            if Use.STRAIGHT_LINES in uses and turns > _TURNING:
                caveats.append(
                    f"{offset} turns the channel too fast for ls between pilots "
                    f"{apart:.3g} subcarriers apart; take that delay out of the channel"
                )
            if 2 * shift * grid.symbol_time * pilot_gap(grid) > 1:
                caveats.append(f"{motion} is more than the pilot symbols can follow; add some")
        return caveats

    def _run(self, point: float, draws: Draws, receivers: list[Any]) -> list[Scores]:
        air, (indices, messages) = self._air(point, draws, Turn()), self.data(draws)
        meets = [self._is_impaired(own) for own in receivers]
        arrivals = {own: self._arrival(point, air, indices, own) for own in set(meets)}
        del air  # Its noise is as large as y.

        def receive(number: int) -> Scores:
            scores, outcome = self._receive(arrivals[meets[number]], receivers[number])
            if self.multiplex and messages is not None and outcome.decoded:
                scores = score_messages(scores, self.multiplex, messages, outcome.decoded.bits)
            # Bits count if all of their block is right, or without a code all of their symbol.
            whole, parts = ("block", "coded_bit") if self.multiplex else ("symbol", "bit")
            (errors, trials), most = scores.streams[whole], scores.streams[parts].trials
            lost = ByStream((most // np.maximum(trials, 1))[:, None] * errors, most)
            return score_delivery(scores, lost, self.grid.data_mask.size)

        return self._each(draws, receivers, receive)

    def _air(self, point: float, draws: Draws, turn: Turn) -> Air:
        grid, noise_var = self.sent_grid, self.noise_var(point)
        with Stage(CHANNELS):
            channel = slot_in_turn(self.channel, draws, grid, turn)
        if self.powers is not None:
            channel.terms[...] *= np.sqrt(self.gains).astype(np.float32)
        noise = turn.anew(draws).normal("noise", grid.symbols, grid.subcarriers, self.rx)
        noise *= noise_var**0.5
        return Air(self.cell, draws, channel, noise, noise_var, turn)

    def _arrival(
        self, point: float, air: Air, indices: Numbers, is_impaired: bool, repeats: Any = None
    ) -> Slots:
        grid, draws = self.sent_grid, air.turn.anew(air.draws)
        x = grid.place(self.qam.to_symbols(indices, np.complex64))
        y, channel, told = send(x, air, self.impair or () if is_impaired else ())
        truth, seed = Truth(channel, 0.0, indices, air.noise_var), make_key(*draws.labels)[0]
        known = truth, self.channel, tuple(self.gains.tolist()), None, repeats
        context = Context(self.multiplex, self.is_soft, seed, draws.start, self.dtype, *known)
        noise_var = np.full(draws.count, self.known_noise_var(point, told))
        return Slots(y, grid, noise_var, self.qam, context)

    def _uncounted(self, receiver: Any) -> str:
        return "" if type(receiver) is Pipeline else "what a receiver does around its detector"

    def _receive(self, slots: Slots, receiver: Receiver) -> tuple[Scores, Outcome]:
        start, truth = working_time(), slots._context.truth
        assert truth
        # The slots are shared out already, and so one clock sees all work.
        with threads(1), Stage(id(receiver)):
            found, _, estimate = outcome = run_receiver(receiver, slots)
        sent = np.asarray(truth.indices).reshape(-1, self.tx)
        scores = score_symbols(sent, found, working_time() - start, len(slots.y))
        if estimate and estimate.channel is not truth.channel:
            error, power = truth.channel.distance(estimate.channel, self.grid.data_mask)
            scores = scores.adding(
                {"channel_error": PerUnit(error, 1), "channel_power": PerUnit(power, 1)}
            )
        return scores, outcome
