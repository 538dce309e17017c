"""An experiment's settings, in the groups that --help shows, and the forms that each may have."""

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from mimodet.coding.base import Code
from mimodet.engine.base import Detector
from mimodet.files.constellations import Choice, as_setting, choose_modulation
from mimodet.files.grids import GridChoice, choose_grid
from mimodet.impairments.registry import IMPAIRMENTS, Impairment
from mimodet.links.harq import Harq
from mimodet.modulation.constellation import Modulation
from mimodet.modulation.grid import Grid
from mimodet.parts.kinds import build
from mimodet.parts.options import (
    Count,
    Decibels,
    NonNegative,
    Options,
    Rate,
    Seed,
    Setting,
    Unstated,
    convert,
)
from mimodet.parts.ranges import expand
from mimodet.parts.specs import leading
from mimodet.parts.uses import Use
from mimodet.receivers.blocks.base import Method
from mimodet.receivers.registry import Estimator, Receiver
from mimodet.runtime.threads import ThreadCount

Blocks = Annotated[int, Field(ge=1, le=10_000)]
Budget = Annotated[int, Field(ge=1, le=10**13)]
ImageFormat = Literal["png", "pdf", "svg"]

RULES = "min_errors", "max_vectors", "stop_below"
_USUAL_VECTORS = Unstated(1_000_000)  # See Experiment.most_draws.

Points = str | float | Iterable[float | str] | None  # dB: "start:step:stop", "a,b,c" or numbers.
Spec = str | Detector | Receiver | Method
Specs = Spec | Sequence[Spec] | Mapping[str, Spec]  # A mapping's keys are the labels.
Estimators = str | Estimator | Sequence[str | Estimator]
Names = str | Sequence[str]
HarqChoice = Harq | int | str | Mapping[str, Any] | None
Impairments = str | Impairment | Sequence[str | Impairment] | None
Codes = str | Code | Sequence[str | Code] | None  # A list has one for each user.


def _modulation(name: str, given: Choice | None) -> int | Modulation | None:
    return None if given is None else as_setting(choose_modulation(given))


def _grid(name: str, given: GridChoice | None) -> Grid | None:
    return None if given is None else choose_grid(given)


def _harq(name: str, given: HarqChoice) -> Harq | None:
    if given is None or isinstance(given, Harq):
        return given
    return build(name, {name: Harq}, name, **leading(name, given, "transmissions"))


def _impairments(name: str, given: Impairments) -> tuple[Impairment, ...] | None:
    listed = [own for own in _listed(given) if own not in (None, "none", "None")]
    return tuple(map(IMPAIRMENTS.build, listed)) or None


def _powers(name: str, given: Points) -> tuple[float, ...] | None:
    return None if given is None else tuple(convert(name, v, Decibels) for v in expand(name, given))


def _points(name: str, given: Points) -> tuple[float, ...] | None:
    if given is None:
        return None
    points = (convert(name, value, Decibels) for value in expand(name, given))
    return tuple(sorted({round(point, 9) + 0.0 for point in points}))


def _codes(name: str, given: Codes) -> Codes:
    codes = [c if isinstance(c, Code) else convert(name, c, str | None) for c in _listed(given)]
    if not codes or (len(codes) > 1 and None in codes):
        raise ValueError(f"{name} is {reprlib.repr(given)}; expected one, or one for each user")
    return codes[0] if len(codes) == 1 else tuple(codes)


def _names(name: str, given: Names) -> tuple[str, ...]:
    return convert(name, _listed(given), tuple[str, ...])


def _estimators(name: str, given: Estimators) -> tuple[str | Estimator, ...]:
    return tuple(
        own if isinstance(own, Estimator) else convert(name, own, str) for own in _listed(given)
    )


def _sweeps(name: str, given: Names | None) -> str | tuple[str, ...] | None:
    sweeps = () if given is None else _names(name, given)
    return sweeps[0] if len(sweeps) == 1 else sweeps or None


def _formats(name: str, given: Names) -> tuple[ImageFormat, ...]:
    return convert(name, _listed(given), tuple[ImageFormat, ...])


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def labelled_specs(name: str, given: Specs) -> dict[str, Spec]:
    pairs = given.items() if isinstance(given, Mapping) else [(s, s) for s in _listed(given)]
    labelled: dict[str, Spec] = {}
    for label, spec in pairs:
        if not isinstance(spec, Spec):
            came = reprlib.repr(spec)
            raise ValueError(
                f"{name} holds {came}; expected a name such as 'ep', a Detector or a Receiver"
            )
        if str(label) in labelled:
            raise ValueError(f"the detector {str(label)!r} is given twice")
        labelled[str(label)] = spec
    return labelled


@dataclass(frozen=True, kw_only=True)
class Users(Options):
    """What is sent. Each setting is one for all users, or one for each."""

    qam: Setting[Choice | None, int | Modulation | None] = Setting(_modulation, None)
    code: Setting[Codes, Codes] = Setting(_codes, None)
    powers: Setting[Points, tuple[float, ...] | None] = Setting(_powers, None)  # dB


@dataclass(frozen=True, kw_only=True)
class Layout(Options):
    """How it is sent: on flat channels, in the slots of a grid, or block by block."""

    vectors_per_channel: Annotated[int, Field(ge=1, le=100_000)] = 1
    grid: Setting[GridChoice | None, Grid | None] = Setting(_grid, None)
    harq: Setting[HarqChoice, Harq | None] = Setting(_harq, None)
    pilot_blocks: Blocks | None = None
    data_blocks: Blocks | None = None


@dataclass(frozen=True, kw_only=True)
class Impaired(Options):
    """What happens to it beside the channel and the noise."""

    _only_with: ClassVar = {"impair": (Use.IMPAIRED,)}

    impair: Setting[Impairments, tuple[Impairment, ...] | None] = Setting(_impairments, None)


@dataclass(frozen=True, kw_only=True)
class Receivers(Options):
    """Who receives it, and what they are told."""

    _only_with: ClassVar = {
        "csi_error": (Use.GIVEN_H,),
        "csi_aware": (Use.CSI_ERROR, Use.GIVEN_H, Use.GIVEN_NOISE),
        "noise_error": (Use.GIVEN_NOISE,),
        "precision": (Use.DOUBLE,),
    }

    detectors: Setting[Specs, dict[str, Spec]] = Setting(labelled_specs, ())
    bounds: Setting[Names, tuple[str, ...]] = Setting(_names, ())
    estimator: Setting[Estimators, tuple[str | Estimator, ...]] = Setting(_estimators, ())
    turbo: Annotated[int, Field(ge=0, le=100)] = 0
    csi_error: NonNegative = 0.0
    csi_aware: bool | None = None  # By default, detectors are told of any csi_error.
    noise_error: Decibels = 0.0
    precision: Literal["single", "double"] = "single"


@dataclass(frozen=True, kw_only=True)
class Budgets(Options):
    """The points, and how long each is simulated."""

    _only_with: ClassVar = dict.fromkeys(RULES, (Use.RULES,))

    snr: Setting[Points, tuple[float, ...] | None] = Setting(_points, None)
    ebn0: Setting[Points, tuple[float, ...] | None] = Setting(_points, None)
    sweep: Setting[Names | None, str | tuple[str, ...] | None] = Setting(_sweeps, None)
    vectors: Budget | None = None
    slots: Count | None = None
    trials: Count | None = None
    min_errors: Budget = 100
    max_vectors: Budget = _USUAL_VECTORS
    stop_below: Rate | None = None


@dataclass(frozen=True, kw_only=True)
class RareErrors(Options):
    """Whether ladders serve the points that counting cannot reach, and how many."""

    _only_with: ClassVar = dict.fromkeys(("tolerance", "max_ladders"), (Use.RARE,))

    rare: bool = False
    tolerance: Rate = 0.3  # Half of a ladder's interval, over its rate.
    max_ladders: Annotated[int, Field(ge=16, le=10**6, multiple_of=4)] = 512


@dataclass(frozen=True, kw_only=True)
class Running(Options):
    """Where it runs, and what is reported."""

    _only_with: ClassVar = {
        "metric": (Use.OUTPUT,),
        "formats": (Use.DIRECTORY,),
        "threads": (Use.LOCAL,),
        "scheduler": (Use.OWN_CLIENT,),
    }

    target: Rate = 1e-3
    baseline: str | None = None  # The label of the curve that the summary compares all others with.
    metric: str | None = None  # What the plot shows.
    formats: Setting[Names, tuple[ImageFormat, ...]] = Setting(_formats, ())  # Beside PNG.
    seed: Seed = 0
    threads: ThreadCount | None = None
    scheduler: str | None = None
