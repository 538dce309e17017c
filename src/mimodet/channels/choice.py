"""The settings that choose a channel and its size, for a simulation or for training."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mimodet.channels.base import Channel
from mimodet.channels.picking import Pick, PickChoice, choose_pick
from mimodet.channels.recorded import Normalisation, Recorded
from mimodet.channels.registry import CHANNELS
from mimodet.channels.traced import Traced
from mimodet.common.arrays import Numbers, as_numbers
from mimodet.common.limits import check_antennas
from mimodet.files.paths import model_for
from mimodet.files.several import load_several
from mimodet.parts.kinds import known_name
from mimodet.parts.options import Count, Options, Setting, option_names
from mimodet.parts.specs import parse, write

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
    pick: Setting[PickChoice, Pick | None] = Setting(choose_pick, None)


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


def read_source(choice: ChannelChoice, as_slots: bool = False) -> dict[str, Any]:
    """Settings that stand for the same, but read no file again. A pick of matrices is left to do.

    `as_slots` keeps a file's symbol and subcarrier axes apart from its draws.
    """
    given, paths, pick = choice.channel, channel_files(choice.channel), choice.pick
    done = {"variable": None, "axes": None, "normalize": "mean", "pick": None}
    stated = {key: value for key, value in choice.changed().items() if key in done}
    if kinds := {model_for(path, choice.variable, choice.axes) for path in paths} - {None}:
        if len(paths) > 1:
            raise ValueError("channel names several files of paths; expected all users in one")
        given = write(str(kinds.pop()), {"file": paths[0]})
    elif paths:
        tx = None if pick else choice.tx  # The file may have more.
        given = load_several(
            paths, choice.variable, choice.axes, choice.rx, tx, as_slots or bool(pick)
        )
        stated = {key: stated[key] for key in stated.keys() - {"variable", "axes"}}
    cls: Any = type(given)
    if isinstance(given, str):
        cls = CHANNELS.classes[known_name("channel", parse(given)[0], CHANNELS.classes)]
    if stated and issubclass(cls, Traced):
        return done | {"channel": _with_options(given, cls, stated)}
    is_model = isinstance(given, str | Channel)
    for key in stated.keys() - (() if is_model else ("normalize", "pick")):
        raise ValueError(f"{key} is for a channel file, and channel does not name one")
    if is_model:
        return done | {"channel": CHANNELS.build(given)}
    return done | (
        {"channel": given} | stated if pick else {"channel": Recorded(given, choice.normalize)}
    )


def _with_options(given: Any, cls: type[Traced], stated: dict[str, Any]) -> Channel:
    """For paths, the settings of a file are the model's options."""
    options = dict(stated, **stated["pick"].changed()) if "pick" in stated else dict(stated)
    options.pop("pick", None)
    if isinstance(options.get("axes"), list):
        options["axes"] = ",".join(options["axes"])
    for key in options.keys() - option_names(cls):
        cause = "the grid sets them" if key == "subcarriers" else "pick users instead"
        raise ValueError(f"{key} is not for these tables of paths: {cause}")
    for key in options.keys() & (parse(given)[1] if isinstance(given, str) else given.changed()):
        raise ValueError(f"{key} is given twice: as a setting, and as an option of {cls.name}")
    return CHANNELS.build(given, **options) if isinstance(given, str) else replace(given, **options)


def open_channel(choice: ChannelChoice) -> Channel:
    read = read_source(choice)
    if read["pick"] is None:
        return read["channel"]
    pick = read["pick"]
    return Recorded(pick.of(read["channel"]), read["normalize"], pick.silent or "skip")


def size_of(choice: ChannelChoice, channel: Channel) -> tuple[int, int]:
    held = channel._size
    rx, tx = choice.rx or held[0], choice.tx or held[1]
    if rx is None or tx is None:
        raise ValueError(f"{'rx' if rx is None else 'tx'} is missing; expected a size, such as 16")
    check_antennas(rx, tx)
    return rx, tx
