"""A user's `detect`, replayed on lanes, against the function itself."""

import numpy as np
import pytest
import scipy.special
import scipy.stats
import students
from contract import CONSTELLATIONS
from support import case, counts, send_slots, simulate

import mimodet
from mimodet import Estimate
from mimodet.receivers.joint import Joint

pytestmark = pytest.mark.filterwarnings("error::mimodet.detectors.SpeedWarning")


def by_hand(detector, problem, **extras):
    """The answers that `detect` gives when we call it ourselves, with H at unit gain."""
    answers = []
    for number, (y, H) in enumerate(problem.each()):
        gain, own = np.mean(abs(H) ** 2, dtype=float), {k: v[number] for k, v in extras.items()}
        y, H = (array.astype(complex) / gain**0.5 for array in (y, H))
        returned = detector.detect(y, H, problem.noise_var / gain, problem.qam, **own)
        for answer in [returned] if isinstance(returned, Estimate) else returned:
            if answer.done:
                break
        answers.append(answer)
    return answers


@pytest.mark.parametrize("dtype", [np.complex64, complex])
@pytest.mark.parametrize("cls", [cls for cls in students.ALL if cls is not students.Langevin])
def test_students_detectors_decide_as_their_functions_do(cls, dtype):
    problem, detector = case(18, 6, 40, 9, dtype=dtype), cls()
    extras = {"prior": np.zeros((40, 6, 4))} if cls.takes_prior else {}
    means = np.array([answer.mean for answer in by_hand(detector, problem, **extras)])
    found = problem.run(detector)
    assert np.array_equal(found.indices, problem.qam.nearest(means))
    assert 0 < np.mean(found.indices != problem.sent) < 0.4


class Filter(mimodet.Detector):
    def detect(self, y, H, noise_var, qam, prior):
        G = H.conj().T @ H
        W = np.linalg.inv(G + noise_var * np.eye(len(G)))
        gain = np.diag(W @ G).real
        return Estimate(W @ H.conj().T @ y / gain, 1 / gain - 1)


@pytest.mark.parametrize("vectors", [None, 3, 200])
@pytest.mark.parametrize("snr", [0, 30, 70])
def test_a_plain_lmmse_equals_ours(vectors, snr):
    problem = case(7, 5, 20, snr, vectors=vectors)
    ours, theirs = (problem.run(d, soft=True) for d in ("lmmse", Filter()))
    assert np.mean(ours.indices != theirs.indices) < 1e-3
    if snr < 60:  # Beyond that, ours limits its LLRs in single precision.
        np.testing.assert_allclose(theirs.llr, ours.llr, rtol=0.06, atol=0.06)


@pytest.mark.parametrize(
    "settings",
    [
        {"vectors": 300},
        {"vectors": 300, "precision": "double"},
        {"code": "ldpc:k=100,n=200", "vectors": 400},
        {"grid": 12, "slots": 2, "code": "tb:mcs=12", "channel": "tdl"},
        {"rx": 4, "tx": 2, "qam": 4, "snr": 25, "rare": True, "max_vectors": 2000},
    ],
    ids=str,
)
def test_every_link(settings):
    ours, theirs = simulate(**settings, detectors={"lmmse": "lmmse", "own": Filter()})
    assert theirs["ber"] == pytest.approx(ours["ber"], rel=0.7 if "rare" in settings else 0.02)
    assert theirs["ber"] > 0


def test_priors_and_own_llrs():
    problem, detector = case(6, 6, 40, 12), students.SoftCancellation()
    prior = problem.prior()
    expected = np.array([answer.llr for answer in by_hand(detector, problem, prior=prior)])
    found = problem.run(detector, soft=True, prior=prior).llr
    np.testing.assert_allclose(found, expected, rtol=1e-2, atol=1e-2)
    found = problem.run(students.SoftCancellation(extrinsic=True), soft=True, prior=prior).llr
    np.testing.assert_allclose(found, expected - prior, rtol=1e-2, atol=1e-2)


def test_a_turbo_loop_gains_with_it():
    settings = {"code": "ldpc:k=300,n=600", "vectors": 3600, "snr": 12}
    settings["detectors"] = {"own": students.SoftCancellation()}
    once, thrice = (simulate(**settings, turbo=turbo).rows[0]["ber"] for turbo in (0, 2))
    assert thrice < once / 2


def test_joint_runs_it():
    sent = send_slots(2, 4, 2, 0.02, subcarriers=24)
    joint = Joint(detector=students.SoftCancellation())
    assert not sent.lost(sent.receive(joint)).any()


def test_an_early_stop_holds_for_each_vector_alone():
    problem, detector = case(12, 8, 40, 20), students.ConjugateGradients()
    work = [answer.work for answer in by_hand(detector, problem)]
    assert len(set(work)) > 2
    assert problem.run(detector).work.tolist() == work


def test_a_loop_may_outlast_the_first_recording():
    class Halving(mimodet.Detector):
        def detect(self, y, H, noise_var, qam):
            size, steps = abs(y[0]), 0
            while True:
                size, steps = 0.98 * size, steps + 1
                yield Estimate(H[0], work=steps, done=size < 0.3)

    problem = case(4, 2, 40, 10, dtype=complex)
    work = [answer.work for answer in by_hand(Halving(), problem)]
    assert min(work) < 64 < max(work)
    assert problem.run(Halving()).work.tolist() == work


def test_random_numbers_follow_the_seed_and_not_the_batch():
    problem, detector = case(6, 6, 48, 5), students.Langevin()
    first, again, other = (problem.run(detector, seed=seed).indices for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    few = problem.but(y=problem.y[:20], H=problem.H[:20])
    assert np.array_equal(few.run(detector).indices, first[:20])
    rows = [simulate(detectors={"own": detector}, vectors=3000, threads=n) for n in (1, 2)]
    assert counts(rows[0]) == counts(rows[1])


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (lambda rng: rng.standard_normal(3)[2], scipy.stats.norm()),
        (lambda rng: rng.uniform(1, 3), scipy.stats.uniform(1, 2)),
        (lambda rng: rng.exponential(2), scipy.stats.expon(scale=2)),
        (lambda rng: rng.gumbel(), scipy.stats.gumbel_r()),
        (lambda rng: rng.integers(5) + rng.random(), scipy.stats.uniform(0, 5)),
        (lambda rng: rng.permutation(4)[1] + rng.random(), scipy.stats.uniform(0, 4)),
        (
            lambda rng: rng.choice(3, p=[0.2, 0.5, 0.3]) + rng.random(),
            scipy.stats.rv_histogram(([2, 5, 3], np.arange(4)), density=False),
        ),
    ],
)
def test_the_laws_of_the_random_numbers(draw, law):
    class Drawing(mimodet.Detector):
        def detect(self, y, H, noise_var, qam, rng):
            return Estimate(H[0], 1, llr=np.full((1, 2), draw(rng)))

    numbers = case(1, 1, 4000, 0, 4).run(Drawing(), soft=True).llr[:, 0, 0]
    assert scipy.stats.kstest(numbers, law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("name", CONSTELLATIONS)
def test_the_posterior_of_every_constellation(name):
    class Softening(mimodet.Detector):
        def detect(self, y, H, noise_var, qam, prior):
            mean, variance = qam.posterior(y, 0.3, prior)
            parts = np.stack([mean.real, mean.imag, variance, qam.nearest(y)], -1)
            return Estimate(y, llr=np.stack([parts @ weights] * qam.bits_per_symbol, -1))

    weights, problem = np.array([1, 0.7, 1.3, 0.1]), case(3, 3, 20, 10, CONSTELLATIONS[name])
    problem = problem.but(H=np.exp(1j * problem.H.real))  # So that y is not rescaled.
    prior = problem.prior(1.0)
    found = problem.run(Softening(), soft=True, prior=prior).llr[..., 0]
    sets = problem.qam if isinstance(problem.qam, list) else [problem.qam] * 3
    for i, own in enumerate(sets):
        distances = abs(problem.y[:, i, None] - own.points) ** 2
        bits = own.to_bits(np.arange(own.order))
        chances = scipy.special.softmax(prior[:, i, : bits.shape[1]] @ bits.T - distances / 0.3, 1)
        mean = chances @ own.points
        variance = chances @ abs(own.points) ** 2 - abs(mean) ** 2
        expected = np.stack([mean.real, mean.imag, variance, distances.argmin(1)], -1) @ weights
        np.testing.assert_allclose(found[:, i], expected, atol=1e-3)


def test_the_real_model_serves_detect():
    class Cavity(mimodet.Detector):
        def detect(self, y, H, noise_var, qam):
            model = mimodet.RealModel(y, H, noise_var, qam)
            return Estimate(*model.cavity(np.full(10, 2.0), np.zeros(10)))

    problem = case(7, 5, 40, 12)
    ours, theirs = (problem.run(d, soft=True).llr for d in ("lmmse", Cavity()))
    np.testing.assert_allclose(theirs, ours, rtol=1e-2, atol=1e-2)


def test_multiplications_come_from_the_recording():
    class Matching(mimodet.Detector):
        def detect(self, y, H, noise_var, qam):
            unused = H @ H[0]  # noqa: F841
            return Estimate(H.conj().T @ y / (abs(H) ** 2).sum(0))

    problem = case(10, 3, 4, 10, vectors=5)
    cost = mimodet.cost(Matching(), problem.y, problem.H, problem.noise_var, problem.qam)
    # The powers for each channel; Hᴴy and its scaling for each vector.
    assert cost.multiplications == pytest.approx(2 * 30 / 5 + 4 * 30 + 2 * 3)


@pytest.mark.parametrize("name", ["lmmse", "ep", "cg", "amp", "kbest"])
@pytest.mark.parametrize("hook", ["detect", "estimate"])
def test_a_subclass_of_one_of_ours_has_its_hook_called(name, hook):
    hooks = {
        "detect": lambda self, y, H, noise_var, qam: Estimate(0 * H[0] + qam.points[3]),
        "estimate": lambda self, problem: Estimate(0 * problem.y + problem.qam.points[3]),
    }
    subclass = type("Mine", (type(mimodet.detector(name)),), {hook: hooks[hook]})
    assert (case(4, 4, 20, 10).run(subclass()).indices == 3).all()


def test_a_subclass_may_build_on_our_detect():
    class Flipped(mimodet.detectors.Kaczmarz):
        def detect(self, y, H, noise_var, qam, rng):
            return Estimate(-super().detect(y, H, noise_var, qam, rng).mean)

    problem = case(16, 4, 20, 20)
    assert np.array_equal(problem.run(Flipped()).symbols, -problem.run("kaczmarz").symbols)
