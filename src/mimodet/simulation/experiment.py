"""What to simulate, from Python or from a TOML file."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mimodet.channels.choice import ChannelChoice
from mimodet.files.grids import ARRAYS, grid_options
from mimodet.formats.settings import read_settings
from mimodet.parts.options import (
    option_names,
    unknown,
)
from mimodet.results.entries import HARQ_METRICS, METRICS, SLOT_METRICS
from mimodet.simulation import format_1
from mimodet.simulation.paths import all_beside, beside, with_paths
from mimodet.simulation.settings import (
    RULES,
    Budgets,
    Impaired,
    Layout,
    RareErrors,
    Receivers,
    Running,
    Users,
    labelled_specs,
)

FORMAT = 2

# The default budget allows so many draws, however many vectors each holds. That is what the default
# of min_errors needs, and without any error it bounds a rate by 4%.
_LEAST_DRAWS = 100

_SPELLINGS = {"detector": "detectors", "bound": "bounds", "normalise": "normalize"}
# A setting on the left that is given as a flag lifts the file's settings on the right.
_RIVALS = {
    "snr": ["ebn0"],
    "ebn0": ["snr"],
    "vectors": ["trials", "slots", *RULES],
    "rare": ["vectors"],
    "slots": ["vectors", *RULES],
    "trials": ["vectors", *RULES],
    **{rule: ["vectors", "trials", "slots"] for rule in RULES},
    "channel": ["variable", "axes", "normalize", "pick"],
}


@dataclass(frozen=True, kw_only=True)
class Experiment(Running, RareErrors, Budgets, Receivers, Impaired, Layout, Users, ChannelChoice):
    """The settings of a simulation. They are the flags of `mimodet simulate`.

    >>> Experiment(rx=8, tx=4, qam=16, snr="8:2:12", detectors=["lmmse", "ep"]).snr
    (8.0, 10.0, 12.0)
    """

    if TYPE_CHECKING:  # mypy takes an inherited Setting to be read as it is given.
        snr: Any = None
        ebn0: Any = None
        grid: Any = None
        harq: Any = None
        impair: Any = None
        pick: Any = None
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
        if self.harq and self.grid is None:
            raise ValueError("harq is for OFDM slots; give a grid, such as 48")
        if self.metric in HARQ_METRICS and not self.harq:
            raise ValueError(f"metric is {self.metric}, which needs harq")
        if self.rare and self.impair:
            raise ValueError("expected rare or impair, not both")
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
        """None if the stopping rules decide."""
        if self.vectors is not None:
            return self.vectors // vectors_per_draw
        runs = self.slots and -(-self.slots // (self.harq.slots if self.harq else 1))
        return self.trials or runs

    def most_draws(self, vectors_per_draw: int) -> int:
        least = 1 if "max_vectors" in self.changed() else _LEAST_DRAWS
        return self.exact_draws(vectors_per_draw) or max(
            least, self.max_vectors // vectors_per_draw
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str], **overrides: Any) -> "Experiment":
        """Read a TOML file. Paths in it are relative to the file. `overrides` replace its keys."""
        table = read_settings(Path(path), FORMAT)
        if table.pop("format") == 1:
            table = format_1.upgrade(table)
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
        for key in settings.keys() & {"channel", "code", "estimator", "impair"}:
            settings[key] = with_paths(folder, settings[key])
        if "grid" in settings:
            grid = grid_options(settings["grid"])
            settings["grid"] = grid | {
                k: beside(folder, grid[k]) for k in ARRAYS if isinstance(grid.get(k), str)
            }
        specs = labelled_specs("detectors", settings.get("detectors", ()))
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
