import numpy as np
import pytest
import reference
from support import case

RX, TX = 24, 5


def at_unit_gain(problem):
    """Richardson's step is stated for such channels."""
    gain = np.sqrt((abs(problem.H) ** 2).mean((1, 2)))
    return problem.but(y=problem.y / gain[:, None], H=problem.H / gain[:, None, None])


@pytest.mark.parametrize(
    ("spec", "kind", "omega"),
    [
        ("jacobi:damping=0", "jacobi", 1),
        ("jacobi:damping=0.3", "jacobi", 0.7),
        ("jacobi:damping=auto", "jacobi", RX / (RX + TX)),
        ("richardson:omega=0.8", "none", 0.8 / (RX + TX + 0.5)),
        ("gauss-seidel:demapping=app", "backward", 1),
        ("sor:omega=1.3", "backward", 1.3),
    ],
)
def test_splittings_match_their_equations(spec, kind, omega):
    problem = at_unit_gain(case(RX, TX, 9, 10, dtype=complex))
    found = problem.run(f"{spec},iterations=3,unbiased=false")
    for estimate, (y, H) in zip(found.estimate, problem.each(), strict=True):
        A, b = reference.normal_equations(y, H, problem.noise_var)
        expected = reference.stationary(A, b, reference.split(A, kind, omega), 3)
        np.testing.assert_allclose(estimate, expected, atol=1e-10)


@pytest.mark.parametrize("kind", ["none", "jacobi", "gauss-seidel", "ssor"])
def test_cg_matches_its_equations(kind):
    problem = case(12, 7, 9, 10, dtype=complex)
    found = problem.run(f"cg:iterations=3,unbiased=false,preconditioner={kind}")
    for estimate, (y, H) in zip(found.estimate, problem.each(), strict=True):
        A, b = reference.normal_equations(y, H, problem.noise_var)
        expected = reference.conjugate_gradients(A, b, reference.split(A, kind), 3)
        np.testing.assert_allclose(estimate, expected, atol=1e-10)


@pytest.mark.parametrize("unbiased", ["true", "false"])
@pytest.mark.parametrize(
    "spec",
    ["jacobi:damping=auto,", "richardson:", "gauss-seidel:", "sor:"]
    + [f"cg:preconditioner={kind}," for kind in ("none", "jacobi", "gauss-seidel", "ssor")],
)
def test_solvers_converge_to_lmmse(spec, unbiased):
    problem = case(64, 15, 20, 10)
    expected = problem.run(f"lmmse:unbiased={unbiased}", soft=True)
    found = problem.run(f"{spec}iterations=300,unbiased={unbiased}", soft=True)
    np.testing.assert_allclose(found.estimate, expected.estimate, atol=1e-4)
    if unbiased == "true":  # Otherwise nothing is factorised, and variances are approximate.
        np.testing.assert_allclose(found.llr, expected.llr, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("spec", ["jacobi:", "richardson:omega=50,", "amp:damping=0,"])
def test_a_diverging_iteration_stays_finite(spec):
    problem = case(16, 16, 20, 30)
    problem.H[:] += 3
    found = problem.run(f"{spec}iterations=300", soft=True)
    assert np.mean(found.indices != problem.sent) > 0.5
    assert np.isfinite(found.llr).all()
    assert np.isfinite(found.estimate).all()


def test_kaczmarz_ends_at_the_lmmse_solution():
    problem = case(24, 6, 40, 12)
    found = problem.run("kaczmarz:iterations=60")
    A = problem.H.conj().mT @ problem.H + problem.noise_var * np.eye(6)
    x = np.linalg.solve(A, problem.H.conj().mT @ problem.y[..., None])[..., 0]
    gains = 1 - problem.noise_var * np.linalg.inv(A).diagonal(0, 1, 2).real
    np.testing.assert_allclose(found.estimate, x / gains, atol=0.02)
    assert problem.ser("kaczmarz:iterations=1") > 3 * problem.ser("kaczmarz")
