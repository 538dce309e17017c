"""Choosing some of a file's users, subcarriers and draws."""

import re
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from mimodet.common.arrays import Numbers
from mimodet.parts.kinds import build
from mimodet.parts.options import Options
from mimodet.parts.specs import as_text, write

Silent = Literal["keep", "skip"]


def _runs(text: str) -> list[range]:
    runs = []
    for item in text.split(";"):
        if not re.fullmatch(r"\s*[1-9]\d{0,11}(\s*:\s*[1-9]\d{0,11}){0,2}\s*", item):
            raise ValueError("expected numbers counted from 1, or ranges, as in 1:4;9;20:2:30")
        first, *step, last = (
            int(own) for own in (item.split(":") * 2)[: max(item.count(":") + 1, 2)]
        )
        if last < first:
            raise ValueError(f"the range {item.strip()} is empty")
        runs.append(range(first, last + 1, *step))
    return runs


def _as_places(given: Any) -> str:
    is_listed = isinstance(given, Iterable) and not isinstance(given, str)
    text = ";".join(map(as_text, given)) if is_listed else as_text(given)
    _runs(text)
    return text


# Numbers that count from 1. They stay text, as a range may be long.
Places = Annotated[str, BeforeValidator(_as_places)]


def picked(name: str, places: str | None, count: int) -> Numbers:
    """Their indices among so many."""
    runs = _runs(places) if places else [range(1, count + 1)]
    if (last := max(run[-1] for run in runs)) > count:
        raise ValueError(f"{name} reaches {last:,}, but the channels have {count:,}")
    indices = np.concatenate([np.arange(run.start, run.stop, run.step) for run in runs]) - 1
    if len(np.unique(indices)) < len(indices):
        raise ValueError(f"{name} is {reprlib.repr(places)}, which names one twice")
    return indices


@dataclass(frozen=True)
class Pick(Options):
    """The parts of a channel file to use."""

    users: Places | None = None
    subcarriers: Places | None = None
    draws: Places | None = None
    silent: Silent | None = None

    def __str__(self) -> str:
        return write("", self.changed()).removeprefix(":")

    def of(self, H: Numbers) -> Numbers:
        """From matrices [draws, rx, tx], or slots. A user is a column."""
        if H.ndim not in (2, 3, 5):
            return H  # Recorded says what is wrong with it.
        H = H if H.ndim == 5 else H.reshape(-1, 1, 1, *H.shape[-2:])
        if self.subcarriers and H.shape[2] == 1:
            raise ValueError("pick has subcarriers, but no axis is called subcarrier in --axes")
        for axis, name in ((0, "draws"), (2, "subcarriers"), (4, "users")):
            if places := getattr(self, name):
                H = H.take(picked(f"pick: {name}", places, H.shape[axis]), axis)
        return H


PickChoice = Pick | str | Mapping[str, Any] | None


def choose_pick(name: str, given: PickChoice) -> Pick | None:
    if given is None or isinstance(given, Pick):
        return given
    if isinstance(given, Mapping):
        return build(name, {name: Pick}, name, **given)
    if not isinstance(given, str):
        raise ValueError(f"{name} is {reprlib.repr(given)}; expected text such as users=1:4")
    return build(name, {name: Pick}, f"{name}:{given}")
