"""The layers: against their equations, their replay and PyTorch."""

import numpy as np
import pytest
import reference
import torch
from scipy.special import expit
from support import case

import mimodet
from mimodet.detectors.learned.system import System

RX, TX, LAYERS = 10, 6, 3
ALL = ["ths", "lcgnet", "lcgnet:steps=scalar"] + [
    f"prlcgnet:preconditioner={kind}" for kind in ("jacobi", "gauss-seidel", "ssor")
]
ALL += ["tpg", "scalable-tpg", "oampnet", "oampnet2", "mmnet-iid", "detnet"]


def with_random_weights(spec, qam):
    network, rng = mimodet.detector(spec), np.random.default_rng(0)
    low, high = (-0.2, 0.2) if spec == "detnet" else (0.2, 0.6)
    shapes = network.shapes(RX, TX, LAYERS)
    values = {name: rng.uniform(low, high, shape) for name, shape in shapes.items()}
    return network.holding(values, RX, TX, qam), values


def problems(order=4, vectors=3):
    problem = case(RX, TX, 5, 10, order, complex, vectors=vectors)
    gain = np.sqrt((abs(problem.H) ** 2).mean((2, 3)))[..., None]
    return problem.but(y=problem.y / gain, H=problem.H / gain[..., None])


@pytest.mark.parametrize("spec", ALL)
@pytest.mark.parametrize("vectors", [3, 130])
def test_the_replay_matches_the_layers_in_numpy(spec, vectors):
    problem = problems(vectors=vectors)
    network, values = with_random_weights(spec, problem.qam)
    noise = np.full((5, vectors, 1), problem.noise_var)
    layer = network.last_layer(values, System(np, problem.y, problem.H[:, 0], noise, problem.qam))
    found = problem.run(network, soft=True)
    np.testing.assert_allclose(found.estimate.view(float), layer.estimate, atol=1e-9)
    llr = -(2**0.5) * layer.mean * layer.precision
    assert np.array_equal(found.llr.reshape(llr.shape) > 0, llr > 0)
    if not network._saturates:
        np.testing.assert_allclose(found.llr.reshape(llr.shape), llr, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("spec", ["lcgnet", "prlcgnet", "prlcgnet:preconditioner=ssor"])
def test_many_vectors_on_a_channel_get_the_answers_of_a_few(spec):
    problem = problems(vectors=300)
    network, _ = with_random_weights(spec, problem.qam)
    many, few = (
        network(problem.y[:, :count], problem.H, problem.noise_var, problem.qam, soft=True)
        for count in (300, 3)
    )
    np.testing.assert_allclose(many.llr[:, :3], few.llr, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("spec", ALL)
def test_the_module_gives_the_same_and_has_gradients(spec):
    problem = problems()
    network, _ = with_random_weights(spec, problem.qam)
    module = network.module(RX, TX, problem.qam)
    y = torch.tensor(1e-3 * problem.y, requires_grad=True)
    x = module(y, torch.tensor(1e-3 * problem.H), 1e-6 * problem.noise_var)
    np.testing.assert_allclose(x.detach(), problem.run(network).estimate, atol=1e-8)
    (x - torch.tensor(problem.qam.points[problem.sent])).abs().square().sum().backward()
    for tensor in (y, *module.parameters()):
        assert 0 < tensor.grad.abs().max() < np.inf


def denoise(r, variance, qam):
    return reference.moments(-((r[:, None] - qam.levels) ** 2) / (2 * variance), qam.levels)[0]


def error_variance(y, H, x, s2):
    return max((np.sum((y - H @ x) ** 2) - len(y) * s2) / np.sum(H**2), 1e-9)


def oampnet(y, H, s2, qam, x, gamma, theta, phi=1, xi=0):
    n, v2 = len(x), error_variance(y, H, x, s2)
    W = v2 * H.T @ np.linalg.inv(v2 * H @ H.T + s2 * np.eye(len(y)))
    W *= n / np.trace(W @ H)
    tau2 = v2 * np.sum((np.eye(n) - theta * W @ H) ** 2) + theta**2 * s2 * np.sum(W**2)
    r = x + gamma * W @ (y - H @ x)
    return phi * (denoise(r, tau2 / n, qam) - xi * r)


def mmnet_iid(y, H, s2, qam, x, step, theta):
    n, W = len(x), step / RX * H.T
    tau2 = error_variance(y, H, x, s2) * np.sum((np.eye(n) - W @ H) ** 2) + s2 * np.sum(W**2)
    return denoise(x + W @ (y - H @ x), tau2 / (n * theta), qam)


def tpg(y, H, s2, qam, x, gamma, theta, alpha=None):
    W = H.T
    if alpha is not None:
        W = H.T @ np.linalg.inv(H @ H.T + (alpha + 1e-5 * len(x)) * np.eye(len(y)))
    return np.tanh(2**0.5 * (x + gamma * W @ (y - H @ x)) / theta) / 2**0.5


@pytest.mark.parametrize(
    ("spec", "layer", "order"),
    [
        ("oampnet", oampnet, 16),
        ("oampnet2", oampnet, 16),
        ("mmnet-iid", mmnet_iid, 16),
        ("tpg", tpg, 4),
        ("scalable-tpg", tpg, 4),
    ],
)
def test_layers_match_their_equations(spec, layer, order):
    problem = problems(order, vectors=1)
    network, values = with_random_weights(spec, problem.qam)
    for estimate, (y, H) in zip(problem.run(network).estimate, problem.each(), strict=True):
        model, x = reference.real_model(y[0], H[0]), np.zeros(2 * TX)
        for k in range(LAYERS):
            own = {name: value[k] if value.ndim else value for name, value in values.items()}
            x = layer(*model, problem.noise_var / 2, problem.qam, x, **own)
        np.testing.assert_allclose(estimate[0], reference.to_complex(x), atol=1e-7)


def test_prlcgnet_with_the_steps_of_cg_is_cg():
    problem = case(RX, TX, 1, 10, 4, complex)
    A, b = reference.normal_equations(problem.y[0], problem.H[0], problem.noise_var)
    r, steps = b, []
    d = z = r / A.diagonal()
    for _ in range(LAYERS):
        rho = np.vdot(r, z).real
        alpha = rho / np.vdot(d, A @ d).real
        r = r - alpha * A @ d
        z = r / A.diagonal()
        steps.append([[alpha], [np.vdot(r, z).real / rho]])
        d = z + steps[-1][1][0] * d
    values = dict(zip(("alpha", "beta"), np.swapaxes(steps, 0, 1), strict=True))
    network = mimodet.detector("prlcgnet:steps=scalar").holding(values, RX, TX, problem.qam)
    expected = problem.run("cg:iterations=3,preconditioner=jacobi,unbiased=false")
    np.testing.assert_allclose(problem.run(network).estimate, expected.estimate, atol=1e-9)


def gepnet(y, H, noise_var, qam, weights, iterations):
    """Node by node, as its paper has it. Returns the last logits."""

    def dense(name, x):
        return weights[f"{name}.weight"] @ x + weights[f"{name}.bias"]

    def perceptron(name, x):
        return dense(f"{name}.4", dense(f"{name}.2", dense(f"{name}.0", x).clip(0)).clip(0))

    def gru(x, h):
        a, b = (
            np.split(weights[f"memory.weight_{side}"] @ v + weights[f"memory.bias_{side}"], 3)
            for side, v in (("ih", x), ("hh", h))
        )
        reset, keep = expit(a[0] + b[0]), expit(a[1] + b[1])
        return (1 - keep) * np.tanh(a[2] + reset * b[2]) + keep * h

    (y, H), s2 = reference.real_model(y / RX**0.5, H / RX**0.5), noise_var / 2 / RX
    G, b, nodes = H.T @ H, H.T @ y, range(2 * TX)
    u = [dense("first_features", [b[i], G[i, i], 30 * s2]) for i in nodes]
    h, lam, gamma = np.zeros((2 * TX, 64)), np.full(2 * TX, 2.0), np.zeros(2 * TX)
    for _ in range(iterations):
        sigma = np.linalg.inv(G / s2 + np.diag(lam))
        v = 1 / (1 / sigma.diagonal() - lam)
        t = v * (sigma @ (b / s2 + gamma) / sigma.diagonal() - gamma)
        for _ in range(2):
            for i in nodes:
                pairs = (np.r_[u[i], u[j], 3 * G[i, j], 30 * s2] for j in nodes if j != i)
                heard = sum(perceptron("message", pair).clip(0) for pair in pairs)
                h[i] = gru(np.r_[heard, 4 * t[i], 20 * v[i]], h[i])
            u = [dense("features", state) for state in h]
        logits = np.array([4 * perceptron("readout", own) for own in u])
        mean, variance = reference.moments(logits, qam.levels)
        keep = np.where(1 / variance > 1 / v, 0.7, 1)
        lam = keep * lam + (1 - keep) * (1 / variance - 1 / v)
        gamma = keep * gamma + (1 - keep) * (mean / variance - t / v)
    return logits


@pytest.mark.filterwarnings("ignore:gepnet was trained at")
def test_gepnet_matches_its_equations():
    problem, network = problems(16, vectors=1), mimodet.detector("gepnet:layers=3,demapping=app")
    weights = network.weights_for(RX, TX, problem.qam).tensors
    for llr, (y, H) in zip(problem.run(network, soft=True).llr, problem.each(), strict=True):
        logits = gepnet(y[0], H[0], problem.noise_var, problem.qam, weights, 3)
        expected = reference.llrs(reference.point_logits(logits, problem.qam), problem.qam, True)
        np.testing.assert_allclose(llr[0], expected, rtol=1e-4, atol=1e-4)
