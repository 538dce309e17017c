"""Counting users' code. Expected counts are worked out by hand, for 6×4 and one vector."""

import math
import runpy

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.special import softmax
from support import ROOT, case, read_csv, simulate

import mimodet

RX, TX = 6, 4


def detector_of(function):
    """Its `estimate` runs the function on y [C, V, rx] and H [C, rx, tx]."""

    class Own(mimodet.Detector):
        work = staticmethod(function)

        def estimate(self, problem):
            self.work(problem.y, problem.H[:, 0])
            return mimodet.Estimate(problem.y[..., :TX], 1.0)

    return Own()


def cost(detector, vectors=None, **keywords):
    problem = case(RX, TX, 3, 10, vectors=vectors)
    detector = mimodet.detector(detector) if isinstance(detector, str) else detector
    return mimodet.cost(detector, problem.y, problem.H, problem.noise_var, problem.qam, **keywords)


def into_zeros(y, H):
    x = np.zeros((*y.shape[:2], TX), complex)
    x[..., 0] = y[..., 0]
    x += y[..., :TX]
    return np.asarray(x) * np.array(x)


def by_factors(y, H):
    from scipy.linalg import cho_factor

    for own, vectors in zip(H, y, strict=True):
        factor = cho_factor(own[:TX] + 99 * np.eye(TX))
        scipy.linalg.cho_solve(factor, vectors[:, :TX].T)


def there_and_back(y, H):
    product = torch.from_numpy(y) @ torch.as_tensor(H)
    return 0.3 * product.numpy()


@pytest.mark.parametrize(
    ("function", "per_channel", "per_vector"),
    [
        (lambda y, H: y + y.conj() - 1j * y, 0, 0),
        (lambda y, H: y * y, 0, 24),
        (lambda y, H: 0.3 * y.real / 7, 0, 12),
        (lambda y, H: y / y[..., ::-1], 0, 48),
        (lambda y, H: np.exp(np.sqrt(y.real**2)), 0, 18),
        (lambda y, H: y @ H, 0, 96),
        (lambda y, H: H.conj().mT @ H, 192, 0),
        (lambda y, H: H.mT @ H, 384, 0),
        (lambda y, H: np.einsum("cvr,crt->cvt", y, H), 0, 96),
        (lambda y, H: np.einsum("...r,...r", y.real, y), 0, 12),
        (lambda y, H: np.einsum("cvr,crt,cst->cvs", y, H, H), 0, 2 * 4 * 6 * 4 * 6),
        (lambda y, H: np.linalg.inv(H[:, :TX]), 320, 0),
        (lambda y, H: np.linalg.norm(y, axis=-1), 0, 13),
        (lambda y, H: softmax(y.real, -1).prod(-1), 0, 18),
        (lambda y, H: [math.sqrt(abs(v)) for v in y.real.ravel()], 0, 6),
        (into_zeros, 0, 16),
        (by_factors, 4 * 80 / 6, 80),
        (there_and_back, 0, 104),
    ],
)
def test_operations(function, per_channel, per_vector):
    found = cost(detector_of(function), 5)
    assert (found.per_channel, found.per_vector) == pytest.approx((per_channel, per_vector))
    assert found.multiplications == pytest.approx(per_vector + per_channel / 5)


@pytest.mark.parametrize(
    ("function", "count"),
    [
        (
            lambda y, H: torch.nn.functional.linear(
                y.real, torch.full((5, RX), 0.3), y.real[0, 0, :5]
            ),
            30,
        ),
        (
            lambda y, H: torch.nn.functional.conv1d(
                y.real.flatten(0, 1)[:, None], torch.rand(2, 1, 3)
            ),
            24,
        ),
        (lambda y, H: y.real.clone().mul_(0.3).tanh().softmax(-1), 24),
        (lambda y, H: torch.einsum("cvr,crt->cvt", y, H), 96),
        (lambda y, H: torch.linalg.solve(H[:, None, :TX], y[..., :TX, None]), 4 * 80 / 3 + 80),
    ],
)
def test_operations_in_pytorch(function, count):
    class Own(mimodet.Detector):
        def estimate(self, problem):
            function(torch.from_numpy(problem.y), torch.from_numpy(problem.H[:, 0]))
            return mimodet.Estimate(problem.y[..., :TX])

    assert cost(Own()).multiplications == pytest.approx(count)


TABLE = {"room": np.zeros(RX, complex)}


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda y, H: scipy.linalg.expm(H[0, :TX]), "expm in `.*scipy.linalg.expm"),
        (lambda y, H: np.convolve(y[0, 0], y[0, 0]), "convolve"),
        (lambda y, H: np.float64(y.real.sum()) * 2, "Python's own numbers"),
        (lambda y, H: TABLE["room"].__setitem__(slice(None), y[0, 0]), "data that leave NumPy"),
        (lambda y, H: mimodet.detector("zf")(y, H[:, None], 1, mimodet.QAM(4)), "leave NumPy"),
        (lambda y, H: torch.from_numpy(y).real.lgamma(), "torch's lgamma"),
        (lambda y, H: float(torch.from_numpy(y).real.sum()), "leave PyTorch"),
        (lambda y, H: memoryview(y), "cannot be watched"),
    ],
)
def test_what_cannot_be_counted_is_named_and_gets_no_number(function, words):
    with pytest.raises(ValueError, match=words):
        cost(own := detector_of(function))
    results = simulate(rx=RX, tx=TX, detectors={"own": own}, vectors=50)
    assert "multiplications" not in results.rows[0] | results.summary()[0]
    assert "no multiplications are given" in results.summary()[0]["note"]


def test_a_class_may_state_its_count():
    class Stating(type(detector_of(lambda y, H: memoryview(y)))):
        def multiplications(self, rx, tx, qam):
            return rx * tx, qam.order

    assert cost(Stating(), 4).multiplications == 24 / 4 + 16
    Stating.multiplications = lambda *_: 5
    with pytest.raises(ValueError, match=r"Stating returned multiplications of shape \(\)"):
        cost(Stating())


def test_a_count_that_varies_has_an_interval_that_covers_its_mean():
    def some(y, H):
        return [own * own for own in y.ravel() if own.real > 0]

    (row,) = simulate(rx=RX, tx=TX, detectors=detector_of(some), vectors=20_000)
    assert 8 < row["multiplications_low"] < 12 < row["multiplications_high"] < 17


def test_the_example_and_its_share_of_a_channel(command):
    flags = f"--plugin {ROOT}/examples/own_detector.py --rx 8 --tx 4 --qam 4 --snr 5 -d neumann"
    channel, vector = 2 * 8 * 16, 4 * 8 * 4 + 8 + 2 * (64 + 16) + 4
    for sharing in (1, 10):
        out, _ = command(f"simulate {flags} --vectors-per-channel {sharing} --out run{sharing}")
        (row,) = read_csv(f"run{sharing}/results.csv")
        assert float(row["multiplications"]) == pytest.approx(vector + channel / sharing)
        assert float(row["multiplications_per_channel"]) == pytest.approx(channel)
        assert f" {vector + channel / sharing:,.0f}" in out


def test_a_network_s_layers_and_parameters(tmp_path):
    runpy.run_path(ROOT / "examples/own_network.py")
    settings = {"rx": RX, "tx": TX, "qam": 16, "snr": 10, "steps": 1}
    path = mimodet.train("lep", out=tmp_path / "w.safetensors", **settings).weights
    one, three = (cost(f"lep:weights={path},layers={count}") for count in (1, 3))
    assert three.parameters == 12
    assert 2 < three.multiplications / one.multiplications < 3.5
    assert 1 < three.multiplications / cost("ep:iterations=3").multiplications < 1.5


def test_what_our_searches_really_did():
    link = {"rx": 6, "tx": 6, "snr": "10,30", "vectors": 200}
    rows = simulate(**link, detectors=["sphere", "auto", "kbest"]).rows
    hard, easy = (np.array([row["multiplications"] for row in rows[k::2]]) for k in (0, 1))
    assert (hard[:2] > 1.05 * easy[:2]).all()
    assert hard[2] == easy[2]
    lone = simulate(**link | {"vectors": 1}, detectors="kbest").rows[0]
    assert lone["multiplications"] == hard[2]  # No lane's padding counts.


def test_passes_add_up_and_learning_is_named():
    link = {"snr": 2, "code": "ldpc:k=100,n=200", "detectors": "ep", "vectors": 500}
    once, twice = (simulate(**link, turbo=turbo).rows[0]["multiplications"] for turbo in (0, 1))
    assert twice == pytest.approx(2 * once)
    slots = {"grid": 24, "code": "tb", "slots": 2, "detectors": ["ep", "joint"]}
    ep, joint = simulate(**slots).summary()
    assert ep["multiplications"] == pytest.approx(once)
    assert "multiplications" not in joint
    blocks = {"pilot_blocks": 1, "data_blocks": 1, "trials": 1, "detectors": ["lmmse", "tracking"]}
    lmmse, tracking = simulate(**blocks).summary()
    assert lmmse["multiplications"] < lmmse["multiplications_per_channel"]
    assert "learning" in tracking["note"]


def test_unlike_noises_on_one_channel_are_refused():
    problem = case(RX, TX, 1, 10, vectors=2)
    with pytest.raises(ValueError, match="one noise_var"):
        mimodet.cost(mimodet.detector("lmmse"), problem.y, problem.H, [[1, 2]], problem.qam)
