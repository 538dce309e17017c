"""Batched NumPy versions of the detectors that no library has. Each returns real coordinates."""

import numpy as np


def _real_model(data):
    H, y = data.H, data.y
    real = np.block([[H.real, -H.imag], [H.imag, H.real]])
    return np.concatenate([y.real, y.imag], 1), real, data.qam.levels.astype(np.float32)


def _statistics(data):
    y, H, levels = _real_model(data)
    return H.mT @ H, (y[:, None] @ H)[:, 0], levels


def _nearest(x, levels):
    step = levels[1] - levels[0]
    return levels[0] + step * np.rint((x - levels[0]) / step).clip(0, len(levels) - 1)


def _weights(mean, precision, levels):
    """[levels, ...] with a largest weight of 1."""
    logits = -0.5 * precision * (levels.reshape(-1, *[1] * mean.ndim) - mean) ** 2
    return np.exp(np.maximum(logits - logits.max(0), -60))


def _pick(weights, u):
    sums = weights.cumsum(0)
    return (sums[:-1] < u * sums[-1]).sum(0)


def iga(data, iterations, alpha=0.6):
    y, G, levels = _real_model(data)
    linear, precision, squares = np.zeros_like(G), np.zeros_like(G), G * G
    for _ in range(iterations):
        others = np.maximum(precision.sum(1, keepdims=True) - precision, 1e-12)
        p = _weights((linear.sum(1, keepdims=True) - linear) / others, others, levels)
        total, mean, power = np.tensordot(levels ** np.arange(3, dtype=G.dtype)[:, None], p, 1)
        mean /= total
        means, variances = G * mean, squares * np.maximum(power / total - mean * mean, 0)
        weight = alpha * G / (variances.sum(2, keepdims=True) - variances + data.noise_var / 2)
        residual = y[..., None] - means.sum(2, keepdims=True)
        linear = (1 - alpha) * linear + weight * (residual + means)
        precision = (1 - alpha) * precision + weight * G
    return linear.sum(1) / precision.sum(1)


class _Best:
    def __init__(self, b, x, gradient):
        self._b, self.x, self._cost = b, x.copy(), np.full(len(x), np.inf)
        self.note(x, gradient)

    def note(self, x, gradient):
        cost = -(x * (self._b + gradient)).sum(1)
        better = cost < self._cost
        self.x[better], self._cost[better] = x[better], cost[better]


def _gradient(A, b, x):
    return b - (A @ x[..., None])[..., 0]


def gibbs(data, sweeps, mixing=0.0, greedy=False, reach=None, draws=1):
    """With `mixing` it is mgs, and with the other options smgs or amgs."""
    (A, b, levels), rng = _statistics(data), np.random.default_rng(0)
    n, top = b.shape[1], len(levels) - 1
    loaded = A + data.noise_var * np.eye(n, dtype=A.dtype)
    x = _nearest(np.linalg.solve(loaded, b[..., None])[..., 0], levels)
    gradient = _gradient(A, b, x)
    best = _Best(b, x, gradient)
    for _ in range(sweeps):
        for i, u in enumerate(rng.random((n, draws, len(x)), np.float32)):
            mean = x[:, i] + gradient[:, i] / A[:, i, i]
            if greedy:
                value = _nearest(mean, levels)
            else:
                weights = _weights(mean, 2 * A[:, i, i] / data.noise_var, levels)
                value = levels[_pick(weights, (u[0] - mixing) / (1 - mixing))]
            if mixing:
                own = np.rint((x[:, i] - levels[0]) / (levels[1] - levels[0]))
                first, last = (np.clip(own + sign * (reach or top), 0, top) for sign in (-1, 1))
                noisy = np.minimum(first + u / mixing * (last - first + 1), last).astype(int)
                value = np.where(u < mixing, levels[noisy], value).mean(0)
            gradient -= (value - x[:, i])[:, None] * A[:, i]
            x[:, i] = value
        sliced = _nearest(x, levels) if draws > 1 else x
        best.note(sliced, _gradient(A, b, sliced) if draws > 1 else gradient)
    return best.x


def irsd(data, moves):
    (A, b, levels), rng = _statistics(data), np.random.default_rng(0)
    diagonal, rows, x = A.diagonal(0, 1, 2), np.arange(len(b)), np.zeros_like(b)
    weight = 4 * np.pi / (diagonal.min(1) * (levels[1] - levels[0])) ** 2
    order = range(b.shape[1])[::-1]
    for i in 3 * list(order):
        x[:, i] += (b[:, i] - np.vecdot(A[:, i], x) - data.noise_var * x[:, i]) / (
            diagonal[:, i] + data.noise_var
        )

    def sweep(x, gradient, arrive=None):
        x, gradient, log_p = x.copy(), gradient.copy(), 0
        for i in order:
            mean = x[:, i] + gradient[:, i] / diagonal[:, i]
            p = _weights(mean, weight * diagonal[:, i] ** 2, levels)
            if arrive is None:
                k = _pick(p, rng.random(len(x), np.float32))
            else:
                k = levels.searchsorted(arrive[:, i] - 1e-3)
            log_p += np.log(p[k, rows] / p.sum(0))
            gradient -= (levels[k] - x[:, i])[:, None] * A[:, i]
            x[:, i] = levels[k]
        return x, gradient, log_p

    x = _nearest(x, levels)
    gradient = _gradient(A, b, x)
    best = _Best(b, x, gradient)
    for _ in range(moves):
        new, new_gradient, forward = sweep(x, gradient)
        gain = 0.5 * weight * (gradient**2 - new_gradient**2).sum(1)
        accepted = np.log(rng.random(len(x))) < gain + sweep(new, new_gradient, x)[2] - forward
        best.note(new, new_gradient)
        x[accepted], gradient[accepted] = new[accepted], new_gradient[accepted]
    return best.x


def sic(data):
    """V-BLAST with one inverse, from which each stage takes a rank."""
    H, rows, tx = data.H, np.arange(len(data)), data.H.shape[-1]
    levels = data.qam.levels.astype(np.float32)
    P = np.linalg.inv(H.conj().mT @ H + data.noise_var * np.eye(tx, dtype=H.dtype))
    x = (P @ (data.y[:, None].conj() @ H).conj().mT)[..., 0]
    done = np.zeros(x.shape, np.float32)
    for _ in range(tx):
        i = (P.diagonal(0, 1, 2).real + done).argmin(1)
        column, pivot, own = P[rows, :, i], P[rows, i, i].real, x[rows, i]
        seen = own / (1 - data.noise_var * pivot)
        decided = _nearest(seen.view(np.float32), levels).view(H.dtype)
        weights, done[rows, i] = column / pivot[:, None], np.inf
        x += weights * (decided - own)[:, None]
        P -= weights[:, :, None] * column[:, None].conj()
    return np.concatenate([x.real, x.imag], 1)


def lattice(data, delta=0.75):
    """LLL with all problems in step, each at its own column, and then Babai's point."""
    A, b, levels = _statistics(data)
    n, step = b.shape[1], levels[1] - levels[0]
    A += data.noise_var * np.eye(n, dtype=A.dtype)
    R = np.linalg.cholesky(A.astype(float))  # A row for each basis vector, then its old terms.
    B = np.concatenate([R * step, np.broadcast_to(np.eye(n), R.shape)], 2)
    k = np.ones(len(b), int)
    while len(p := np.flatnonzero(k < n)):
        at = k[p]
        before, own = B[p, at - 1], B[p, at]
        each = np.arange(len(p))
        own -= np.rint(own[each, at - 1] / before[each, at - 1])[:, None] * before
        u, v = own[each, at - 1], own[each, at]
        swap = delta * before[each, at - 1] ** 2 > u * u + v * v
        B[p, at], k[p] = own, np.where(swap, np.maximum(at - 1, 1), at + 1)
        p, at, turn = p[swap], at[swap], ((u - 1j * v) / np.hypot(u, v))[swap, None]
        B[p, at - 1], B[p, at] = own[swap], before[swap]
        turned = (B[p, :, at - 1] + 1j * B[p, :, at]) * turn
        B[p, :, at - 1], B[p, :, at] = turned.real, turned.imag
    R, T = B[..., :n], B[..., n:]
    target = np.linalg.solve(R, T @ (step * (b - levels[0] * A.sum(2)))[..., None])[..., 0]
    x = np.full(b.shape, levels[0], float)
    for j in reversed(range(n)):
        times = np.rint(target[:, j] / R[:, j, j])[:, None]
        target -= times * R[:, j]
        x += step * times * T[:, j]
    return x


def box(data, iterations, penalty=0.15):
    H, edge = data.H, np.float32(data.qam.levels[-1])
    gram, matched = H.conj().mT @ H, (data.y[:, None].conj() @ H).conj().mT
    rho = penalty * gram.diagonal(0, 1, 2).real[..., None]
    inverse = np.linalg.inv(gram + rho * np.eye(H.shape[-1], dtype=np.float32))
    z, dual = np.zeros_like(matched), np.zeros_like(matched)
    for _ in range(iterations):
        free = z + 1.6 * (inverse @ (matched + rho * (z - dual)) - z) + dual
        z = free.view(np.float32).clip(-edge, edge).view(H.dtype)
        dual = free - z
    return np.concatenate([z.real, z.imag], 1)[..., 0]


def sdr(data, sweeps, rank, roundings=30):
    (A, b, levels), rng = _statistics(data), np.random.default_rng(0)
    n, size = b.shape[1], levels[1]
    coupling = -size * A * (1 - np.eye(n, dtype=A.dtype))
    V = rng.standard_normal((len(b), n, rank), np.float32)
    V /= np.linalg.norm(V, axis=2, keepdims=True)
    for _ in range(sweeps):
        for i in range(n):
            row = (coupling[:, i, None] @ V)[:, 0]
            row[:, 0] += b[:, i]
            V[:, i] = row / np.sqrt(np.vecdot(row, row))[:, None]
    planes = np.c_[np.eye(rank, 1), rng.standard_normal((rank, roundings))].astype(np.float32)
    x = size * np.sign(V @ (planes * planes[0]))
    return x[np.arange(len(b)), :, (x * (A @ x - 2 * b[..., None])).sum(1).argmin(1)]


def _denoised(mean, precision, levels):
    """The posterior's mean and variance."""
    powers = levels ** np.arange(3, dtype=levels.dtype)[:, None]
    total, first, second = np.tensordot(powers, _weights(mean, precision, levels), 1)
    return first / total, np.maximum(second / total - (first / total) ** 2, 0)


def _spectrum(data):
    """HᴴH's eigenvalues and vectors, and Hᴴy in that basis, as a row."""
    powers, V = np.linalg.eigh(data.H.conj().mT @ data.H)
    return powers[:, None], V, data.y[:, None] @ data.H.conj() @ V.conj()


def vamp(data, iterations, damping=0.3):
    (powers, V, matched), levels = _spectrum(data), data.qam.levels.astype(np.float32)
    r, v, to_basis = np.zeros_like(matched), np.float32(0.5), V.conj()
    for _ in range(iterations):
        loading = data.noise_var / 2 / np.maximum(v, 1e-6)
        inverse = 1 / (powers + loading)
        alpha = loading * inverse.mean(-1, keepdims=True)
        seen = r + (inverse * (matched - powers * (r @ to_basis))) @ V.mT / (1 - alpha)
        spread = data.noise_var / 2 / loading * alpha / (1 - alpha)
        x, variance = _denoised(seen.view(np.float32), 1 / spread, levels)
        alpha = np.minimum(variance.mean(-1, keepdims=True) / spread, 0.99)
        r += (1 - damping) * ((x.view(r.dtype) - alpha * seen) / (1 - alpha) - r)
        v = v + (1 - damping) * (spread * alpha / (1 - alpha) - v)
    return np.concatenate([seen.real, seen.imag], -1)[:, 0]


def langevin(data, runs=20):
    """As our kernel does, it skips the products where no direction is weak."""
    (powers, V, matched), levels = _spectrum(data), data.qam.levels.astype(np.float32)
    rng, shape, to_basis = np.random.default_rng(0), (len(V), runs, 2 * V.shape[1]), V.conj()
    c = (2 * rng.random(shape, np.float32) - 1).view(V.dtype) @ to_basis
    for blur in (np.geomspace(1, 0.01, 20) ** 2).tolist():
        limit = data.noise_var / 2 / blur
        fit = 0.3 / np.maximum(powers, limit)
        a = blur * fit * abs(powers - limit)
        keep, push, trust = 1 - fit * powers, fit * matched, (powers < limit) * a / blur
        for _ in range(70):
            change = push + np.sqrt(a) * rng.standard_normal(shape, np.float32).view(V.dtype)
            if trust.any():
                x = (c @ V.mT).view(np.float32)
                weights = _weights(x, 1 / blur, levels)
                eta = np.tensordot(levels, weights, 1) / weights.sum(0)
                change += trust * ((eta - x).view(V.dtype) @ to_basis)
            c = keep * c + change
    x = _nearest((c @ V.mT).view(np.float32), levels).view(V.dtype)
    best = x[np.arange(len(x)), (abs(data.y[:, None] - x @ data.H.mT) ** 2).sum(-1).argmin(1)]
    return np.concatenate([best.real, best.imag], -1)
