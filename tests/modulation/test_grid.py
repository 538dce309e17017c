import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import normal

from mimodet import Grid
from mimodet.modulation.grid import cells_of


def separates(grid):
    """Whether least squares finds a constant channel, as any estimator should."""
    gains = normal(np.random.default_rng(0), grid.streams)
    y = (grid.pilot_array @ gains).ravel()
    found = (cells.weights @ y for cells in cells_of(grid, grid.cover))
    return all(np.allclose(own, gain, atol=1e-3) for own, gain in zip(found, gains, strict=True))


@given(st.integers(1, 64), st.integers(2, 8), st.sampled_from([1, 2, 4]))
def test_built_in_pilots_are_orthogonal_for_any_number_of_streams(streams, blocks, cover):
    grid = Grid(48 * blocks, streams=streams, cover=cover)
    pilots = grid.pilot_array.reshape(-1, streams)
    assert separates(grid)
    assert not pilots[grid.data_places].any()
    used = grid.pilot_array.any((1, 2))
    np.testing.assert_allclose((abs(grid.pilot_array[used]) ** 2).mean((0, 1)), 1, rtol=0.15)


def test_a_boost_is_in_decibels():
    assert abs(Grid(streams=4, boost=6).pilot_array).max() == pytest.approx(10**0.3)


def test_any_independent_pilots_serve():
    rng, pilots = np.random.default_rng(0), np.zeros((7, 30, 3), complex)
    pilots[1::3, ::2] = normal(rng, 2, 15, 3)
    grid = Grid(pilots=pilots)
    assert (grid.symbols, grid.subcarriers, grid.streams, grid.data_elements) == (7, 30, 3, 180)
    assert separates(grid)
    assert pickle.loads(pickle.dumps(grid)) == grid != Grid(pilots=2 * pilots)


def test_data_fill_the_slot_symbol_by_symbol():
    mask = np.zeros((3, 4), int)
    mask[0, 1:], mask[2, 0] = 1, 1
    grid = Grid(streams=1, pilot_symbols=1, data=mask)
    x = grid.place([[1], [2], [3], [4]])[..., 0]
    np.testing.assert_array_equal(x[::2], [[0, 1, 2, 3], [4, 0, 0, 0]])
    np.testing.assert_array_equal(x[1], grid.pilot_array[1, :, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"streams": 5, "combs": 2}, "cannot separate 5 streams"),
        ({"streams": 30, "subcarriers": 12, "pilot_symbols": 2}, "cannot separate 30 streams"),
        ({"pilots": np.c_[[1, 0]][..., None] * np.ones((8, 2))}, r"the streams \[1, 2\]"),
        ({"pilots": np.c_[[1, 0]][..., None] * np.eye(1, 2)}, "stream 2 has no pilot"),
        ({"pilots": np.ones((14, 48))}, r"expected \[symbols, subcarriers, streams\]"),
        ({"pilots": np.ones((2, 4, 1)), "subcarriers": 5}, r"expected \[symbols, 5, streams\]"),
        ({"pilots": np.full((2, 4, 1), np.nan)}, "pilots"),
        ({"pilots": np.ones((2, 4, 1))}, "no room for data"),
        ({"pilots": np.ones((2, 4, 1)), "combs": 2}, "combs is for the built-in pilots"),
        ({"streams": 2, "data": np.ones((14, 48))}, "both data and a pilot"),
        ({"streams": 2, "data": np.full((14, 48), 2)}, "expected a mask"),
        ({"pilot_symbols": "2;14"}, "expected 0 to 13"),
        ({"spacing": 30}, "spacing"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        cells_of(Grid(**options))
