"""Tables for a paper's own tools: curves for pgfplots, and the summary for LaTeX."""

import math
import re
import unicodedata
from pathlib import Path
from typing import Any

from mimodet.common.printing import printable
from mimodet.formats.atomic import write_text
from mimodet.results import plots
from mimodet.results.entries import RATES, THROUGHPUTS, target_in_words
from mimodet.results.floors import FLOOR_LIMIT
from mimodet.results.tables import Row
from mimodet.results.views import (
    Picture,
    Runs,
    Series,
    View,
    chosen,
    in_words,
    picture_of,
    shown_series,
    swept_details,
)

_COLUMN = r"@{\hspace{0.7em}}r"  # Closer than usual, so that six fit a journal's column.
_ENDS = "", "_low", "_high"  # Of the names of a value's columns.
_DRAWING = "style title xlim ylim"
_ESCAPES = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {"-": "-{}", "`": "{}`", '"': "''"}
_ESCAPES |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_ESCAPES |= {"<": "$<$", ">": "$>$", "|": "$|$", "×": r"$\times$", "µ": r"$\mu$", "−": "$-$"}
_ESCAPES |= {"≤": r"$\leq$", "≥": r"$\geq$", "±": r"$\pm$", "²": "$^2$", "…": r"\dots{}"}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"  # LaTeX has names for these alone.


def write(runs: Runs, view: View, path: Path) -> None:
    """An image or a table, by the file's ending."""
    ending = path.suffix.lower()
    if ending == ".dat":
        view.refuse(f"{_DRAWING} math", "on a .dat table")
        write_text(path, for_pgfplots(picture_of(runs, view), view))
    elif ending == ".tex":
        view.refuse(f"{_DRAWING} x at", "on a .tex table")
        write_text(path, for_latex(runs, view))
    elif ending[1:] in plots.FORMATS:
        plots.save(plots.draw(runs, view), path)
    else:
        raise ValueError(f"{path} has no known image type; expected .png, .pdf, .svg, .dat or .tex")


def for_pgfplots(picture: Picture, view: View) -> str:
    """A row for each x, and columns for each curve."""
    series, x, y = picture[:3]
    if not series:
        raise ValueError(f"these results have no {y} to write")
    names, ends = [_identifier(x, [])], _ENDS[:1] if view.intervals is False else _ENDS
    places = list(dict.fromkeys(row[x] for own in series for row in own.rows if row[x] is not None))
    places = places if any(isinstance(place, str) for place in places) else sorted(places)
    notes, columns = [f"# {picture.y_words}, against {in_words(x)}"], [places]
    for own in shown_series(picture, view):
        name, rows = _identifier(own.label, names), {row[x]: row for row in own.rows}
        names += [name + end for end in ends]
        limit = max((row.get(y + FLOOR_LIMIT, 0) for row in own.rows), default=0)
        floor = f"; plain sampling rules out a floor only above {limit:.1e}" if limit else ""
        notes.append(f"# {name}: {printable(own.label)}{floor}")
        for end in ends:
            values = (rows.get(place, rows.get(None, {})).get(y + end) for place in places)
            columns.append([(value or None) if y in RATES else value for value in values])
    lines = (" ".join(map(_datum, row)) for row in zip(*columns, strict=True))
    return "\n".join([*notes, " ".join(names), *lines]) + "\n"


def _identifier(label: str, taken: list[str]) -> str:
    """A name for a curve whose columns are all free, with or without intervals."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", label).strip("_") or "curve"
    name = f"c{name}" if name[0].isdigit() else name
    numbered = (name + f"_{n}" * (n > 1) for n in range(1, len(taken) + 2))
    return next(name for name in numbered if all(name + end not in taken for end in _ENDS))


def _datum(value: Any) -> str:
    if isinstance(value, str):
        return f"{{{escaped(value)}}}"
    return "nan" if value is None else f"{value:.6g}"


def escaped(text: str, has_math: bool = False) -> str:
    """With `has_math`, what stands between two $ is left as it is."""
    text = printable(text)
    parts = re.split(r"(\$[^$]+\$)", text) if has_math else [text]
    return "".join(part if n % 2 else "".join(map(_sign, part)) for n, part in enumerate(parts))


def _sign(sign: str) -> str:
    if sign in _GREEK:
        name = unicodedata.name(sign).split()[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{name.lower() if sign.islower() else name.title()}$"
    return _ESCAPES.get(sign, sign)


def for_latex(runs: Runs, view: View) -> str:
    """A tabular that needs no package."""
    first, series = next(iter(runs.values())), []
    metric = view.metric or first._goal
    target = view.target or first._target_for(metric)
    for name, run in runs.items():
        needed = run.needed_rows(target, metric, first.axis, view.baseline)
        ending = f" ({name})" * bool(name)
        series += [
            Series(row["detector"], swept_details(run, row) + ending, [row]) for row in needed
        ]
    series = chosen(series, view.curves)
    for curve in series if view.math else ():
        plots.check_mathematics(curve.label)
    rows, axis = [own.rows[0] for own in series], in_words(first.axis).removesuffix(" (dB)")
    notes = list(dict.fromkeys(row["note"] for row in rows if "note" in row))
    marks = [f"$^{{{notes.index(row['note']) + 1}}}$" if "note" in row else "" for row in rows]
    labels = [
        f"{{{escaped(own.label, view.math)}}}{mark}"
        for own, mark in zip(series, marks, strict=True)
    ]
    columns = {"Detector": labels, f"{axis} (dB)": [_fixed(row["needed"]) for row in rows]}
    if any("gain_db" in row for row in rows):
        columns["Gain (dB)"] = [_gain(row, view.intervals is not False) for row in rows]
    for heading, key in (("Mult.", "multiplications"), ("Param.", "parameters")):
        if any(key in row for row in rows):
            columns[heading] = [_count(row.get(key)) for row in rows]
    columns[r"Time ($\mu$s)"] = [_count(1e6 * row["seconds_per_vector"] or None) for row in rows]
    header, *body = (
        " & ".join(cells) + r" \\" for cells in [columns, *zip(*columns.values(), strict=True)]
    )
    remarks = [
        f"{axis} for {escaped(target_in_words(metric, target))}."
        if metric in THROUGHPUTS
        else f"{axis} for a {escaped(metric.upper())} of {_count(target)}.",
        "Real multiplications and CPU time per vector.",
    ]
    remarks += [
        f"$^{{{n}}}${escaped(note[0].upper() + note[1:])}." for n, note in enumerate(notes, 1)
    ]
    below = rf"\multicolumn{{{len(columns)}}}{{@{{}}p{{0.95\linewidth}}@{{}}}}"
    below += rf"{{\footnotesize {' '.join(remarks)}}}"
    opening = rf"\begin{{tabular}}{{@{{}}l{_COLUMN * (len(columns) - 1)}@{{}}}}"
    return "\n".join(
        [opening, r"\hline", header, r"\hline", *body, r"\hline", below, r"\end{tabular}", ""]
    )


def _fixed(value: float | None) -> str:
    return "--" if value is None else f"${value:.2f}$"


def _gain(row: Row, intervals: bool) -> str:
    """With the wider side of its interval, or as roughly known if a side is open."""
    value, *ends = (row.get(f"gain_db{end}") for end in _ENDS)
    if value is None or not intervals:
        return _fixed(value)
    if None in ends:
        return rf"$\approx {value:.1f}$"
    return rf"${value:.2f} \pm {max(abs(value - end) for end in ends):.2f}$"


def _count(value: float | None) -> str:
    if not value:
        return "--" if value is None else "0"
    if 0.01 <= value < 1e6:
        return f"{value:,.0f}".replace(",", r"\,") if value >= 100 else f"{value:.3g}"
    power = math.floor(math.log10(float(f"{value:.3g}")))
    factor = f"{value / 10**power:.3g}"
    return "$" + rf"{factor} \cdot " * (factor != "1") + f"10^{{{power}}}$"
