"""The settings that choose a channel and its size, for a simulation or for training."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mimodet.arrays import Numbers, as_numbers
from mimodet.channels.base import Channel
from mimodet.channels.recorded import Normalisation, Recorded
from mimodet.channels.registry import CHANNELS
from mimodet.files.several import load_several
from mimodet.limits import check_antennas
from mimodet.options import Count, Options, Setting

Name = str | os.PathLike[str]  # A path is kept as text.
# A model's name or a file's, several files, a model, or matrices [draws, rx, tx].
Source = Name | Sequence[Name] | Channel | Numbers


def _as_source(name: str, given: Any) -> Source:
    if (
        isinstance(given, list | tuple)
        and given
        and all(isinstance(g, str | os.PathLike) for g in given)
    ):
        return os.fspath(given[0]) if len(given) == 1 else tuple(map(os.fspath, given))
    return given if isinstance(given, str | Channel) else as_numbers(name, given)


@dataclass(frozen=True, kw_only=True)
class ChannelChoice(Options):
    rx: Count | None = None  # A file's channels bring their own size.
    tx: Count | None = None
    channel: Setting[Source, Source] = Setting(_as_source, "rayleigh")
    variable: str | None = None
    axes: str | list[str] | None = None
    normalize: Normalisation = "mean"


def channel_files(channel: Source) -> list[Path]:
    """The files that this setting names: one, a list, a comma list, or a pattern with * or ?."""
    if isinstance(channel, tuple):
        for name in channel:
            if not channel_files(name):
                raise ValueError(f"channel lists {name!r}; expected files, where there are several")
        return [path for name in channel for path in channel_files(name)]
    if not isinstance(channel, str) or channel.partition(":")[0].strip() in CHANNELS.classes:
        return []
    if os.path.exists(channel):  # noqa: PTH110
        return [Path(channel)]
    if "=" in channel or not (Path(channel).suffix or os.sep in channel):
        return []
    if "," in channel:
        return channel_files(tuple(name.strip() for name in channel.split(",")))
    matches = glob.glob(channel) if {"*", "?"} & set(channel) else []  # noqa: PTH207
    return [Path(name) for name in sorted(matches, key=_by_number) or [channel]]


def _by_number(name: str) -> list[str | int]:
    """So that user2 comes before user10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def open_channel(choice: ChannelChoice, as_slots: bool = False) -> Channel:
    """`as_slots` keeps a file's symbol and subcarrier axes apart from its draws."""
    given, paths = choice.channel, channel_files(choice.channel)
    if paths:
        matrices = load_several(paths, choice.variable, choice.axes, choice.rx, choice.tx, as_slots)
        return Recorded(matrices, choice.normalize)
    is_model = isinstance(given, str | Channel)
    for key in ("variable", "axes", "normalize")[: 2 + is_model]:
        if key in choice.changed():
            raise ValueError(f"{key} is for a channel file, and channel does not name one")
    if not isinstance(given, str | Channel):
        return Recorded(given, choice.normalize)
    return CHANNELS.build(given)


def size_of(choice: ChannelChoice, channel: Channel) -> tuple[int, int]:
    held = channel.matrices.shape[-2:] if isinstance(channel, Recorded) else (None, None)
    rx, tx = choice.rx or held[0], choice.tx or held[1]
    if rx is None or tx is None:
        raise ValueError(f"{'rx' if rx is None else 'tx'} is missing; expected a size, such as 16")
    check_antennas(rx, tx)
    return rx, tx
