"""The standard's pilots on a grid. tests/nr holds PUSCH to py3gpp and Sionna."""

import numpy as np
import pytest
from support import normal, simulate

import mimodet
from mimodet import Grid, nr
from mimodet.coding.users import choose_users

CASES = [
    ({"dmrs": 1, "streams": 2}, {}),
    ({"dmrs": 1, "streams": 1, "cdm_groups": 1, "pilot_symbols": 3}, {"dmrs_symbols": 3}),
    ({"dmrs": 1, "streams": 2, "ports": "1;6"}, {"dmrs_length": 2, "dmrs_symbols": (2, 10)}),
    ({"dmrs": 2, "streams": 4}, {}),
    ({"dmrs": 2, "streams": 2, "ports": "5;0"}, {"cdm_groups": 3}),
]


@pytest.mark.parametrize(("options", "more"), CASES)
def test_a_grid_carries_what_a_pusch_sends(options, more):
    grid, rng = Grid(72, **options), np.random.default_rng(0)
    shared = {name: options[name] for name in ("ports", "cdm_groups") if name in options}
    user = nr.PUSCH(6, 9, layers=grid.streams, dmrs_type=grid.dmrs, **shared, **more)
    spec = f"tb:mcs=9,layers={grid.streams}"
    (code,), *_ = choose_users(grid.streams, None, spec, None, grid)
    assert code.message_bits == user.message_bits
    message = rng.integers(2, size=user.message_bits)
    x = user.transmit(message)
    np.testing.assert_array_equal(x * ~grid.data_mask[..., None], grid.pilot_array)
    y = x @ normal(rng, grid.streams, 8) + 0.1 * normal(rng, 14, 72, 8)
    for estimator in ("ls", "smooth"):
        got = mimodet.receive_slots(y, grid, 0.01, code=spec, estimator=estimator)
        np.testing.assert_array_equal(got.messages[0], message)


@pytest.mark.parametrize(("kind", "tx"), [(1, 1), (1, 8), (2, 6), (2, 12)])
def test_least_squares_has_the_error_of_the_pilots_energy(kind, tx):
    """A cell has two teeth on one symbol or a pair, each boosted by the CDM groups."""
    grid = f"48,dmrs={kind},pilot_symbols=3"
    (row,) = simulate(rx=16, tx=tx, qam=4, grid=grid, estimator="ls-nearest", slots=40)
    energy = 2 * (1 + (tx > 2 * kind + 2)) * (kind + 1)
    assert row["channel_nmse_db"] == pytest.approx(10 * np.log10(tx / 10 / energy), abs=0.5)


def test_the_pilots_follow_a_constellation_s_scale():
    small, large = (
        simulate(tx=2, qam=mimodet.Constellation(size * mimodet.QAM(4).points), **settings).rows[0]
        for size in (1, 5)
        for settings in [{"grid": "24,dmrs=1", "slots": 5}]
    )
    assert large["channel_nmse_db"] == pytest.approx(small["channel_nmse_db"], abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subcarriers": 50}, "whole resource blocks"),
        ({"streams": 9}, "ports 0 to 7, but the streams need 8; use dmrs=2"),
        ({"ports": "0;0"}, "expected 2 different ones"),
        ({"ports": "0;2", "cdm_groups": 1}, "needs cdm_groups of 2"),
        ({"cdm_groups": 3}, "type 1 has 2"),
        ({"symbols": 7}, "would lie on symbol 11"),
        ({"boost": 3}, "dmrs sets that"),
        ({"dmrs": None, "ports": "0;1"}, "give dmrs=1"),
        ({"pilots": np.ones((14, 48, 2))}, "but pilots is given"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        Grid(**{"dmrs": 1, "streams": 2} | options)
