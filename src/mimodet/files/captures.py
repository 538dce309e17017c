"""Captures: received vectors with their channels coming in, and detected symbols going out."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mimodet.common.limits import check_antennas
from mimodet.files.alignment import Reading, align
from mimodet.files.axes import AxesText, arrange
from mimodet.files.noise import Noise, read_noise
from mimodet.files.sources import open_sources
from mimodet.formats.atomic import write_atomically
from mimodet.formats.errors import FileError, FilePath, MissingFileError, as_path
from mimodet.formats.variables import Array, Variable, finite_complex

_MAX_MAT_BYTES = 2**31  # Per variable, in the MATLAB 5 format.


@dataclass(frozen=True)
class Capture:
    y: Array  # [..., rx]
    H: Array  # [..., rx, tx]
    noise: Noise
    files: tuple[Path, ...]

    @property
    def noise_var(self) -> Array | None:
        return self.noise.variance


def load_capture(
    path: FilePath | None,
    axes: AxesText | None = None,
    *,
    y: str | None = None,
    H: str | None = None,
    noise_var: str | None = None,
    noise_per_antenna: str | None = None,
    covariance: str | None = None,
) -> Capture:
    """Read y, H and, if it is there, the noise.

    Without `axes`, H is [..., rx, tx] and y is [..., rx]. Otherwise `axes` names the axes of H,
    and y has the same ones, either without tx or with several vectors in its place.
    The keywords are the flags of `mimodet detect`: a variable, a file or FILE:variable.
    """
    if path is None and (y is None or H is None):
        raise ValueError("there is no capture; give one, or both --y FILE and --H FILE")
    flags = {
        "noise_var": noise_var,
        "noise_per_antenna": noise_per_antenna,
        "covariance": covariance,
    }
    with open_sources(path) as sources:
        received = sources.find("y", "--y", y, sources.capture)
        channel = sources.find("H", "--H", H, sources.capture)
        found = align(received, channel, axes)
        rx, tx = found.rx, found.of_H.count("tx")
        check_antennas(rx, tx)
        return Capture(
            _values(received, found.of_y).reshape(*found.vectors, rx),
            _values(channel, found.of_H).reshape(*found.channels, rx, tx),
            read_noise(sources, found, flags),
            tuple(sources.files),
        )


def _values(variable: Variable, reading: Reading) -> Array:
    return finite_complex(variable.address, arrange(variable, reading.roles, reading.shape))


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
