"""Every detector's LLRs, by the information that a decoder can draw from them."""

from functools import cache

import numpy as np
import pytest
import reference
from contract import build
from support import case

import mimodet
from mimodet import Network

# rx, tx, SNR and QAM order, near the operating points of codes.
SMALL = [(2, 2, 17, 64), (4, 3, 10, 16), (4, 4, 8, 4)]
UNTRAINED = [n for n in mimodet.detector_names() if not isinstance(mimodet.detector(n), Network)]

# docs/detectors.md says why these fall short of lmmse here.
BELOW_LMMSE = {"mf", "zf", "jacobi", "richardson", "gauss-seidel", "sor", "amp", "iga", "irsd"}
BELOW_LMMSE |= {"vamp", "kaczmarz", "dep", "mhgd"}
_TOO_SURE = pytest.mark.xfail(strict=True, reason="its variances rest on a large system")
TOO_SMALL = [("vamp", SMALL[2]), ("dep", SMALL[2]), ("kaczmarz", SMALL[0])]


def information(llr, problem):
    """Bits per bit, for a decoder that believes the LLRs. Too much confidence lowers it."""
    signs = 2.0 * problem.qam.to_bits(problem.sent) - 1
    return 1 - np.logaddexp(0, -signs * llr).mean() / np.log(2)


def assert_calibrated(llr, problem):
    """Shrinking the LLRs would gain little."""
    best = max(information(scale * llr, problem) for scale in (0.1, 0.3, 0.5, 0.7))
    assert information(llr, problem) > best - 0.05


@cache
def small(rx, tx, snr, order):
    """The problem, the information in its exact LLRs, and that in lmmse's."""
    problem = case(rx, tx, 1500, snr, order)
    exact = [
        reference.ml_llrs(y, H, problem.noise_var, problem.qam, True) for y, H in problem.each()
    ]
    linear = problem.run("lmmse", soft=True).llr
    return problem, information(np.array(exact), problem), information(linear, problem)


@pytest.mark.parametrize(
    ("name", "size"),
    [
        pytest.param(n, s, marks=[_TOO_SURE] * ((n, s) in TOO_SMALL))
        for n in UNTRAINED
        for s in SMALL
        if n not in ("hs", "sdr") or s[3] == 4
    ],
    ids=str,
)
def test_llrs_lie_between_lmmse_s_and_exact_ones(name, size):
    problem, exact, linear = small(*size)
    llr = problem.run(name, soft=True).llr
    assert_calibrated(llr, problem)
    assert information(llr, problem) < exact + 0.003
    if name not in BELOW_LMMSE:
        assert information(llr, problem) > linear - 0.01
    if name in ("auto", "sphere", "kbest"):
        assert information(llr, problem) > exact - 0.025


@pytest.mark.parametrize("name", ["gibbs", "mgs", "irsd", "erts:restarts=5", "hs"])
def test_a_stalled_search_is_not_sure_of_itself(name):
    problem = case(16, 24, 300, 16, 4)
    llr, linear = (problem.run(spec, soft=True).llr for spec in (name, "lmmse"))
    assert information(llr, problem) > information(linear, problem) - 0.01


def test_a_sampler_that_finds_the_vector_is_sure_of_it():
    problem = case(16, 24, 300, 16, 4)
    assert information(problem.run("mgs-mr", soft=True).llr, problem) > 0.99


@pytest.mark.parametrize(
    ("name", "size"),
    [(n, (32, 50, 300, snr, 4)) for n in ("ths", "tpg", "scalable-tpg") for snr in (8, 14, 20)]
    + [(n, (64, 32, 300, 3, 4)) for n in ("lcgnet", "prlcgnet", "oampnet", "mmnet-iid")]
    + [("oampnet2", (64, 32, 300, 11, 16)), ("gepnet", (8, 8, 300, 16, 16))],
    ids=str,
)
def test_shipped_networks(name, size):
    problem = case(*size)
    llr, linear = (problem.run(spec, soft=True).llr for spec in (name, "lmmse"))
    assert_calibrated(llr, problem)
    assert information(llr, problem) > information(linear, problem) - 0.06


@pytest.mark.parametrize("name", ["detnet", "mmnet"])
def test_networks_that_train_here(name):
    problem = case(48, 3, 10, -8, 4, vectors=100)
    llr, linear = (problem.run(d, soft=True).llr for d in (build(name, 48, 3), "lmmse"))
    assert information(llr, problem) > information(linear, problem) - 0.03
