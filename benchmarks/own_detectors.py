"""Detectors as their authors write them, and the same algorithms for batches and for JAX."""

import numpy as np

import mimodet
from mimodet import Estimate


class EP(mimodet.Detector):
    def detect(self, y, H, noise_var, qam):
        y, H = np.concatenate([y.real, y.imag]), np.block([[H.real, -H.imag], [H.imag, H.real]])
        n, s2 = H.shape[1], noise_var / 2
        lam, gamma = np.full(n, 2.0), np.zeros(n)
        for _ in range(10):
            Sigma = np.linalg.inv(H.T @ H / s2 + np.diag(lam))
            mu = Sigma @ (H.T @ y / s2 + gamma)
            h2 = np.maximum(1 / (1 / np.diag(Sigma) - lam), 1e-6)
            t = h2 * (mu / np.diag(Sigma) - gamma)
            mean, var = qam.posterior(t, h2)
            var = np.maximum(var, 1e-6)
            lam = np.where(var < h2, 0.9 * lam + 0.1 * (1 / var - 1 / h2), lam)
            gamma = np.where(var < h2, 0.9 * gamma + 0.1 * (mean / var - t / h2), gamma)
        return Estimate(t[: n // 2] + 1j * t[n // 2 :], h2[: n // 2] + h2[n // 2 :])


class AMP(mimodet.Detector):
    def detect(self, y, H, noise_var, qam):
        G, b = H.conj().T @ H, H.conj().T @ y
        d, beta = np.diag(G).real, H.shape[1] / H.shape[0]
        s, onsager, error = np.zeros_like(b), 0, 1
        for _ in range(10):
            z, v = s + (b - G @ s) / d + onsager, beta * error + noise_var / d
            new, variance = qam.posterior(z, v)
            error = variance.mean()
            onsager, s = beta * error / v * (z - s), new
        return Estimate(z, v)


class CG(mimodet.Detector):
    def detect(self, y, H, noise_var, qam):
        A = H.conj().T @ H + noise_var * np.eye(H.shape[1])
        r = p = H.conj().T @ y
        x, old = 0, np.vdot(r, r).real
        for _ in range(8):
            q = A @ p
            alpha = old / np.vdot(p, q).real
            x, r = x + alpha * p, r - alpha * q
            new = np.vdot(r, r).real
            p, old = r + new / old * p, new
        return Estimate(x, noise_var / A.diagonal().real)


class GaussSeidel(mimodet.Detector):
    def detect(self, y, H, noise_var, qam):
        tx = H.shape[1]
        A, b = H.conj().T @ H + noise_var * np.eye(tx), H.conj().T @ y
        x = np.zeros(tx, complex)
        for _ in range(10):
            for i in reversed(range(tx)):
                x[i] += (b[i] - A[i] @ x) / A[i, i]
        return Estimate(x, noise_var / A.diagonal().real)


# What follows takes numpy or jax.numpy as `xp`, and any leading axes. Each returns the mean.


def _times(A, x):
    return (A @ x[..., None])[..., 0]


def _statistics(y, H):
    return H.conj().mT @ H, _times(H.conj().mT, y)


def _posterior(xp, mean, variance, levels):
    """The levels come first, since NumPy is slow to reduce a short last axis."""
    levels = levels.reshape(-1, *[1] * mean.ndim)
    scores = -((mean - levels) ** 2) / (2 * variance)
    weights = xp.exp(scores - scores.max(0))
    weights = weights / weights.sum(0)
    x = (weights * levels).sum(0)
    return x, (weights * (levels - x) ** 2).sum(0)


def ep(xp, y, H, noise_var, levels):
    G, b = (part / (noise_var / 2) for part in _statistics(y, H))
    A = xp.concat(
        [xp.concat([G.real, -G.imag], axis=-1), xp.concat([G.imag, G.real], axis=-1)], axis=-2
    )
    b, tx = xp.concat([b.real, b.imag], axis=-1), b.shape[-1]
    lam, gamma = xp.full_like(b, 2), xp.zeros_like(b)
    for _ in range(10):
        Sigma = xp.linalg.inv(A + lam[..., None] * xp.eye(2 * tx, dtype=b.dtype))
        diagonal = Sigma.diagonal(0, -2, -1)
        h2 = xp.maximum(1 / (1 / diagonal - lam), 1e-6)
        t = h2 * (_times(Sigma, b + gamma) / diagonal - gamma)
        mean, var = _posterior(xp, t, h2, levels)
        var = xp.maximum(var, 1e-6)
        lam = xp.where(var < h2, 0.9 * lam + 0.1 * (1 / var - 1 / h2), lam)
        gamma = xp.where(var < h2, 0.9 * gamma + 0.1 * (mean / var - t / h2), gamma)
    return t[..., :tx] + 1j * t[..., tx:]


def amp(xp, y, H, noise_var, levels):
    G, b = _statistics(y, H)
    d, beta = G.diagonal(0, -2, -1).real, H.shape[-1] / H.shape[-2]
    s, onsager, error = xp.zeros_like(b), 0, 1
    for _ in range(10):
        z, v = s + (b - _times(G, s)) / d + onsager, beta * error + noise_var / d
        new, variance = _posterior(xp, xp.stack([z.real, z.imag]), v / 2, levels)
        error = variance.sum(0).mean(-1, keepdims=True)
        onsager, s = beta * error / v * (z - s), new[0] + 1j * new[1]
    return z


def cg(xp, y, H, noise_var, levels):
    G, r = _statistics(y, H)
    x, p, old = 0, r, xp.vecdot(r, r).real[..., None]
    for _ in range(8):
        q = _times(G, p) + noise_var * p
        alpha = old / xp.vecdot(p, q).real[..., None]
        x, r = x + alpha * p, r - alpha * q
        new = xp.vecdot(r, r).real[..., None]
        p, old = r + new / old * p, new
    return x


# The recorder was neither designed for the next three, nor tuned on them.


def accelerated_projection(xp, y, H, noise_var, levels):
    """Nesterov's gradient steps inside the constellation's box."""
    (G, b), edge = _statistics(y, H), levels.max()
    step, x = 1 / (H.shape[-2] ** 0.5 + H.shape[-1] ** 0.5) ** 2, xp.zeros_like(b)
    ahead = x
    for k in range(20):
        z = ahead + step * (b - _times(G, ahead))
        new = xp.clip(z.real, -edge, edge) + 1j * xp.clip(z.imag, -edge, edge)
        ahead, x = new + k / (k + 3) * (new - x), new
    return x


def gaussian_messages(xp, y, H, noise_var, levels):
    """Belief propagation with a mean and a variance on each edge between antenna and stream."""
    power, mean, variance = abs(H) ** 2, xp.zeros_like(H), 1
    for _ in range(6):
        pull = y[..., None] - (H * mean).sum(-1, keepdims=True) + H * mean
        spread = noise_var + (power * variance).sum(-1, keepdims=True) - power * variance
        shift, precision = H.conj() * pull / spread, power / spread
        variance = 1 / (1 + precision.sum(-2, keepdims=True) - precision)
        mean = variance * (shift.sum(-2, keepdims=True) - shift)
    return shift.sum(-2) / precision.sum(-2)


def oamp(xp, y, H, noise_var, levels):
    """Orthogonal AMP with a new inverse in each iteration, and a softmax of its own."""
    (G, b), tx = _statistics(y, H), H.shape[-1]
    x, error = xp.zeros_like(b), xp.ones_like(b.real[..., :1])
    for _ in range(4):
        W = xp.linalg.inv(G + (noise_var / error)[..., None] * xp.eye(tx, dtype=error.dtype))
        gain = 1 - noise_var / error * W.diagonal(0, -2, -1).real.mean(-1, keepdims=True)
        r, tau = x + _times(W, b - _times(G, x)) / gain, error * (1 / gain - 1)
        mean, variance = _posterior(xp, xp.stack([r.real, r.imag]), tau / 2, levels)
        share = xp.clip(variance.sum(0).mean(-1, keepdims=True) / tau, 1e-2, 0.9)
        x, error = (mean[0] + 1j * mean[1] - share * r) / (1 - share), tau * share / (1 - share)
    return r


def as_detector(function):
    def detect(self, y, H, noise_var, qam):
        return Estimate(function(np, y, H, noise_var, qam.levels))

    return type(function.__name__, (mimodet.Detector,), {"detect": detect})()
