"""Single precision makes no more errors than double."""

import numpy as np
import pytest
from support import case, normal, shared

import mimodet

DETECTORS = ["lmmse", "zf", "ep", "mmse-pic", "auto", "kbest"]


def through(H, noise_var, order=16, vectors=()):
    rng, qam = np.random.default_rng(1), mimodet.QAM(order)
    H, leading = H.astype(np.complex64), (len(H), *vectors)
    sent = rng.integers(order, size=(*leading, H.shape[-1]))
    noise = normal(rng, *leading, H.shape[-2]) * np.sqrt(noise_var)[..., None]
    y = ((H @ qam.points[sent][..., None])[..., 0] + noise).astype(np.complex64)
    return case(1, 1, 1, 0).but(y=y, H=H, noise_var=noise_var, qam=qam, sent=sent)


def assert_as_in_double(problem, name):
    single = problem.run(name, soft=True)
    double = problem.but(H=problem.H.astype(complex)).run(name)
    assert (single.estimate.dtype, single.llr.dtype) == (np.complex64, np.float32)
    errors = np.sum(double.indices != problem.sent)
    assert np.sum(single.indices != double.indices) <= 0.02 * errors
    return errors


def near_far(spread, count=4000):
    return normal(np.random.default_rng(0), count, 16, 8) * np.logspace(0, spread / 20, 8)


@pytest.mark.parametrize("name", DETECTORS)
@pytest.mark.parametrize("spread", [20, 60, 100])
def test_users_of_unequal_power(name, spread):
    assert 0 < assert_as_in_double(through(near_far(spread), 0.5), name) < 1000


def test_ep_in_double_cancels_a_user_150_db_stronger():
    H = normal(np.random.default_rng(0), 4000, 4, 2) * [1, 10**7.5]
    problem = case(4, 1, 4000, 14, dtype=complex)
    alone = problem.but(H=H[..., :1])
    alone = alone.but(y=problem.y + (alone.H - problem.H)[..., 0] * alone.qam.points[alone.sent])
    both = alone.but(H=H, y=alone.y + H[..., 1] * alone.qam.points[5]).run("ep").indices[:, :1]
    assert np.mean(both != alone.sent) <= 1.5 * alone.ser("ep") + 1e-3


@pytest.mark.parametrize("name", DETECTORS)
def test_ill_conditioned_channels(name):
    U, _, V = np.linalg.svd(normal(np.random.default_rng(0), 500, 8, 8))
    assert_as_in_double(through(U * np.logspace(0, -4, 8) @ V, 1e-9), name)


def test_ray_traced_channels():
    H = mimodet.load_channels(
        shared("channel-files/studer_insite_16x16x100.mat"), axes="rx,tx,draw"
    )
    assert_as_in_double(through(np.tile(H, (9, 1, 1)), 1e-7 * np.mean(abs(H) ** 2)), "lmmse")


@pytest.mark.parametrize("name", ["ep", "gibbs"])
def test_only_the_vectors_that_need_it_change_whatever_the_threads(name):
    noise = np.where(np.random.default_rng(0).random((7, 300)) < 0.1, 0.5, 1e4)
    problem = through(near_far(60, 7)[:, None], noise, vectors=(300,))
    with mimodet.threads(1):
        found = problem.run(name, soft=True).llr
    with mimodet.threads(3):
        assert np.array_equal(problem.run(name, soft=True).llr, found)
    double = problem.but(H=problem.H.astype(complex)).run(name, soft=True).llr.astype("f")
    assert np.array_equal(found[noise < 1], double[noise < 1])
    assert np.array_equal(
        found[noise > 1], problem.but(noise_var=1e4).run(name, soft=True).llr[noise > 1]
    )
