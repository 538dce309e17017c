"""Each metric's 95% interval holds a known truth, in the cases that are hardest for it.

test_intervals.py has the error rates, test_comparisons.py their ratios and gains, and
tests/links/test_rare.py the ladders.
"""

import numpy as np
import pytest
from scipy import stats
from support import simulate

from mimodet.parts.revisions import Record
from mimodet.results import comparisons
from mimodet.results.counts import Sums, Tally
from mimodet.results.entries import Entry
from mimodet.studies.claims import Claim, Data

PARTS = {
    "grid": Record("grid", "1", {"subcarriers": "12", "spacing": "1e6", "prefix": "0"}),
    "harq": Record("harq", "1", {"transmissions": "4"}),
}
BLOCK, BLOCKS = 1000, 12  # Bits in a block, and blocks in a run of slots.


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def entry(**measures):
    """Each measure is the units' totals, and the trials in one unit."""
    sums = {name: Sums.of(*measure) for name, measure in measures.items()}
    tally = Tally(next(iter(sums.values())).units, 1, 0.0, sums)
    return Entry("", None, 0.0, 0.0, "", tally, PARTS)


def losing(blocks):
    """So many blocks of each run are lost, at one bit per element."""
    bits = BLOCK * blocks, BLOCK * BLOCKS
    delivered = bits[1] - bits[0], bits[1]
    return entry(block=(blocks, BLOCKS), coded_bit=bits, undelivered=bits, delivered=delivered)


def assert_covers(measure, truth, repeats=300):
    """A true 95% falls below 92% in one of 100 such trials. Returns the median width."""
    spans = [measure() for _ in range(repeats)]
    assert np.mean([span.low <= truth <= span.high for span in spans]) >= 0.92
    return np.median([span.high - span.low for span in spans])


@pytest.mark.parametrize("draws", [3, 10])
def test_an_error_rate_from_a_few_draws_that_all_have_errors(rng, draws):
    def measure():
        return entry(bit=(rng.geometric(1 / 200, draws), 10_000)).read("ber", 0).span

    assert assert_covers(measure, 0.02) < 0.2


@pytest.mark.parametrize(("usual", "seldom"), [(0, 12), (6, 8), (6, 3), (12, 6)])
def test_a_throughput_that_is_nearly_always_the_same(rng, usual, seldom):
    """That is so at both ends of a curve, and where every block takes two transmissions."""
    share = 1 - (0.97 * usual + 0.03 * seldom) / BLOCKS
    runs = [losing(np.where(rng.random(25) < 0.03, seldom, usual)) for _ in range(300)]
    for metric, unit in ("throughput_share", 1), ("throughput", 1), ("throughput_mbps", 12):
        spans = (run.read(metric, 0).span for run in runs)
        assert assert_covers(spans.__next__, share * unit) < 0.25 * unit


def test_a_ratio_of_throughputs_with_few_losses(rng):
    def measure():
        pair = (losing(BLOCKS * (rng.random(10) < chance)) for chance in (0.1, 0.01))
        return comparisons.ratio(*(one.read("throughput", 0) for one in pair))

    assert_covers(measure, 0.9 / 0.99)


@pytest.mark.parametrize("chance", [0.03, 0.4, 0.97])
def test_transmissions(rng, chance):
    """With this chance a run's three blocks take four transmissions each, and otherwise one."""

    def measure():
        is_faded = rng.random(20) < chance
        run = entry(transmissions=(3 + 9 * is_faded, 3), first_block=(3 * is_faded, 3))
        return run.read("transmissions", 0).span

    assert assert_covers(measure, 1 + 3 * chance) < 1.6


@pytest.mark.parametrize(("slots", "widest"), [(5, 10), (40, 2.3), (400, 0.7)])
def test_a_channel_s_nmse_when_its_power_varies_more_than_its_error(rng, slots, widest):
    def measure():
        error, power = rng.gamma(100, 0.001, slots), rng.gamma(2, 0.5, slots)
        run = entry(channel_error=(error, 1), channel_power=(power, 1))
        return run.read("channel_nmse_db", 0).span

    assert assert_covers(measure, -10) < widest


@pytest.mark.parametrize(("diversity", "draws"), [(2, 30), (2, 1000), (30, 30)])
def test_the_nmse_of_zero_forcing_and_its_ratio_to_lmmse(rng, diversity, draws):
    """Its noise is 1/g for a gamma-distributed gain g, which has a long tail."""

    def readings():
        gains = rng.gamma(diversity, 1, draws)
        return [entry(squared_error=(1 / (gains + s), 1)).read("nmse_db", 0) for s in (0, 1)]

    pairs, zf = [readings() for _ in range(300)], -10 * np.log10(diversity - 1)
    lmmse = 10 * np.log10(stats.gamma(diversity).expect(lambda gain: 1 / (gain + 1)))
    assert assert_covers((pair[0].span for pair in pairs).__next__, zf) < 8
    assert_covers((comparisons.ratio_in_decibels(*pair) for pair in pairs).__next__, zf - lmmse)


def test_work_with_a_long_tail(rng):
    def measure():
        return entry(work=(8 + rng.lognormal(1, 1.5, 100), 1)).read("work", 0).span

    assert assert_covers(measure, 8 + np.exp(1 + 1.5**2 / 2)) < 20


def test_what_the_draws_cannot_tell_is_left_open():
    (row,) = simulate(vectors=1, detectors="sphere")
    assert row["nmse_db_low"] is row["nmse_db_high"] is row["work_high"] is None
    (row,) = simulate(vectors=100, detectors="sphere", snr=60)
    assert (row["symbol_errors"], row["nmse_db_high"]) == (0, None)


def test_multiplications_and_streams_when_vectors_share_a_channel():
    link = {"rx": 3, "tx": 3, "snr": 12, "detectors": "sphere", "vectors_per_channel": 25}
    truth = simulate(**link, vectors=200_000, seed=1000)
    runs = [simulate(**link, vectors=1000, seed=seed) for seed in range(100)]

    def coverage(rows, metric, value):
        return np.mean([row[f"{metric}_low"] <= value <= row[f"{metric}_high"] for row in rows])

    rows, streams = [run.rows[0] for run in runs], [r for run in runs for r in run.stream_rows]
    assert coverage(rows, "multiplications", truth.rows[0]["multiplications"]) >= 0.9
    assert 0.92 <= coverage(streams, "ser", truth.rows[0]["ser"]) < 1  # The streams are alike.


def test_the_snr_needed_and_the_gain_where_a_curve_flattens(rng):
    """The worse curve meets the target just above 4 dB, from where it falls a fifth as fast."""
    points, shares = (0, 4, 8), np.array([[0.6, 0.12, 0.05], [0.8, 0.32, 0.22]])

    def curves():
        luck = rng.random((3, 100, 1)) * np.ones(BLOCKS)
        lost = (luck < shares[..., None, None]).sum(-1)
        return [
            [losing(b).falling("throughput", x) for x, b in zip(points, c, strict=True)]
            for c in lost
        ]

    pairs = [curves() for _ in range(200)]
    assert_covers((comparisons.point_needed(pair[1], 0.3) for pair in pairs).__next__, 4.8, 200)
    assert_covers((comparisons.gain(*pair, 0.3) for pair in pairs).__next__, 4.8 - 2.5, 200)


@pytest.mark.parametrize("asked", [{"reaches": 0.021}, {"settles": 2.1}])
def test_the_iterations_that_a_claim_counts(rng, asked):
    rates, claim = (0.1, 0.025, 0.02, 0.01), Claim(text="a", of="a", published=3, **asked)
    rows = [{"detector": "a", "iterations": n, "ber_low": 0} for n in (1, 2, 3, 4)]

    def measure():
        luck = rng.random(2000)
        entries = [entry(bit=((luck < rate).astype(int), 1)) for rate in rates]
        return claim.measure({"": Data(rows, "iterations", "ber", entries)})

    assert assert_covers(measure, 3, 100) <= 2
