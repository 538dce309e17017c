import numpy as np
import pytest
import reference
from support import case, simulate


@pytest.mark.parametrize(("levels", "steps", "temperature"), [(1, 2, 0.5), (4, 3, 1), (9, 12, 0.5)])
def test_its_runs_end_as_those_of_the_equations_do(levels, steps, temperature):
    one, runs = case(4, 3, 1, 11, seed=3), 6000
    many = one.but(y=np.repeat(one.y, runs, 0))
    ours = many.run(f"langevin:levels={levels},steps={steps},runs=1,temperature={temperature}")
    options = np.random.default_rng(0), levels, steps, runs, temperature
    x = reference.langevin(one.y[0], one.H[0], one.noise_var, one.qam, *options)
    theirs = one.qam.nearest(x[:, :3] + 1j * x[:, 3:])
    shares = [(found[..., None] == np.arange(16)).mean(0) for found in (ours.indices, theirs)]
    assert shares[1].max(1).min() < 0.9
    assert (abs(shares[0] - shares[1]) < 4 * np.sqrt(sum(shares) / runs) + 1e-3).all()


def test_more_runs_never_fit_worse():
    problem = case(6, 6, 200, 16)
    costs = [problem.cost(problem.run(f"langevin:steps=5,runs={n}").symbols) for n in (1, 2, 3, 8)]
    assert (np.diff(costs, axis=0) < 1e-3).all()
    assert (np.diff(np.mean(costs, 1)) < 0).all()


def test_it_beats_ep_on_a_correlated_channel():
    link = {"rx": 64, "tx": 32, "snr": 16, "channel": "kronecker:rx=0.6,tx=0.6", "vectors": 400}
    langevin, _ = simulate(**link, detectors=["langevin", "ep"], baseline="ep")
    assert langevin["ber_ratio"] < 1
