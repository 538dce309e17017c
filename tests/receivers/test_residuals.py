"""Noise that is not white, or not as strong as stated."""

import numpy as np
import pytest
from support import case, normal, shared

import mimodet


def distorted(share):
    """Two channels, whose first user's transmitter adds noise of its own."""
    problem = case(8, 4, 2, 22, vectors=1500)
    error = share * normal(np.random.default_rng(1), 2, 1500, 1)
    return problem.but(y=problem.y + error * (problem.H[..., 0] + problem.H[..., 1].conj()))


def test_the_covariance_is_learnt_for_each_channel():
    problem = distorted(0.3)
    beam = problem.H[..., 0] + problem.H[..., 1].conj()
    expected = problem.noise_var * np.eye(8) + 0.09 * beam[..., None] * beam.conj()[..., None, :]
    found = mimodet.learn_noise(problem.y, problem.H, None, problem.qam)
    assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(expected)
    y, H = mimodet.whiten(problem.y, problem.H, found)
    assert problem.but(y=y, H=H, noise_var=1).ser("auto") < 0.05 * problem.ser("auto")


def test_only_coloured_residuals_are_named():
    for share, count in (0, 0), (0.15, 1):
        problem = distorted(share)
        said = mimodet.check_fit(problem.y, problem.H, problem.noise_var, problem.run("auto"))
        assert sum("not white" in sentence for sentence in said) == count


def test_too_few_vectors_are_refused():
    problem = case(8, 4, 50, 22)
    with pytest.raises(ValueError, match=r"takes 32 vectors on each channel.*there are 1"):
        mimodet.learn_noise(problem.y, problem.H, 0.1, problem.qam)


@pytest.mark.parametrize("is_public", [False, True])
def test_the_command_warns_and_its_advice_works(command, is_public):
    problem = distorted(0.25)
    np.savez(
        "c.npz",
        y=problem.y,
        H=problem.H,
        noise_var=problem.noise_var,
        sent=problem.qam.points[problem.sent],
    )
    path = shared("captures/hhi_16qam.npz") if is_public else "c.npz"
    assert "--learn-noise" in command("detect --qam 16 --out o.npz", path)[1]
    assert command("detect --qam 16 --out o.npz --learn-noise", path)[1] == ""
    assert np.mean(abs(np.load("o.npz")["symbols"] - np.load(path)["sent"]) > 0.1) < 1e-3


MIXED = [mimodet.QAM(16), mimodet.PSK(8), mimodet.PSK(2), mimodet.QAM(32)]
# Antennas, streams, their constellation, and an SNR at which ML decides most vectors rightly.
SYSTEMS = [
    (1, 1, 16, 20),
    (2, 2, 256, 40),
    (4, 4, mimodet.PSK(8), 20),
    (4, 4, mimodet.PSK(2), 10),
    (8, 8, 64, 29),
    (9, 8, 16, 20),
    (24, 24, 16, 22),
    (16, 4, 16, 10),
    (2, 3, 16, 35),
    (3, 4, MIXED, 30),
    (8, 12, 4, 20),
]


def on_noise(problem, detector):
    """The sentences of `check_fit` that blame the noise variance."""
    said = mimodet.check_fit(problem.y, problem.H, problem.noise_var, problem.run(detector))
    return [sentence for sentence in said if "noise_var is too" in sentence]


@pytest.mark.parametrize("detector", ["lmmse", "ep", "auto"])
@pytest.mark.parametrize(("rx", "tx", "qam", "snr"), SYSTEMS, ids=str)
def test_too_high_a_noise_variance_is_noticed(rx, tx, qam, snr, detector):
    for more_db, factor in (0, 10), (20, 4):
        problem = case(rx, tx, 60, snr + more_db, qam)
        (sentence,) = on_noise(problem.but(noise_var=factor * problem.noise_var), detector)
        assert "too high" in sentence


@pytest.mark.parametrize(("rx", "tx", "qam"), [system[:3] for system in SYSTEMS], ids=str)
def test_the_right_noise_variance_is_never_called_too_high(rx, tx, qam):
    """At low SNRs, decisions fit much of the noise."""
    for seed, (snr, count) in enumerate(
        [(-5, 60), (5, 1), (10, 14), (15, 300), (30, 20), (80, 60)]
    ):
        problem = case(rx, tx, count, snr, qam, seed=seed)
        for detector in "lmmse", "kbest", "auto":
            assert not any("too high" in sentence for sentence in on_noise(problem, detector))


@pytest.mark.parametrize(("rx", "tx"), [(1, 1), (3, 2), (3, 3), (4, 4)])
def test_the_noise_of_real_systems_is_judged_as_real(rx, tx):
    levels = mimodet.Constellation(np.arange(-7, 8, 2))
    for snr, factor in (5, 1), (15, 1), (40, 1), (40, 10):
        problem = case(rx, tx, 200, snr, levels)
        real = problem.but(y=problem.y.real, H=problem.H.real)
        said = on_noise(real.but(noise_var=factor * problem.noise_var / 2), "auto")
        assert any("too high" in sentence for sentence in said) == (factor > 1)


@pytest.mark.parametrize("shape", [(5, 1), (5, 40), (1, 1, 4)])
def test_noise_that_differs_by_channel_vector_or_antenna_is_judged_as_given(shape):
    problem, rng = case(4, 4, 5, 200, vectors=40), np.random.default_rng(2)
    noise_var = 10 ** rng.uniform(-3, -2, shape)
    deviation = np.sqrt(noise_var if len(shape) == 3 else noise_var[..., None])
    problem = problem.but(y=(problem.y + deviation * normal(rng, 5, 40, 4)).astype("F"))
    assert on_noise(problem.but(noise_var=noise_var), "auto") == []
    assert "too high" in on_noise(problem.but(noise_var=10 * noise_var), "auto")[0]


@pytest.mark.parametrize(("noise_var", "is_too_high"), [(0, False), (1e-12, False), (1e100, True)])
def test_extreme_noise_variances_on_a_noiseless_capture(noise_var, is_too_high):
    said = on_noise(case(4, 4, 50, 400).but(noise_var=noise_var), "auto")
    assert any("too high" in sentence for sentence in said) == is_too_high
