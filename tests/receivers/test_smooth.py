import numpy as np
import pytest
from scipy import ndimage
from support import normal, send_slots

import mimodet
from mimodet.channels.slots import SlotChannel
from mimodet.receivers.estimators import doppler
from mimodet.receivers.estimators.disturbances import spur_power
from mimodet.receivers.estimators.smooth import measure
from mimodet.runtime.compile import kernel

BOTH = pytest.mark.parametrize("estimator", ["smooth", "adaptive"])
SHARED = {"subcarriers": 96, "combs": 2, "cover": 2}


@pytest.mark.parametrize(
    ("rx", "model", "mcs", "snr", "hertz", "theirs"),
    [
        (4, "C300", 16, 5, 0, 0.18),
        (2, "B100", 2, -4, 0, 0.27),
        (2, "A30", 20, 14, 0, 0.07),
        (4, "A30", 16, 14, 1500, 0),
    ],
)
def test_it_loses_no_more_blocks_than_srsran(rx, model, mcs, snr, hertz, theirs):
    sent = send_slots(
        100,
        rx,
        1,
        10 ** (-snr / 10),
        f"tdl:model={model},speed=0",
        mcs,
        7,
        subcarriers=624,
        combs=2,
    ).off(hertz=hertz)
    assert sent.lost(sent.receive("lmmse:estimator=smooth", noise_var=None)).mean() <= theirs


@BOTH
@pytest.mark.parametrize("options", [{"subcarriers": 96}, SHARED])
def test_each_users_own_offsets_cost_little(estimator, options):
    sent = send_slots(10, 8, 4, 0.02, "tdl:model=A30,speed=3", **options)
    moved = sent.off([-1.1e-6, 0, 2e-6, 0.7e-6], [0, 1400, -1400, 300])
    still, got = (own.receive("lmmse", estimator=estimator) for own in (sent, moved))
    assert not moved.lost(got).any()
    assert moved.nmse(got) < sent.nmse(still) + 1.5


def test_offsets_power_and_noise_are_measured():
    sent = send_slots(20, 8, 2, 0.05, "rayleigh", subcarriers=240)
    sent = sent.but(H=sent.H * [1, 3]).off([-2e-6, 5e-6], [1200, -400])
    got, grid = measure(sent.y.astype("F"), sent.grid), sent.grid
    np.testing.assert_allclose(got.delay / grid.spacing - [-2e-6, 5e-6], 0, atol=5e-8)
    np.testing.assert_allclose(got.shift / grid.symbol_time - [1200, -400], 0, atol=15)
    np.testing.assert_allclose(got.power, (abs(sent.H) ** 2).mean((1, 2, 3)), rtol=0.05)
    np.testing.assert_allclose(got.noise_var, 0.05, rtol=0.1)


@BOTH
def test_a_moving_channel_is_followed(estimator):
    sent = send_slots(10, 4, 2, 0.03, "tdl:model=B100,speed=50", pilot_symbols=(2, 7, 11))
    own, plain = (sent.nmse(sent.receive("lmmse", estimator=name)) for name in (estimator, "ls"))
    assert own < plain - 2


@BOTH
def test_a_spur_costs_only_its_own_subcarrier(estimator):
    sent = send_slots(6, 2, 1, 0.006, "rician:k=100", 20, subcarriers=240, combs=2)
    spur = sent.but(noise=sent.noise + 400 * (np.c_[:240] == 120))
    clean, got = (own.receive("lmmse", estimator=estimator, noise_var=None) for own in (sent, spur))
    assert not spur.lost(got).any()
    assert spur.nmse(got) < sent.nmse(clean) + 1.5


@BOTH
def test_another_cells_user_is_rejected_on_request(estimator):
    sent, rng = (
        send_slots(8, 8, 2, 0.05, "tdl:model=B100", subcarriers=96),
        np.random.default_rng(1),
    )
    sent = sent.but(noise=sent.noise + 15 * normal(rng, 8, 1, 1, 8) * normal(rng, 8, 14, 96, 1))
    white, coloured = (
        sent.lost(sent.receive("lmmse", estimator=f"{estimator}:noise={kind}"))
        for kind in ("white", "coloured")
    )
    assert white.mean() > 0.5
    assert not coloured.any()


def test_fast_flat_fading_is_not_taken_for_an_offset():
    sent = send_slots(30, 4, 2, 0.005, "tdl:model=C,delay_spread=3e-8,speed=86", subcarriers=144)
    assert sent.lost(sent.receive("lmmse", estimator="smooth")).mean() < 0.05


def test_spurs_are_what_a_median_filter_finds():
    rng, grid = np.random.default_rng(0), mimodet.Grid(100, streams=1)
    y = (normal(rng, 3, 14, 100, 3) * (1 + 3 * (rng.random((3, 1, 100, 1)) < 0.1))).astype("F")
    power = (abs(y[:, grid.data_mask[:, 0]]) ** 2).mean((1, 3))
    usual = ndimage.median_filter(power, (1, 7), mode="mirror")
    expected = (power - usual) * (power > usual * (1 + 6 / 12**0.5) ** 1.25)
    assert np.count_nonzero(expected) > 10
    np.testing.assert_allclose(spur_power(y, grid), expected, rtol=1e-4)
    assert spur_power(np.ones_like(y), grid) is None


@kernel
def weigh_in_time(jakes, seen, floor, out):
    doppler.weigh_in_time(jakes, seen, 2.0, floor, 1e6, out)


def test_with_many_samples_the_weights_in_time_are_wieners_for_the_true_spread():
    times, floor, out = np.array([2, 7, 11]), np.array([0.01, 0.02, 0.01]), np.empty((14, 4))
    jakes = doppler.jakes(np.r_[times, :14], times)
    among, cross = jakes[10, :3], jakes[10, 3:]
    weigh_in_time(jakes, 2 * (among + np.diag(floor)), floor, out)
    weights = cross @ np.linalg.inv(among + np.diag(floor)) * (1 + 1 / np.sum(1 / floor))
    lost = 1 - 2 * np.vecdot(weights, cross) + np.vecdot(weights @ among, weights)
    np.testing.assert_allclose(out, np.c_[weights, 2 * lost], atol=1e-9)


@pytest.mark.parametrize(("rx", "tx"), [(1, 1), (3, 5), (40, 16)])
def test_a_channels_elements_are_those_of_its_terms(rx, tx):
    rng = np.random.default_rng(0)
    time, terms = rng.normal(size=(5, 3)).clip(0), normal(rng, 2, 3, 37, rx, tx)
    turn, x = normal(rng, 2, 5, tx).astype("F"), normal(rng, 2, 5, 37, tx)
    H = np.einsum("sk,nkfrt,nst->nsfrt", time, terms, turn)
    channel, elements = SlotChannel.of(time, terms, turn), np.flatnonzero(rng.random(370) < 0.9)
    np.testing.assert_allclose(channel.at(elements), H.reshape(-1, rx, tx)[elements], atol=1e-5)
    np.testing.assert_allclose(channel.apply(x), np.einsum("nsfrt,nsft->nsfr", H, x), atol=1e-4)
    still, mask = SlotChannel.of(time, terms), rng.random((5, 37)) < 0.5
    sums = [(abs(own[:, mask]) ** 2).sum((1, 2, 3)) for own in (H - still.whole(), H)]
    np.testing.assert_allclose(channel.distance(still, mask), sums, rtol=1e-4)
