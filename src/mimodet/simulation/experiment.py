"""What to simulate, from Python or from a TOML file."""

import os
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import Field

from mimodet.channels.choice import ChannelChoice
from mimodet.coding.base import Code
from mimodet.engine.base import Detector
from mimodet.files.constellations import Choice, as_setting, choose_modulation
from mimodet.files.grids import ARRAYS, GridChoice, choose_grid, grid_options
from mimodet.formats.settings import read_settings
from mimodet.kernels.threads import ThreadCount
from mimodet.modulation.constellation import Modulation
from mimodet.modulation.grid import Grid
from mimodet.options import (
    Count,
    Decibels,
    NonNegative,
    Options,
    Rate,
    Seed,
    Setting,
    convert,
    option_names,
    unknown,
)
from mimodet.ranges import expand
from mimodet.receivers.blocks.base import Method
from mimodet.receivers.registry import Estimator, Receiver
from mimodet.results.tables import METRICS, SLOT_METRICS
from mimodet.simulation.paths import all_beside, beside, with_paths
from mimodet.uses import Use

FORMAT = 1

Blocks = Annotated[int, Field(ge=1, le=10_000)]
Budget = Annotated[int, Field(ge=1, le=10**13)]
ImageFormat = Literal["png", "pdf", "svg"]

_RULES = "min_errors", "max_vectors", "stop_below"
_SPELLINGS = {"detector": "detectors", "bound": "bounds", "normalise": "normalize"}
# A setting on the left that is given as a flag lifts the file's settings on the right.
_RIVALS = {
    "snr": ["ebn0"],
    "ebn0": ["snr"],
    "vectors": ["trials", "slots", *_RULES],
    "rare": ["vectors"],
    "slots": ["vectors", *_RULES],
    "trials": ["vectors", *_RULES],
    **{rule: ["vectors", "trials", "slots"] for rule in _RULES},
    "channel": ["variable", "axes", "normalize"],
}


Points = str | float | Iterable[float | str] | None  # dB: "start:step:stop", "a,b,c" or numbers.
Spec = str | Detector | Receiver | Method
Specs = Spec | Sequence[Spec] | Mapping[str, Spec]  # A mapping's keys are the labels.
Estimators = str | Estimator | Sequence[str | Estimator]
Names = str | Sequence[str]
Codes = str | Code | Sequence[str | Code] | None  # A list has one for each user.


def _modulation(name: str, given: Choice | None) -> int | Modulation | None:
    return None if given is None else as_setting(choose_modulation(given))


def _grid(name: str, given: GridChoice | None) -> Grid | None:
    return None if given is None else choose_grid(given)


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


def _labelled(name: str, given: Specs) -> dict[str, Spec]:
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
    pilot_blocks: Blocks | None = None
    data_blocks: Blocks | None = None


@dataclass(frozen=True, kw_only=True)
class Receivers(Options):
    """Who receives it, and what they are told."""

    _only_with: ClassVar = {
        "csi_error": (Use.GIVEN_H,),
        "csi_aware": (Use.CSI_ERROR, Use.GIVEN_NOISE),
        "noise_error": (Use.GIVEN_NOISE,),
        "precision": (Use.DOUBLE,),
    }

    detectors: Setting[Specs, dict[str, Spec]] = Setting(_labelled, ())
    bounds: Setting[Names, tuple[str, ...]] = Setting(_names, ())
    estimator: Setting[Estimators, tuple[str | Estimator, ...]] = Setting(_estimators, ())
    turbo: Annotated[int, Field(ge=0, le=100)] = 0
    csi_error: NonNegative = 0.0
    csi_aware: bool = False
    noise_error: Decibels = 0.0
    precision: Literal["single", "double"] = "single"


@dataclass(frozen=True, kw_only=True)
class Budgets(Options):
    """The points, and how long each is simulated."""

    _only_with: ClassVar = dict.fromkeys(_RULES, (Use.RULES,))

    snr: Setting[Points, tuple[float, ...] | None] = Setting(_points, None)
    ebn0: Setting[Points, tuple[float, ...] | None] = Setting(_points, None)
    sweep: Setting[Names | None, str | tuple[str, ...] | None] = Setting(_sweeps, None)
    vectors: Budget | None = None
    slots: Count | None = None
    trials: Count | None = None
    min_errors: Budget = 100
    max_vectors: Budget = 1_000_000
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


@dataclass(frozen=True, kw_only=True)
class Experiment(Running, RareErrors, Budgets, Receivers, Layout, Users, ChannelChoice):
    """The settings of a simulation. They are the flags of `mimodet simulate`.

    >>> Experiment(rx=8, tx=4, qam=16, snr="8:2:12", detectors=["lmmse", "ep"]).snr
    (8.0, 10.0, 12.0)
    """

    if TYPE_CHECKING:  # mypy takes an inherited Setting to be read as it is given.
        snr: Any = None
        ebn0: Any = None
        grid: Any = None
        powers: Any = None
        detectors: Any = ()
        estimator: Any = ()
        formats: Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.qam is None and self.code is None:
            raise ValueError("qam is missing; expected the constellation's order, such as 16")
        if self.grid is None and (self.slots or self.estimator):
            raise ValueError("slots and estimator are for OFDM slots; give a grid, such as 48")
        if self.grid is not None and self.data_blocks:
            raise ValueError("expected a grid or pilot_blocks and data_blocks, not both")
        if self.slots and self.vectors:
            raise ValueError("expected one of slots and vectors")
        if self.metric in SLOT_METRICS and self.grid is None:
            raise ValueError(f"metric is {self.metric}, which needs a grid")
        if (self.snr is None) == (self.ebn0 is None):
            raise ValueError("expected one of snr and ebn0, in dB, such as 8:2:16")
        if (self.pilot_blocks is None) != (self.data_blocks is None):
            raise ValueError("expected both of pilot_blocks and data_blocks, or neither")
        if self.trials and (self.vectors or not self.data_blocks):
            raise ValueError("trials is for block experiments, where it takes the place of vectors")
        if self.turbo and (self.code is None or self.data_blocks):
            raise ValueError("turbo needs a code, and is not for block experiments")
        if self.rare and (self.code or self.grid or self.data_blocks):
            raise ValueError("rare is for flat links without a code, a grid or blocks")
        if self.rare and self.vectors:
            raise ValueError("expected rare or a fixed number of vectors, not both")
        if self.metric not in (None, *METRICS):
            raise unknown("metric", self.metric, METRICS)
        if self.metric in ("coded_ber", "bler") and self.code is None and not self.data_blocks:
            raise ValueError(f"metric is {self.metric}, which needs a code, such as ldpc")
        if not self.detectors and not self.bounds:
            raise ValueError("no detector is given; expected at least one, such as -d lmmse")

    @property
    def axis(self) -> str:
        return "ebn0" if self.snr is None else "snr"

    @property
    def points(self) -> tuple[float, ...]:
        return self.snr or self.ebn0 or ()

    def exact_draws(self, vectors_per_draw: int) -> int | None:
        """None if the stopping rules decide. Block experiments run 10 trials unless told."""
        if self.vectors is not None:
            return self.vectors // vectors_per_draw
        by_rules = self.changed().keys() & set(_RULES)
        return self.trials or self.slots or (10 if self.data_blocks and not by_rules else None)

    def most_draws(self, vectors_per_draw: int) -> int:
        return self.exact_draws(vectors_per_draw) or max(1, self.max_vectors // vectors_per_draw)

    @classmethod
    def load(cls, path: str | os.PathLike[str], **overrides: Any) -> "Experiment":
        """Read a TOML file. Paths in it are relative to the file. `overrides` replace its keys."""
        table = read_settings(Path(path), FORMAT)
        try:
            return cls.from_table(table, Path(path).parent, overrides)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    @classmethod
    def from_table(
        cls, table: Mapping[str, Any], folder: Path, overrides: Mapping[str, Any]
    ) -> "Experiment":
        settings = _settings(table)
        for key in settings.keys() & {"channel", "qam"}:
            settings[key] = all_beside(folder, settings[key])
        for key in settings.keys() & {"channel", "code", "estimator"}:
            settings[key] = with_paths(folder, settings[key])
        if "grid" in settings:
            grid = grid_options(settings["grid"])
            settings["grid"] = grid | {
                k: beside(folder, grid[k]) for k in ARRAYS if isinstance(grid.get(k), str)
            }
        specs = _labelled("detectors", settings.get("detectors", ()))
        settings["detectors"] = {label: with_paths(folder, specs[label]) for label in specs}
        for key in overrides:
            for rival in _RIVALS.get(key, ()):
                settings.pop(rival, None)
        return cls(**{**settings, **_settings(overrides)})


def _settings(table: Mapping[str, Any]) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        name = _SPELLINGS.get(name, name)
        if name not in option_names(Experiment):
            raise unknown("key", key, option_names(Experiment))
        if name in settings:
            raise ValueError(f"{name} is given twice")
        settings[name] = value
    return settings
