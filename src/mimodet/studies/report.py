"""A study's report: each claim beside our figure, then the plots."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from mimodet.formats.atomic import despite_held_files, write_text
from mimodet.results.tables import if_finite, to_csv
from mimodet.studies.claims import LEVEL_DECIBELS, LEVEL_FACTOR, REFUTED, REPRODUCED, VERDICTS
from mimodet.studies.looks import GROWTH, Finding
from mimodet.studies.study import Study

NAME = "report.md"
COLUMNS = ("Claim", "Figure", "Paper", "Accepted", "Ours", "95% interval", "Draws", "Verdict")
_KEYS = {
    "claims": f"Two detectors are level if it lies within {LEVEL_FACTOR - 1:.0%} or "
    f"{LEVEL_DECIBELS} dB of equality. Ratios are of the first thing named to the second; of "
    "several, the largest. A claim that its figure left open was measured again, with so many "
    "times the draws.",
    "figures": "Each cell has our figure with its 95% interval, and any verdict but reproduced.",
}


def cells(finding: Finding) -> list[str]:
    claim, ours, look = finding
    unit = " dB" if claim.in_decibels else "×" if claim.over else ""
    published = "" if claim.published is None else _number(claim.published, unit)
    measured = _number(ours.value, unit), _range(ours.low, ours.high, unit)
    accepted, draws = _range(*claim.accepted, unit), f"{GROWTH ** (look - 1)}×"
    return [claim.text, claim.figure, published, accepted, *measured, draws, finding.verdict]


def _number(value: float, unit: str) -> str:
    if not math.isfinite(value):
        return "never" if value == math.inf and not unit else "–"
    if unit == " dB":
        return f"{value:.2f}{unit}"
    return (f"{value:.1e}" if 0 < value < 0.1 and not unit else f"{float(f'{value:.3g}'):g}") + unit


def _range(low: float, high: float, unit: str) -> str:
    if math.isfinite(low) and math.isfinite(high):
        return f"{_number(low, unit).removesuffix(unit)} to {_number(high, unit)}"
    if math.isfinite(low):
        return f"≥ {_number(low, unit)}"
    if math.isfinite(high):
        return f"≤ {_number(high, unit)}"
    return "any" if high > 0 else "never reached"


def tally(findings: Sequence[Finding]) -> str:
    counts = Counter(finding.verdict for finding in findings)
    return ", ".join(f"{counts[name]} {name}" for name in VERDICTS if counts[name]) or "no claims"


def _line(cells: Sequence[str]) -> str:
    return "| " + " | ".join(" ".join(cell.replace("|", r"\|").split()) for cell in cells) + " |"


def _by_claim(study: Study, findings: Sequence[Finding], verdicts: list[str]) -> list[list[str]]:
    pairs = zip(findings, verdicts, strict=True)
    return [list(COLUMNS), *([*cells(finding)[:-1], verdict] for finding, verdict in pairs)]


def _by_figure(study: Study, findings: Sequence[Finding], verdicts: list[str]) -> list[list[str]]:
    """A column for each of the figures' values, and for each claim's text."""
    rows = {
        name: {k: f"{v:g}" for k, v in own.values.items()} for name, own in study.figures.items()
    }
    accepted = {key: "" for row in rows.values() for key in row}
    for finding, verdict in zip(findings, verdicts, strict=True):
        text, figure, _, accepted[finding.claim.text], ours, interval, *_ = cells(finding)
        cell = f"{ours} ({interval})".replace(" dB", "")
        rows[figure][text] = cell if verdict == REPRODUCED else f"{cell}, **{verdict}**"
    body = ([name, *(row.get(key, "") for key in accepted)] for name, row in rows.items())
    return [["Figure", *accepted], ["Accepted", *accepted.values()], *body]


def write(
    out: Path,
    study: Study,
    findings: Sequence[Finding],
    images: Mapping[str, list[Path]],
    full: bool,
) -> None:
    failed = [f.claim.cause for f in findings if f.verdict == REFUTED and f.claim.cause]
    causes = {cause: number for number, cause in enumerate(dict.fromkeys(failed), 1)}
    verdicts = [
        f.verdict
        + (f" ({causes[f.claim.cause]})" if f.verdict == REFUTED and f.claim.cause else "")
        for f in findings
    ]
    header, *body = (_by_claim if study.report == "claims" else _by_figure)(
        study, findings, verdicts
    )
    table = [_line(header), "|" + "---|" * len(header), *map(_line, body)]
    parts = [
        f"# {study.title}",
        study.about.strip(),
        f"At the {'full' if full else 'default'} budget: {tally(findings)}. A claim is reproduced "
        "if our interval lies inside the accepted range, and not reproduced if it lies outside. "
        + _KEYS[study.report],
        "\n".join(table),
    ]
    if causes:
        texts = (" ".join(study.causes.get(cause, cause).split()) for cause in causes)
        parts += ["## Causes", "\n".join(f"{n}. {text}" for n, text in enumerate(texts, 1))]
    for name, figure in study.figures.items():
        links = [f"![{name}]({path.relative_to(out).as_posix()})" for path in images[name]]
        parts += [f"## {name}", figure.caption, *links]
    with despite_held_files():
        write_text(out / NAME, "\n\n".join(part for part in parts if part) + "\n")
    rows = [
        {"claim": f.claim.text, "figure": f.claim.figure, "published": f.claim.published}
        | dict(zip(("value", "low", "high"), map(if_finite, f.ours[:3]), strict=True))
        | {"verdict": f.verdict, "look": f.look}
        for f in findings
    ]
    with despite_held_files():
        write_text(out / "claims.csv", to_csv(rows))
