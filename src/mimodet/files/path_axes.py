"""The axes of paths' gains and delays, in the layouts of Sionna and QuaDRiGa or a user's own."""

import itertools
import re

from mimodet.files.axes import AxesText, Axis, parse_axes, resolve, with_antennas, written
from mimodet.formats.variables import Shape, Variable, long_axes

GAINS = re.compile(r"(?P<stem>(.*[./])?)(?P<name>a|coeff)(?P<cell>(\{[\d,]+\})*)", re.IGNORECASE)
ORDER = "draw", "user", "tx", "rx", "path", "time"

_QUADRIGA = "rx,tx,path,snapshot"
_TRACER = "receiver,rx,user,tx,path,time"
_BATCHED = "batch," + _TRACER
_PAIR = "complex," + _TRACER  # The ray tracer's, unless it is asked for NumPy's arrays.


def path_axes(gains: Variable, delays: Variable, axes: AxesText | None) -> list[Axis]:
    """The user's `axes`, or else those of the program that saved the file."""
    if axes is None or axes in ("sionna", "quadriga"):
        match = GAINS.fullmatch(gains.name)
        is_sionna = axes == "sionna" or (axes is None and match and match["name"].lower() == "a")
        return _sionna_axes(gains, delays) if is_sionna else parse_axes(_QUADRIGA)
    words = parse_axes(axes)
    if [axis.word for axis in words].count("path") != 1:
        raise ValueError(f"axes is {written(words)}; expected one axis path")
    return with_antennas(words, ["rx"])


def _sionna_axes(gains: Variable, delays: Variable) -> list[Axis]:
    """Where the last axes of the gains are missing, the delays tell the layouts apart."""
    shape = gains.shape
    is_pair = "complex" not in gains.type and shape[:1] == (2,)
    layouts = [_PAIR] if is_pair else [_TRACER, _BATCHED]
    whole = [words for words in map(parse_axes, layouts) if len(words) == len(shape)]
    if gains.matlab:
        # Without an axis of size 1, so few axes are more likely a layout of the user's own.
        shortened = layouts if len(shape) >= 5 or 1 in shape else []
    else:
        # The ray tracer's gains without time are paths.a, and not the result of paths.cir().
        shortened = [] if is_pair or len(shape) < 6 else [_BATCHED]
    fitting = [
        words
        for words in (_shortened(layout, shape) for layout in shortened)
        if words and _has_sionna_s_delays(words, shape, delays)
    ]
    if whole and _has_sionna_s_delays(whole[0], shape, delays):
        # MATLAB would have dropped a last axis of size 1 too, if it had dropped any.
        fitting = whole + fitting * (gains.matlab and shape[-1] > 1)
    if len(fitting) > 1 and long_axes(shape):
        options = " or ".join(f"--axes {written(words)}" for words in fitting)
        raise ValueError(
            f"{gains} and {delays} fit Sionna's axes with and without a batch, since MATLAB drops "
            f"trailing axes of size 1. Pass {options}"
        )
    if not fitting and not whole:
        raise ValueError(
            f"{gains} has no usual layout; name its axes, as in --axes user,rx,tx,path. "
            "Of Sionna's ray tracer, save paths.cir(): paths.a lacks the carrier's phase"
        )
    return (fitting or whole)[0]


def _shortened(layout: str, shape: Shape) -> list[Axis]:
    """The layout with size 1 for the axes after `shape`, or nothing if there are none."""
    words = parse_axes(layout)
    dropped = [Axis(axis.word, 1) for axis in words[len(shape) :]]
    return words[: len(shape)] + dropped if dropped else []


def _has_sionna_s_delays(words: list[Axis], shape: Shape, delays: Variable) -> bool:
    """Sionna's delays have the axes of the gains before time, with both antennas' or neither."""
    sizes = dict(zip((axis.word for axis in words), shape, strict=False))
    return any(
        _trimmed(tuple(size for word, size in sizes.items() if word not in lacking))
        == _trimmed(delays.shape)
        for lacking in (("complex", "time"), ("complex", "time", "rx", "tx"))
    )


def _trimmed(shape: Shape) -> Shape:
    return _trimmed(shape[:-1]) if shape[-1:] == (1,) else shape


def roles_of(words: list[Axis]) -> list[str]:
    """One of ORDER for each axis of the complex gains."""
    names = ["time" if axis.word == "symbol" else axis.word for axis in words]
    return [name if name in ORDER else "draw" for name in names if name != "complex"]


def read_shapes(gains: Variable, delays: Variable, words: list[Axis]) -> tuple[Shape, Shape]:
    """The sizes of the gains along `words`, and those of the delays along `roles_of(words)`."""

    def shapes_of_delays(shape: Shape) -> list[Shape]:
        sizes = [size for size, axis in zip(shape, words, strict=True) if axis.role != "complex"]
        # Delays have no axis of time, and may lack those of the antennas.
        choices = [
            (1,) if role == "time" else {size, 1} if role in ("rx", "tx") else (size,)
            for role, size in zip(roles_of(words), sizes, strict=True)
        ]
        ways = [w for w in itertools.product(*choices) if long_axes(w) == long_axes(delays.shape)]
        return [way for way in ways if _trimmed(way) == _trimmed(delays.shape)] or ways

    shape = resolve(gains, words, lambda shape: bool(shapes_of_delays(shape)), (*ORDER, "symbol"))
    if shape is None:
        raise ValueError(
            f"{gains} with {delays} does not fit the axes {written(words)}; name them with --axes"
        )
    ways = shapes_of_delays(shape)
    if len(ways) > 1:
        raise ValueError(
            f"{delays} has several ways to fit {gains}, read as {written(words)}, since it lacks "
            "some axes. Save it with the axes of the gains, of size 1 where it does not vary"
        )
    if not ways or "complex" in delays.type:
        raise ValueError(
            f"{delays} does not fit {gains}, read as {written(words)}; expected real delays with "
            "the same axes, but for time and perhaps the antennas"
        )
    return shape, ways[0]
