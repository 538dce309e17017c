"""Paths from a file: gains and delays as Sionna and QuaDRiGa save them, and DeepMIMO's tables."""

import math
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mimodet.common.limits import MAX_DELAY, check_memory
from mimodet.files.axes import AxesText, Axis, arrange, parse_axes, written
from mimodet.files.choice import addressed, called, listing, unknown_variable
from mimodet.files.path_axes import GAINS, ORDER, path_axes, read_shapes, roles_of
from mimodet.files.quadriga import archived_links
from mimodet.files.quantities import DEEPMIMO_VERSIONS, HOW_TO_BRING_PATHS, is_table_of_paths
from mimodet.formats.containers import open_arrays
from mimodet.formats.errors import FilePath
from mimodet.formats.variables import Array, Variable, finite_complex

_DELAYS = {"a": "tau", "coeff": "delay"}  # By the name of their gains.
_VERTICAL_PATHS = re.compile(r"channels(_VV)?\{[\d,]+\}\.p")  # DeepMIMO's table of one user.


class PathSet(NamedTuple):
    gains: Array  # [draws, users, a user's antennas, rx, paths, times]
    delays: Array  # [draws, users, those antennas or 1, rx or 1, paths] in seconds

    @property
    def is_path(self) -> Array:
        """For each delay, whether it has a gain. The others only fill the array."""
        shared = tuple(axis for axis in (2, 3) if self.delays.shape[axis] == 1)
        return self.gains.any((*shared, 5), keepdims=True)[..., 0]  # type: ignore[index]


def model_for(path: FilePath, variable: str | None, axes: AxesText | None) -> str | None:
    """The channel model that reads this file, if it holds paths and matrices are not asked for."""
    if str(path).lower().endswith((".npy", ".txt", ".csv", ".tsv")):  # These hold one array.
        return None
    with open_arrays(path) as contents:
        chosen = contents.variables if variable is None else addressed(contents.variables, variable)
        if variable is None and called(chosen, "H"):
            return None
        if any(map(is_table_of_paths, chosen)) and not any("complex" in v.type for v in chosen):
            return "deepmimo"
        is_meant = axes is None or "path" in [axis.word for axis in parse_axes(axes)]
        is_held = is_meant and (archived_links(contents.variables, chosen) or _pairs(chosen))
        return "paths" if is_held else None


def _chosen(variables: list[Variable], name: str | None) -> list[Variable]:
    if not (chosen := variables if name is None else addressed(variables, name)):
        raise unknown_variable(variables, str(name))
    return chosen


def _pairs(variables: Sequence[Variable]) -> list[tuple[Variable, Variable]]:
    """Gains with their delays. Cells and arrays of structs give a pair for each element."""
    by_name, pairs = {own.name.lower(): own for own in variables if ":" not in own.name}, []
    for name, gains in by_name.items():
        match = GAINS.fullmatch(name)
        if match and (own := match["stem"] + _DELAYS[match["name"]] + match["cell"]) in by_name:
            pairs.append((gains, by_name[own]))
    return pairs


def _one_family(variables: Sequence[Variable]) -> None:
    names = {re.sub(r"[({][\d,]+[)}]", "", own.name): own.name for own in variables}
    if len(names) > 1:
        first = re.split(r"[./({]", next(iter(names)))[0]
        raise ValueError(
            f"holds several sets of paths, {', '.join(names)}; say which, as in --variable {first}"
        )


def load_paths(path: FilePath, variable: str | None, axes: AxesText | None) -> tuple[PathSet, str]:
    """The elements of cells, arrays of structs and archives are users. Their paths may differ.

    Also returns the axes that would read the file with its two ends swapped.
    """
    with open_arrays(path) as contents:
        chosen = _chosen(contents.variables, variable)
        if not (pairs := archived_links(contents.variables, chosen)):
            pairs = _pairs(chosen)
            _one_family([gains for gains, _ in pairs])
        if not pairs:
            raise ValueError(
                f"holds {listing(contents.variables)}; expected gains and delays, named a and tau "
                f"or coeff and delay. {HOW_TO_BRING_PATHS}"
            )
        parts = [_arranged(*pair, axes) if 0 not in pair[0].shape else None for pair in pairs]
        if not (found := [own for own in parts if own]):
            raise ValueError("holds no path")
        empty = PathSet(*(own[:, :1, :, :, :0] for own in found[0]))  # A user whom none reaches.
        paths = found[0] if len(parts) == 1 else _as_users([own or empty for own in parts])
        return paths, _swapped(path_axes(*next(p for p in pairs if 0 not in p[0].shape), axes))


def _swapped(words: list[Axis]) -> str:
    other = {"rx": "tx", "tx": "rx"}
    if "receiver" in [axis.word for axis in words]:
        other |= {"receiver": "user", "user": "transmitter"}
    return written([axis._replace(word=other.get(axis.word, axis.word)) for axis in words])


def _arranged(gains: Variable, delays: Variable, axes: AxesText | None) -> PathSet:
    words = path_axes(gains, delays, axes)
    shape, of_delays = read_shapes(gains, delays, words)
    values = arrange(gains, [a.role if a.role == "complex" else "draw" for a in words], shape)
    roles, shape = roles_of(words), values.shape
    order, ranks = (
        "F" if gains.matlab else "C",
        np.argsort(list(map(ORDER.index, roles)), kind="stable"),
    )

    def sorted_axes(values: Array, own: Sequence[int]) -> Array:
        values = values.reshape(own, order=order)  # type: ignore[call-overload]
        sizes = []
        for role in ORDER:
            places = [place for place in range(len(roles)) if roles[place] == role]
            if any(own[place] > 1 for place in places):  # Some of its axes may be short.
                values = np.broadcast_to(
                    values, [shape[p] if p in places else n for p, n in enumerate(values.shape)]
                )
            sizes.append(math.prod(values.shape[place] for place in places))
        return values.transpose(ranks).reshape(sizes)

    a = sorted_axes(finite_complex(gains.name, values), shape)
    tau = sorted_axes(np.array(delays.load(), float), of_delays)[..., 0]
    is_path = PathSet(a, tau).is_path
    return PathSet(a, _checked(delays.name, np.where(is_path, tau, 0)))  # Sionna pads with −1.


def _checked(name: str, delays: Array) -> Array:
    if not (abs(delays) <= MAX_DELAY).all():
        came = delays[~(abs(delays) <= MAX_DELAY)][0]
        raise ValueError(f"{name} has a delay of {came:g}; expected seconds, up to {MAX_DELAY:g}")
    return delays


def _as_users(parts: list[PathSet]) -> PathSet:
    def outline(own: Array) -> tuple[int, ...]:
        return own.shape[0], *own.shape[2:4], *own.shape[5:]

    for number, own in enumerate(parts, 1):
        if list(map(outline, own)) != list(map(outline, parts[0])):
            raise ValueError(
                f"the users 1 and {number} differ in their antennas, snapshots or kind of delays; "
                "expected only their paths to differ"
            )
    most = max(own.gains.shape[4] for own in parts)
    check_memory("the paths", 16 * len(parts) * most * math.prod(outline(parts[0].gains)))

    def padded(own: Array) -> Array:
        return np.pad(own, [(0, (most - own.shape[4]) * (axis == 4)) for axis in range(own.ndim)])

    return PathSet(*(np.concatenate(list(map(padded, own)), 1) for own in zip(*parts, strict=True)))


def load_deepmimo(path: FilePath) -> tuple[PathSet, Array]:
    """As one draw, with [users, 4, paths]: azimuth and zenith at the user, and at the array."""
    with open_arrays(path) as contents:
        users = [v for v in contents.variables if _VERTICAL_PATHS.fullmatch(v.name)]
        if not any(map(is_table_of_paths, users)):
            raise ValueError(
                f"holds {listing(contents.variables)}; expected DeepMIMO's channels{{user}}.p or "
                f"channels_VV{{user}}.p. {DEEPMIMO_VERSIONS}"
            )
        if users[0].name.startswith("channels_VV"):
            warnings.warn(
                f"{path} is dual-polarised, but the array's elements are vertical, so only "
                f"channels_VV is read. For both polarisations, save the channel that "
                "DeepMIMO's generator computes",
                stacklevel=2,
            )
        table = np.zeros((len(users), 7, max(1, *(own.shape[-1] for own in users if own.shape))))
        table[:, 2] = -np.inf
        for row, own in zip(table, users, strict=True):
            if 0 in own.shape:
                continue
            if not is_table_of_paths(own) or "complex" in own.type:
                raise ValueError(f"{own} is no table of paths; expected 8 or 10 real rows")
            row[:, : own.shape[1]] = finite_complex(own.name, own.load()[:7]).real
        if table[:, 2].max() > 300:
            raise ValueError(f"has a path of {table[:, 2].max():g} dB; expected powers in dB")
        gains = 10 ** (table[:, 2] / 20) * np.exp(1j * np.radians(table[:, 0]))
        delays = _checked("channels", table[:, 1])
    return PathSet(gains[None, :, None, None, :, None], delays[None, :, None, None]), table[:, 3:]
