import numpy as np
import pytest
import reference
from support import case, simulate

import mimodet


def brute_force(problem):
    vectors = reference.all_vectors(problem.qam, problem.H.shape[-1])
    return vectors[[reference.all_costs(y, H, problem.qam).argmin() for y, H in problem.each()]]


@pytest.mark.parametrize(("rx", "tx", "order"), [(3, 3, 16), (6, 6, 4), (3, 5, 4), (5, 2, 64)])
@pytest.mark.parametrize("snr", [-5, 8, 25])
@pytest.mark.parametrize("spec", ["sphere", "kbest:k=4096"])
def test_exact_searches_equal_brute_force(spec, rx, tx, order, snr):
    problem = case(rx, tx, 40, snr, order, complex)
    assert np.array_equal(problem.run(spec).indices, brute_force(problem))


@pytest.mark.parametrize(("rx", "tx", "order"), [(3, 2, 16), (2, 2, 64), (3, 5, 4), (1, 1, 256)])
@pytest.mark.parametrize("snr", [0, 16])
@pytest.mark.parametrize(
    ("spec", "clip"), [("kbest:k=4096,", 1e3), ("sphere:", 1e3), ("sphere:", 6)]
)
def test_llrs_of_exact_searches_are_max_log(spec, clip, rx, tx, order, snr):
    problem = case(rx, tx, 20, snr, order, complex)
    found = problem.run(f"{spec}clip={clip}", soft=True)
    expected = [reference.ml_llrs(y, H, problem.noise_var, problem.qam) for y, H in problem.each()]
    np.testing.assert_allclose(found.llr, np.clip(expected, -clip, clip), atol=2e-3)


def test_sphere_decodes_as_kbest_does():
    link = {"rx": 2, "tx": 2, "qam": 64, "snr": 17, "code": "ldpc:k=300,n=600", "vectors": 5000}
    linear, sphere, kbest = simulate(**link, detectors=["lmmse", "sphere", "kbest"])
    assert sphere["block_errors"] <= min(kbest["block_errors"] + 2, linear["block_errors"])


@pytest.mark.parametrize(("rx", "tx", "k"), [(6, 6, 1), (6, 6, 3), (4, 6, 8)])
def test_kbest_matches_its_equations(rx, tx, k):
    problem = case(rx, tx, 60, 14, dtype=complex)
    for found, (y, H) in zip(problem.run(f"kbest:k={k}").symbols, problem.each(), strict=True):
        answers = reference.kbest(y, H, problem.noise_var, problem.qam, k)
        assert any(np.allclose(found, answer) for answer in answers)


def test_sphere_reports_its_budget(command):
    problem = case(16, 16, 20, 10)
    with pytest.warns(mimodet.detectors.BudgetWarning, match="on 20 of 20 vectors"):
        found = problem.run("sphere:nodes=100")
    assert found.cut_short.all()
    assert (found.work == 100).all()
    _, err = command("simulate --rx 16 --tx 16 --qam 16 --snr 10 -d sphere:nodes=100 --vectors 20")
    assert "ran out of its budget on 20 of 20" in err


@pytest.mark.parametrize(("size", "sionna"), [(8, 2.7469e-3), (32, 4.9378e-2)])
def test_kbest_is_no_worse_than_sionna_s(size, sionna):
    (row,) = simulate(rx=size, tx=size, snr=20, detectors="kbest", vectors=300_000 // size)
    assert row["ser"] < sionna


def test_erts_beats_the_published_ths():
    (row,) = simulate(rx=32, tx=50, qam=4, snr=20, detectors="erts", vectors=1000)
    assert row["ber"] < 2.7e-3


@pytest.mark.parametrize(("rx", "tx", "order"), [(6, 5, 16), (4, 6, 4), (9, 9, 64)])
def test_sic_is_v_blast(rx, tx, order):
    problem = case(rx, tx, 60, 16, order, complex)
    expected = [reference.sic(y, H, problem.noise_var, problem.qam) for y, H in problem.each()]
    assert np.array_equal(problem.run("sic").symbols, expected)
    assert problem.ser("sic") > 0


@pytest.mark.parametrize(("rx", "tx", "order"), [(4, 4, 16), (3, 4, 4), (5, 3, 64)])
def test_lattice_cancels_in_the_reduced_basis(rx, tx, order):
    problem = case(rx, tx, 25, 13, order, complex)
    for x, (y, H) in zip(problem.run("lattice").symbols, problem.each(), strict=True):
        valid = reference.lattice(y, H, problem.noise_var, problem.qam)
        assert any(np.allclose(x, answer) for answer in valid)
    assert problem.ser("lattice") > 0


def test_lattice_has_the_slope_of_ml():
    rows = simulate(qam=4, snr="15,19", detectors=["lattice", "sphere", "sic"], min_errors=400).rows
    lattice, ml, sic = -np.diff(np.log10([row["ver"] for row in rows]).reshape(3, 2))[:, 0] / 0.4
    assert ml > 3
    assert lattice == pytest.approx(ml, abs=0.4)
    assert sic < ml - 0.6
