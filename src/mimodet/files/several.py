"""Channels from several files: one for each user, or one for each batch of draws."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mimodet.common.limits import check_memory
from mimodet.files.axes import AxesText
from mimodet.files.channels import arrange_channels
from mimodet.files.choice import choose_channel
from mimodet.formats.containers import open_arrays
from mimodet.formats.variables import Array


def load_several(
    paths: Sequence[Path],
    variable: str | None,
    axes: AxesText | None,
    rx: int | None,
    tx: int | None,
    as_slots: bool,
) -> Array:
    """`[draws, ..., rx, tx]`. The files are users if their streams add up to `tx`.

    Without `tx`, they are users if each has one stream. Otherwise they are batches of draws.
    """
    parts = [_load_part(path, variable, axes, rx, tx, len(paths), as_slots) for path in paths]
    if len(parts) == 1:
        return parts[0]
    check_memory("the channel files", 2 * sum(part.nbytes for part in parts))
    streams = [part.shape[-1] for part in parts]
    are_users = sum(streams) == (tx or len(paths))
    kept = slice(-1) if are_users else slice(1, None)
    for path, part in zip(paths, parts, strict=True):
        if part.shape[kept] != parts[0].shape[kept]:
            same = "draws and rx, as users" if are_users else "rx and tx, as batches of draws"
            raise ValueError(
                f"{paths[0]} holds {_size(parts[0])}, and {path} {_size(part)}; expected the same "
                f"{same} have. Files are users if their streams add up to --tx"
            )
    if not are_users and tx not in (None, streams[0]):
        raise ValueError(
            f"each file has {streams[0]} tx, and all together have {sum(streams)}, but tx is {tx}"
        )
    return np.concatenate(parts, -1 if are_users else 0)


def _size(part: Array) -> str:
    return f"{len(part):,} draws of {'×'.join(map(str, part.shape[1:]))}"


def _load_part(
    path: Path,
    variable: str | None,
    axes: AxesText | None,
    rx: int | None,
    tx: int | None,
    count: int,
    as_slots: bool,
) -> Array:
    """With all of the streams, with an even share, or with as many as the axes say."""
    shares = [*([tx // count] if tx and tx % count == 0 else []), *([None] if axes else [])]
    with open_arrays(path) as contents:
        chosen, errors = choose_channel(contents.variables, variable), []
        for size in dict.fromkeys([tx, *shares * (count > 1)]):
            try:
                one_user = count > 1 and size is None
                found = arrange_channels(chosen, axes, rx, size, one_user, as_slots)
            except ValueError as error:
                errors.append(error)
            else:
                return found.matrices(chosen.name, as_slots)
        raise errors[-1 if axes else 0]
