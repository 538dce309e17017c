"""The detectors that take any constellation, against brute force and their equations."""

import itertools

import numpy as np
import pytest
import torch
from contract import CONSTELLATIONS, TAKE_ANY
from scipy.special import logsumexp
from sionna.phy import mapping, mimo
from support import case, normal

import mimodet
from mimodet import PSK, QAM, Constellation


def each(qam, tx):
    return qam if isinstance(qam, list) else [qam] * tx


def brute_force(problem, exact=False):
    """ML decisions and LLRs."""
    sets = each(problem.qam, problem.H.shape[-1])
    indices = np.array(list(itertools.product(*(range(qam.order) for qam in sets))))
    x = np.stack([qam.points[column] for qam, column in zip(sets, indices.T, strict=True)])
    score = -(abs(problem.y[..., None] - problem.H @ x) ** 2).sum(1) / problem.noise_var
    llr, total = np.zeros((len(score), len(sets), max(q.bits_per_symbol for q in sets))), np.max
    total = logsumexp if exact else total
    for i, qam in enumerate(sets):
        for place, bit in enumerate(qam.to_bits(indices[:, i]).T):
            llr[:, i, place] = total(score[:, bit == 1], 1) - total(score[:, bit == 0], 1)
    return indices[score.argmax(1)], llr


@pytest.mark.parametrize("kind", CONSTELLATIONS)
@pytest.mark.parametrize(("rx", "snr"), [(3, 2), (3, 16), (2, 20)])
@pytest.mark.parametrize("spec", ["sphere:clip=1e4", "kbest:k=32768,clip=1e4"])
def test_exact_searches_equal_brute_force(spec, kind, rx, snr):
    problem = case(rx, 3, 12, snr, CONSTELLATIONS[kind], complex)
    found, (indices, llr) = problem.run(spec, soft=True), brute_force(problem)
    assert np.array_equal(found.indices, indices)
    assert np.array_equal(problem.run(spec).indices, indices)
    np.testing.assert_allclose(found.llr, llr, atol=2e-3)


@pytest.mark.parametrize("kind", CONSTELLATIONS)
def test_auto_is_near_ml(kind):
    qam = CONSTELLATIONS[kind]
    qam = qam * 2 if isinstance(qam, list) else qam
    bits = np.mean([q.bits_per_symbol for q in each(qam, 6)])
    problem = case(6, 6, 6000, 3.6 * bits + 2 + 3 * (kind in ("learned", "pam", "ook")), qam)
    assert 3e-4 < problem.ser("auto") < 1.15 * problem.ser("sphere")


@pytest.mark.parametrize("kind", CONSTELLATIONS)
@pytest.mark.parametrize("name", [n for n in TAKE_ANY if n != "amp"])
def test_one_stream_has_exact_llrs(name, kind):
    qam = each(CONSTELLATIONS[kind], 1)[-1]
    problem = case(2, 1, 50, 4, qam, complex)
    llr = problem.run(f"{name}:demapping=app", soft=True).llr
    expected = brute_force(problem, exact=True)[1]
    small = abs(expected) < 4
    np.testing.assert_allclose(llr[small], expected[small], atol=1e-3)


@pytest.mark.parametrize("kind", ["8psk", "cross", "apsk", "learned"])
@pytest.mark.parametrize(("name", "demapping"), [("lmmse", "app"), ("zf", "maxlog"), ("mf", "app")])
def test_linear_llrs_are_sionna_s(name, demapping, kind):
    points = CONSTELLATIONS[kind].points / CONSTELLATIONS[kind].energy ** 0.5
    problem = case(6, 3, 40, 12, Constellation(points), complex)
    theirs = mapping.Constellation(
        "custom", problem.qam.bits_per_symbol, points=points, precision="double"
    )
    detector = mimo.LinearDetector(name, "bit", demapping, constellation=theirs, precision="double")
    s = problem.noise_var * np.eye(6, dtype=complex)
    expected = detector(*map(torch.from_numpy, (problem.y, problem.H, s))).detach().numpy()
    found = problem.run(f"{name}:demapping={demapping}", soft=True)
    np.testing.assert_allclose(found.llr, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["zf", "lmmse"])
def test_bpsk_is_filtered_on_the_real_model(name):
    problem = case(4, 6, 30, 15, PSK(2), complex)
    H, y = (np.concatenate([a.real, a.imag], 1) for a in (problem.H, problem.y[..., None]))
    W = np.linalg.solve(H.mT @ H + (name == "lmmse") * problem.noise_var / 2 * np.eye(6), H.mT)
    expected = (W @ y)[..., 0] / np.diagonal(W @ H, 0, 1, 2)
    np.testing.assert_allclose(problem.run(name).estimate, expected, atol=1e-4)


@pytest.mark.parametrize("name", [*TAKE_ANY, "box", "sdr", "lattice"])
@pytest.mark.parametrize("rx", [47, 48])
def test_a_real_system_has_real_noise(name, rx):
    rng = np.random.default_rng(0)
    H, sent = rng.normal(size=(400, rx, 3)), rng.integers(2, size=(400, 3))
    y = (H @ (1.0 - 2 * sent[..., None]))[..., 0] + rng.normal(0, 20**0.5, (400, rx))
    found = mimodet.detector(name)(y, H, 20, PSK(2), soft=True, seed=0)
    problem = case(1, 1, 1, 0).but(y=y, H=H, noise_var=40, qam=PSK(2))
    exact = brute_force(problem, exact=True)[1]
    assert np.vdot(found.llr, exact) / np.vdot(exact, exact) == pytest.approx(1, abs=0.12)
    assert not found.estimate.imag.any()


@pytest.mark.parametrize("name", TAKE_ANY)
@pytest.mark.parametrize("scale", [1e-3, 10**0.5, 2j])
def test_a_set_is_used_as_given(name, scale):
    unit = case(8, 4, 60, 14, 16, complex)
    scaled = unit.but(qam=Constellation(scale * QAM(16).points), H=unit.H / scale)
    found, expected = scaled.run(name, soft=True), unit.run(name, soft=True)
    assert np.array_equal(found.indices, expected.indices)
    np.testing.assert_allclose(found.llr.clip(-9, 9), expected.llr.clip(-9, 9), atol=0.05)
    np.testing.assert_allclose(found.estimate / scale, expected.estimate, atol=1e-2)
    np.testing.assert_allclose(found.variance / abs(scale) ** 2, expected.variance, atol=1e-3)


@pytest.mark.parametrize("kind", ["bpsk", "8psk", "mixed", "pam"])
@pytest.mark.parametrize("name", ["mf", "zf", "lmmse", "sic", "ep", "amp", "auto", "box"])
def test_the_variance_is_that_of_the_estimate_s_error(name, kind):
    qam = CONSTELLATIONS[kind]
    problem = case(24, 6, 3000, -2 if kind == "bpsk" else 3, qam * 2 if kind == "mixed" else qam)
    found = problem.run(name, soft=True)
    error = abs(found.estimate - found.qam.to_symbols(problem.sent)) ** 2
    assert found.variance.mean() == pytest.approx(error.mean(), rel=0.15)


def test_lmmse_s_variance_gives_the_textbook_sinr():
    problem = case(6, 4, 20, 10, 16, complex)
    inverse = np.linalg.inv(problem.H.conj().mT @ problem.H / problem.noise_var + np.eye(4))
    sinr = 1 / np.diagonal(inverse, 0, 1, 2).real - 1
    np.testing.assert_allclose(1 / problem.run("lmmse").variance, sinr)


class Pinv(mimodet.Detector):
    takes_prior = True

    def estimate(self, problem):
        W = np.linalg.pinv(problem.H)
        variance = problem.noise_var[..., None] * (abs(W) ** 2).sum(-1)
        return mimodet.Estimate((W @ problem.y[..., None])[..., 0], variance)


@pytest.mark.parametrize("kind", ["8psk", "apsk", "learned", "matlab", "cross"])
def test_a_numpy_detector_is_served_as_zf_is(kind):
    problem = case(6, 3, 40, 12, CONSTELLATIONS[kind], complex)
    found, expected = problem.run(Pinv(), soft=True), problem.run("zf", soft=True)
    for name in ("indices", "estimate", "variance", "llr"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-7)


def test_a_numpy_detector_without_a_variance_reports_none():
    class Bare(mimodet.Detector):
        def estimate(self, problem):
            return mimodet.Estimate((np.linalg.pinv(problem.H) @ problem.y[..., None])[..., 0])

    problem = case(8, 3, 20, 40, CONSTELLATIONS["mixed"])
    assert problem.run(Bare()).variance is None
    assert problem.ser(Bare()) == 0


def test_a_list_of_the_wrong_length_is_refused():
    y, H = normal(np.random.default_rng(0), 4), np.eye(4, 3)
    with pytest.raises(ValueError, match="lists 2 constellations; expected 3"):
        mimodet.detector("ep")(y, H, 1, [QAM(4), QAM(4)])
