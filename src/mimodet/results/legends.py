"""Where a plot's legend stands."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

_MARGIN = 0.02  # Of the axes, around a legend.
_GROWTH, _MOST_GROWTH = 0.1, 8  # Of the y axis's length: one step that makes room, and how many.
_COMPACT = {"handlelength": 2.8, "borderpad": 0.3, "labelspacing": 0.2, "handletextpad": 0.4}
_COMPACT |= {"columnspacing": 0.8, "borderaxespad": 0, "framealpha": 1}


def _legend(ax: Axes, handles: list[Any], labels: list[str], math: bool, **more: Any) -> Any:
    """Labels go in afterwards, or Matplotlib would read $ as mathematics and hide a leading _."""
    font = more.pop("font", {})
    legend = ax.legend(handles, ["."] * len(handles), fontsize=8, **more)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        short = label if len(label) <= 60 or math else f"{label[:28]}…{label[-28:]}"
        text.set(text=short, parse_math=math, **font)
    return legend


def columns_beside(labels: int) -> int:
    """A few labels need none, and stand inside. The limit bounds the width."""
    return min(-(-labels // 20), 6) if labels > 8 else 0


def place_on_screen(ax: Axes, handles: list[Any], labels: list[str], math: bool) -> None:
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": columns_beside(len(labels))}
    _legend(ax, handles, labels, math, **beside if beside["ncols"] else {})


def place_clear(
    ax: Axes, handles: list[Any], labels: list[str], math: bool, font: Any, may_grow: bool
) -> None:
    """Inside, where it covers nothing. The y axis may grow for that. Or else it goes below."""
    figure: Any = ax.figure
    figure.draw_without_rendering()

    def legend(columns: int, **place: Any) -> Any:
        made = _legend(ax, handles, labels, math, ncols=columns, font=font, **_COMPACT, **place)
        made.get_frame().set(linewidth=0.4, boxstyle="square,pad=0")
        return made

    to_axes, scale = ax.transAxes.inverted(), ax.yaxis.get_transform()
    sizes = {n: legend(n, loc=3).get_window_extent().transformed(to_axes).size for n in (1, 2, 3)}
    low, high = scale.transform(np.array(ax.get_ylim()))
    for steps, is_down in itertools.product(range(1 + _MOST_GROWTH * may_grow), (True, False)):
        room = steps * _GROWTH * (high - low)
        ends = scale.inverted().transform(
            np.array([low - room * is_down, high + room * (not is_down)])
        )
        if steps and ax.get_yscale() == "log" and not is_down and ends[1] > 1.2:
            continue
        ax.set_ylim(*ends)
        for columns, size in sizes.items():
            if (corner := _free_corner(ax, size)) is not None:
                legend(columns, loc=corner).set_in_layout(False)
                return
    ax.set_ylim(*scale.inverted().transform(np.array([low, high])))
    columns = max((n for n in sizes if sizes[n][0] <= 1), default=1)
    share = ax.get_position().height * figure.get_figheight()  # In inches.
    figure.set_figheight(figure.get_figheight() + sizes[columns][1] * share + 0.1)
    legend(columns, loc="upper center", bbox_to_anchor=(0.5, -0.4 / share))


def _free_corner(ax: Axes, size: Any) -> tuple[float, float] | None:
    """The lower left corner of a box of this size, in the axes' units. Corners come first."""
    if (size + 2 * _MARGIN > 1).any():
        return None
    to_axes = ax.transAxes.inverted()
    paths = [(line.get_path(), line.get_transform()) for line in ax.lines]
    paths += [(path, own.get_transform()) for own in ax.collections for path in own.get_paths()]
    drawn = [(transform + to_axes).transform_path(path) for path, transform in paths if len(path)]
    texts = [text.get_window_extent().transformed(to_axes) for text in ax.texts]
    shares = sorted(
        itertools.product((0, 1, 0.5, 0.25, 0.75), repeat=2),
        key=lambda s: -abs(s[0] - 0.5) - abs(s[1] - 0.5),
    )
    for share in shares:
        corner = _MARGIN + np.array(share) * (1 - 2 * _MARGIN - size)
        box = Bbox([corner, corner + size]).padded(_MARGIN)
        is_hit = any(path.intersects_bbox(box, filled=False) for path in drawn)
        if not (is_hit or any(box.overlaps(text) for text in texts)):
            return corner[0], corner[1]
    return None
