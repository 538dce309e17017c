import tracemalloc

import numpy as np
import pytest
import reference
from support import case, simulate

import mimodet

EQUATIONS = {
    "amp:iterations=4,damping=0": lambda *given, prior: reference.amp(*given, 4, prior),
    "vamp:iterations=4": lambda *given, prior: reference.vamp(*given, 4, 0.3, prior),
    "mmse-pic:iterations=3": lambda *given, prior: reference.mmse_pic(*given, 3, prior),
    "iga:iterations=4,damping=0.3,tolerance=0": lambda *given, prior: reference.iga(
        *given, 4, 0.7, prior
    ),
}


@pytest.mark.parametrize("spec", EQUATIONS)
@pytest.mark.parametrize(("rx", "tx", "order"), [(20, 9, 16), (7, 8, 4), (30, 3, 64)])
@pytest.mark.parametrize("with_prior", [False, True])
def test_they_match_their_equations(spec, rx, tx, order, with_prior):
    problem = case(rx, tx, 5, 6, order, complex)
    prior = problem.prior(1) if with_prior else [None] * 5
    found = problem.run(f"{spec},demapping=app", soft=True, prior=prior if with_prior else None)
    for i, (y, H) in enumerate(problem.each()):
        logits = EQUATIONS[spec](y, H, problem.noise_var, problem.qam, prior=prior[i])
        expected = reference.llrs(logits, problem.qam, exact=True)
        np.testing.assert_allclose(found.llr[i], expected, rtol=1e-5, atol=1e-5)


def test_iga_stops_once_it_has_converged():
    problem = case(64, 16, 50, 12)
    early, full = problem.run("iga:iterations=60"), problem.run("iga:iterations=60,tolerance=0")
    assert (full.work == 60).all()
    assert early.work.mean() < 25
    assert np.array_equal(early.indices, full.indices)


def test_iga_is_within_a_fifth_of_a_decibel_of_ep():
    problem = case(1024, 240, 4, 10, vectors=16)
    clean = (problem.H @ problem.qam.points[problem.sent][..., None])[..., 0]
    louder = (clean + (problem.y - clean) * 10 ** (0.2 / 20)).astype(np.complex64)
    worse = problem.but(y=louder, noise_var=problem.noise_var * 10**0.02)
    assert 0.002 < problem.ser("iga") < worse.ser("ep")


def test_iga_needs_little_memory_at_any_order():
    problem = case(1024, 240, 2, 40, order=4096)
    case(4, 2, 1, 10).run("iga", soft=True)
    tracemalloc.start()
    with mimodet.threads(1):
        problem.run("iga:iterations=1", soft=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


def test_hs_matches_its_equations():
    problem = case(8, 11, 9, 15, order=4, dtype=complex)
    found = problem.run("hs:iterations=7,eta=0.05,lam=2,beta=0.8")
    for estimate, (y, H) in zip(found.estimate, problem.each(), strict=True):
        gain = np.sqrt(np.mean(abs(H) ** 2))
        expected = reference.hs(y * 2**0.5 / gain, H / gain, 7, 0.05, 2, 0.8)
        np.testing.assert_allclose(estimate * 2**0.5, expected, atol=1e-9)


def test_hs_gives_the_published_error_rate():
    (row,) = simulate(rx=32, tx=50, qam=4, snr=20, detectors="hs", vectors=40_000)
    assert row["ber"] == pytest.approx(1.1e-2, rel=0.2)


def test_vamp_is_within_a_fifth_of_a_decibel_of_ep():
    link = {"rx": 128, "tx": 64, "snr": "14.5,15", "vectors": 6000, "target": 1e-3}
    vamp, _ = simulate(**link, detectors=["vamp", "ep"], baseline="ep").summary(metric="ser")
    assert -0.2 < vamp["gain_db_low"] < vamp["gain_db_high"] < 0.2


def test_vamp_on_a_few_large_problems():
    problem = case(130, 97, 2, 12, 4, complex)
    found = problem.run("vamp:iterations=3,demapping=app", soft=True).llr[0]
    logits = reference.vamp(problem.y[0], problem.H[0], problem.noise_var, problem.qam, 3, 0.3)
    np.testing.assert_allclose(found, reference.llrs(logits, problem.qam, True), rtol=1e-5)


def test_dep_on_one_subarray_is_vamp():
    problem = case(24, 16, 400, 16)
    ours, theirs = (
        problem.run(f"{d}iterations=4,damping=0") for d in ("dep:subarrays=1,", "vamp:")
    )
    assert np.mean(ours.indices != theirs.indices) < 0.002


def test_dep_loses_little_by_its_subarrays():
    problem = case(64, 16, 1500, 8)
    assert problem.ser("dep:subarrays=8") < 1.15 * problem.ser("ep") < 0.9 * problem.ser("lmmse")
