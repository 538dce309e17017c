import numpy as np
import pytest
from scipy.linalg import dft
from support import case, shared, simulate


def turned(problem, U):
    """Each problem seen through the rows of its own matrix."""
    return problem.but(y=(U @ problem.y[..., None])[..., 0], H=U @ problem.H)


def assert_same_llrs(first, second):
    np.testing.assert_allclose(first.llr, second.llr, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("option", "rows"), [(",rows=3", 3), (",rows=1", 1), ("", 2)])
def test_beams_are_the_array_s_dft(option, rows):
    problem = case(24, 6, 5, 8, dtype=complex)
    U = np.kron(dft(24 // rows, "sqrtn"), dft(rows, "sqrtn"))
    found = problem.run(f"iga:basis=beams{option}", soft=True)
    assert_same_llrs(found, turned(problem, U).run("iga", soft=True))


@pytest.mark.parametrize(("rx", "tx"), [(24, 6), (5, 7)])
def test_svd_is_the_left_singular_vectors(rx, tx):
    """IGA treats a row's real and imaginary part apart, so each row's phase must agree too."""
    problem = case(rx, tx, 5, 8, 4, complex)
    U, _, Vh = np.linalg.svd(problem.H, full_matrices=False)
    U = U * Vh[..., 0][:, None] / abs(Vh[..., 0][:, None])
    spec = "iga:iterations=5,tolerance=0"
    found = problem.run(f"{spec},basis=svd", soft=True)
    assert_same_llrs(found, turned(problem, U.conj().mT).run(spec, soft=True))


@pytest.mark.parametrize("with_prior", [False, True])
def test_amp_by_rows_is_plain_amp_where_all_entries_are_equally_strong(with_prior):
    problem = case(16, 6, 5, 8, dtype=complex)
    problem = problem.but(H=problem.H / abs(problem.H))
    keywords = {"soft": True, "prior": problem.prior(1) if with_prior else None}
    found = turned(problem, dft(16, "sqrtn").conj()).run("amp:basis=beams,rows=1", **keywords)
    assert_same_llrs(found, problem.run("amp", **keywords))


def test_on_a_quadriga_drop_the_basis_removes_the_floor():
    drop = {"channel": shared("channel-files/quadriga_uma_1024x240.npy"), "normalize": "user"}
    link = drop | {"rx": 1024, "tx": 240, "snr": 14, "vectors_per_channel": 8}
    cured = ["iga:basis=svd", "amp:basis=svd", "iga:basis=beams,rows=16"]
    assert all(row["ser"] < 1e-3 for row in simulate(**link, detectors=cured, vectors=16))
    assert simulate(**link, detectors="iga", vectors=8).rows[0]["ser"] > 0.1


def test_rows_must_divide_the_antennas():
    with pytest.raises(ValueError, match="rows is 5, which does not divide rx = 8"):
        case(8, 2, 1, 10).run("iga:basis=beams,rows=5")


def test_rows_without_beams_are_refused():
    with pytest.raises(ValueError, match="rows is for basis=beams"):
        case(8, 2, 1, 10).run("amp:rows=2")
