"""A signal's way from the users to the receiver: distort, pass the channel, add noise, convert."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mimodet.channels.slots import SlotChannel
from mimodet.common.arrays import Numbers, returned
from mimodet.impairments.base import Air, Impairment, Scene, through
from mimodet.impairments.offset import Offset, Shifted
from mimodet.parts.kinds import is_built_in


class Arrived(NamedTuple):
    y: Numbers
    channel: Any  # With what offsets make of it.
    told: Any = 0.0  # [draws] the power of impairments that receivers get as part of the noise


def send(x: Numbers, air: Air, impairments: Sequence[Impairment]) -> Arrived:
    if not impairments:
        y = through(air.channel, x)
        y += air.noise
        return Arrived(y, air.channel)
    # Each one's random numbers stay when others of another kind join or leave.
    names = [own.name or type(own).__name__ for own in impairments]
    labels = [(name, names[:place].count(name)) for place, name in enumerate(names)]
    chain = sorted(zip(impairments, labels, strict=True), key=lambda pair: pair[0]._is_last)
    added, told = np.zeros((2, len(x), air.cell.rx))

    def scene(label: tuple[str, int]) -> Scene:
        lasting = replace(air.draws, labels=(*air.draws.labels, "impairment", *label))
        fresh = air.turn.anew(replace(lasting, labels=(*lasting.labels, "fresh")))
        time = air.turn.number * air.turn.pause
        return Scene(fresh, lasting, air.cell.grid, time, air.noise_var, air, added.copy())

    def count(variance: Numbers, is_told: bool) -> None:
        added[...] += variance
        told[...] += variance * is_told

    for own, label in chain:
        x, variance = _acted(own, "at_users", x, scene(label))
        if variance.any():
            count(np.vecdot(air.gains, variance[:, None]), own.told)
    channel: Any = air.channel
    if offsets := [(own, scene(label)) for own, label in chain if isinstance(own, Offset)]:
        shifted = air.once(Offset, lambda: _shifted(air, offsets))
        y, channel = shifted.apply(x), shifted.channel
        if shifted.shifts.any() and all(own.told for own, _ in offsets):
            # What leaks is part of the users' power, and so adds nothing to an antenna's.
            told += np.vecdot(air.gains, ((1 - shifted.kept**2) * air.cell.energies)[:, None])
    else:
        y = through(channel, x)
    y += air.noise
    for own, label in chain:
        y, variance = _acted(own, "at_antennas", y, scene(label))
        count(variance, own.told)
    return Arrived(y, channel, told.mean(1))


def _shifted(air: Air, offsets: list[tuple[Offset, Scene]]) -> Shifted:
    assert air.cell.grid and isinstance(air.channel, SlotChannel)
    total = np.sum([own._drawn(scene.lasting, air.cell) for own, scene in offsets], 0)
    return Shifted.of(air.channel, total, air.cell.grid, offsets[0][1].time)


def _acted(own: Impairment, hook: str, signal: Numbers, scene: Scene) -> tuple[Numbers, Numbers]:
    """Its answer, checked, and the variance [draws, streams or antennas] of what it added."""
    shape, is_ours = (len(signal), signal.shape[-1]), is_built_in(type(own))
    if getattr(type(own), hook) is getattr(Impairment, hook):
        return signal, np.zeros(shape)
    answer = getattr(own, hook)(signal if is_ours else signal.copy(), scene)
    values, variance = answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, 0)
    if not is_ours:
        name = "x" if hook == "at_users" else "y"
        values = np.ascontiguousarray(returned(own, name, values, signal.shape, signal.dtype))
        variance = returned(own, "variance", variance, shape, float, 0, least=0)
    return values, np.broadcast_to(variance, shape)
