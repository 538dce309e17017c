import numpy as np
import pytest
import reference
from scipy.special import softmax
from scipy.stats import chisquare
from support import case, simulate

CHAINS = 20_000


def assert_distribution(problem, spec, log_target):
    """Many chains on one problem of two streams, against the exact probabilities."""
    found = problem.but(y=np.tile(problem.y, (CHAINS, 1))).run(spec)
    seen = np.bincount(found.indices @ [problem.qam.order, 1], minlength=len(log_target))
    expected = CHAINS * softmax(log_target)
    often = expected > 20
    assert often.sum() >= 4, "the target is too narrow to tell"
    pooled = ([*values[often], values[~often].sum() + 1] for values in (seen, expected))
    assert chisquare(*pooled).pvalue > 1e-3


@pytest.mark.parametrize(("start", "temperature"), [("random", 1), ("lmmse", 1.5)])
def test_gibbs_reaches_the_posterior(start, temperature):
    problem = case(3, 2, 1, 6)
    costs = reference.all_costs(problem.y[0], problem.H[0], problem.qam)
    spec = f"gibbs:output=last,start={start},temperature={temperature}"
    assert_distribution(problem, spec, -costs / (temperature**2 * problem.noise_var))


@pytest.mark.parametrize("sigma", ["optimized", "noise"])
@pytest.mark.parametrize("splitting", ["gauss-seidel", "sor", "jacobi", "damped-jacobi"])
def test_irsd_reaches_its_target(splitting, sigma):
    problem = case(6, 2, 1, 3, seed=1)
    qam, (y, H) = problem.qam, reference.real_model(problem.y[0], problem.H[0])
    x = qam.points[reference.all_vectors(qam, 2)]
    gradient, norms = (y - np.c_[x.real, x.imag] @ H.T) @ H, (H**2).sum(0)
    variance = {
        "optimized": (norms.min() * np.diff(qam.levels)[0] / 0.4) ** 2 / (4 * np.pi),  # eq. 49
        "noise": problem.noise_var / 2 * norms,  # eq. 38
    }[sigma]
    spec = f"irsd:output=last,moves=300,splitting={splitting},sigma={sigma}"
    spec += ",spacing=0.4" if sigma == "optimized" else ""  # A target wide enough to test.
    assert_distribution(problem, spec, -(gradient**2 / (2 * variance)).sum(1))  # eq. 21


@pytest.mark.parametrize("spec", ["gibbs", "irsd", "mgs", "mgs-mr", "smgs", "amgs", "erts"])
def test_the_seed_matters(spec):
    problem = case(12, 12, 40, 26, order=64)
    spec += ":restarts=2" if spec in ("mgs-mr", "smgs", "amgs", "erts") else ""
    first, again, other = (problem.run(spec, seed=seed, soft=True).llr for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("spec", ["gibbs", "mgs", "mgs-mr", "smgs", "amgs", "erts"])
def test_the_answer_fits_no_worse_than_the_start(spec):
    problem = case(8, 8, 100, 18)
    start, end = (problem.cost(problem.run(name).symbols) for name in ("lmmse", spec))
    assert (end <= start * 1.001).all()
    assert end.mean() < 0.8 * start.mean()


def test_llrs_are_clipped():
    llr = case(8, 4, 20, 30).run("gibbs:clip=7", soft=True).llr
    assert abs(llr).max() == pytest.approx(7)


def test_irsd_beats_lmmse_in_three_moves():
    lmmse, irsd = simulate(rx=128, tx=32, snr=11, detectors=["lmmse", "irsd:moves=3"], vectors=4000)
    assert irsd["ber"] <= 0.6 * lmmse["ber"]


def test_restarts_come_close_to_ml():
    detectors = ["mgs", "mgs-mr", "smgs"]
    once, *restarted = simulate(rx=16, tx=16, snr=19, detectors=detectors, vectors=2000)
    assert max(row["ber"] for row in restarted) <= 2.5e-3 < once["ber"]


def test_an_option_without_effect_is_refused():
    with pytest.raises(ValueError, match="omega has an effect only with"):
        case(4, 2, 1, 10).run("irsd:omega=1.2")


def test_mhgd_finds_the_ml_vector_more_often_the_longer_it_runs():
    problem = case(8, 8, 600, 12, 4)
    best = problem.run("sphere").indices
    specs = "lmmse", "mhgd", "mhgd:iterations=32"
    missed = [np.mean((problem.run(spec).indices != best).any(1)) for spec in specs]
    assert missed[0] > 10 * missed[1] > 20 * missed[2]
