"""Between ordinary arrays and lanes."""

from dataclasses import dataclass

import numpy as np
import pytest

from mimodet.lanes.bundles import Bundle
from mimodet.lanes.interleave import gather_rows, scatter
from mimodet.lanes.memory import LaneArray, full_width
from mimodet.runtime.compile import kernel


@kernel
def scatter_rows(source, table, rows):
    scatter(source[0, 0], table, rows[0, 0])


@pytest.mark.parametrize("dtype", [np.dtype("f"), np.dtype("d")], ids=str)
@pytest.mark.parametrize("registers", [1, 2])
def test_rows_of_any_length_go_to_lanes_and_back(dtype, registers):
    width, rng = registers * full_width(dtype), np.random.default_rng(0)
    for count in range(1, 40):
        table = rng.normal(size=(2 * width, count)).astype(dtype)
        rows, lanes = (
            rng.permutation(2 * width)[None, None, :width],
            LaneArray((1, 1, count), dtype, width),
        )
        gather_rows(table, rows, lanes)
        assert np.array_equal(lanes.values[0, 0].T, table[rows[0, 0]])
        scatter_rows(lanes, back := np.zeros_like(table), rows)
        assert np.array_equal(back, table * np.isin(np.c_[: 2 * width], rows))


@dataclass(frozen=True, eq=False)
class Mixed(Bundle):
    table: np.ndarray
    count: int
    pair: tuple[int, int]
    lanes: LaneArray


@kernel
def read(mixed):
    mixed.lanes[1] = mixed.table[1, 2]
    return mixed.count, mixed.pair[1], mixed.table.shape[1]


def test_a_kernel_reads_a_bundle_and_its_changed_copy():
    first = Mixed(np.arange(6.0).reshape(2, 3), -7, (1, 2**40), LaneArray((2,), np.dtype("f"), 4))
    assert read(first) == (-7, 2**40, 3)
    assert first.lanes.values[1].tolist() == [5] * 4
    assert read(first._replace(count=1, table=np.ones((2, 5)))) == (1, 2**40, 5)
    assert read(first) == (-7, 2**40, 3)
