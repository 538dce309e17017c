"""Which axes of y and H hold the antennas, the draws and the vectors."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mimodet.files.axes import (
    AxesText,
    Axis,
    fit,
    missing_axes,
    parse_axes,
    placements,
    sizes_of,
    with_antennas,
    written,
)
from mimodet.formats.variables import Shape, Variable, long_axes


@dataclass(frozen=True)
class Reading:
    """What each axis of a variable stands for: draw, vector, rx, tx or complex."""

    roles: Sequence[str]
    shape: Shape

    def sizes(self, *roles: str) -> Shape:
        return sum((sizes_of(role, self.roles, self.shape) for role in roles), ())

    def count(self, role: str) -> int:
        return math.prod(self.sizes(role))


@dataclass(frozen=True)
class Alignment:
    of_y: Reading
    of_H: Reading

    @property
    def rx(self) -> int:
        return self.of_H.count("rx")

    @property
    def vectors(self) -> Shape:
        """The leading axes of y, once arranged."""
        return self.of_y.sizes("draw", "vector")

    @property
    def channels(self) -> Shape:
        """The leading axes of H, once arranged."""
        return self.of_H.sizes("draw") + (1,) * len(self.of_y.sizes("vector"))

    @property
    def batch(self) -> Shape:
        return np.broadcast_shapes(self.vectors, self.channels)


def align(y: Variable, H: Variable, axes: AxesText | None) -> Alignment:
    if axes is None:
        return _by_convention(y, H)
    return _by_axes(y, H, with_antennas(parse_axes(axes)))


def _by_convention(y: Variable, H: Variable) -> Alignment:
    if len(H.shape) < 2 and len(y.shape) < 2:
        raise ValueError(
            f"{H} is not a matrix; expected [..., rx, tx], or sizes in --axes. For one stream, "
            "pass --axes rx, or --axes draw if there is one antenna too"
        )
    if H.doubt and len(H.shape) > 1:
        raise ValueError(f"{H} could be read in several ways. {H.doubt}")
    of_y, of_H = _conventional_shapes(y, H)
    vectors, channels = of_y[:-1], of_H[:-2]
    draws = ["draw"] * max(len(channels), 1)
    antennas = "rx,tx" if of_H == H.shape else "rx,tx=1"
    first, last = ",".join([*draws, antennas]), ",".join([antennas, *draws])
    if not _are_conventional(of_y, of_H):
        raise ValueError(
            f"{y} does not fit {H}. Expected y [..., rx] and H [..., rx, tx], with leading axes "
            f"that broadcast; for another order, name the axes of H, as in --axes {last}"
        )
    # MATLAB users put draws last, while SciPy writes NumPy's order into the same format.
    matlab = H.matlab or y.matlab
    if matlab and long_axes(vectors + channels) and any(_matches(y, H, parse_axes(last), _fits)):
        raise ValueError(
            f"{y} and {H} fit with the draws first or last. Pass --axes {first} or --axes {last}"
            + ", or --axes rx,tx for one matrix" * (len(H.shape) == 2 and of_H != H.shape)
        )
    return Alignment(
        Reading(["draw"] * len(vectors) + ["rx"], of_y),
        Reading(["draw"] * len(channels) + ["rx", "tx"], of_H),
    )


def _conventional_shapes(y: Variable, H: Variable) -> tuple[Shape, Shape]:
    """The shapes as saved, unless they fit only with a single antenna's axis put back."""
    of_y, rx = y.shape, H.shape[-2:-1]
    if of_y[-1:] != rx and of_y[-2:] == (*rx, 1):
        of_y = of_y[:-1]
    elif y.matlab and of_y == (1, *rx):
        of_y = rx
    if _are_conventional(of_y, H.shape):
        return of_y, H.shape
    one_stream, one_antenna = (y.shape, (*H.shape, 1)), ((*y.shape, 1), H.shape)
    # Without a vector for each channel, such a fit would be an accident.
    fitting = [
        shapes
        for shapes in (one_stream, one_antenna)
        if _are_conventional(*shapes) and math.prod(shapes[0][:-1]) >= math.prod(shapes[1][:-2])
    ]
    if len(fitting) > 1:
        raise ValueError(
            f"{y} and {H} lack an axis of size 1, which could be tx in H or rx in y. Save it too, "
            "or name the axes of H, as in --axes draw,rx,tx=1 or --axes draw,rx=1,tx"
        )
    return fitting[0] if fitting else (of_y, H.shape)


def _are_conventional(of_y: Shape, of_H: Shape) -> bool:
    return len(of_H) > 1 and of_y[-1:] == of_H[-2:-1] and _pairs_off(of_y[:-1], of_H[:-2])


def _by_axes(y: Variable, H: Variable, axes: list[Axis]) -> Alignment:
    found = next(_matches(y, H, axes, _fits), None) or _with_missing_axes(y, H, axes)
    if found is None:
        rest = [Axis(axis.word) for axis in axes if axis.role != "tx"]
        raise ValueError(
            f"{y} and {H} do not fit --axes {written(axes)}. "
            f"Expected H with these axes, and y with {written(rest)} of the same sizes"
        )
    _refuse_one_stream_s_lookalike(y, H, axes, found.of_H.count("tx"))
    if list(found.of_y.roles[-3:]) == ["draw", "rx", "vector"] and _is_square(found.of_y.shape):
        raise ValueError(
            f"{y} could be draw,rx,vector or draw,vector,rx. Save y as [draws, vectors, rx] "
            "and H as [draws, 1, rx, tx], and pass no --axes"
        )
    return found


def _is_square(shape: Shape) -> bool:
    return shape[-1] == shape[-2] > 1


def _refuse_one_stream_s_lookalike(y: Variable, H: Variable, axes: list[Axis], tx: int) -> None:
    """One stream's H without its tx axis has the shape of y, as has a matrix with tx draws."""
    if tx == 1 or y.shape != H.shape or len(H.shape) >= len(axes) or axes.count(Axis("tx")) != 1:
        return
    one, many = ([Axis("tx", n) if axis.role == "tx" else axis for axis in axes] for n in (1, tx))
    if any(_matches(y, H, one, _fits)):
        raise ValueError(
            f"{H} lacks some of the axes {written(axes)}, and could be one stream's channels or "
            f"have {tx} streams. Pass --axes {written(one)} or --axes {written(many)}"
        )


def _with_missing_axes(y: Variable, H: Variable, axes: list[Axis]) -> Alignment | None:
    """The reading in which H or y lacks axes of size 1 anywhere, if there is just one."""
    found = list(_matches(y, H, axes, lambda *given: _fits(*given) + placements(*given)))
    found = [match for match in found if not long_axes(match.of_y.sizes("vector"))] or found
    by_antennas = {
        (match.rx, match.of_H.count("tx")): match.of_H.shape
        for match in found
        if len(match.of_H.shape) == len(axes)
    }
    if len(by_antennas) > 1:
        raise missing_axes(H, axes, list(by_antennas.values()))
    return found[0] if found else None


def _fits(variable: Variable, axes: list[Axis]) -> list[Shape]:
    return [shape] if (shape := fit(variable, axes)) is not None else []


def _matches(
    y: Variable,
    H: Variable,
    axes: list[Axis],
    shapes: Callable[[Variable, list[Axis]], list[Shape]],
) -> Iterator[Alignment]:
    """The readings of y and H that go together, among those that `shapes` offers for each."""
    # One matrix may serve every draw, and then lacks those axes.
    one_matrix = [axis for axis in axes if axis.role != "draw"]
    if len(H.shape) >= len(axes):
        choices = [axes] if shapes(H, axes) else [one_matrix]
    elif axes[-1] in (Axis("rx"), Axis("tx")):
        choices = [one_matrix, axes]  # That is likelier than an antenna axis that MATLAB dropped.
    else:
        choices = [axes, one_matrix]
    for words in choices:
        for shape in shapes(H, words):
            of_H = Reading([axis.role for axis in words], shape)
            for roles in _roles_of_y(y, [axis.role for axis in axes]):
                unsized = [Axis(role, 2 if role == "complex" else None) for role in roles]
                for sizes in shapes(y, unsized):
                    of_y = Reading(roles, sizes)
                    draws = zip(of_H.sizes("draw"), of_y.sizes("draw"), strict=False)
                    if of_y.sizes("rx") == of_H.sizes("rx") and all(h in (1, n) for h, n in draws):
                        yield Alignment(of_y, of_H)


def _roles_of_y(y: Variable, of_H: list[str]) -> Iterator[list[str]]:
    """The axes that y = Hx can have, the plainest first."""
    if y.type.startswith("complex"):
        of_H = [role for role in of_H if role != "complex"]
    plain = [role for role in of_H if role != "tx"]
    yield plain
    position = of_H.index("tx")
    yield [*plain[:position], "vector", *plain[position:]]
    if "draw" not in plain:
        yield ["vector", *plain]
        yield [*plain, "vector"]


def _pairs_off(vectors: Shape, channels: Shape) -> bool:
    """Whether the leading axes of y and H broadcast, and not by accident."""
    try:
        count = math.prod(np.broadcast_shapes(vectors, channels))
    except ValueError:
        return False
    # [C, 1] against [C] would pair every vector with every channel.
    return len(vectors) == len(channels) or count in (math.prod(vectors), math.prod(channels))
