"""Throughput in Mb/s, as a share with a target, and at the best MCS."""

import numpy as np
import pytest
from support import read_csv, simulate

import mimodet
from mimodet import nr
from mimodet.results.comparisons import Reading, Span, gain, point_needed
from mimodet.results.counts import Sums

LINK = {"rx": 2, "tx": 1, "qam": None, "grid": "24,dmrs=1", "code": "tb:mcs=9"}
FLAGS = "--rx 2 --tx 1 --grid 24,dmrs=1 --code tb -d lmmse --slots 60"


def test_without_errors_it_is_a_block_of_each_user_in_every_slot():
    grid = f"120,spacing=15e3,dmrs=1,prefix={1 / 14}"  # So a slot lasts 1 ms.
    codes, sizes = ["tb:mcs=4,layers=2", "tb:mcs=9"], [nr.PUSCH(10, 4, layers=2), nr.PUSCH(10, 9)]
    results = simulate(rx=8, tx=3, qam=None, grid=grid, code=codes, snr=30, slots=4)
    expected = [user.message_bits / 1e3 for user in sizes]
    (row,) = results
    assert row["throughput_mbps"] == row["throughput_mbps_high"] == pytest.approx(sum(expected))
    assert row["throughput_share_low"] < row["throughput_share"] == 1
    by_user = [own["throughput_mbps"] for own in results.stream_rows if "throughput_mbps" in own]
    assert by_user == pytest.approx(expected)


def test_the_target_is_a_share_and_is_met_on_straight_lines():
    results = simulate(
        **LINK,
        snr="-4:4:12",
        slots=500,
        metric="throughput_mbps",
        detectors=["lmmse", "lmmse:estimator=known"],
        baseline="lmmse",
    )
    shares = np.reshape([1 - row["bler"] for row in results], (2, -1))
    for target, summary in ((0.7, results.summary()), (0.3, results.summary(0.3, "throughput"))):
        needed = [np.interp(target, own, range(-4, 13, 4)) for own in shares]
        assert [row["snr_db_needed"] for row in summary] == pytest.approx(needed)
        assert summary[0]["target_throughput_share"] == target
        assert summary[1]["paired"]
        assert summary[1]["gain_db"] == pytest.approx(needed[0] - needed[1])
    assert results.summary(metric="bler")[0]["target_bler"] == 1e-3
    with pytest.raises(ValueError, match="target is 70"):
        results.summary(70)


def test_receivers_that_have_agreed_so_far_may_differ_by_a_block():
    twins = {"detectors": {"one": "zf", "other": "zf"}, "metric": "throughput_share"}
    row = simulate(**LINK, **twins, snr="-3,6", harq=4, slots=300).summary(baseline="one")[1]
    assert row["paired"]
    assert row["gain_db"] == 0
    assert 0.02 < row["gain_db_high"] < 0.5


def test_a_curve_that_jumps_to_the_greatest_crosses():
    curve = [Reading(x, Span(lost, lost, lost), is_linear=True) for x, lost in ((0, 0.5), (1, 0))]
    assert point_needed(curve, 0.3).value == pytest.approx(0.4)


def test_the_intervals_of_a_gain_cover_it():
    """Two receivers half a dB apart lose each of 12 slots by one logistic threshold."""
    rng = np.random.default_rng(0)

    def measured(units):
        curves = [[], []]
        for x in (0, 1, 2):
            needs = rng.normal(0.5, 0.5, (units, 1)) + rng.logistic(0, 0.5, (units, 12))
            for curve, more in zip(curves, (0, 0.5), strict=True):
                sums = Sums.of(1000 * (needs + more > x).sum(1), 12_000)
                curve.append(Reading(x, Span(sums.mean, *sums.rate_interval()), sums, True))
        return gain(*curves, 0.3)

    limit, spans = measured(200_000).value, [measured(40) for _ in range(300)]
    assert limit == pytest.approx(0.5, abs=0.1)  # Straight lines miss a little.
    assert 0.92 < np.mean([span.low <= limit <= span.high for span in spans]) < 1


def test_a_released_metric_keeps_its_target_and_says_so(tmp_path):
    with pytest.warns(UserWarning, match="use the metric throughput_mbps"):
        results = simulate(tmp_path, **LINK, slots=2, metric="throughput", target=0.7)
    assert results.summary()[0]["target_bler"] == 0.7


def test_a_sweep_over_the_mcs_draws_the_best(command):
    line = f"simulate {FLAGS} --snr 0:8:24 --sweep code.mcs=2,12,24 --sweep rx=1,2 --out run"
    assert "SNR for 90% throughput" in command(f"{line} --metric throughput_mbps --target 0.9")[0]
    rows, best = read_csv("run/results.csv"), read_csv("run/best_mcs.csv")
    for row in best:
        rivals = [own for own in rows if (own["rx"], own["snr_db"]) == (row["rx"], row["snr_db"])]
        assert float(row["throughput"]) == max(float(own["throughput"]) for own in rivals)
    assert [row["code.mcs"] for row in best if row["rx"] == "2"][::3] == ["2", "24"]
    (ax,) = mimodet.Results.load("run").plot().axes
    labels = [text.get_text() for text in ax.get_legend().texts]
    assert labels == ["lmmse, rx=1, best MCS", "lmmse, rx=2, best MCS"]
    assert [text.get_text() for text in ax.texts] == [row["code.mcs"] for row in best]
    for out in ("a.dat", "a.tex", "a.pdf --style paper", "b.png --by-stream"):
        command(f"plot run --out {out}")
    with pytest.warns(UserWarning, match="left out"):
        (ax,) = mimodet.Results.load("run").plot(x="multiplications").axes
    assert ax.get_ylabel() == "SNR for 90% of the greatest throughput (dB)"
