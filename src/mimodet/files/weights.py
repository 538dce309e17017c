"""Trained parameters and training checkpoints, as safetensors files that say what they hold."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter, ValidationError
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from mimodet.common.limits import check_memory
from mimodet.formats.atomic import write_atomically
from mimodet.formats.errors import FileError, MissingFileError

FORMAT = "1"

Tensors = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class About:
    detector: str
    rx: int
    tx: int
    qam: int
    layers: int
    options: dict[str, str | float]  # Those that shape the network.
    channel: str
    command: str
    # A file may lack the rest. Checkpoints know a training by this class's repr, which omits it.
    coupling: float | None = field(default=None, repr=False)  # Of the training channels.
    fewest_tx: int | None = field(default=None, repr=False)  # If training drew the streams' number.
    built_layers: int | None = field(default=None, repr=False)  # The option, as `build` saw it.
    vectors: int | None = field(default=None, repr=False)  # In all steps.

    @property
    def least_tx(self) -> int:
        return self.fewest_tx or self.tx

    @property
    def size(self) -> str:
        return f"{self.rx}×{f'{self.fewest_tx} to ' * bool(self.fewest_tx)}{self.tx}"


@dataclass(frozen=True, eq=False)
class Weights:
    about: About
    tensors: Tensors

    @cached_property
    def digest(self) -> str:
        return _digest(self.tensors)


def _digest(tensors: Tensors) -> str:
    return hashlib.sha256(save(dict(tensors))).hexdigest()


def save_tensors(path: Path, kind: str, tensors: Tensors, metadata: Mapping[str, str]) -> None:
    tensors = {name: np.array(tensor, order="C") for name, tensor in tensors.items()}
    stamp = {"format": f"mimodet-{kind}", "format_version": FORMAT, "sha256": _digest(tensors)}
    content = save(tensors, {**metadata, **stamp})
    write_atomically(path, lambda file: file.write(content))


def load_tensors(path: str | os.PathLike[str], kind: str) -> tuple[Tensors, dict[str, str]]:
    if not Path(path).is_file():
        raise MissingFileError(f"the {kind} file {path} does not exist")
    check_memory(str(path), Path(path).stat().st_size)
    try:
        with safe_open(path, "numpy") as file:  # type: ignore[no-untyped-call, unused-ignore]
            metadata = file.metadata() or {}
            if metadata.get("format") != f"mimodet-{kind}":
                raise FileError(f"{path} is a safetensors file, but does not hold mimodet {kind}")
            if (version := metadata.get("format_version")) != FORMAT:
                raise FileError(f"{path} has format {version}; this mimodet reads format {FORMAT}")
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, TypeError) as error:
        raise FileError(f"{path} is truncated or is not a safetensors file ({error})") from None
    if _digest(tensors) != metadata.get("sha256"):
        raise FileError(f"{path} is damaged: its numbers do not match their checksum")
    return tensors, metadata


def save_weights(path: Path, weights: Weights) -> None:
    about = vars(weights.about) | {"options": json.dumps(weights.about.options)}
    metadata = {key: str(value) for key, value in about.items() if value is not None}
    save_tensors(path, "weights", weights.tensors, metadata)


def load_weights(path: str | os.PathLike[str]) -> Weights:
    tensors, metadata = load_tensors(path, "weights")
    try:
        options = json.loads(metadata.get("options", ""))
        about = TypeAdapter(About).validate_python({**metadata, "options": options})
    except (ValidationError, json.JSONDecodeError):
        raise FileError(f"{path} is damaged: it does not say what it was trained for") from None
    if not all(np.isfinite(tensor).all() for tensor in tensors.values()):
        raise FileError(f"{path} holds NaN or infinity; expected trained weights")
    return Weights(about, tensors)
