import shlex
import subprocess
from functools import cache

import pytest
from support import ROOT, simulate

from mimodet.detectors.learned.stock import SHIPPED
from mimodet.files.weights import load_weights


def test_each_file_comes_from_its_recipe():
    script = 'mimodet() { echo "$@"; }; . ./recipes/weights.sh'
    lines = subprocess.run(["sh", "-c", script], cwd=ROOT, capture_output=True, text=True).stdout
    recipes = {
        next(word for word in words if word.endswith(".safetensors")): set(words)
        for words in map(str.split, lines.splitlines())
    }
    files = list(SHIPPED.iterdir())
    assert {path.name for path in files} == recipes.keys()
    assert sum(path.stat().st_size for path in files) < 5e6
    for path in files:
        recorded = {*shlex.split(load_weights(path).about.command)[1:], "--threads", "1"}
        assert recorded == recipes[path.name]


@cache
def ths_ber(rx, tx):
    link = {"rx": rx, "tx": tx, "qam": 4, "snr": 20, "vectors_per_channel": 8}
    return simulate(**link, detectors="ths", vectors=100_000).rows[0]["ber"]


_MISSED = pytest.mark.xfail(
    raises=AssertionError, strict=True, reason="the shipped weights reach about 3e-5"
)


@pytest.mark.parametrize(
    ("rx", "tx", "target"), [(32, 50, 3e-3), pytest.param(96, 150, 2.2e-5, marks=_MISSED)]
)
def test_ths_meets_its_target(rx, tx, target):
    assert ths_ber(rx, tx) <= target


def test_the_largest_ths_gets_no_worse():
    assert ths_ber(96, 150) <= 4e-5


def test_the_overloaded_networks_beat_lmmse_by_far():
    detectors = ["lmmse", "ths", "scalable-tpg", "tpg"]
    lmmse, *rows = simulate(rx=64, tx=100, qam=4, snr=18, detectors=detectors, vectors=500)
    assert max(row["ber"] for row in rows) < 0.05 * lmmse["ber"]


def test_the_linear_networks_reach_lmmse():
    specs = ["lcgnet", "lcgnet:steps=scalar", "prlcgnet", "prlcgnet:preconditioner=gauss-seidel"]
    specs += ["prlcgnet:preconditioner=ssor,layers=7", "lmmse:unbiased=false"]
    *rows, lmmse = simulate(rx=64, tx=32, qam=4, snr=30, detectors=specs, vectors=1000)
    assert all(0 <= round(row["nmse_db"] - lmmse["nmse_db"], 2) < 1 for row in rows)


def test_error_rates_beside_lmmse():
    specs = ["lmmse", "prlcgnet:layers=10", "oampnet", "mmnet-iid"]
    link = {"rx": 64, "tx": 32, "qam": 4, "snr": 9, "vectors_per_channel": 8}
    lmmse, prlcgnet, *nonlinear = simulate(**link, detectors=specs, vectors=8000)
    assert prlcgnet["ser"] == pytest.approx(lmmse["ser"], rel=0.2)
    assert max(row["ser"] for row in nonlinear) < 0.2 * lmmse["ser"]


@pytest.mark.parametrize(
    ("channel", "snr", "option"),
    [("rayleigh", 14, ""), ("kronecker:rx=0.6,tx=0.6", 19, ":weights=kronecker")],
)
def test_oampnet2_is_at_least_level_with_oampnet(channel, snr, option):
    link = {"rx": 64, "tx": 32, "snr": snr, "channel": channel, "vectors_per_channel": 8}
    specs = [f"oampnet2{option}", f"oampnet{option}", "lmmse"]
    second, first, lmmse = simulate(**link, detectors=specs, baseline=specs[1], vectors=8000)
    assert second["ber_ratio"] < 1.02
    assert first["ser"] < 0.5 * lmmse["ser"]


def test_correlated_channels_point_to_their_weights():
    link = {"rx": 64, "tx": 32, "snr": 16, "channel": "kronecker:rx=0.6,tx=0.6", "vectors": 8}
    with pytest.warns(UserWarning, match="try weights=kronecker"):
        simulate(**link, detectors="mmnet-iid")


@cache
def gepnet():
    return simulate(rx=8, tx=8, snr=20, detectors=["gepnet", "ep:start=textbook"], vectors=4000)


def test_gepnet_beats_ep_and_says_how_little_it_was_trained():
    network, ep = gepnet()
    assert network["ser"] < ep["ser"]
    assert "0.64 million vectors, and its authors' on 250 million" in gepnet().summary()[0]["note"]


def test_gepnet_serves_fewer_streams():
    network, lmmse = simulate(rx=8, tx=5, snr=17, detectors=["gepnet", "lmmse"], vectors=2000)
    assert network["ser"] < 0.5 * lmmse["ser"]
