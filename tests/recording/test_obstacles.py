"""Code that a recording would get wrong still gives its own answers, and the user is told."""

import itertools
import traceback
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from support import case, counts, simulate

import mimodet
from mimodet import Estimate
from mimodet.detectors import SpeedWarning

SIGN = 1
TABLE = {"sign": np.ones(1)}


def detector_of(function):
    def detect(self, y, H, noise_var, qam):
        return Estimate(function(np.linalg.solve(H.conj().T @ H, H.conj().T @ y)), noise_var)

    return type("Mine", (mimodet.Detector,), {"detect": detect})()


def branching(x):
    if x[0].real > 0:
        return x
    return -x


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (branching, r"a branch on the data in `if x\[0\].real > 0:` \(test_obstacles.*np.where"),
        (lambda x: scipy.linalg.expm(np.diag(x))[0], "the function expm in `.*scipy.linalg.expm"),
        (lambda x: x * len(x[x.real > 0]), "a selection whose size depends on the data"),
        (lambda x: x * [1, -1, 1][np.argmax(x.real)], "an index into a list"),
    ],
)
def test_it_runs_plainly_and_the_warning_names_the_line(function, words):
    problem = case(6, 3, 20, 20)
    with pytest.warns(SpeedWarning, match=words) as caught:
        found = problem.run(detector_of(function))
    assert "times as long as a recording" in str(caught[0].message)
    means = [function(np.linalg.lstsq(H, y)[0]) for y, H in problem.each()]
    assert np.array_equal(found.indices, problem.qam.nearest(np.array(means)))


def test_a_run_warns_once():
    with pytest.warns(SpeedWarning) as caught:
        simulate(detectors={"own": detector_of(branching)}, snr=[5, 10], vectors=200)
    assert len(caught) == 1


_generator, _calls = np.random.default_rng(0), itertools.count()


@pytest.mark.parametrize(
    "sign",
    [
        lambda: np.random.choice([-1, 1]),  # noqa: NPY002
        lambda: np.random.default_rng().choice([-1, 1]),
        lambda: _generator.choice([-1, 1]),
        lambda: (-1) ** next(_calls),
    ],
)
def test_nothing_that_varies_is_frozen(sign):
    problem = case(6, 3, 1, 40, vectors=64)
    problem = problem.but(y=np.broadcast_to(problem.y[:, :1], problem.y.shape))
    with pytest.warns(SpeedWarning, match="from call to call"):
        found = problem.run(detector_of(lambda x: sign() * x))
    assert len(np.unique(found.indices[0], axis=0)) == 2


@pytest.mark.filterwarnings("error")
def test_a_changed_global_takes_effect(monkeypatch):
    problem, detector = case(6, 3, 20, 40), detector_of(lambda x: SIGN * TABLE["sign"] * x)
    sent = problem.qam.points[problem.sent]
    np.testing.assert_allclose(problem.run(detector).symbols, sent, atol=1e-6)
    monkeypatch.setitem(globals(), "SIGN", -1)
    np.testing.assert_allclose(problem.run(detector).symbols, -sent, atol=1e-6)
    monkeypatch.setitem(TABLE, "sign", np.ones(1))
    TABLE["sign"][0] = -1
    np.testing.assert_allclose(problem.run(detector).symbols, sent, atol=1e-6)


def test_a_point_at_which_single_precision_fails_runs_in_double():
    class Cancelling(mimodet.Detector):
        def detect(self, y, H, noise_var, qam):
            one = ((1 + noise_var) - 1) / noise_var
            return Estimate(one * np.linalg.solve(H, y))

    with warnings.catch_warnings(action="error"):
        rows = simulate(detectors={"zf": "zf", "own": Cancelling()}, snr=[20, 90], vectors=500)
    found = counts(rows)
    assert found["own", 90] == found["zf", 90] == [500, 0, 0]
    assert found["own", 20] == found["zf", 20]


def test_a_hermitian_matrix_need_not_be_definite():
    class Indefinite(mimodet.Detector):
        def detect(self, y, H, noise_var, qam):
            return Estimate(np.linalg.solve(H.conj().T @ H - 2 * np.eye(3), H.conj().T @ y))

    problem = case(8, 3, 200, 20)
    problem = problem.but(H=np.exp(3j * problem.H.real))  # So that it is not rescaled.
    assert 0 < np.mean(np.linalg.eigvalsh(problem.H.conj().mT @ problem.H)[:, 0] < 2) < 0.5
    means = [Indefinite().detect(y, H, 1, None).mean for y, H in problem.each()]
    assert np.array_equal(problem.run(Indefinite()).indices, problem.qam.nearest(np.array(means)))


def test_an_error_shows_the_users_line_and_few_of_ours():
    detector = detector_of(lambda x: x @ np.ones(7))
    for call in lambda: case(6, 3, 20, 20).run(detector), lambda: simulate(detectors=[detector]):
        with pytest.raises(ValueError, match="mismatch") as caught:
            call()
        frames = traceback.extract_tb(caught.value.__traceback__)
        assert "np.ones(7)" in frames[-1].line
        assert sum("mimodet" in Path(frame.filename).parts[-4:] for frame in frames) <= 2


PLUGIN = """
import mimodet

@mimodet.register
class Mine(mimodet.Detector):
    name = "mine"

    def detect(self, y, H, noise_var, qam):
        return mimodet.Estimate(H @ y)
"""


def test_the_command_shows_that_line(command):
    Path("mine.py").write_text(PLUGIN)
    error = command("simulate --rx 6 --tx 3 --qam 4 --snr 5 -d mine --plugin mine.py", code=2)[1]
    assert "`return mimodet.Estimate(H @ y)` (mine.py, line 9)" in error


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (lambda y, H: H[0], "returned ndarray; expected an Estimate"),
        (lambda y, H: Estimate(y), r"mean of shape \(6,\); expected complex \(3,\)"),
        (lambda y, H: Estimate(H[0], y.real), r"variance of shape \(6,\)"),
        (lambda y, H: Estimate(H[0], done=y.real > 0), "expected one truth value"),
        (lambda y, H: Estimate(H[0] * np.nan), "NaN"),
    ],
)
@pytest.mark.filterwarnings("ignore::mimodet.detectors.SpeedWarning")
def test_a_wrong_answer_is_named(answer, words):
    class Mine(mimodet.Detector):
        def detect(self, y, H, noise_var, qam):
            return answer(y, H)

    with pytest.raises(ValueError, match=words):
        case(6, 3, 20, 20).run(Mine())
