"""What a file holds, and how hard its channels are."""

import math
from dataclasses import dataclass

import numpy as np

from mimodet.files.axes import AxesText
from mimodet.files.channels import Arranged, arrange_channels
from mimodet.files.choice import choose_channel, overview
from mimodet.files.paths import model_for
from mimodet.formats.containers import open_arrays
from mimodet.formats.errors import FilePath
from mimodet.formats.variables import Array, finite_complex

# The sample of draws stays within all three.
_MAX_DRAWS = 4096
_MAX_VALUES = 1 << 22
_MAX_OPERATIONS = 1 << 29


@dataclass(frozen=True)
class ChannelSummary:
    variable: str
    draws: int
    rx: int
    tx: int
    sampled: int  # The number of draws behind the figures below.
    mean_gain_db: float  # Mean of |h|²; -inf for zeros.
    user_spread_db: float  # Strongest over weakest column of a draw, median; inf if one is zero.
    median_condition: float  # Largest over smallest singular value; inf if rank-deficient.
    worst_condition: float
    rank_deficient: float  # The share of draws, from 0 to 1.


@dataclass(frozen=True)
class Summary:
    format: str
    variables: list[tuple[str, str, str]]  # Names, shapes and types.
    channel: ChannelSummary | None
    reason: str | None  # Why there is no `channel`.


def summarise(path: FilePath, variable: str | None = None, axes: AxesText | None = None) -> Summary:
    """Describe a file. Only one whose variables cannot be listed raises an error."""
    with open_arrays(path) as contents:
        listed = overview(contents.variables)
        try:
            if model_for(path, variable, axes) == "paths":
                raise ValueError("it holds paths, which simulate and train take as --channel")
            chosen = choose_channel(contents.variables, variable)
            channel = _measure(chosen.name, arrange_channels(chosen, axes))
        except ValueError as error:
            return Summary(contents.format, listed, None, str(error))
        return Summary(contents.format, listed, channel, None)


def _sample(name: str, found: Arranged) -> Array:
    draws, size = math.prod(found.draws), found.rx * found.tx
    affordable = min(_MAX_VALUES // size, _MAX_OPERATIONS // (size * min(found.rx, found.tx)))
    count = max(1, min(draws, _MAX_DRAWS, affordable))
    values = found.values
    if count < draws:
        # Not evenly spaced: a stride can fall on the same subcarrier every time.
        picked = np.sort(np.random.default_rng(0).choice(draws, count, replace=False))
        values = values[np.unravel_index(picked, found.draws)]
    return finite_complex(name, values).reshape(count, found.rx, found.tx)


def _measure(name: str, found: Arranged) -> ChannelSummary:
    sample = _sample(name, found)
    tolerance = max(found.rx, found.tx) * np.finfo(sample.dtype).eps  # As in `matrix_rank`.
    parts = sample.astype(np.complex128).view(np.float64)
    scale = float(np.abs(parts).max()) or 1.0  # Keeps the squares in range.
    H = (parts / scale).view(np.complex128)
    gains = np.mean(np.abs(H) ** 2, axis=1)  # [draws, tx]
    singular = np.linalg.svd(H, compute_uv=False)
    deficient = singular[:, -1] <= tolerance * singular[:, 0]
    with np.errstate(all="ignore"):
        condition = np.where(deficient, np.inf, singular[:, 0] / singular[:, -1])
        spread = np.where(gains.all(axis=1), gains.max(axis=1) / gains.min(axis=1), np.inf)
        return ChannelSummary(
            variable=name,
            draws=math.prod(found.draws),
            rx=found.rx,
            tx=found.tx,
            sampled=len(H),
            mean_gain_db=float(10 * np.log10(gains.mean()) + 20 * np.log10(scale)),
            user_spread_db=float(10 * np.log10(np.median(spread))),
            median_condition=float(np.median(condition)),
            worst_condition=float(condition.max()),
            rank_deficient=float(deficient.mean()),
        )
