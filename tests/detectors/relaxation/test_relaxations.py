"""The convex problems, against general solvers."""

import numpy as np
import pytest
import reference
from scipy.optimize import lsq_linear
from support import case

from mimodet import PSK


@pytest.mark.parametrize(("rx", "tx", "order"), [(8, 8, 4), (12, 8, 16), (9, 7, 64)])
def test_box_solves_the_bounded_least_squares_problem(rx, tx, order):
    problem = case(rx, tx, 20, 12, order, complex)
    bounds = problem.qam.levels[[0, -1]]
    expected = [
        reference.to_complex(lsq_linear(*reference.real_model(y, H)[::-1], bounds, "bvls").x)
        for y, H in problem.each()
    ]
    found = problem.run("box:iterations=20000,tolerance=1e-9")
    np.testing.assert_allclose(found.estimate, expected, atol=1e-6)
    assert np.mean(problem.run("box").indices == problem.qam.nearest(expected)) > 0.99


@pytest.mark.parametrize(("rx", "tx", "qam"), [(6, 6, 4), (5, 9, PSK(2))])
def test_sdr_solves_the_semidefinite_program(rx, tx, qam):
    problem = case(rx, tx, 12, 6, qam, complex)
    found, size = problem.run("sdr:sweeps=20000,tolerance=1e-7"), problem.qam.points[0].real
    for x, (y, H) in zip(found.estimate, problem.each(), strict=True):
        y, H = reference.real_model(y, H)
        both = np.c_[size * H[:, : tx * problem.qam.bits_per_symbol], -y]
        relaxed = size * reference.unit_diagonal_sdp(both.T @ both)[-1, :-1]
        np.testing.assert_allclose(np.r_[x.real, x.imag][: len(relaxed)], relaxed, atol=2e-3)


def test_random_roundings_bring_sdr_near_ml():
    problem = case(10, 10, 3000, 10, 4)
    rounded, signs, ml = (problem.ser(spec) for spec in ("sdr", "sdr:roundings=0", "sphere"))
    assert rounded < 0.8 * signs
    assert rounded < 1.5 * ml
