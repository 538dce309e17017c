"""Captures: received vectors with their channels coming in, and detected symbols going out."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mimodet.files.alignment import by_axes, by_convention
from mimodet.files.atomic import write_atomically
from mimodet.files.axes import AxesText, arrange, parse_axes
from mimodet.files.choice import called, listing
from mimodet.files.containers import open_arrays
from mimodet.files.errors import FileError, FilePath, MissingFileError, as_path
from mimodet.files.noise import variances
from mimodet.files.variables import Array, Variable, finite_complex
from mimodet.limits import check_antennas

_MAX_MAT_BYTES = 2**31  # Per variable, in the MATLAB 5 format.


@dataclass(frozen=True)
class Capture:
    y: Array  # [..., rx]
    H: Array  # [..., rx, tx]
    noise_var: Array | None  # Broadcasts over the leading axes.


def load_capture(path: FilePath, axes: AxesText | None = None) -> Capture:
    """Read the variables `y`, `H` and, if it is there, `noise_var`.

    Without `axes`, H is [..., rx, tx] and y is [..., rx]. Otherwise `axes` names the axes of H,
    and y has the same ones, either without tx or with several vectors in its place.
    """
    with open_arrays(path) as contents:
        y, H = (_required(contents.variables, name) for name in ("y", "H"))
        noise = _optional(contents.variables, "noise_var")
        of_y, of_H = by_convention(y, H) if axes is None else by_axes(y, H, parse_axes(axes))
        rx, tx = of_H.count("rx"), of_H.count("tx")
        check_antennas(rx, tx)
        vectors = of_y.sizes("draw", "vector")
        channels = of_H.sizes("draw") + (1,) * len(of_y.sizes("vector"))
        return Capture(
            finite_complex(y.name, arrange(y, of_y.roles, of_y.shape)).reshape(*vectors, rx),
            finite_complex(H.name, arrange(H, of_H.roles, of_H.shape)).reshape(*channels, rx, tx),
            None if noise is None else variances(noise, of_y, channels),
        )


def _optional(variables: Sequence[Variable], name: str) -> Variable | None:
    matches = called(variables, name)
    if len(matches) > 1:
        raise ValueError(f"holds {listing(matches)}; expected one {name}")
    for match in matches:
        match.check()
    return matches[0] if matches else None


def _required(variables: Sequence[Variable], name: str) -> Variable:
    if found := _optional(variables, name):
        return found
    raise ValueError(
        f"has no variable {name}. It holds {listing(variables)}; expected y, H and noise_var"
    )


def check_output(path: FilePath) -> None:
    """Refuse a path that `save_arrays` cannot write, before any work is done for it."""
    file = as_path(path)
    if file.suffix.lower() not in (".npz", ".mat"):
        raise FileError(f"{path}: expected an output name that ends in .npz or .mat")
    # Unlike Path's methods, these never raise.
    if not os.path.isdir(file.parent):  # noqa: PTH112
        raise MissingFileError(f"{path}: the folder {file.parent} does not exist")
    if os.path.isdir(file):  # noqa: PTH112
        raise FileError(f"{path}: is a folder; expected the name of a file")
    if not os.access(file.parent, os.W_OK | os.X_OK):
        raise FileError(f"{path}: the folder {file.parent} is not writable")


def save_arrays(path: FilePath, arrays: Mapping[str, Array]) -> None:
    """Write a .npz or MATLAB 5 file, whole or not at all. Axes keep their order in both."""
    check_output(path)
    file = as_path(path)
    matlab = file.suffix.lower() == ".mat"
    named: dict[str, Any] = {name: np.asarray(values) for name, values in arrays.items()}
    for name, values in named.items():
        if values.dtype.hasobject:
            raise FileError(f"{path}: {name} holds Python objects; expected numbers")
        if matlab and values.nbytes >= _MAX_MAT_BYTES:
            raise FileError(f"{path}: {name} is over the 2 GB that .mat allows; write .npz")
    if matlab:
        from scipy.io import savemat

        write_atomically(file, lambda stream: savemat(stream, named, oned_as="column"))
    else:
        write_atomically(file, lambda stream: np.savez(stream, **named))
