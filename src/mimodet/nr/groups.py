"""The users who share their elements, and so are received together."""

import itertools
from functools import lru_cache

import numpy as np

from mimodet.common.arrays import Numbers, equal_ones
from mimodet.modulation import dmrs
from mimodet.modulation.grid import Grid
from mimodet.modulation.patterns import Sequence, pattern_of
from mimodet.nr.pusch import PUSCH


class Group:
    def __init__(self, numbers: list[int], users: list[PUSCH]) -> None:
        self.numbers, self.users, first = numbers, users, users[0]
        self.span, self.band = first._span, first._band
        self.codes = tuple(user._code for user in users)
        self._symbols = np.array(list(first._pilot_symbols)) - first.first_symbol
        pairs = [(dmrs.group_of(port, u.dmrs_type), u) for u in users for port in u._ports]
        self._owners = dict(pairs)  # Of each CDM group.
        # Whether all slots have one pattern, as the users of each CDM group have one sequence.
        self.is_steady = all(_sequence_of(self._owners[g]) == _sequence_of(u) for g, u in pairs)

    @lru_cache(maxsize=64)  # noqa: B019 - The groups are cached too.
    def _pattern(self, spacing: float, slot: int | None) -> tuple[Grid, Sequence]:
        pilots = np.concatenate([user._pilots(slot) for user in self.users], 2)
        return pattern_of(
            Grid(spacing=spacing, cover=2, pilots=pilots, data=self.users[0]._data_mask)
        )

    def pilots(self, spacing: float, slots: list[int]) -> tuple[Grid, Sequence]:
        """Only a steady group takes several slots."""
        if not self.is_steady:
            return self._pattern(spacing, *slots)
        values = [self._values(spacing, slot) for slot in slots]
        joined = values[0] if len(values) == 1 else np.concatenate(values)
        return self._pattern(spacing, None)[0], Sequence(self._symbols, joined)

    @lru_cache(maxsize=512)  # noqa: B019
    def _values(self, spacing: float, slot: int) -> Numbers:
        values = self._pattern(spacing, None)[1].values.copy()
        for group, user in self._owners.items():
            values[0][:, dmrs.teeth(user.dmrs_type, group, user.blocks)] *= user._sequences(slot)
        return values


@lru_cache(maxsize=256)
def groups_of(users: tuple[PUSCH, ...]) -> list[Group]:
    for (i, one), (j, other) in itertools.combinations(enumerate(users), 2):
        spans = (one._span, other._span), (one._band, other._band)
        if not all(a.start < b.stop and b.start < a.stop for a, b in spans):
            continue
        pair = f"the users {i} and {j} (counted from 0; rnti {one.rnti} and {other.rnti})"
        if any(a != b for a, b in spans):
            raise ValueError(
                f"{pair} overlap in part, which is not served; expected the same resource blocks "
                "and symbols, or none in common"
            )
        if one.dmrs_type != other.dmrs_type or not np.array_equal(one._data_mask, other._data_mask):
            raise ValueError(
                f"{pair} share resource blocks, so they need the same dmrs_symbols, "
                "dmrs_type and cdm_groups"
            )
        if _sequence_of(one) == _sequence_of(other) and (ports := {*one._ports} & {*other._ports}):
            raise ValueError(
                f"{pair} share resource blocks and the DMRS port {min(ports)}; expected other ports"
            )
    together = equal_ones((user.first_symbol, user.first_block) for user in users)
    return [Group(numbers, [users[number] for number in numbers]) for numbers in together]


def _sequence_of(user: PUSCH) -> tuple[int, int, int]:
    return user.dmrs_id, user.n_scid, user.carrier_offset
