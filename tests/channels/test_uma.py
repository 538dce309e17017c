import tracemalloc

import numpy as np
import pytest
from support import normal, shared

from mimodet.channels import UMa, channel, uma_tables
from mimodet.channels.base import Draws
from mimodet.channels.uma_rays import Clusters, Users
from mimodet.runtime.threads import threads


@pytest.mark.parametrize(
    ("options", "rx", "shape"),
    [
        ({}, 1024, (16, 64)),
        ({}, 64, (4, 16)),
        ({}, 67, (1, 67)),
        ({}, 1, (1, 1)),
        ({"rows": 8}, 64, (8, 8)),
        ({"columns": 2}, 64, (32, 2)),
    ],
)
def test_array_shape(options, rx, shape):
    assert UMa(**options).shape(rx) == shape


def test_the_separable_response_is_the_sum_of_plane_waves():
    rng = np.random.default_rng(0)
    weights = normal(rng, 7, 400).astype(np.complex64)
    azimuth, zenith = rng.uniform(0, [[[360]], [[180]]], (2, 7, 400)).astype(np.float32)
    found = UMa(rows=5, spacing=0.4, row_spacing=0.8)._respond(
        335, weights[:, None], azimuth, zenith
    )[:, 0]
    column, row = np.divmod(np.arange(335), 5)
    phi, theta = np.radians([azimuth, zenith], dtype=float)[..., None]
    turns = 0.4 * column * np.sin(theta) * np.sin(phi) - 0.8 * row * np.cos(theta)
    expected = (weights[..., None] * np.exp(2j * np.pi * turns)).sum(1)
    np.testing.assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


@pytest.mark.parametrize("control", ["slow", "fast", "none"])
def test_power_control(control):
    H = UMa(power_control=control, indoor=0.3).draw(1000, 16, 8)
    gains = np.mean(abs(H) ** 2, axis=1)
    assert gains.mean() == pytest.approx(1, abs=0.04)
    low, high = {"fast": (0, 1e-4), "slow": (1, 3), "none": (10, 25)}[control]
    assert low <= np.std(10 * np.log10(gains)) < high


def test_neighbours_on_one_floor_share_their_shadowing():
    count, table = 2000, uma_tables.outdoor(16, 4.8e9)
    distance = np.tile([100.0, 100.0, 150.0, 100.0], (count, 1))
    floor, ones = np.tile([0, 0, 0, 1], (count, 1)), np.ones((count, 4))
    users = Users(distance, 1.5 * ones, floor, 0 * ones, 100 * ones, 0 * ones)
    shadowing = Clusters(Draws((0,), 0, count, 1, 4), users, ones > 0, table).shadowing
    assert shadowing.std() == pytest.approx(6, rel=0.05)
    found = np.corrcoef(shadowing.reshape(count, 4).T)[0]
    np.testing.assert_allclose(found, [1, 1, np.exp(-1), 0], atol=0.07)


@pytest.mark.parametrize(
    "options",
    [
        "sector=0,radius=35",
        "sector=360,radius=5000,carrier=100e9,indoor=0.5,power_control=none",
        "radius=1,min_distance=1,height=10,carrier=0.5e9,indoor=1,power_control=none",
    ],
)
def test_extreme_layouts_stay_finite(options):
    assert np.isfinite(channel(f"uma:{options}").draw(20, 6, 30)).all()


def test_memory_beyond_the_result_is_small_at_full_size():
    UMa().draw(1, 1, 1)
    tracemalloc.start()
    try:
        with threads(2):
            H = UMa().draw(8, 1024, 240)
        assert tracemalloc.get_traced_memory()[1] - H.nbytes < 40e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("rows=4,columns=4", "4×4 = 16 antennas, but rx is 64"),
        ("rows=5", "rows is 5, which does not divide rx = 64"),
        ("columns=128", "columns is 128"),
        ("carrier=4.8", "in Hz"),
        ("carrier=2e11", "covers 0.5e9 to 100e9"),
        ("radius=20", "below min_distance"),
        ("release=17", "16 or 19"),
        ("indoor=80", "indoor is"),
        ("pattern=dipole", "'directional' or 'omni'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        channel(f"uma:{options}").draw(1, 64, 4)


def test_wider_rows_are_conditioned_as_a_quadriga_drop_is():
    def quantiles(H):
        H = H / np.linalg.norm(H, axis=-2, keepdims=True)
        return np.quantile(np.linalg.eigvalsh(H.conj().mT @ H), [0.1, 0.5, 0.9], axis=-1)

    drop = quantiles(np.load(shared("channel-files/quadriga_uma_1024x240.npy")))
    ours = quantiles(UMa(row_spacing=0.7).draw(12, 1024, 240))
    assert np.median(ours, 1) == pytest.approx(drop, rel=0.3)
