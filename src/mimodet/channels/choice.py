"""The settings that choose a channel and its size, for a simulation or for training."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mimodet.arrays import Numbers, as_numbers
from mimodet.channels import registry
from mimodet.channels.base import Channel
from mimodet.channels.recorded import Normalisation, Recorded
from mimodet.files.channels import load_channels
from mimodet.limits import check_antennas
from mimodet.options import Count, Options, Setting

# A model's name or a file's, a model, or matrices [draws, rx, tx]. A path is kept as text.
Source = str | os.PathLike[str] | Channel | Numbers


def _as_source(name: str, given: Any) -> Source:
    return given if isinstance(given, str | Channel) else as_numbers(name, given)


@dataclass(frozen=True, kw_only=True)
class ChannelChoice(Options):
    rx: Count | None = None  # A file's channels bring their own size.
    tx: Count | None = None
    channel: Setting[Source, Source] = Setting(_as_source, "rayleigh")
    variable: str | None = None
    axes: str | list[str] | None = None
    normalize: Normalisation = "mean"


def channel_file(channel: Source) -> Path | None:
    """The path, if this setting names a file and not a model."""
    if not isinstance(channel, str) or channel.partition(":")[0].strip() in registry.CLASSES:
        return None
    looks_like_one = "=" not in channel and (Path(channel).suffix or os.sep in channel)
    return Path(channel) if looks_like_one or os.path.exists(channel) else None  # noqa: PTH110


def open_channel(choice: ChannelChoice) -> Channel:
    given, path = choice.channel, channel_file(choice.channel)
    if path is not None:
        matrices = load_channels(path, choice.variable, choice.axes, rx=choice.rx, tx=choice.tx)
        return Recorded(matrices, choice.normalize)
    is_model = isinstance(given, str | Channel)
    for key in ("variable", "axes", "normalize")[: 2 + is_model]:
        if key in choice.changed():
            raise ValueError(f"{key} is for a channel file, and channel does not name one")
    if not isinstance(given, str | Channel):
        return Recorded(given, choice.normalize)
    return given if isinstance(given, Channel) else registry.channel(given)


def size_of(choice: ChannelChoice, channel: Channel) -> tuple[int, int]:
    held = channel.matrices.shape[1:] if isinstance(channel, Recorded) else (None, None)
    rx, tx = choice.rx or held[0], choice.tx or held[1]
    if rx is None or tx is None:
        raise ValueError(f"{'rx' if rx is None else 'tx'} is missing; expected a size, such as 16")
    check_antennas(rx, tx)
    channel.check(rx, tx)
    return rx, tx
