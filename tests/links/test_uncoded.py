"""Simulated rates against closed forms and published tables."""

import math
import warnings

import numpy as np
import pytest
from scipy.stats import norm
from support import assert_rate, normal, read_csv, shared, simulate

import mimodet


def combining_ber(snr_per_bit, branches):
    """QPSK with maximum-ratio combining over Rayleigh branches."""
    p = (1 - math.sqrt(snr_per_bit / (1 + snr_per_bit))) / 2
    return p**branches * sum(math.comb(branches - 1 + k, k) * (1 - p) ** k for k in range(branches))


@pytest.mark.parametrize(("order", "snr"), [(4, 6), (16, 13), (256, 25)])
def test_awgn(order, snr):
    per_axis = 2 * (1 - order**-0.5) * norm.sf(math.sqrt(3 * 10 ** (snr / 10) / (order - 1)))
    detectors = ["mf", "zf", "lmmse", "ep"]
    for row in simulate(channel="awgn", qam=order, snr=snr, detectors=detectors, vectors=30_000):
        assert_rate(row, "ser", 1 - (1 - per_axis) ** 2)


def test_ebn0_on_awgn():
    (row,) = simulate(channel="awgn", qam=4, ebn0=4, vectors=50_000)
    assert_rate(row, "ber", norm.sf(math.sqrt(2 * 10**0.4)))
    assert (row["ebn0_db"], row["snr_db"]) == pytest.approx((4, 7.0103))


def test_maximum_ratio_combining():
    for row in simulate(rx=3, tx=1, qam=4, snr=[0, 5], detectors=["mf", "ep"], vectors=100_000):
        assert_rate(row, "ber", combining_ber(10 ** (row["snr_db"] / 10) / 2, 3))


@pytest.mark.parametrize("more", [{}, {"vectors_per_channel": 4, "precision": "double"}])
def test_zero_forcing_and_the_bound_have_their_diversity(more):
    zf, bound = simulate(tx=3, qam=4, snr=6, detectors="zf", bounds="mf", vectors=100_000, **more)
    assert_rate(zf, "ber", combining_ber(10**0.6 / 3 / 2, 2))
    assert_rate(bound, "ber", combining_ber(10**0.6 / 3 / 2, 4))
    assert bound["detector"] == "mf-bound"


def test_estimation_error():
    # Given h + e, the channel is (h + e)/(1 + v) plus an independent part that acts as noise.
    v, noise = 0.2, 0.1
    (row,) = simulate(rx=2, tx=1, qam=4, snr=10, detectors="mf", csi_error=v, vectors=100_000)
    assert_rate(row, "ber", combining_ber(1 / (1 + v) / (noise + v / (1 + v)) / 2, 2))


def test_nmse_of_zero_forcing():
    (row,) = simulate(rx=12, tx=4, snr=20, detectors="zf", vectors=20_000)
    assert row["nmse_db"] == pytest.approx(10 * math.log10(0.04 / (12 - 4)), abs=0.1)
    assert row["nmse_db"] - 0.1 < row["nmse_db_low"] < row["nmse_db"] < row["nmse_db_high"]


def test_a_file_of_faint_rayleigh_channels(tmp_path):
    np.save(tmp_path / "h.npy", 1e-6 * normal(np.random.default_rng(0), 2, 1, 100_000))
    settings = {"rx": None, "tx": None, "channel": tmp_path / "h.npy", "axes": "rx,tx,draw"}
    (row,) = simulate(qam=4, snr=3, vectors=30_000, **settings)
    assert_rate(row, "ber", combining_ber(10**0.3 / 2, 2))
    (row,) = simulate(qam=4, snr=123, vectors=30_000, normalize="none", **settings)
    assert_rate(row, "ber", combining_ber(10**0.3 / 2, 2))


SPECS = {
    "lmmse": "lmmse",
    "ep": "ep",
    "lmmse-biased": "lmmse:unbiased=false",
    "ep-textbook": "ep:start=textbook",
}


@pytest.mark.parametrize("name", SPECS)
def test_the_reference_table(name):
    published = [row for row in read_csv(shared("reference/ser.csv")) if row["detector"] == name]
    assert published
    for line in published:
        settings = {key: int(line[key]) for key in ("rx", "tx", "qam")}
        (row,) = simulate(**settings, snr=line["snr_db"], detectors=SPECS[name], min_errors=500)
        rate, vectors = float(line["ser"]), int(line["vectors"])
        assert_rate(row, "ser", rate, float(line["standard_error"] or math.sqrt(rate / vectors)))


def test_curves_fall_on_ray_traced_channels():
    channel = shared("channel-files/studer_insite_16x16x100.mat")
    settings = {"rx": None, "tx": None, "channel": channel, "axes": "rx,tx,draw", "snr": "20:5:40"}
    single, double = (
        simulate(**settings, detectors=["lmmse", "ep"], vectors=8000, precision=precision).rows
        for precision in ("single", "double")
    )
    rates = np.reshape([row["ser"] for row in single], (2, 5))
    assert (np.diff(rates) < 0).all()
    assert (rates[1] < rates[0]).all()
    np.testing.assert_allclose(rates.ravel(), [row["ser"] for row in double], rtol=0.02, atol=1e-4)


def test_detectors_told_of_the_error_in_h_level_off():
    link = {"rx": 16, "tx": 16, "snr": 40, "csi_error": 0.01, "detectors": "ep", "vectors": 2000}
    with pytest.warns(UserWarning, match="from 40 dB on, the error in H outweighs the noise"):
        (untold,) = simulate(**link, csi_aware=False)
    with warnings.catch_warnings(action="error"):
        (told,) = simulate(**link)
        (by_hand,) = simulate(**link, csi_aware=False, noise_error=10 * np.log10(1 + 0.01 * 1e4))
        simulate(**link | {"snr": 15}, csi_aware=False)
    assert told["bit_errors"] == by_hand["bit_errors"]
    assert told["ber"] < 5e-3 < 5e-2 < untold["ber"]


@pytest.mark.parametrize("normalize", ["mean", "user", "none"])
def test_silent_users_make_a_floor_only_if_they_are_kept(normalize):
    H = mimodet.channels.Rayleigh().draw(10, 8, 4)
    H[:4, :, 2] = 0
    link = {"channel": H, "rx": 8, "normalize": normalize, "snr": 30, "vectors": 5000}
    with pytest.warns(UserWarning, match=r"users \[3\] .* in 4 of 10 draws.* below 0\.05"):
        (row,) = simulate(**link, pick="silent=keep")
    assert_rate(row, "ber", 0.05)
    with pytest.warns(UserWarning, match="6 draws of 4 users are left"):
        (row,) = simulate(**link)
    assert row["ber"] == 0
