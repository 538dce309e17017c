from pathlib import Path

import numpy as np
import pytest
import scipy.io
from support import case, normal

import mimodet

DETECT = "detect -d lmmse --qam 16 --soft --out found.npz"
UNEQUAL = np.repeat([0.01, 2.0], 4)


def assert_found(y, H, noise_var=1.0):
    expected = mimodet.detector("lmmse")(y, H, noise_var, mimodet.QAM(16), soft=True)
    np.testing.assert_allclose(np.load("found.npz")["llr"], expected.llr, rtol=1e-6)


def coloured(covariance, count=200, vectors=None):
    problem = case(8, 4, count, 200, dtype=complex, vectors=vectors)
    white = normal(np.random.default_rng(1), *problem.y.shape, 1)
    return problem.y + (np.linalg.cholesky(covariance) @ white)[..., 0], problem.H


def test_the_covariance_wins_unless_a_flag_says_otherwise(command):
    interferer = normal(np.random.default_rng(2), 200, 8, 1)
    R = interferer @ interferer.conj().mT + 0.01 * np.eye(8)
    y, H = coloured(R)
    np.savez("in.npz", y=y, H=H, covariance=R, noise_var=1.01)
    out, err = command(f"{DETECT} in.npz")
    assert_found(*mimodet.whiten(y, H, R))
    assert "in place of noise_var" in out
    assert "Warning" not in err
    assert "--covariance 'covariance'" in command(f"{DETECT} in.npz --noise-var 0.5")[1]
    assert_found(y, H, 0.5)
    np.savez("in.npz", y=y, H=H, covariance=30 * R)
    assert "the covariance is too high" in command(f"{DETECT} in.npz")[1]
    np.savez("in.npz", y=y, H=H, Rnn=np.triu(R))
    assert "Rnn" in command(f"{DETECT} in.npz", code=2)[1]


@pytest.mark.parametrize(
    "flags",
    [
        "all.mat --y rxSig --H est --covariance R",
        "all.mat --y y.npy --channel est --noise-per-antenna v.txt",
        "--y y.npy --H all.mat:est --covariance R",
        "--y y.npy --H H.npy --covariance all.mat:R",
        "--y y.csv --H H.npy --noise-per-antenna 0.01,0.01,0.01,0.01,2,2,2,2",
        "--y y.npy --H both.npz",
    ],
)
def test_names_and_separate_files(command, flags):
    y, H = coloured(np.diag(UNEQUAL))
    scipy.io.savemat("all.mat", {"rxSig": y, "est": H, "R": np.diag(UNEQUAL)})
    np.savez("both.npz", H=H, noise_var=UNEQUAL)
    np.save("y.npy", y)
    np.save("H.npy", H)
    np.savetxt("y.csv", y, delimiter=",")
    np.savetxt("v.txt", UNEQUAL)
    command(f"{DETECT} {flags}")
    assert_found(*mimodet.whiten(y, H, np.diag(UNEQUAL)))


@pytest.mark.parametrize("flag", ["--y", "--H", "--noise-var"])
def test_no_input_is_overwritten(command, flag):
    problem = case(8, 4, 3, 20)
    for name in ("in.npz", "found.npz"):
        np.savez(name, y=problem.y, H=problem.H, noise_var=0.1)
    before = Path("found.npz").read_bytes()
    assert "--out is an input" in command(f"{DETECT} in.npz {flag} ./found.npz", code=2)[1]
    assert Path("found.npz").read_bytes() == before


def test_both_files_are_needed_without_a_capture(command):
    assert "--H FILE" in command(f"{DETECT} --y y.npy", code=2)[1]
    assert "no such file" in command(f"{DETECT} --y y.npy --H H.npy", code=2)[1]


def test_noise_that_fits_two_ways_warns_once(command):
    y, H = coloured(np.diag(UNEQUAL), 20, vectors=8)
    np.savez("in.npz", y=y, H=H, noise_var=UNEQUAL)
    _, err = command(f"{DETECT} in.npz")
    assert err.count("also fits") == 1
    assert "np.broadcast_to" not in err
    assert_found(y, H, np.broadcast_to(UNEQUAL, (20, 8)))
    assert "also fits" not in command(f"{DETECT} in.npz --noise-var noise_var")[1]
    assert_found(y, H, np.broadcast_to(UNEQUAL, (20, 8)))
    assert "also fits" not in command(f"{DETECT} in.npz --noise-per-antenna noise_var")[1]
    assert_found(*mimodet.whiten(y, H, np.diag(UNEQUAL)))


def test_a_round_trip_from_matlab(command):
    qammod = np.add.outer([-3, -1, 3, 1], [3j, 1j, -3j, -1j]).ravel()
    rng = np.random.default_rng(0)
    H, sent = normal(rng, 8, 3), rng.integers(16, size=(3, 200))
    y = H @ qammod[sent] + 0.3 * normal(rng, 8, 200)
    scipy.io.savemat("capture.mat", {"y": y, "H": H, "noise_var": 0.09})
    line = "detect capture.mat --axes rx,tx --qam 16 --labels matlab -d zf --soft --out found.mat"
    assert "Warning" not in command(line, "--unnormalized")[1]
    found = scipy.io.loadmat("found.mat")
    assert np.array_equal(found["indices"].T, sent)
    np.testing.assert_allclose(found["symbols"].T, qammod[sent])
    np.testing.assert_allclose(
        found["variance"][0], 0.09 * np.linalg.inv(H.conj().T @ H).diagonal().real
    )
    assert "--unnormalized" in command(line)[1]
