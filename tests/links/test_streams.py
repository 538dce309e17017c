"""Links with other constellations, and with streams that differ."""

import numpy as np
import pytest
from scipy import integrate
from scipy.stats import norm
from support import assert_rate, read_csv, shared, simulate

import mimodet


def psk_ser(order, snr, fading):
    """Craig's integral, over the moment-generating function of the SNR."""
    gain = 10 ** (snr / 10) * np.sin(np.pi / order) ** 2

    def integrand(angle):
        s = gain / np.sin(angle) ** 2
        return (1 + s) ** -fading if fading else np.exp(-s)

    return integrate.quad(integrand, 0, np.pi - np.pi / order)[0] / np.pi


@pytest.mark.parametrize(("order", "snr"), [(2, 3), (4, 6), (8, 11), (32, 23)])
@pytest.mark.parametrize("branches", [0, 1, 2])
def test_psk_has_its_closed_forms(order, snr, branches):
    link = {"rx": branches or 1, "tx": 1, "channel": "rayleigh" if branches else "awgn"}
    detectors = ["lmmse", "ep", "sphere"]
    for row in simulate(qam=f"{order}psk", snr=snr, detectors=detectors, vectors=40_000, **link):
        assert_rate(row, "ser", psk_ser(order, snr, branches))


def test_the_snr_counts_a_set_s_own_energy():
    (row,) = simulate(channel="awgn", qam=mimodet.Constellation([0, 5]), snr=8, vectors=30_000)
    assert_rate(row, "ber", norm.sf((10**0.8) ** 0.5))


def test_bpsk_gains_from_its_real_structure():
    channel = shared("channel-files/studer_insite_16x16x100.mat")
    link = {"rx": None, "tx": None, "channel": channel, "axes": "rx,tx,draw", "vectors": 5000}
    (bpsk,), (qpsk,) = (simulate(qam=q, snr=s, **link) for q, s in (("bpsk", 30), ("qpsk", 33)))
    assert bpsk["ber"] < 0.05 * qpsk["ber"]


def test_each_stream_has_its_own_rate_and_power(tmp_path):
    link = {"channel": "awgn", "rx": 3, "tx": 3, "qam": "bpsk,qpsk,8psk", "powers": "0,3,9"}
    results = simulate(tmp_path, snr=7, vectors=30_000, **link)
    snrs = 7 + np.array([0, 3, 9]) - 10 * np.log10(np.mean(10 ** np.array([0, 0.3, 0.9])))
    for row, order, snr in zip(results.stream_rows, (2, 4, 8), snrs, strict=True):
        assert_rate(row, "ser", psk_ser(order, snr, 0))
    written = [int(row["bit_errors"]) for row in read_csv(tmp_path / "streams.csv")]
    assert sum(written) == results.rows[0]["bit_errors"] == results.rows[0]["ber"] * 180_000
    assert (tmp_path / "streams.png").stat().st_size
    assert mimodet.Results.load(tmp_path).stream_rows == results.stream_rows


@pytest.mark.parametrize("turbo", [0, 1])
def test_each_stream_has_its_own_code(turbo):
    codes = ["ldpc:k=100,n=400", "ldpc:k=360,n=400", "ldpc:k=100,n=200"]
    link = {"channel": "awgn", "rx": 3, "tx": 3, "qam": [16, 16, 4], "detectors": "ep"}
    results = simulate(code=codes, turbo=turbo, snr=7, vectors=3000, **link)
    assert [row["bler"] for row in results.stream_rows] == [0, 1, 0]
    assert results.rows[0]["ebn0_db"] == pytest.approx(7 - 10 * np.log10(5.6 / 3))


@pytest.mark.parametrize("setting", [{"qam": "4,16"}, {"powers": "0,3"}, {"code": ["ldpc", "rs"]}])
def test_a_list_of_the_wrong_length_is_refused(setting):
    with pytest.raises(ValueError, match=r"lists 2.*; expected 4, one for each stream"):
        simulate(**setting)
