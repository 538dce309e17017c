import numpy as np
import pytest
from scipy import stats
from support import simulate

from mimodet.results.counts import Sums


def covers(interval, rate):
    return interval[0] <= rate <= interval[1]


@pytest.mark.parametrize(("bursts", "lowest", "highest"), [(5, 0.95, 1), (200, 0.935, 0.975)])
def test_coverage_when_errors_come_in_bursts(bursts, lowest, highest):
    rng, units, bits = np.random.default_rng(0), 2000, 128
    rate = bursts / units * (1 + 39 * 0.25) / bits
    ours = binomial = 0
    for _ in range(1000):
        sizes = 1 + rng.binomial(39, rng.beta(1, 3, units))
        sums = Sums.of(sizes * (rng.random(units) < bursts / units), bits)
        ours += covers(sums.rate_interval(), rate)
        binomial += abs(sums.total - rate * sums.trials) <= 1.96 * np.sqrt(rate * sums.trials)
    assert lowest <= ours / 1000 <= highest
    assert binomial / 1000 < 0.5


def test_coverage_in_simulations_with_slow_fading():
    settings = {"rx": 1, "tx": 1, "qam": 4, "vectors_per_channel": 50, "vectors": 20_000}
    exact = (1 - np.sqrt(5 / 6)) / 2
    rows = [simulate(**settings, seed=seed).rows[0] for seed in range(400)]
    assert 0.92 <= np.mean([covers((r["ber_low"], r["ber_high"]), exact) for r in rows]) <= 0.985


@pytest.mark.parametrize("errors", [0, 1, 7, 300])
def test_single_trials_give_clopper_pearson(errors):
    exact = stats.binomtest(errors, 5000).proportion_ci()
    ours = Sums.of((np.arange(5000) < errors).astype(int), 1).rate_interval()
    assert ours == pytest.approx((exact.low, exact.high), rel=0.01)


def test_no_errors_bound_the_share_of_bad_draws():
    assert Sums.of(np.zeros(1000, int), 128).rate_interval() == pytest.approx(
        (0, 3.69e-3), rel=0.01
    )


def test_one_draw_says_next_to_nothing():
    low, high = Sums.of(np.array([10]), 100).rate_interval()
    assert low < 0.01
    assert high > 0.5


def test_sums_add():
    values = np.array([0, 3, 9, 0, 1])
    assert Sums.of(values[:2], 10) + Sums.of(values[2:], 10) == Sums.of(values, 10)
