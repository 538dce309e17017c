"""`sphere` is ML and `auto` stays near it, whatever the rank of H and however high the SNR."""

import itertools

import numpy as np
import pytest
from support import case, normal, simulate

from mimodet import PSK, QAM

# Antennas, the rank of H, and each stream's constellation.
SYSTEMS = [
    (4, 4, [QAM(4)] * 4),
    (3, 3, [QAM(16)] * 3),
    (2, 2, [QAM(256), QAM(16)]),
    (1, 1, [QAM(64), QAM(16)]),
    (1, 1, [QAM(256), QAM(16)]),
    (2, 2, [QAM(16)] * 3),
    (2, 2, [QAM(4)] * 6),
    (2, 2, [PSK(8)] * 4),
    (2, 2, [PSK(2)] * 8),
    (2, 2, [QAM(32), QAM(16), PSK(8)]),
    (4, 2, [QAM(16), PSK(8), PSK(2), QAM(16)]),
    (32, 2, [QAM(16)] * 3),
]


def points(sets, indices):
    return np.stack([qam.points[indices[:, i]] for i, qam in enumerate(sets)], -1)


def of_rank(rx, rank, sets, snr, count):
    """Rayleigh problems whose H is the product of two thinner matrices, if its rank is not full."""
    problem, rng = case(rx, len(sets), count, snr, sets, seed=snr), np.random.default_rng(1)
    if rank == min(rx, len(sets)):
        return problem
    H = (normal(rng, count, rx, rank) @ normal(rng, count, rank, len(sets)) / rank**0.5).astype("F")
    noise = problem.noise_var**0.5 * normal(rng, count, rx)
    y = (H @ points(sets, problem.sent)[..., None])[..., 0] + noise
    return problem.but(y=y.astype("F"), H=H)


def wrong_vectors(problem, found):
    """How many have a wrong decision, and how many an LLR of the wrong sign."""
    signs = 2.0 * found.qam.to_bits(problem.sent) - 1
    return (found.indices != problem.sent).any(1).sum(), (signs * found.llr < 0).any((1, 2)).sum()


@pytest.mark.parametrize("snr", [20, 35, 50, 80])
@pytest.mark.parametrize(("rx", "rank", "sets"), SYSTEMS)
def test_against_brute_force(rx, rank, sets, snr):
    problem = of_rank(rx, rank, sets, snr, 1500)
    sphere = problem.run("sphere").indices
    is_wrong = (sphere != problem.sent).any(1)
    hardest = np.argsort(~is_wrong, kind="stable")[:12]
    every = points(sets, np.array([*itertools.product(*(range(qam.order) for qam in sets))]))
    costs = (abs(problem.y[hardest, :, None] - problem.H[hardest] @ every.T) ** 2).sum(1)
    excess = problem.cost(points(sets, sphere))[hardest] - costs.min(1)
    assert excess.max() < 0.01 * problem.noise_var
    # auto decides each symbol by its marginal, which costs some vectors where ML is in doubt too.
    assert max(wrong_vectors(problem, problem.run("auto", soft=True))) <= 1.5 * is_wrong.sum() + 1


@pytest.mark.parametrize(
    ("rx", "rank", "sets"), [(2, 2, [QAM(16)] * 4), (4, 2, [PSK(8)] * 4), (8, 6, [QAM(16)] * 8)]
)
def test_at_80_db_y_overrules_a_prior(rx, rank, sets):
    """The prior is three times as sure as it should be, like that of a decoder which has failed."""
    problem = of_rank(rx, rank, sets, 80, 2000)
    found = problem.run("auto", soft=True, prior=3 * problem.prior())
    assert wrong_vectors(problem, found) == (0, 0)


def test_the_search_outgrows_its_usual_width_where_h_has_too_few_directions():
    problem = case(2, 6, 600, 80)
    found = problem.run("auto", soft=True)
    assert wrong_vectors(problem, found) == (0, 0)
    assert found.work.mean() < 500
    assert problem.run("auto:effort=0.1").work.max() < 200


@pytest.mark.parametrize(("rx", "tx", "snr"), [(8, 8, 20), (2, 4, 40)])
def test_far_too_low_a_noise_variance_costs_few_errors(rx, tx, snr):
    problem = case(rx, tx, 2000, snr)
    told = problem.but(noise_var=problem.noise_var / 1000)
    assert 0 < told.ser("auto") < 1.3 * problem.ser("sphere")


def test_rare_errors_fall_with_the_diversity_of_ml():
    """ML's diversity order is the number of antennas, however many streams there are."""
    low, high = simulate(rx=2, tx=3, snr="30,40", detectors="auto", rare=True, max_ladders=16)
    assert np.log10(low["ver"] / high["ver"]) == pytest.approx(2, abs=0.25)
