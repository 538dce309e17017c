"""The channel of a retransmission, which comes from the same users as the first transmission."""

from dataclasses import dataclass, replace

from mimodet.channels.base import Channel, Draws, Turn
from mimodet.channels.slots import SlotChannel
from mimodet.modulation.grid import Grid


@dataclass(frozen=True)
class _InRun(Draws):
    """They pass through the hooks of a user's subclass, and so reach the model behind it."""

    first_labels: tuple[int | float | str, ...]
    turn: Turn


def slot_in_turn(model: Channel, draws: Draws, grid: Grid, turn: Turn) -> SlotChannel:
    """One slot of a run. Its random numbers are new, unless the model asks for `lasting` ones."""
    return model._in_turn(_InRun(**vars(draws), first_labels=draws.labels, turn=turn), grid, turn)


def lasting(draws: Draws) -> Draws:
    """The numbers that stay the same through a run of slots. Models place their users by these."""
    return replace(draws, labels=draws.first_labels) if isinstance(draws, _InRun) else draws


def turn_of(draws: Draws) -> Turn:
    return draws.turn if isinstance(draws, _InRun) else Turn()
