"""One user's allocation on the uplink shared channel."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field

from mimodet.coding.base import Rnti
from mimodet.coding.block_size import (
    COUNTED_ELEMENTS,
    block_size,
    mcs_table,
    modulation_and_rate,
    nearest_sizes,
)
from mimodet.coding.combining import Resent
from mimodet.coding.ldpc.graph import usual_base
from mimodet.coding.transport_block import Size, TransportBlock
from mimodet.common.arrays import Numbers
from mimodet.modulation import dmrs
from mimodet.modulation.qam import QAM
from mimodet.nr.frame import slot_numbers
from mimodet.parts.options import Options, Whole, convert
from mimodet.parts.specs import as_items

SYMBOLS, MOST_BLOCKS = 14, 275

Symbol = Annotated[int, Field(ge=0, lt=SYMBOLS)]
OneOrTwo = Annotated[int, Field(ge=1, le=2)]


@dataclass(frozen=True)
class PUSCH(Options):
    """An allocation, as a scheduler's log has it. All positions count from 0.

    Options:
        blocks: the resource blocks, side by side,
        first_block: from this one of the carrier on.
        mcs: the index in the MCS table.
        table: of TS 38.214: 1 up to 64-QAM, 2 up to 256-QAM, 3 for low rates, 4 up to 1024-QAM.
        layers: 1 to 4.
        rnti: the user's number.
        scrambling_id: of the data.
        first_symbol: of the slot's 14.
        symbols: so many from there on.
        dmrs_symbols: in the slot. A double DMRS may list both symbols of each pair, or the first.
        dmrs_id: the DMRS's scrambling identity.
        rv: the redundancy version.
        ports: a DMRS port for each layer. By default 0, 1, ...
        dmrs_type: 1 or 2.
        dmrs_length: 1 for single symbols, or 2 for double ones.
        cdm_groups: those without data. They also set the DMRS's power.
        n_scid: 0 or 1.
        overhead: xOverhead, the elements of each resource block that do not count for the size.
        size: the message's bits, if they are not this allocation's, as in a retransmission.
        carrier_offset: the resource blocks from point A to the carrier, where the DMRS starts.
        first_mcs: of a retransmission's first transmission, whose rate has fixed the base graph.
            By default it is inferred from size.

    >>> PUSCH(blocks=24, mcs=16).message_bits
    8968
    """

    blocks: Annotated[int, Field(ge=1, le=MOST_BLOCKS)]
    mcs: Whole
    first_block: Annotated[int, Field(ge=0, lt=MOST_BLOCKS)] = 0
    table: Annotated[int, Field(ge=1, le=4)] = 1
    layers: Annotated[int, Field(ge=1, le=4)] = 1
    rnti: Rnti = 1
    scrambling_id: Annotated[int, Field(ge=0, le=1023)] = 1
    first_symbol: Symbol = 0
    symbols: Annotated[int, Field(ge=1, le=SYMBOLS)] = SYMBOLS
    dmrs_symbols: Annotated[tuple[Symbol, ...], BeforeValidator(as_items), Field(min_length=1)] = (
        2,
        11,
    )
    dmrs_id: Annotated[int, Field(ge=0, le=65535)] = 1
    rv: Annotated[int, Field(ge=0, le=3)] = 0
    ports: Annotated[tuple[Whole, ...], BeforeValidator(as_items)] | None = None
    dmrs_type: OneOrTwo = 1
    dmrs_length: OneOrTwo = 1
    cdm_groups: Annotated[int, Field(ge=1, le=3)] = 2
    n_scid: Annotated[int, Field(ge=0, le=1)] = 0
    overhead: Annotated[int, Field(ge=0, le=18, multiple_of=6)] = 0
    size: Size | None = None
    carrier_offset: Annotated[int, Field(ge=0, le=2199)] = 0
    first_mcs: Whole | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        span, ports = self._span, self._ports
        if span.stop > SYMBOLS:
            raise ValueError(
                f"first_symbol and symbols reach symbol {span.stop - 1}; a slot ends at 13"
            )
        if outside := [own for own in self._pilot_symbols if not span.start <= own < span.stop]:
            raise ValueError(
                f"dmrs_symbols has {outside[0]}, outside symbols {span.start} to {span.stop - 1}"
            )
        if len(ports) != self.layers or len(set(ports)) < len(ports):
            raise ValueError(
                f"ports is {ports}; expected {self.layers} different ones, one for each layer"
            )
        self._layout.check()
        if self._data_mask.sum() <= self.overhead * self.blocks:
            raise ValueError("the DMRS and the overhead leave no room for data")
        if self.first_mcs is not None and self.first_mcs >= (count := len(mcs_table(self.table))):
            raise ValueError(
                f"first_mcs is {self.first_mcs}; table {self.table} ends at {count - 1}"
            )
        _ = self._code

    @property
    def message_bits(self) -> int:
        """The size of the transport block."""
        mcs = self.mcs if self.first_mcs is None else self.first_mcs
        return self.size or self._size_with(mcs, self.blocks)

    def transmit(
        self, message: ArrayLike, slot: int = 0, blocks: int | None = None, spacing: float = 30e3
    ) -> Numbers:
        """Its layers on a carrier of so many resource blocks: `[14, subcarriers, layers]`.

        Messages `[slots, message_bits]` give so many slots in a row, along one more axis. Their
        numbers start again where a frame at this `spacing` ends.
        """
        end = self.first_block + self.blocks
        if (blocks := end if blocks is None else convert("blocks", blocks, Whole)) < end:
            raise ValueError(f"blocks is {blocks}, but the allocation needs a carrier of {end}")
        if len({usual_base(self.message_bits, rate) for rate in self._first_rates}) > 1:
            warnings.warn(
                f"a block of size {self.size} may have either base graph, and that of the rate "
                f"{self._first_rates[0]:.2f} is taken; give first_mcs, the MCS that first sent it",
                stacklevel=2,
            )
        coded, qam = self._code.encode(message), QAM(2**self._code.symbol_bits)
        if coded.ndim > 2:
            raise ValueError(
                f"message has shape {np.shape(message)}; expected one, or one for each slot"
            )
        bits = coded.reshape(
            -1,
            coded.shape[-1] // qam.bits_per_symbol // self.layers,
            self.layers,
            qam.bits_per_symbol,
        )
        x = np.zeros((len(bits), SYMBOLS, 12 * blocks, self.layers), np.complex64)
        numbers = slot_numbers(slot, len(x), spacing)
        for own, number, data in zip(x[:, self._span, self._band], numbers, bits, strict=True):
            own[...] = self._pilots(number)
            own[self._data_mask] = qam.points[qam.to_indices(data)]
        return x.reshape(*coded.shape[:-1], *x.shape[1:])

    @property
    def _span(self) -> slice:
        return slice(self.first_symbol, self.first_symbol + self.symbols)

    @property
    def _band(self) -> slice:
        return slice(12 * self.first_block, 12 * (self.first_block + self.blocks))

    @property
    def _ports(self) -> tuple[int, ...]:
        return tuple(range(self.layers)) if self.ports is None else self.ports

    @cached_property
    def _pilot_symbols(self) -> dict[int, bool]:
        return dmrs.with_pairs(self.dmrs_symbols, self.dmrs_length)

    @cached_property
    def _layout(self) -> dmrs.Layout:
        rows = {own - self.first_symbol: two for own, two in self._pilot_symbols.items()}
        shape = self.symbols, self.blocks
        return dmrs.Layout(self.dmrs_type, rows, self._ports, self.cdm_groups, shape)

    @cached_property
    def _data_mask(self) -> Numbers:
        """[symbols, subcarriers] of the allocation"""
        return self._layout.data_mask()

    def _sequences(self, slot: int) -> Numbers:
        """[pilot symbols, teeth], the same for all ports and CDM groups."""
        each, first = 12 // dmrs.GROUPS[self.dmrs_type], self.carrier_offset + self.first_block
        keys = self.dmrs_id, self.n_scid, each * first, each * self.blocks
        return np.array([dmrs.sequence(slot, symbol, *keys) for symbol in self._pilot_symbols])

    def _pilots(self, slot: int | None) -> Numbers:
        """[symbols, subcarriers, layers] of the allocation. With no slot, the sequence is 1."""
        return self._layout.pilots(1 if slot is None else self._sequences(slot))

    def _size_with(self, mcs: int, blocks: int) -> int:
        counted = min(int(self._data_mask.sum()) // self.blocks - self.overhead, COUNTED_ELEMENTS)
        bits, rate = modulation_and_rate(mcs, self.table)
        return block_size(counted * blocks * bits * self.layers * rate, rate)

    @cached_property
    def _first_rates(self) -> list[float]:
        """The target rates that the first transmission may have had, the likeliest first.

        That rate fixes the base graph for all transmissions, TS 38.212 §6.2.2.
        """
        size, rates = self.message_bits, [rate for _, rate in mcs_table(self.table)]
        if self.first_mcs is not None:
            return [rates[self.first_mcs]]
        if size == self._size_with(self.mcs, self.blocks):
            return [rates[self.mcs]]
        # Either the MCS has changed since then, or the number of resource blocks has.
        found = [
            rate for mcs, rate in enumerate(rates) if self._size_with(mcs, self.blocks) == size
        ]
        if any(self._size_with(self.mcs, blocks + 1) == size for blocks in range(MOST_BLOCKS)):
            found.append(rates[self.mcs])
        # If both have, only the size is left, and a large one seldom exists for both graphs.
        others = rates[self.mcs], min(rates), max(rates)
        found = found or [rate for rate in others if nearest_sizes(size, rate) == [size]]
        return found or [rates[self.mcs]]  # No block has this size, which the code will say.

    @cached_property
    def _code(self) -> TransportBlock:
        bits = modulation_and_rate(self.mcs, self.table)[0]
        options = {name: getattr(self, name) for name in ("layers", "rnti", "scrambling_id", "rv")}
        options |= {"n": int(self._data_mask.sum()) * bits * self.layers, "k": self.message_bits}
        if self.first_mcs is None and self.message_bits == self._size_with(self.mcs, self.blocks):
            return TransportBlock(mcs=self.mcs, table=self.table, **options)
        return Resent(rate=self._first_rates[0], bits_per_symbol=bits, **options)
