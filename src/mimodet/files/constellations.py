"""Constellations as users name them: a word, a file of points, or a list with one per stream."""

import math
import os
import re
import reprlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.files.choice import listing
from mimodet.formats.containers import open_arrays
from mimodet.formats.variables import join, long_axes
from mimodet.modulation.constellation import MOST_POINTS, Constellation, Modulation, PerStream
from mimodet.modulation.psk import PSK
from mimodet.modulation.qam import QAM, Labels
from mimodet.parts.options import convert

One = int | str | os.PathLike[str] | Constellation
Choice = One | Sequence[One] | Numbers  # An array of floats or complex numbers holds points.

_WORDS = {"bpsk": "2psk", "qpsk": "4qam", "2": "2psk"}


def choose_modulation(given: Choice, labels: Labels = "3gpp") -> Modulation:
    """`labels` are for those that are given by name.

    >>> str(choose_modulation("16, bpsk, 16-QAM"))
    '2 × 16-QAM + 1 × BPSK'
    """
    if isinstance(given, str) and "," in given and not os.path.isfile(given):  # noqa: PTH113
        given = given.split(",")
    if not isinstance(given, list | tuple | np.ndarray):
        return _one(given, labels)
    if len(given) > 1 and any(isinstance(item, float | complex | np.inexact) for item in given):
        return Constellation(np.asarray(given))
    streams = [_one(item, labels) for item in given]
    return streams[0] if len(streams) == 1 else PerStream(streams)


def _one(given: Any, labels: Labels) -> Constellation:
    if isinstance(given, Constellation):
        return given
    if not isinstance(given, str | os.PathLike):
        return _one(str(convert("qam", given, int)), labels)
    text = os.fspath(given).strip()
    word = re.sub(r"[-_ ]|(?<=\d)\.0*$", "", text.lower()) if text[:1] != "-" else text
    match = re.fullmatch(r"(qam|psk|)(-?\d{1,9})(qam|psk|)", _WORDS.get(word, word))
    if match and not (match[1] and match[3]):
        return (PSK if "psk" in match[0] else QAM)(int(match[2]), labels=labels)
    if Path(text).suffix[1:2].isalpha() or os.path.isfile(text):  # noqa: PTH113
        return load_constellation(Path(text))
    raise ValueError(
        f"qam is {reprlib.repr(text)}; expected an order such as 16, a name such as bpsk, qpsk or "
        "8psk, a file of points, or a comma list of these"
    )


def load_constellation(path: Path) -> Constellation:
    """From a list of numbers, or from a real table with the columns re and im."""
    with open_arrays(path) as contents:
        shown = [v for v in contents.variables if not v.hidden and v.read]
        lists = [v for v in shown if math.prod(v.shape) > 1]
        named = [v for v in lists if re.search("(?i)points|const", v.name)]
        if len(found := named or lists) != 1:
            raise ValueError(
                f"holds {listing(contents.variables)}; expected one list of points, or one that "
                "is called points"
            )
        (variable,) = found
        if math.prod(variable.shape) > 2 * MOST_POINTS:
            raise ValueError(f"{variable} is too large; the limit is {MOST_POINTS:,} points")
        values = variable.load().reshape(long_axes(variable.shape))
        if values.dtype.kind != "c" and values.ndim == 2 and 2 in values.shape:
            values = join(*(values.T if values.shape[1] == 2 else values))
        return Constellation(values)


def as_setting(qam: Modulation) -> int | Modulation:
    """A QAM with the usual labels goes by its order."""
    return qam.order if isinstance(qam, QAM) and qam.labels == "3gpp" else qam


def identify(qam: Modulation) -> int | str:
    """What a run directory knows it by."""
    if isinstance(qam, PerStream):
        return ",".join(str(identify(own)) for own in qam)
    if isinstance(qam, PSK) and not qam.phase:
        return "bpsk" if qam.order == 2 else f"{qam.order}psk"
    return setting if isinstance(setting := as_setting(qam), int) else repr(qam)
