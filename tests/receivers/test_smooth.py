import numpy as np
import pytest
from support import normal, send_slots

from mimodet.receivers.estimators.smooth import measure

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
