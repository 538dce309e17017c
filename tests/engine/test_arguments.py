"""Checking and broadcasting, which all detectors share."""

import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from support import case, normal

import mimodet

LMMSE, QAM = mimodet.detector("lmmse"), mimodet.QAM(16)


@given(mutually_broadcastable_shapes(num_shapes=2, max_dims=3, max_side=6), st.booleans())
def test_leading_axes_broadcast(shapes, noise_per_vector):
    rng = np.random.default_rng(0)
    y, H = normal(rng, *shapes.input_shapes[0], 3), normal(rng, *shapes.input_shapes[1], 3, 2)
    noise = rng.uniform(0.1, 1, shapes.result_shape if noise_per_vector else ())
    found = mimodet.detector("lmmse:unbiased=false")(y, H, noise, QAM)
    matrix = H.conj().mT @ H + np.multiply.outer(noise, np.eye(2))
    expected = np.linalg.solve(matrix, H.conj().mT @ y[..., None])[..., 0]
    np.testing.assert_allclose(found.estimate, expected, atol=1e-10)


def test_many_vectors_on_few_channels():
    block = case(6, 4, 3, 40, vectors=5001)
    assert np.array_equal(
        block.run("zf").indices, block.but(H=block.H.repeat(5001, 1)).run("zf").indices
    )


def test_real_and_integer_arrays_and_lists():
    found = LMMSE([1, -1], np.eye(2, dtype=int), 0, mimodet.QAM(4))
    assert found.estimate.dtype == np.complex128
    np.testing.assert_allclose(found.estimate, [1, -1])
    assert LMMSE(np.ones(2, "f4"), np.eye(2, dtype=">f4"), 0.1, QAM).estimate.dtype == np.complex64


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": np.ones((5, 3))}, r"y has shape \(5, 3\); expected \[\.\.\., 4\]"),
        ({"y": np.ones((6, 4))}, r"leading axes \(6,\) and H has \(5,\)"),
        ({"y": 1.0}, "y has shape"),
        ({"y": [[1, 2], [3]]}, "y is not an array"),
        ({"y": np.ma.masked_all((5, 4))}, "y has masked"),
        ({"H": np.ones(4)}, r"H has shape \(4,\)"),
        ({"H": np.ones((4, 0))}, "tx is 0"),
        ({"H": np.ones((4, 5000))}, "tx is 5000"),
        ({"H": "channel"}, "H is 'channel'"),
        ({"noise_var": -1}, "noise_var is negative"),
        ({"noise_var": np.nan}, "noise_var contains NaN"),
        ({"noise_var": 1j}, "noise_var is 1j"),
        ({"noise_var": None}, "noise_var is None"),
        ({"noise_var": np.ones((5, 1))}, r"noise_var has shape \(5, 1\)"),
        ({"noise_var": np.ones(4)}, r"For one per antenna, .* \(1, 4\)"),
        ({"noise_var": np.ones((3, 4))}, r"\(5, 4\), the shape of y"),
        ({"qam": 16}, "qam is 16"),
        ({"seed": -1}, "seed is -1"),
        ({"prior": np.zeros((5, 2))}, "prior has shape"),
        ({"prior": np.full((2, 4), np.nan)}, "prior contains NaN"),
        ({"y": np.broadcast_to(1.0, (10**11, 1, 4))}, "memory"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    arguments = {"y": np.ones((5, 4)), "H": np.ones((5, 4, 2)), "noise_var": 0.1, "qam": QAM}
    with pytest.raises(ValueError, match=message):
        mimodet.detector("ep")(**arguments | changes)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("lmse", "Did you mean 'lmmse'"),
        ("ep:iteration=3", "Did you mean 'iterations'"),
        ("ep:iterations=0", "iterations is '0'.*greater than or equal to 1"),
        ("ep:iterations=2.5", "iterations is '2.5'"),
        ("ep:damping=nan", "damping is 'nan'"),
        ("ep:damping", "key=value"),
        ("ep:damping=0.1,damping=0.2", "twice"),
        ("ep:start=cold", "'sionna' or 'textbook'"),
    ],
)
def test_bad_specs_are_explained(spec, message):
    with pytest.raises(ValueError, match=message):
        mimodet.detector(spec)


def test_three_ways_to_build_a_detector():
    by_class = mimodet.detectors.EP(iterations=np.int64(3))
    assert (
        by_class == mimodet.detector("ep", iterations=3) == mimodet.detector("ep: iterations = 3")
    )
    with pytest.raises(ValueError, match="iterations is True"):
        mimodet.detectors.EP(iterations=True)


@pytest.mark.parametrize("order", "CF")
def test_memory_beyond_the_result_is_bounded(order):
    def peak(count):
        y, H = np.ones((count, 16), "F"), np.ones((count, 16, 8), "F", order=order)
        tracemalloc.start()
        with mimodet.threads(1):
            found = LMMSE(y, H, 0.1, QAM)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used - found.indices.nbytes - found.estimate.nbytes - found.variance.nbytes

    peak(20_000)  # A thread keeps its batch for the next call.
    assert peak(100_000) - peak(20_000) < 80_000  # A byte for each further vector.


@pytest.mark.parametrize("shape", [(1, 1, 8), (20, 1, 8), (20, 8, 8)])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_noise_per_antenna_is_a_diagonal_covariance(shape, dtype):
    block = case(8, 4, 20, 10, dtype=dtype, vectors=8)
    noise = np.random.default_rng(0).uniform(0.01, 2, shape)
    white = mimodet.whiten(block.y, block.H, noise[..., None] * np.eye(8))
    with warnings.catch_warnings(action="error"):
        found = LMMSE(block.y, block.H, noise, QAM, soft=True)
    assert found.estimate.dtype == dtype
    np.testing.assert_allclose(found.llr, LMMSE(*white, 1, QAM, soft=True).llr, 1e-3, 1e-3)


def test_noiseless_antennas_are_trusted():
    clean = case(4, 2, 50, 300)
    y = clean.y + normal(np.random.default_rng(1), 50, 4) * [0, 0, 9, 9]
    assert np.array_equal(LMMSE(y, clean.H, [[0, 0, 81, 81]], QAM).indices, clean.sent)


@pytest.mark.parametrize("shape", [(8,), (1, 8), (20, 8)])
def test_noise_that_fits_both_ways_is_read_per_vector_with_a_warning(shape):
    block, noise = case(8, 4, 20, 10, vectors=8), np.random.default_rng(0).uniform(1, 2, shape)
    with pytest.warns(mimodet.detectors.AmbiguityWarning, match=r"as in \(1, 1, 8\)"):
        found = block.but(noise_var=noise).run(LMMSE)
    with warnings.catch_warnings(action="error"):
        stated = block.but(noise_var=np.broadcast_to(noise[..., None], block.y.shape)).run(LMMSE)
        block.but(noise_var=np.ones(shape)).run(LMMSE)
    assert np.array_equal(found.estimate, stated.estimate)
