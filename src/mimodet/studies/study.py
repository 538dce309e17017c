"""A study file: what to train, which figures to make, and what a paper claims about them."""

import dataclasses
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field, StringConstraints

from mimodet.formats.settings import read_settings
from mimodet.parts.options import Options, option_names, unknown
from mimodet.simulation import format_1
from mimodet.studies.claims import Claim

FORMAT = 2
PAPERS = Path(__file__).parent / "papers"

Keys = dict[str, Any]
Name = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9][\w-]*$")]  # Of a file or folder.
Section = TypeVar("Section", bound=Options)


@dataclass(frozen=True)
class Figure(Options):
    """An experiment, or the settings of a probe."""

    caption: str = ""
    probe: str | None = None
    settings: Keys = field(default_factory=dict)  # All the keys that are no field here.
    more: list[Keys] = field(default_factory=list)  # Further runs, each with these changes.
    full: Keys = field(default_factory=dict)  # What --full changes, unless a run has its own.
    plots: list[str] = field(default_factory=list)  # Metrics to draw beside the main one.
    looks: Annotated[int, Field(ge=1, le=6)] = 1  # At its claims: see studies/looks.py.
    values: dict[str, float] = field(default_factory=dict)  # SNRs that claims name as `required`.


@dataclass(frozen=True)
class Study(Options):
    title: str = ""
    about: str = ""
    report: Literal["claims", "figures"] = "claims"  # What the report's table has a row for.
    shared: Keys = field(default_factory=dict)  # Keys that every experiment starts from.
    weights: dict[Name, Keys] = field(default_factory=dict)  # The flags of `mimodet train`.
    figures: dict[Name, Any] = field(default_factory=dict)
    causes: dict[str, str] = field(default_factory=dict)  # Explanations that claims share.
    claims: list[Any] = field(default_factory=list)


def study_names() -> list[str]:
    return sorted(path.stem for path in PAPERS.glob("*.toml"))


def study_file(given: str) -> Path:
    if given in study_names():
        return PAPERS / f"{given}.toml"
    if Path(given).suffix or Path(given).is_file():
        return Path(given)
    raise unknown("study", given, study_names())


def load_study(path: Path) -> Study:
    table = read_settings(path, FORMAT)
    version = table.pop("format")
    study = _build(Study, str(path), table)
    if not study.figures:
        raise ValueError(f"{path} has no figures; expected tables such as [figures.first]")
    figures = {
        name: _figure(f"{path}, figure {name}", given, study.shared)
        for name, given in study.figures.items()
    }
    if version == 1:
        figures = {name: _upgraded(figure) for name, figure in figures.items()}
    claims = [_build(Claim, f"{path}, claim {i}", c) for i, c in enumerate(study.claims, 1)]
    try:
        each = [own for claim in claims for own in _for_each_figure(claim, figures)]
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return dataclasses.replace(study, figures=figures, claims=each)


def _upgraded(figure: Figure) -> Figure:
    settings = format_1.upgrade(figure.settings, figure.full, *figure.more)
    return dataclasses.replace(figure, settings=settings)


def _for_each_figure(claim: Claim, figures: dict[str, Figure]) -> list[Claim]:
    """Of those that its pattern matches, and that have the value which it names."""
    if not (names := [name for name in figures if fnmatchcase(name, claim.figure)]):
        raise unknown("figure", claim.figure, figures)
    if not isinstance(key := claim.required, str):
        return [dataclasses.replace(claim, figure=name) for name in names]
    if not (values := {n: figures[n].values[key] for n in names if key in figures[n].values}):
        raise unknown("value", key, {own: None for n in names for own in figures[n].values})
    return [dataclasses.replace(claim, figure=n, required=value) for n, value in values.items()]


def _figure(where: str, table: Any, shared: Keys) -> Figure:
    if isinstance(table, dict):
        settings = table if "probe" in table else shared | table
        own = {key: settings[key] for key in option_names(Figure) if key in settings}
        table = own | {"settings": {key: settings[key] for key in settings if key not in own}}
    return _build(Figure, where, table)


def _build(cls: type[Section], where: str, table: Any) -> Section:
    try:
        if not isinstance(table, dict):
            raise ValueError("expected a table")
        for key in table.keys() - set(option_names(cls)):
            raise unknown("key", key, option_names(cls))
        return cls(**table)
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None
