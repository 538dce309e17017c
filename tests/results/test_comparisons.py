import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from support import ROOT, read_csv, simulate

import mimodet
from mimodet.results import comparisons
from mimodet.results.comparisons import Reading, Span
from mimodet.results.counts import Sums

SQUARE = {"rx": 8, "tx": 4, "snr": "10:2:16", "vectors": 8000, "target": 5e-3}


def reading(totals, x=0, trials=128):
    sums = Sums.of(totals, trials)
    return Reading(x, Span(sums.mean, *sums.rate_interval()), sums)


def bursts(rng, units, expected):
    """So many units have errors on average: 10.75 each, with a long tail."""
    totals, hit = np.zeros(units, int), rng.random(units) < expected / units
    totals[hit] = 1 + rng.binomial(39, rng.beta(1, 3, hit.sum()))
    return totals


def coverage(spans, truth):
    return np.mean([span.low <= truth <= span.high for span in spans])


def width(spans):
    return np.median([span.high - span.low for span in spans])


def unpaired(*readings):
    return [one._replace(sums=None) for one in readings]


@given(st.lists(st.integers(0, 9), min_size=2, max_size=200), st.data())
def test_groups_do_not_depend_on_how_a_run_is_cut(values, data):
    values, cut = np.array(values), data.draw(st.integers(1, len(values) - 1))
    joined = Sums() + Sums.of(values[:cut], 10) + Sums.of(values[cut:], 10)
    assert joined == Sums.of(values, 10)
    assert joined.groups == tuple(values[i::64].sum() for i in range(min(len(values), 64)))


@pytest.mark.parametrize(
    ("shared", "own", "rival", "most", "narrowing"),
    [
        (300, 30, 60, 0.98, 0.5),
        (300, 2, 0, 1, 0.2),  # Often the two have agreed on every draw.
        (30, 3, 1, 1, 0.65),
        (0, 200, 100, 0.98, 1.1),  # Nothing in common.
        (4, 4, 8, 1, 1.05),  # Too few to pair.
    ],
)
def test_coverage_of_a_ratio_when_errors_come_in_bursts(shared, own, rival, most, narrowing):
    rng, paired, apart = np.random.default_rng(0), [], []
    for _ in range(1000):
        both = bursts(rng, 2000, shared)
        pair = [reading(both + bursts(rng, 2000, count)) for count in (own, rival)]
        paired.append(comparisons.ratio(*pair))
        apart.append(comparisons.ratio(*unpaired(*pair)))
    assert 0.94 <= coverage(paired, (shared + own) / (shared + rival)) <= most
    assert width(paired) < narrowing * width(apart)


def test_coverage_when_one_detector_has_run_for_longer():
    rng, spans = np.random.default_rng(1), []
    for _ in range(1000):
        both = bursts(rng, 3000, 450)
        longer, shorter = both + bursts(rng, 3000, 45), both[:1000]
        spans.append(comparisons.ratio(reading(longer), reading(shorter)))
    assert 0.94 <= coverage(spans, 1.1) <= 0.98


def test_few_trials_give_the_paired_t_interval():
    rng = np.random.default_rng(2)
    first = rng.integers(20_000, 60_000, 5)
    second = first + rng.integers(-300, 300, 5)
    span = comparisons.ratio(reading(first, trials=10**6), reading(second, trials=10**6))
    share = first.sum() / second.sum()
    exact = stats.ttest_rel(first, share * second).confidence_interval()
    ends = share + np.array(exact) / second.mean()
    assert (span.low, span.high) == pytest.approx(ends, abs=5e-5)


@pytest.mark.parametrize(("step", "shift"), [(2, 0.3), (1, 0.1), (0.5, 0.7)])
def test_coverage_of_a_gain_when_errors_come_in_bursts(step, shift):
    """Both curves fall tenfold in 3 dB, and the better one is spared a share of the bursts."""
    rng, spans, apart = np.random.default_rng(3), [], []
    target = 150 * 10.75 / (4000 * 128)
    for _ in range(500):
        own, rival = [], []
        for x in step * np.arange(-2.0, 2.0) + 0.3 * step:
            totals = bursts(rng, 4000, 150 * 10 ** (-x / 3))
            rival.append(reading(totals, x))
            own.append(reading(totals * (rng.random(4000) < 10 ** (-shift / 3)), x))
        spans.append(comparisons.gain(own, rival, target))
        apart.append(comparisons.gain(unpaired(*own), unpaired(*rival), target))
    assert coverage(spans, shift) >= 0.93
    assert width(spans) <= (0.7 if shift < 0.5 else 1) * width(apart)


def test_coverage_of_a_gain_in_simulations():
    """ZF at 2×2 has the diversity 1, and the bound 2. Both have a closed form."""

    def needed(order):
        def ber(snr_db):
            p = (1 - np.sqrt(1 / (1 + 4 / 10 ** (snr_db / 10)))) / 2
            return p if order == 1 else p * p * (3 - 2 * p)

        return optimize.brentq(lambda snr_db: ber(snr_db) - 0.05, 0, 20)

    link = {"rx": 2, "tx": 2, "qam": 4, "snr": "5:2:13", "target": 0.05, "bounds": "mf"}
    link |= {"vectors": 6000, "vectors_per_channel": 4, "detectors": "zf", "baseline": "zf"}
    rows = [simulate(**link, seed=seed).summary()[1] for seed in range(150)]
    spans = [Span(row["gain_db"], row["gain_db_low"], row["gain_db_high"] or 99) for row in rows]
    assert np.mean([row["paired"] for row in rows]) > 0.5
    assert 0.91 <= coverage(spans, needed(1) - needed(2)) <= 0.995


def test_separate_intervals():
    rates = 1e-1, 1e-2, 1e-3, 9e-4
    curve = [Reading(x, Span(rate, rate / 1.1, rate * 1.1)) for x, rate in enumerate(rates, 1)]
    shift = np.log10(1.1)
    found = comparisons.point_needed(curve, 10**-1.5)
    assert found[:3] == pytest.approx((1.5, 1.5 - shift, 1.5 + shift))
    assert comparisons.point_needed(curve, 1e-6)[1:3] == (4, np.inf)
    pair = Reading(0, Span(10, 7, 13)), Reading(0, Span(2, -2, 6))
    assert comparisons.ratio_in_decibels(*pair) == (8, 3, 13, False)
    pair = Reading(0, Span(0, 0, 1)), Reading(0, Span(4, 2, 8))
    assert comparisons.ratio(*pair)[:3] == pytest.approx((0, 0, 0.5))


def test_a_baseline_from_the_command_line(command):
    link = "--rx 8 --tx 4 --qam 16 --snr 10:2:16 --vectors 8000 --target 5e-3"
    out, _ = command(f"simulate {link} -d ep -d zf --baseline lmmse --out run")
    ep, zf, lmmse = read_csv("run/summary.csv")
    gain = float(lmmse["snr_db_needed"]) - float(ep["snr_db_needed"])
    assert float(ep["gain_db"]) == pytest.approx(gain)
    assert re.fullmatch(rf"gains {gain:.2f} dB \(\S+ to \S+\) over lmmse", ep["comparison"])
    assert re.fullmatch(r"loses 0.\d\d dB \(\S+ to \S+\) to lmmse", zf["comparison"])
    assert ep["comparison"] in out
    assert (lmmse["gain_db"], lmmse["comparison"]) == ("", "baseline")
    rows = read_csv("run/results.csv")
    assert float(rows[0]["ber_ratio"]) == pytest.approx(
        float(rows[0]["ber"]) / float(rows[8]["ber"])
    )
    assert mimodet.Results.load("run").summary()[0]["comparison"] == ep["comparison"]


def test_detectors_from_separate_runs_are_paired_too(tmp_path):
    together = simulate(**SQUARE, detectors=["lmmse", "zf"]).summary(baseline="zf")[0]
    simulate(tmp_path, **SQUARE | {"vectors": 777})
    in_turn = simulate(tmp_path, **SQUARE, baseline="zf").summary()[0]
    assert together["paired"]
    assert in_turn["comparison"] == together["comparison"]


def test_counts_without_groups_give_a_wider_interval_even_if_the_run_goes_on(tmp_path):
    paired = simulate(**SQUARE, baseline="zf").summary()[0]
    simulate(tmp_path, **SQUARE | {"vectors": 4000}, baseline="zf")
    state = json.loads((tmp_path / "run.json").read_text(encoding="utf-8"))
    for entry in state["results"]["entries"]:
        for sums in entry["tally"]["sums"].values():
            del sums["groups"]
    (tmp_path / "run.json").write_text(json.dumps(state))
    apart = simulate(tmp_path, **SQUARE, baseline="zf").summary()[0]
    assert apart["gain_db"] == paired["gain_db"]
    assert "unpaired" in apart["comparison"]
    assert apart["gain_db"] - apart["gain_db_low"] > 3 * (paired["gain_db"] - paired["gain_db_low"])


@pytest.mark.parametrize("name", ["run-1", "run-1-blocks", "run-1-coded", "run-1-sweep"])
def test_a_released_run_can_be_compared(name, tmp_path):
    results = mimodet.Results.load(shutil.copytree(ROOT / "tests/stored" / name, tmp_path / name))
    summary = results.summary(0.05, baseline=results.rows[0]["detector"])
    assert all(row["comparison"] and not row["paired"] for row in summary)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"snr": 10}, r"has 0.\d+× \(0.\d+ to 0.\d+\) the BER of zf at 10 dB"),
        ({"baseline": "mf"}, r"gains at least \d.\d\d dB over mf"),
        ({"detectors": "mf"}, r"loses at least \d.\d\d dB to zf"),
        ({"snr": 60}, "no point where zf has errors"),
        ({"snr": 30, "baseline": "mf"}, r"has 0× \(0 to .*\) the BER of mf at 30 dB"),
    ],
)
def test_what_is_said_without_two_crossings(changes, words):
    summary = simulate(**SQUARE | {"baseline": "zf"} | changes).summary()
    assert re.fullmatch(words, summary[0]["comparison"])


def test_a_sweep_compares_like_with_like():
    results = simulate(**SQUARE, detectors=["lmmse", "mmse"], baseline="mmse", sweep="tx=3,4")
    assert [row["gain_db"] for row in results.summary()[:2]] == [0, 0]
    results = simulate(**SQUARE, detectors="ep", baseline="lmmse", sweep="iterations=1,10")
    few, many, _ = results.summary()
    assert many["gain_db_low"] > few["gain_db_high"]
    assert results.summary(baseline="ep")[2]["comparison"] == "no curve of ep to match"


def test_an_unknown_baseline(command):
    line = "simulate --rx 2 --tx 2 --qam 4 --snr 0 -d lmmse --out run --baseline"
    assert "unknown baseline 'lmse'. Did you mean 'lmmse'" in command(line, "lmse", code=2)[1]
    assert "Did you mean 'iterations'" in command(line, "ep:iteration=2", code=2)[1]
    assert not Path("run").exists()
    slots = {"grid": 12, "slots": 1, "estimator": ["ls", "known"]}
    with pytest.raises(ValueError, match="Choose from: lmmse, ls, lmmse, known"):
        simulate(**slots, baseline="lmmse")
    assert simulate(**slots, baseline="lmmse, ls").summary()[0]["comparison"] == "baseline"
    with pytest.raises(ValueError, match="unknown baseline 'ep'"):
        simulate(vectors=10).summary(baseline="ep")
