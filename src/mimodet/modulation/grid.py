"""The resource grid of an OFDM slot."""

import hashlib
import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field

from mimodet.common.arrays import Numbers, as_numbers, check_finite, read_only
from mimodet.common.limits import MAX_TX, check_memory
from mimodet.modulation.cells import Cells, separate
from mimodet.modulation.dmrs import GROUPS, Layout, group_of, sequence, with_pairs
from mimodet.modulation.pilots import orthogonal_pilots, runs_of, usual_symbols, without_sparse_ones
from mimodet.parts.options import Count, Whole, option_names
from mimodet.parts.revisions import Algorithm, Record
from mimodet.parts.specs import as_items, as_text
from mimodet.parts.uses import Use

_PATTERN = ("pilot_symbols", "combs", "boost", "dmrs")


@dataclass(frozen=True, eq=False)
class Grid(Algorithm):
    """An OFDM slot: its size, its pilots, and where data lie. Data fill it symbol by symbol.

    Options:
        subcarriers: 12 make a resource block.
        symbols: in the slot.
        spacing: of the subcarriers, in Hz.
        prefix: the cyclic prefix, as a share of a symbol without it.
        streams: that send pilots. An experiment sets this to tx.
        pilot_symbols: counted from 0, as in 2;11. They carry no data. By default two near the
            slot's ends, or two runs of them for over 8 streams.
        combs: sets of subcarriers that take turns in a pilot symbol. By default as few as serve.
        cover: the length of the cover codes in frequency, by which streams share a comb. Least
            squares then averages over so many teeth, and over neighbouring pilot symbols.
        boost: of a pilot over a data symbol, in dB. By default that which fills the symbol's power.
        pilots: your own, [symbols, subcarriers, streams], with zeros where a stream sends none.
        data: your own mask [symbols, subcarriers]. By default all elements without pilots.
        dmrs: 1 or 2, for 5G's pilots of that type, as nr.PUSCH sends them in slot 0. They lie on
            pilot_symbols, by default 2;11, and on pairs of symbols if the ports need that.
        ports: of the DMRS, one for each stream. By default 0, 1, ...
        cdm_groups: of the DMRS, those without data. By default 2, or 3 if the ports need them.

    >>> grid = Grid(subcarriers=24, streams=2)
    >>> grid.data_elements, grid.pilot_array[2, :4].astype(bool).T.tolist()
    (288, [[True, False, True, False], [False, True, False, True]])
    """

    name = "grid"
    _only_with: ClassVar = {
        "combs": (Use.PILOTS,),
        "cover": (Use.PILOTS,),
        "ports": (Use.PILOTS,),
    }

    subcarriers: Annotated[int, Field(ge=1, le=1 << 16)] = 48
    symbols: Annotated[int, Field(ge=1, le=256)] = 14
    spacing: Annotated[float, Field(ge=100, le=1e8)] = 30e3
    prefix: Annotated[float, Field(ge=0, le=1)] = 144 / 2048
    streams: Annotated[int, Field(ge=1, le=MAX_TX)] | None = None
    pilot_symbols: Annotated[tuple[Whole, ...], BeforeValidator(as_items)] | None = None
    combs: Count | None = None
    cover: Count = 1
    boost: Annotated[float, Field(ge=-40, le=40)] | None = None
    pilots: Any = field(default=None, repr=False)
    data: Any = field(default=None, repr=False)
    dmrs: Annotated[int, Field(ge=1, le=2)] | None = None
    ports: Annotated[tuple[Whole, ...], BeforeValidator(as_items), Field(min_length=1)] | None = (
        None
    )
    cdm_groups: Annotated[int, Field(ge=1, le=3)] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_dmrs()
        if self.pilots is not None:
            if clash := [name for name in _PATTERN if getattr(self, name) is not None]:
                raise ValueError(f"{clash[0]} is for the built-in pilots, but pilots is given")
            self._adopt("pilots", as_numbers("pilots", self.pilots), np.complex64, 3)
        if self.data is not None:
            data = np.asarray(self.data)
            if data.dtype != bool and not (
                data.dtype.kind in "iufc" and np.isin(data, (0, 1)).all()
            ):
                raise ValueError("data holds other values than 0 and 1; expected a mask")
            self._adopt("data", data if data.dtype == bool else data != 0, bool, 2)
        if self.pilot_symbols is not None:
            if not self.pilot_symbols or max(self.pilot_symbols) >= self.symbols:
                raise ValueError(
                    f"pilot_symbols is {self.pilot_symbols}; expected 0 to {self.symbols - 1}"
                )
            object.__setattr__(self, "pilot_symbols", tuple(sorted(set(self.pilot_symbols))))
        if self.streams is not None:
            check_memory("the pilots", 32 * self.symbols * self.subcarriers * self.streams)
            _ = self.data_mask

    def _check_dmrs(self) -> None:
        stated = self.changed()
        if not self.dmrs:
            for name in filter(stated.__contains__, ("ports", "cdm_groups")):
                raise ValueError(f"{name} is for the standard's pilots; give dmrs=1 or dmrs=2")
            return
        for name in filter(stated.__contains__, ("combs", "cover", "boost", "data")):
            raise ValueError(f"{name} is given, but dmrs sets that; use ports and cdm_groups")
        if self.subcarriers % 12 or self.symbols > 14:
            raise ValueError(
                f"dmrs needs whole resource blocks of 12 subcarriers, and up to 14 symbols; the "
                f"grid has {self.subcarriers} and {self.symbols}"
            )

    @cached_property
    def _dmrs(self) -> Layout | None:
        if not (kind := self.dmrs):
            return None
        ports, single = self.ports or tuple(range(self.streams or 1)), 2 * GROUPS[kind]
        if len(ports) != self.streams or len(set(ports)) < len(ports):
            raise ValueError(f"ports is {ports}; expected {self.streams} different ones")
        if max(ports) >= 2 * single:
            raise ValueError(
                f"DMRS of type {kind} has the ports 0 to {2 * single - 1}, but the streams need "
                f"{max(ports)}; use {'dmrs=2, or ' * (kind == 1)}the built-in pilots"
            )
        length = 1 + (max(ports) >= single)
        symbols = with_pairs(self.pilot_symbols or (2, 12 - length), length)
        if max(symbols) >= self.symbols:
            raise ValueError(
                f"the DMRS would lie on symbol {max(symbols)}; expected pilot_symbols that keep it "
                f"within 0 to {self.symbols - 1}"
            )
        groups = self.cdm_groups or max(2, *(group_of(port, kind) + 1 for port in ports))
        layout = Layout(kind, symbols, ports, groups, (self.symbols, self.subcarriers // 12))
        layout.check()
        return layout

    @property
    def _cover(self) -> int:
        return 2 if self.dmrs else self.cover

    def _adopt(self, name: str, array: Numbers, dtype: Any, axes: int) -> None:
        """The array sets the sizes that were not given."""
        sizes = ("symbols", "subcarriers", "streams")[:axes]
        fixed = self.changed().keys() | (
            sizes if name == "data" and self.pilots is not None else ()
        )
        expected = [getattr(self, size) if size in fixed else size for size in sizes]
        if (
            array.ndim != axes
            or not array.size
            or any(
                want not in (size, came)
                for want, size, came in zip(expected, sizes, array.shape, strict=True)
            )
        ):
            raise ValueError(
                f"{name} has shape {array.shape}; expected [{', '.join(map(str, expected))}], "
                f"which is [{', '.join(sizes)}]"
            )
        with np.errstate(over="ignore"):
            array = np.array(array, dtype, order="C")
        if dtype is not bool:
            check_finite(name, array.view(np.float32))
        for key, value in ((name, read_only(array)), *zip(sizes, array.shape, strict=True)):
            object.__setattr__(self, key, value)

    def as_part(self) -> Record:
        return self._part

    @cached_property
    def _part(self) -> Record:
        def text(value: Any) -> str:
            is_array = isinstance(value, np.ndarray)
            return hashlib.sha256(value.tobytes()).hexdigest()[:16] if is_array else as_text(value)

        options = {name: text(getattr(self, name)) for name in option_names(Grid)}
        return Record(self.name, str(self.revision), options, list(self.changed()))

    def __str__(self) -> str:
        return str(self._part)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._part == other._part

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """One that is the same in every process, as it is pickled too."""
        return zlib.crc32(repr(self._part.options).encode())

    def with_streams(self, streams: int) -> "Grid":
        if self.streams not in (None, streams):
            raise ValueError(f"the grid has pilots for {self.streams} streams, but tx is {streams}")
        return self if self.streams else replace(self, streams=streams)

    def _scaled(self, factors: Numbers) -> "Grid":
        """With each stream's pilots times its factor."""
        own = {"pilots": self.pilot_array * factors, "data": self.data_mask, "cover": self._cover}
        return Grid(spacing=self.spacing, prefix=self.prefix, **own)  # type: ignore[arg-type]

    @property
    def symbol_time(self) -> float:
        """In seconds, with the cyclic prefix."""
        return (1 + self.prefix) / self.spacing

    @cached_property
    def pilot_array(self) -> Numbers:
        """[symbols, subcarriers, streams]"""
        if self.pilots is not None:
            return self.pilots
        if self.streams is None:
            raise ValueError("the grid has no pilots yet; expected streams or pilots")
        if layout := self._dmrs:
            count = self.subcarriers // GROUPS[layout.kind]
            values = np.array([sequence(0, own, 1, 0, 0, count) for own in layout.symbols])
            return read_only(layout.pilots(values))
        shape = self.symbols, self.subcarriers, self.streams
        symbols = self.pilot_symbols or usual_symbols(*shape)
        return read_only(orthogonal_pilots(shape, symbols, self.combs, self.cover, self.boost))

    @cached_property
    def data_mask(self) -> Numbers:
        """[symbols, subcarriers]"""
        taken, symbols = np.zeros(self.pilot_array.shape[:2], bool), self._pilot_symbols
        taken[symbols] = self.pilot_array.take(symbols, 0).any(-1)
        if self.data is not None:
            mask = self.data
        elif self._dmrs:
            mask = self._dmrs.data_mask()
        else:
            mask = ~taken if self.pilots is not None else ~taken.any(1, keepdims=True) & ~taken
        if (mask & taken).any():
            place = np.argwhere(mask & taken)[0].tolist()
            raise ValueError(f"the element {place} has both data and a pilot; expected one of them")
        if not mask.any():
            raise ValueError(
                "the grid has no room for data; expected more symbols, or fewer pilots"
            )
        return read_only(mask)

    @cached_property
    def data_places(self) -> Numbers:
        """The numbers of the data's elements, counted through the slot."""
        return np.flatnonzero(self.data_mask)

    @cached_property
    def _pilot_symbols(self) -> Numbers:
        return (self.pilot_array.view(np.float32) != 0).any((1, 2)).nonzero()[0]

    @cached_property
    def _shares_pilots(self) -> bool:
        return bool(((self.pilot_array != 0).sum(2) > 1).any())

    @property
    def data_elements(self) -> int:
        return len(self.data_places)

    def place(self, symbols: ArrayLike) -> Numbers:
        """Data `[..., data_elements, tx]` among the pilots: `[..., symbols, subcarriers, tx]`."""
        symbols, pilots = as_numbers("symbols", symbols), self.pilot_array
        if symbols.shape[-2:] != (self.data_elements, self.streams):
            expected = f"[..., {self.data_elements}, {self.streams}]"
            raise ValueError(f"symbols has shape {symbols.shape}; expected {expected}")
        x = np.empty((*symbols.shape[:-2], *pilots.shape), np.result_type(symbols, pilots))
        x[...] = pilots
        x.reshape(*symbols.shape[:-2], -1, pilots.shape[2])[..., self.data_places, :] = symbols
        return x


@lru_cache(maxsize=16)
def cells_of(grid: Grid, least_width: int = 1) -> list[Cells]:
    """Raises ValueError if the pilots cannot separate the streams."""
    return separate(without_sparse_ones(grid.pilot_array), least_width)


@lru_cache(maxsize=16)
def pilot_spacing(grid: Grid) -> Numbers:
    """[streams] subcarriers from one independent estimate of a stream's channel to the next."""
    spacings = []
    for cells in cells_of(grid):
        symbol = cells.elements // grid.subcarriers
        most = max(len(set(cells.cell[symbol == s].tolist())) for s in np.unique(symbol))
        spacings.append(occupied_subcarriers(grid) / most)
    return np.array(spacings)


def occupied_subcarriers(grid: Grid) -> int:
    """In the fullest symbol. So guard bands do not count, and a hop counts once."""
    return int((grid.data_mask | grid.pilot_array.any(2)).sum(1).max())


def pilot_gap(grid: Grid) -> float:
    """In symbols, the longest stretch without a stream's pilots. At an end it counts four times."""
    gaps = [0.0]
    for cells in cells_of(grid):
        runs = runs_of(np.unique(cells.elements // grid.subcarriers))
        ends = 4 * runs[0][0], 4 * (grid.symbols - 1 - runs[-1][-1])
        gaps += [*ends, *np.diff([run.mean() for run in runs])]
    return float(max(gaps))


@lru_cache(maxsize=16)
def pilot_terms(grid: Grid) -> Numbers:
    """[symbols, k] orthonormal: a column for each pilot symbol, or for those that a cell joins."""
    group = np.where(grid.pilot_array.any((1, 2)), np.arange(grid.symbols), -1)
    for cells in cells_of(grid):
        symbol, first = cells.elements // grid.subcarriers, np.zeros(len(cells.noise), int)
        first[cells.cell] = symbol
        for pair in np.unique(np.c_[symbol, first[cells.cell]], axis=0):
            group[group == group[pair[0]]] = group[pair[1]]
    members = group[:, None] == np.unique(group[group >= 0])
    return (members / np.sqrt(members.sum(0))).astype(np.float32)
