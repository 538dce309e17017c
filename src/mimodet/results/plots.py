"""Drawing curves, for the screen or for a journal's column."""

import itertools
from pathlib import Path
from typing import Any, cast

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.markers import TICKDOWN
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import MaxNLocator

from mimodet.common.printing import printable
from mimodet.formats.atomic import write_atomically
from mimodet.results import legends
from mimodet.results.entries import RATES
from mimodet.results.floors import FLOOR_LIMIT
from mimodet.results.views import (
    AXES,
    COSTS,
    MARK,
    NEEDED,
    Picture,
    Runs,
    Series,
    View,
    in_words,
    is_bound,
    picture_of,
    shown_series,
)

SIZES = {"screen": (6.0, 4.2), "paper": (3.5, 2.7)}
FORMATS = ("png", "pdf", "svg")

# Okabe and Ito's colours, which colour-blind readers tell apart. Markers and dashes do it in grey.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555"]
_MARKERS = "os^DP<>X*ph"
_DASHES: list[Any] = [
    "-",
    (0, (4, 1.5)),
    (0, (5, 1.2, 1, 1.2)),
    (0, (2, 1)),
    (0, (5, 1, 1, 1, 1, 1)),
]
_PAPER_TYPE: dict[str, Any] = {
    "fontsize": 8,
    "fontfamily": "STIXGeneral",
    "math_fontfamily": "stix",
}
_FLOOR_LINE: dict[str, Any] = {"lw": 0.6, "alpha": 0.6, "marker": TICKDOWN, "ms": 4}
_VAGUE = 6  # The ratio of an interval's ends that five independent errors or fewer give.


def draw(runs: Runs, view: View, ax: Axes | None = None) -> Figure:
    return draw_picture(picture_of(runs, view), view, ax)


def draw_picture(picture: Picture, view: View, ax: Axes | None = None) -> Figure:
    (_, x, y, words, title), is_paper = picture, view.style == "paper"
    series = shown_series(picture, view)
    if not series:
        raise ValueError(f"these results have no {words if y == NEEDED else y} to plot")
    font: Any = _PAPER_TYPE if is_paper else {}
    ax = ax or new_axes(view.style)
    # A curve that lies within another is drawn thinly in that one's colour, and gets no name.
    names = [(own.detector, own.details) for own in series]
    inner = [own for own in series if own.within and (own.detector, own.within) in names]
    series, handles = [own for own in series if own not in inner], []
    for number, own in enumerate(series):
        look = _look(number, own, is_paper)
        for part in (p for p in inner if (p.detector, p.within) == (own.detector, own.details)):
            values = ([row[key] for row in part.rows] for key in (x, y))
            ax.plot(*values, color=look["color"], lw=0.5 * look["lw"], alpha=0.35)
        handles.append(_draw_curve(ax, own, x, y, view, look, number % 2 == 1))
        _draw_floor_limit(ax, own, x, y, look["color"])
    labels = [curve.label + ("" if curve.rows else " (no errors)") for curve in series]
    rows = [row for curve in series for row in curve.rows]
    if x in COSTS:
        ax.margins(0.08)  # For the swept values beside the curves' ends.
    _scale_x(ax, x, [row[x] for row in rows if row[x] is not None])
    if y in RATES:
        ax.set_yscale("log")
        # An interval from one or two errors reaches far down, and would squeeze the curves.
        least = min(row[y] or row[f"{y}_high"] for row in rows)
        ax.set_ylim(max(least / 5, ax.get_ylim()[0]), min(1.2, ax.get_ylim()[1]))
        rows = [
            row for row in rows if not view.ylim or (row[y] or row[f"{y}_high"]) >= view.ylim[0]
        ]
        if any(_is_vague(row, y) for row in rows):
            handles.append(
                Line2D([], [], color="grey", marker="o", ms=3, mfc="w", ls=":", alpha=0.6)
            )
            labels.append("few errors: see the interval")
        if any(row[y] == 0 for row in rows):
            handles.append(Line2D([], [], color="grey", marker="v", fillstyle="none", ls="", ms=4))
            labels.append("no errors: 95% upper bound")
        if any(y + FLOOR_LIMIT in row for row in rows):
            handles.append(Line2D([], [], color="grey", **_FLOOR_LINE))
            labels.append("a floor below this is not ruled out")
    elif y == "multiplications":
        ax.set_yscale("log")
    _set_limits(ax, view)
    title = ("" if is_paper else title) if view.title is None else view.title
    title, *labels = ("\n".join(map(printable, text.split("\n"))) for text in [title, *labels])
    for text in [title, *labels] if view.math else ():
        check_mathematics(text)
    # To wrap a text, Matplotlib reads $ as mathematics, whatever parse_math says.
    wraps = "$" not in title
    ax.set_title(title, **font or {"fontsize": "medium"}, parse_math=view.math, wrap=wraps)
    ax.set_xlabel(in_words(x), parse_math=False, **font)
    ax.set_ylabel(words or in_words(y), **font)
    ax.grid(which="major", alpha=0.4, lw=0.5 if is_paper else 0.8)
    ax.grid(which="minor", alpha=0.12, lw=0.4 if is_paper else 0.8)
    if is_paper:
        ax.tick_params(which="both", direction="in", labelsize=8, labelfontfamily="STIXGeneral")
        legends.place_clear(ax, handles, labels, view.math, font, view.ylim is None)
    else:
        legends.place_on_screen(ax, handles, labels, view.math)
    return cast(Figure, ax.figure)


def _look(number: int, series: Series, is_paper: bool) -> dict[str, Any]:
    look = {"color": _COLOURS[number % len(_COLOURS)], "marker": _MARKERS[number % len(_MARKERS)]}
    sizes = {"ms": 3.5, "lw": 0.9, "mew": 0.7} if is_paper else {"ms": 5, "lw": 1.3, "mew": 1}
    face = "w" if number % 2 == 0 or not is_paper else None
    dashes = _DASHES[number % len(_DASHES)] if is_paper else "-"
    bound = (
        {"color": "black", "ls": (0, (7, 3)) if is_paper else "--"}
        if any(map(is_bound, series.rows))
        else {}
    )
    return look | sizes | {"mfc": face, "ls": dashes} | bound


def _is_vague(row: dict[str, Any], y: str) -> bool:
    return y in RATES and row[y] > 0 and row[f"{y}_high"] > _VAGUE * row[f"{y}_low"]


def _draw_curve(
    ax: Axes, series: Series, x: str, y: str, view: View, look: Any, is_odd: bool
) -> Any:
    rows, colour = series.rows, look["color"]
    if not rows:
        return Line2D([], [], **look)
    if rows[0][x] is None:  # A detector without the swept option is a level to compare with.
        dashes = look["ls"] if view.style == "paper" else "--"
        level = rows[0][y] if rows[0][y] or y not in RATES else rows[0][f"{y}_high"]
        return ax.axhline(level, color=colour, ls=dashes if rows[0][y] else ":", lw=look["lw"])
    order = series.along if rows[0].get(series.along) is not None else x
    rows = rows if isinstance(rows[0][order], str) else sorted(rows, key=lambda row: row[order])
    at = np.array([row[x] for row in rows])
    value, low, high = (
        np.array([r[y + end] for r in rows], float) for end in ("", "_low", "_high")
    )
    seen = value > 0 if y in RATES else np.ones(len(rows), bool)
    vague = np.array([_is_vague(row, y) for row in rows])
    firm = seen & ~vague
    (line,) = ax.plot(at[firm], value[firm], **look | ({"ls": ""} if len(rows) == 1 else {}))
    faint = look | {"ls": ":", "alpha": 0.6, "mfc": "w", "ms": 0.8 * look["ms"]}
    for a, b in itertools.pairwise(np.flatnonzero(seen)):
        if vague[a] or vague[b]:
            ax.plot(at[[a, b]], value[[a, b]], **faint | {"marker": ""})
    intervals = view.intervals is not False
    barred = vague | (seen & intervals & (len(rows) <= 20))  # More would hide the curves.
    if len(rows) > 20:
        line.set_markevery(len(rows) // 10)
        ax.fill_between(at[seen], low[seen], high[seen], color=colour, alpha=0.15 * intervals, lw=0)
    spans = [(value - low)[barred].clip(min=0), (high - value)[barred].clip(min=0)]
    bars = {"lw": 0.6 * look["lw"], "capsize": 0.4 * look["ms"], "capthick": 0.6 * look["lw"]}
    ax.errorbar(at[barred], value[barred], spans, ls="", color=colour, zorder=3, **bars)
    ax.plot(at[~seen], high[~seen], **look | {"marker": "v", "mfc": "none", "ls": ""})
    if vague.any():
        ax.plot(at[vague], value[vague], **faint | {"ls": ""})
    marks = {number: row[MARK] for number, row in enumerate(rows) if MARK in row}
    marks |= {end: str(rows[end][order]) for end in (0, len(rows) - 1) if order != x}
    for number, text in marks.items():
        place = at[number], value[number] if seen[number] else high[number]
        font, offset = _PAPER_TYPE | {"color": colour}, (3, 2)
        if MARK in rows[0]:  # Such curves run close, so they take turns in the side.
            font["ha"], offset = ("left", (4, -9)) if is_odd else ("right", (-4, 4))
        text = printable(text)
        ax.annotate(text, place, offset, textcoords="offset points", parse_math=False, **font)
    return line


def _draw_floor_limit(ax: Axes, series: Series, x: str, y: str, colour: str) -> None:
    """Over the points that ladders serve, the rate down to which plain sampling has checked."""
    points = [(row[x], row[y + FLOOR_LIMIT]) for row in series.rows if y + FLOOR_LIMIT in row]
    if points and points[0][0] is None:
        ax.axhline(points[0][1], color=colour, **_FLOOR_LINE)
    elif points:
        ax.plot(*zip(*sorted(points), strict=True), color=colour, **_FLOOR_LINE)


def _scale_x(ax: Axes, x: str, values: list[Any]) -> None:
    """A sweep is logarithmic if it spans a factor of 30, in steps more even there than linearly."""
    if any(isinstance(value, str) for value in values):
        names = [printable(label.get_text()) for label in ax.get_xticklabels()]
        ax.set_xticks(ax.get_xticks(), names, parse_math=False)
    if not values or any(isinstance(value, str | bool) for value in values):
        return
    positive = np.unique([value for value in values if value > 0])
    span = positive[-1] / positive[0] if len(positive) and min(values) >= 0 else 1
    if x in COSTS:
        is_log = span >= 10
    else:
        is_log = x not in (*AXES, "block", "stream") and span >= 30
        is_log = is_log and _unevenness(np.log(positive)) <= _unevenness(positive)
    if is_log and min(values) > 0:
        ax.set_xscale("log")
    elif is_log:
        ax.set_xscale("symlog", linthresh=positive[0], linscale=0.5)
    elif x in COSTS:
        ax.xaxis.set_major_locator(MaxNLocator(5))
        ax.xaxis.set_major_formatter("{x:,.0f}" if x == "multiplications" else "{x:g}")
    elif all(type(value) is int for value in values):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def _unevenness(values: Any) -> float:
    return float(np.diff(values).max() / np.diff(values).min())


def _set_limits(ax: Axes, view: View) -> None:
    for name, limits, scale in (
        ("xlim", view.xlim, ax.get_xscale()),
        ("ylim", view.ylim, ax.get_yscale()),
    ):
        if limits and scale == "log" and limits[0] <= 0:
            raise ValueError(f"{name} starts at {limits[0]:g}, but its axis is logarithmic")
        if limits:
            ax.set(**{name: limits})


def check_mathematics(text: str) -> None:
    try:
        MathTextParser("path").parse(text or " ")
    except ValueError as error:
        raise ValueError(
            f"{text!r} is not valid mathematics: {str(error).splitlines()[-1]}"
        ) from None


def new_axes(style: str = "screen") -> Axes:
    return Figure(figsize=SIZES[style], layout="constrained").add_subplot()


def save(figure: Any, path: Path) -> None:
    is_paper = figure.get_figwidth() == SIZES["paper"][0]
    if not is_paper and (columns := legends.columns_beside(len(figure.axes[0].get_legend().texts))):
        figure.set_figwidth(SIZES["screen"][0] + 2 + 3 * (columns - 1))
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # Journals refuse Type 3 fonts.
        kind, dpi = path.suffix[1:].lower(), 600 if is_paper else 200
        write_atomically(path, lambda file: figure.savefig(file, format=kind, dpi=dpi))
