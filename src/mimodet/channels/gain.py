"""A channel's mean gain, which the SNR and the levels of interferers are counted against."""

import copy
from dataclasses import replace

import numpy as np

from mimodet.channels.base import Channel, Draws
from mimodet.channels.recorded import Recorded
from mimodet.channels.traced import Traced
from mimodet.common.arrays import Numbers
from mimodet.modulation.grid import Grid
from mimodet.parts.kinds import built_in_base, defines, is_built_in

_ACCURACY = 0.01  # The standard error that a measurement aims for, which is 0.04 dB.
_FEWEST_DRAWS, _MOST_DRAWS = 64, 1 << 18
_ENTRIES_AT_ONCE, _MOST_ENTRIES = 1 << 20, 1 << 26  # Of H. They limit the memory and the time.


def with_measured_gain(
    model: Channel, rx: int, tx: int, grid: Grid | None = None, blocks: int = 0
) -> Channel:
    """The model, or a copy with an `excess_gain` if its draws contradict its `mean_gain`.

    Only a user's model is measured, and only if it does not define `mean_gain` itself.
    """
    if is_built_in(type(model)) or defines(type(model), "mean_gain") or _is_unscaled(model):
        return model
    gain, error = _measure(model, rx, tx, grid, blocks)
    if not 1e-30 < gain < 1e30:
        raise ValueError(f"{model} has a mean gain of {gain:.3g}; expected |H|² near 1 on average")
    stated = model.mean_gain(rx, tx)
    if abs(gain - stated) <= 4 * error + _ACCURACY * stated:
        return model
    measured = copy.copy(model)
    # It is rounded so that all machines agree on it.
    vars(measured)["_excess_gain"] = float(f"{gain / stated:.3g}")
    return measured


def excess_gain(model: Channel) -> float:
    """The measured gain over that which `mean_gain` states."""
    return vars(model).get("_excess_gain", 1.0)


def noise_factor(model: Channel) -> float:
    """What keeps the SNR right on a measured model.

    A subclass of one of our models keeps that model's SNR, so that a loss which it adds shows.
    """
    return excess_gain(model) if built_in_base(type(model)) is Channel else 1.0


def true_gain(model: Channel, rx: int, tx: int) -> float:
    """The mean of |H[i, j]|², also for a file whose SNR is counted at the transmitter."""
    if isinstance(model, Recorded | Traced) and _is_unscaled(model):
        return model._gain_as_stored
    return model.mean_gain(rx, tx) * excess_gain(model)


def _is_unscaled(model: Channel) -> bool:
    return isinstance(model, Recorded | Traced) and model.normalize == "none"


def _measure(
    model: Channel, rx: int, tx: int, grid: Grid | None, blocks: int
) -> tuple[float, float]:
    """The mean gain and its standard error, from as many draws as the accuracy needs."""
    entries = rx * tx * (grid.data_mask.size if grid else max(blocks, 1))
    most = min(_MOST_DRAWS, _MOST_ENTRIES // entries)
    first, gains = Draws(("mean gain",), 0, 0, rx, tx), np.empty(0)
    while True:
        count = min(max(len(gains), _FEWEST_DRAWS), _ENTRIES_AT_ONCE // entries + 1)
        draws = replace(first, start=len(gains), count=count)
        gains = np.append(gains, _gain_of_each(model, draws, grid, blocks))
        gain, error = gains.mean(), gains.std() / len(gains) ** 0.5
        if len(gains) >= _FEWEST_DRAWS and (error < _ACCURACY * gain or len(gains) >= most):
            return float(gain), float(error)


def _gain_of_each(model: Channel, draws: Draws, grid: Grid | None, blocks: int) -> Numbers:
    if grid:
        return model._over_slots(draws, grid).gains().mean((1, 2))
    H = model._series(draws, blocks) if blocks else model._flat(draws)
    return np.square(abs(H), dtype=float).reshape(draws.count, -1).mean(1)
