"""Each step of docs/estimators.md by itself, and the error that the whole claims."""

import numpy as np
import pytest
from support import normal, send_slots

import mimodet
from mimodet.receivers.estimators import doppler, statistics
from mimodet.receivers.estimators.adaptive import Adaptive
from mimodet.receivers.estimators.disturbances import interference
from mimodet.receivers.estimators.wiener import Axis, Filter, NormalEquations, adjoint, root
from mimodet.receivers.slots import Slots

SYMBOLS = 14


def equations_for(x, weight, variance=0.0):
    """With every symbol a term of its own."""
    basis, weights = np.eye(x.shape[2], dtype="f"), np.full(x.shape[:3], weight, "f")
    unsure = np.full(x.shape, variance, "f")
    return NormalEquations.of(basis, np.arange(len(basis)), x.astype("F"), unsure, weights)


def phases(rng, *shape):
    return np.exp(2j * np.pi * rng.random(shape))


def test_the_filter_is_equation_3_written_out():
    rng, (width, symbols, tx, rx) = np.random.default_rng(0), (5, 4, 2, 3)
    x, y = normal(rng, 1, width, symbols, tx), 100 * normal(rng, 1, width, symbols, rx)
    equations, time = equations_for(x, 4.0, 0.2), rng.normal(size=(tx, symbols, symbols))
    frequency, antennas = normal(rng, tx, width, width), normal(rng, tx, rx, rx)
    axes = Axis.in_time(time, equations), Axis.in_frequency(frequency, equations)
    wiener = Filter(equations, *axes, Axis.of(antennas, adjoint(antennas) @ antennas))
    matched = equations.matched(y.astype("F"))
    got = wiener.solve(matched, matched, 200)[1][0]

    covariances = [own @ adjoint(own) for own in (frequency, time, antennas)]
    R = np.einsum("tfg,tsu,trq,tv->ftsrgvuq", *covariances, np.eye(tx)).reshape(got.size, -1)
    X = np.einsum("fst,fg,su,rq->fsrgtuq", x[0], *map(np.eye, (width, symbols, rx)))
    X = X.reshape(y.size, -1)
    gram = 4 * (adjoint(X) @ X + 0.2 * np.eye(got.size))
    expected = np.linalg.solve(np.linalg.inv(R) + gram, 4 * adjoint(X) @ y.ravel())
    assert np.linalg.norm(got.ravel() - expected) < 0.01 * np.linalg.norm(expected)


def test_two_paths_and_their_powers_are_found():
    rng, width, count, weights = np.random.default_rng(0), 48, 400, np.ones((1, 48), "f")
    waves = np.exp(-1j * np.pi * np.outer(np.arange(width), [3, 20]) / width)
    seen = waves @ ([[1], [0.3]] * normal(rng, 2, count)) + normal(rng, width, count)
    seen, information = seen[None].astype("F"), np.ones((1, count), "f")
    profile = statistics.periodogram(seen, information, weights)
    for _ in range(9):
        profile = statistics.fit_delays(profile, seen, information, weights)[0]
    np.testing.assert_allclose(profile[0, [3, 20]], [1, 0.09], rtol=0.25)
    assert np.delete(profile[0], [3, 20]).sum() < 0.03


@pytest.mark.parametrize("spread", [3, 8, 11])
def test_the_doppler_spread_is_found(spread):
    rng, truth = np.random.default_rng(0), doppler.over_slot(SYMBOLS)[spread]
    seen = 30 * root(truth) @ normal(rng, 20, SYMBOLS, 8) + 30**0.5 * normal(rng, 20, SYMBOLS, 8)
    equations = equations_for(phases(rng, 1, 4, SYMBOLS, 1), 30.0)
    got = statistics.fit_doppler(seen[None, None], np.ones((1, 20, 8)), equations)[0]
    np.testing.assert_allclose(got @ got.T, truth, atol=0.02)


def test_the_antennas_covariance_is_found():
    rng, rx = np.random.default_rng(0), 16
    beams, power = np.linalg.qr(normal(rng, rx, rx))[0], 0.5 ** np.arange(rx)
    truth = (beams * (power := power / power.mean())) @ adjoint(beams)
    seen = 4 * (normal(rng, 600, rx) * power**0.5) @ beams.T + 2 * normal(rng, 600, rx)
    white = Axis(np.eye(rx, dtype="F")[None], np.ones((1, rx), "f"))
    shared = statistics.Beams(np.ones(rx), np.eye(rx))
    got = statistics.fit_antennas(seen[None, None, :, None], np.full((1, 600, 1), 4), white, shared)
    error = got.vectors[0] @ adjoint(got.vectors[0]) - truth
    assert np.linalg.norm(error) < 0.15 * np.linalg.norm(truth)


def test_few_samples_spread_the_eigenvalues_and_cleaning_undoes_that():
    samples = normal(np.random.default_rng(0), 64, 200)
    scatter = samples @ adjoint(samples) / 200
    cleaned = statistics.cleaned_spectrum(scatter, np.array(200))[0]
    assert np.std(np.log(cleaned)) < 0.4 * np.std(np.log(np.linalg.eigvalsh(scatter)))


def test_interference_is_told_from_white_noise():
    rng = np.random.default_rng(0)
    white, beam = normal(rng, 8, 100), phases(rng, 8, 1)
    assert np.ptp(interference(white @ adjoint(white) / 100, 100)[0]) == 0
    both = white + beam * normal(rng, 100)
    power, beams = interference(both @ adjoint(both) / 100, 100)
    np.testing.assert_allclose(power, [1] * 7 + [9], rtol=0.3)  # Three deviations.
    assert abs(np.vdot(beams[:, -1], beam)) ** 2 > 0.95 * 8


@pytest.mark.parametrize(
    ("rx", "tx", "noise_var", "model", "options"),
    [
        (4, 1, 0.3, "tdl:model=C300,speed=0", {"subcarriers": 288, "combs": 2}),
        (4, 2, 0.4, "tdl:model=B100;C300,speed=20;5", {"subcarriers": 96}),
        (4, 2, 0.1, "tdl:model=C300,speed=50", {"subcarriers": 96}),
        (4, 2, 0.03, "tdl:model=C,delay_spread=1e-6,speed=10", {"subcarriers": 96}),
        (8, 4, 0.1, "tdl:model=C,speed=3", {"subcarriers": 96, "combs": 2, "cover": 2}),
        (16, 4, 0.5, "cdl:model=C,speed=10", {}),
        (16, 4, 0.5, "uma:speed=3", {}),
    ],
)
def test_the_error_that_it_claims_is_within_1_db(rx, tx, noise_var, model, options):
    sent = send_slots(24, rx, tx, noise_var, model, 24, 3, **options)
    slots = Slots(sent.y.astype("F"), sent.grid, np.full(24, noise_var), mimodet.QAM(64))
    estimate = first = Adaptive().estimate(slots)
    for _ in range(2):
        estimate = Adaptive().refine(
            slots, estimate, sent.x.astype("F"), np.zeros(sent.x.shape, "f")
        )
    assert abs(claimed_db(sent, first.H, first.variance)) < 1
    assert abs(claimed_db(sent, estimate.H, estimate.variance)) < 1
    # Few of these blocks decode, and wrong soft symbols confirm the estimate that they came from.
    got = sent.receive("joint:estimator=adaptive")
    assert -3.5 < claimed_db(sent, got.H, got.H_variance) < 1


def claimed_db(sent, H, variance):
    data = sent.grid.data_mask
    return 10 * np.log10(variance[:, data].mean() / np.mean(abs(H - sent.H)[:, data] ** 2))


def test_paths_far_before_the_strongest_are_not_folded():
    sent = send_slots(10, 8, 4, 1e-3, "rayleigh")
    late = send_slots(10, 8, 4, 1e-3, "rayleigh", seed=1).off(3.5e-6)  # The comb spans 8.3 µs.
    sent = sent.but(H=0.5 * sent.H + late.H)
    assert sent.nmse(sent.receive("lmmse", estimator="adaptive")) < -15


@pytest.mark.parametrize("noise", ["given", "white", "coloured"])
def test_bands_that_follow_another_lose_little_on_any_threads(noise, monkeypatch):
    sent, spec = (
        send_slots(2, 8, 2, 0.6, "cdl:model=C,speed=10", 20, subcarriers=1100),
        f"joint:passes=2,estimator=adaptive,noise={noise}",
    )
    whole = sent.receive(spec, noise_var=0.6 if noise == "given" else None)
    monkeypatch.setattr("mimodet.receivers.estimators.wiener._BAND_ENTRIES", 1)
    parts = []
    for count in (1, 2):
        with mimodet.threads(count):
            parts.append(sent.receive(spec, noise_var=0.6 if noise == "given" else None))
    assert np.array_equal(parts[0].H, parts[1].H)
    assert sent.nmse(whole) != sent.nmse(parts[0]) < sent.nmse(whole) + 1


def test_a_band_unlike_the_leading_one_learns_by_itself(monkeypatch):
    sent = send_slots(2, 8, 2, 0.02, "cdl:model=C,speed=10", 20, subcarriers=864)
    H = sent.H.copy()
    H[:, :, 288:576, :, 1] = 0
    monkeypatch.setattr("mimodet.receivers.estimators.wiener._BAND_ENTRIES", 1)
    errors = abs(sent.but(H=H).receive("lmmse", estimator="adaptive").H - H)[:, :, :250, :, 1] ** 2
    assert errors.mean() < 0.02
