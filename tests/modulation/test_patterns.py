"""Pilots whose values change from slot to slot."""

import numpy as np
import pytest
from support import send_slots

import mimodet
from mimodet.modulation.patterns import pattern_of
from mimodet.receivers.estimators.registry import ESTIMATORS

PLAIN = mimodet.Grid(48, streams=4, combs=2, cover=2, boost=1.7)


def with_sequence(seed, gains=1):
    turns = np.random.default_rng(seed).random((14, 48, 1))
    return {"pilots": PLAIN.pilot_array * gains * np.exp(2j * np.pi * turns), "cover": 2}


def test_sequences_of_one_pattern_share_one_grid():
    for gain in np.geomspace(1, 2, 30):
        grids = [pattern_of(mimodet.Grid(**with_sequence(seed, gain)))[0] for seed in range(10)]
        assert len(set(map(id, grids))) <= 2  # A size may be rounded either way.
    assert pattern_of(mimodet.Grid(**with_sequence(0, [2, 2, 2, 2.001])))[0] != grids[0]
    assert pattern_of(mimodet.Grid(**with_sequence(0, 2), spacing=15e3))[0] != grids[0]


@pytest.mark.parametrize("gains", [1, [1e-9, 3, 1e5, 1j]], ids=str)
def test_the_pattern_times_the_sequence_is_the_pilots(gains):
    grid = mimodet.Grid(**with_sequence(1, gains))
    pattern, (symbols, values) = pattern_of(grid)
    pilots = pattern.pilot_array.copy()
    pilots[symbols] *= values[0, ..., None]
    np.testing.assert_allclose(pilots, grid.pilot_array, rtol=5e-6)
    np.testing.assert_allclose(abs(values), 1, rtol=5e-6)


@pytest.mark.parametrize("name", ["ls", "smooth", "adaptive"])
def test_a_users_estimator_gets_the_pilots_as_given_and_finds_the_same(name):
    sent, grids = send_slots(2, 4, 4, 0.05, **with_sequence(2)), []

    class Mine(type(ESTIMATORS.build(name))):
        def estimate(self, slots):
            grids.append(slots.grid)
            return super().estimate(slots)

    ours, mine = (sent.receive("lmmse", estimator=own) for own in (name, Mine()))
    assert grids == [sent.grid]
    np.testing.assert_allclose(ours.H, mine.H, atol=2e-3)
    np.testing.assert_allclose(ours.H_variance, mine.H_variance, rtol=2e-3)
