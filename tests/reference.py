"""The detectors for one problem, in plain NumPy, straight from their equations."""

import itertools

import numpy as np
from scipy.special import logsumexp, softmax


def real_model(y, H):
    """Real parts first, then imaginary parts."""
    return np.r_[y.real, y.imag], np.block([[H.real, -H.imag], [H.imag, H.real]])


def to_complex(x):
    real, imag = np.split(x, 2)
    return real + 1j * imag


def bits_of(qam):
    return np.array(list(itertools.product((0, 1), repeat=qam.bits_per_symbol)))


def llrs(logits, qam, exact=False):
    """From ln p over the points, [tx, order]."""
    total = logsumexp if exact else np.max
    columns = [total(logits[:, b == 1], 1) - total(logits[:, b == 0], 1) for b in bits_of(qam).T]
    return np.stack(columns, -1)


def gaussian_logits(mean, variance, qam):
    return -(abs(mean[:, None] - qam.points) ** 2) / np.reshape(variance, (-1, 1))


def point_logits(level_logits, qam):
    """From ln p over the levels of the real model, [2·tx, levels]."""
    real, imag = np.split(level_logits, 2)
    i, q = (
        abs(part[:, None] - qam.levels).argmin(1) for part in (qam.points.real, qam.points.imag)
    )
    return real[:, i] + imag[:, q]


def level_prior(llr, qam, tx):
    if llr is None:
        return np.zeros((2 * tx, len(qam.levels)))
    logits = llr @ bits_of(qam).T
    parts = qam.points.real, qam.points.imag
    sums = [[logsumexp(logits[:, np.isclose(p, v)], 1) for v in qam.levels] for p in parts]
    return np.concatenate([np.transpose(part) for part in sums])


def moments(logits, values):
    p = softmax(logits, -1)
    mean = p @ values
    return mean, (p * abs(values - mean[..., None]) ** 2).sum(-1)


def linear(y, H, noise_var, W):
    """The unbiased output of the filter W, and its variance."""
    response = W @ H
    gain = response.diagonal()
    power = (abs(response) ** 2).sum(1) - abs(gain) ** 2 + noise_var * (abs(W) ** 2).sum(1)
    return W @ y / gain, power / abs(gain) ** 2


def lmmse_filter(H, noise_var):
    return H.conj().T @ np.linalg.inv(H @ H.conj().T + noise_var * np.eye(len(H)))


def ep(y, H, noise_var, qam, iterations=10, damping=0.9, widen=True, prior=None):
    prior = level_prior(prior, qam, H.shape[1])
    (y, H), s2, levels = real_model(y, H), noise_var / 2, qam.levels
    mean, variance = moments(prior, levels)
    lam = 1 / (variance * (len(levels) / (len(levels) - 1) if widen else 1))
    gamma = mean * lam
    for _ in range(iterations):
        sigma = np.linalg.inv(H.T @ H / s2 + np.diag(lam))
        mu, s = sigma @ (H.T @ y / s2 + gamma), sigma.diagonal()
        h2 = s / (1 - s * lam)
        t = h2 * (mu / s - gamma)
        logits = prior - (t[:, None] - levels) ** 2 / (2 * h2[:, None])
        mean, variance = moments(logits, levels)
        variance = np.maximum(variance, 1e-12)
        new_lam, new_gamma = 1 / variance - 1 / h2, mean / variance - t / h2
        keep = np.where(new_lam < 0, 1, damping)
        lam, gamma = keep * lam + (1 - keep) * new_lam, keep * gamma + (1 - keep) * new_gamma
    return point_logits(logits, qam)


def all_vectors(qam, tx):
    return np.array(list(itertools.product(range(qam.order), repeat=tx)))


def all_costs(y, H, qam):
    return (abs(y - qam.points[all_vectors(qam, H.shape[1])] @ H.T) ** 2).sum(1)


def ml_llrs(y, H, noise_var, qam, exact=False):
    tx, total = H.shape[1], logsumexp if exact else np.max
    logits = (-all_costs(y, H, qam) / noise_var).reshape([qam.order] * tx)
    others = [tuple(axis for axis in range(tx) if axis != i) for i in range(tx)]
    return llrs(np.array([total(logits, axes) for axes in others]), qam, exact)


def split(A, kind, omega=1.0):
    """The matrix M of a splitting or a preconditioner."""
    D, L, U = np.diag(A.diagonal()), np.tril(A, -1), np.triu(A, 1)
    return {
        "none": np.eye(len(A)) / omega,
        "jacobi": D / omega,
        "gauss-seidel": D / omega + L,
        "backward": D / omega + U,
        "ssor": (D + L) @ np.linalg.inv(D) @ (D + U),
    }[kind]


def normal_equations(y, H, noise_var):
    return H.conj().T @ H + noise_var * np.eye(H.shape[1]), H.conj().T @ y


def stationary(A, b, M, iterations):
    x = 0 * b
    for _ in range(iterations):
        x = np.linalg.solve(M, b - (A - M) @ x)
    return x


def conjugate_gradients(A, b, M, iterations):
    """With Polak and Ribière's β, which is the usual one if M is symmetric."""
    x, r = 0 * b, b
    d = z = np.linalg.solve(M, r)
    for _ in range(iterations):
        rho = np.vdot(r, z).real
        alpha = rho / np.vdot(d, A @ d).real
        x, old, r = x + alpha * d, r, r - alpha * A @ d
        z = np.linalg.solve(M, r)
        d = z + np.vdot(r - old, z).real / rho * d
    return x


def amp(y, H, noise_var, qam, iterations, prior=None):
    """Undamped, on the residual in the antennas' space, with each column's own norm."""
    prior = np.zeros((H.shape[1], qam.order)) if prior is None else prior @ bits_of(qam).T
    gains, (x, variance), residual, tau = (abs(H) ** 2).sum(0), moments(prior, qam.points), 0, 1
    for _ in range(iterations):
        interference = gains @ variance / len(H)
        residual = y - H @ x + interference / tau * residual
        tau = interference + noise_var
        logits = prior + gaussian_logits(x + H.conj().T @ residual / gains, tau / gains, qam)
        x, variance = moments(logits, qam.points)
    return logits


def mmse_pic(y, H, noise_var, qam, iterations, prior=None):
    """A filter of its own for each stream."""
    tx = H.shape[1]
    logits = prior = np.zeros((tx, qam.order)) if prior is None else prior @ bits_of(qam).T
    for _ in range(iterations):
        (x, variance), seen = moments(logits, qam.points), []
        for i, h in enumerate(H.T):
            others, k = H[:, np.arange(tx) != i], np.arange(tx) != i
            covariance = others * variance[k] @ others.conj().T + noise_var * np.eye(len(H))
            w = np.linalg.solve(covariance, h)
            seen.append([np.vdot(w, y - others @ x[k]) / np.vdot(w, h), 1 / np.vdot(w, h)])
        mean, error = np.transpose(seen)
        logits = prior + gaussian_logits(mean, error.real, qam)
    return logits


def iga(y, H, noise_var, qam, iterations, alpha, prior=None):
    """Eqs. 70 to 72 as printed, with a number for each antenna n, coordinate k and level ℓ."""
    d, (y, G), s = level_prior(prior, qam, H.shape[1]), real_model(y, H), qam.levels
    theta, theta_0, g = np.zeros((*G.shape, len(s))), 0, G[..., None]
    other_k, other_n = (1 - np.eye(size) for size in G.shape[::-1])
    for _ in range(iterations):
        mean, variance = moments(d + theta, s)
        mu = (y[:, None] - (G * mean) @ other_k)[..., None]
        V = ((G**2 * variance) @ other_k + noise_var / 2)[..., None]  # eq. 71b
        xi = g * (s[0] - s) * (g * (s[0] + s) - 2 * mu) / (2 * V)  # eq. 70
        theta = alpha * np.tensordot(other_n, xi, 1) + (1 - alpha) * theta  # eq. 72a
        theta_0 = alpha * xi.sum(0) + (1 - alpha) * theta_0  # eq. 72b
    return point_logits(d + theta_0, qam)


def hs(y, H, iterations, eta, lam, beta):
    """For ±1 symbols and CN(0, 1) entries."""
    y, H = real_model(y, H)
    u = s = np.zeros(H.shape[1])
    for _ in range(iterations):
        u = (1 + eta / lam) * u + eta * H.T @ (y - H @ s)
        s = np.tanh(beta * u)
    return to_complex(s)


def sorted_orders(columns, order=()):
    """Gram-Schmidt, weakest column first. A stream's two columns may tie: both orders come."""
    norms = (columns**2).sum(0)
    norms[list(order)] = np.inf
    if len(order) == len(norms):
        yield list(order)
    for j in np.flatnonzero(norms < norms.min() + 1e-9):
        left = columns - np.outer(columns[:, j], columns[:, j] @ columns) / norms[j]
        yield from sorted_orders(left, (*order, j))


def kbest(y, H, noise_var, qam, k):
    """The answer for each valid sorting of H stacked on σI."""
    y, H = real_model(y, H)
    stacked = np.r_[H, noise_var**0.5 * np.eye(H.shape[1])]
    for order in sorted_orders(stacked):
        Q, R = np.linalg.qr(stacked[:, order])
        z, paths = Q[: len(y)].T @ y, np.zeros((1, 0))
        for i in reversed(range(len(z))):
            paths = np.array([[level, *path] for path in paths for level in qam.levels])
            costs = ((z[i:] - paths @ R[i:, i:].T) ** 2 - noise_var * paths**2).sum(1)
            paths = paths[np.argsort(costs)[:k]]
        yield to_complex(paths[0][np.argsort(order)])


def sic(y, H, noise_var, qam):
    """V-BLAST, with a new filter at each stage."""
    left, x = list(range(H.shape[1])), np.zeros(H.shape[1], complex)
    while left:
        mean, variance = linear(y, H[:, left], noise_var, lmmse_filter(H[:, left], noise_var))
        i = left.pop(variance.argmin())
        x[i] = qam.points[abs(mean[variance.argmin()] - qam.points).argmin()]
        y = y - H[:, i] * x[i]
    return x


def lll(B, delta):
    """The whole-number matrix T that reduces the columns of B, with a new QR at each step."""
    T, k = np.eye(B.shape[1]), 1
    while k < len(T):
        for j in reversed(range(k)):
            R = np.linalg.qr(B @ T, "r")
            T[:, k] -= np.rint(R[j, k] / R[j, j]) * T[:, j]
        R = np.linalg.qr(B @ T, "r")
        if delta * R[k - 1, k - 1] ** 2 > R[k - 1, k] ** 2 + R[k, k] ** 2:
            T[:, [k - 1, k]], k = T[:, [k, k - 1]], max(k - 1, 1)
        else:
            k += 1
    return T


def lattice(y, H, noise_var, qam, delta=0.75):
    """The answer for each valid sorting that the reduction may start from."""
    (y, H), (low, second, *_) = real_model(y, H), qam.levels
    stacked = np.r_[H, noise_var**0.5 * np.eye(H.shape[1])]
    target = np.r_[y, np.zeros(H.shape[1])] - low * stacked.sum(1)
    for order in sorted_orders(stacked):
        B = stacked[:, order] * (second - low)
        T = lll(B, delta)
        (Q, R), u = np.linalg.qr(B @ T), np.zeros(len(T))
        for i in reversed(range(len(u))):
            u[i] = np.rint((Q[:, i] @ target - R[i] @ u) / R[i, i])
        yield to_complex(
            qam.levels[np.rint(T @ u).clip(0, len(qam.levels) - 1).astype(int)][np.argsort(order)]
        )


def unit_diagonal_sdp(C):
    """The S ⪰ 0 with a unit diagonal and the least tr(CS), by a barrier method on the dual."""
    z = np.full(len(C), np.linalg.eigvalsh(C)[0] - 1)
    for t in 4.0 ** np.arange(14):
        for _ in range(40):
            S = np.linalg.inv(C - np.diag(z))
            gradient = t - S.diagonal()
            step = np.linalg.solve(S * S, gradient)
            z += step / (1 + np.sqrt(gradient @ step))
    return S / t


def vamp(y, H, noise_var, qam, iterations, damping, prior=None):
    """Algorithm 3 of its paper, with a new inverse in each iteration."""
    y, H = real_model(y, H)
    logits, s2 = level_prior(prior, qam, H.shape[1] // 2), noise_var / 2
    r2, spread = moments(logits, qam.levels)
    gamma2 = 1 / spread.mean()
    for _ in range(iterations):
        covariance = np.linalg.inv(H.T @ H / s2 + gamma2 * np.eye(len(r2)))
        x2, eta2 = covariance @ (H.T @ y / s2 + gamma2 * r2), 1 / covariance.diagonal().mean()
        gamma1 = eta2 - gamma2
        r1 = (eta2 * x2 - gamma2 * r2) / gamma1
        belief = logits - gamma1 * (r1[:, None] - qam.levels) ** 2 / 2
        x1, spread = moments(belief, qam.levels)
        if (eta1 := 1 / spread.mean()) * 0.99 > gamma1:
            r2 = damping * r2 + (1 - damping) * (eta1 * x1 - gamma1 * r1) / (eta1 - gamma1)
            gamma2 = 1 / (damping / gamma2 + (1 - damping) / (eta1 - gamma1))
    return point_logits(belief, qam)


def langevin(y, H, noise_var, qam, rng, levels, steps, runs, temperature):
    """Where each run ends, [runs, 2·tx]. For rx ≥ tx."""
    (y, H), s = real_model(y, H), (noise_var / 2) ** 0.5
    U, d, Vt = np.linalg.svd(H, full_matrices=False)
    c = rng.uniform(-1, 1, (runs, len(d))) @ Vt.T
    for sigma in np.geomspace(1, 0.01, levels):
        weak = sigma * d < s
        a = 0.3 * np.where(weak, sigma**2 * (1 - (sigma * d / s) ** 2), sigma**2 - (s / d) ** 2)
        for _ in range(steps):
            x = c @ Vt
            eta = softmax(-((x[..., None] - qam.levels) ** 2) / (2 * sigma**2), -1) @ qam.levels
            g = d * (y @ U - d * c) / abs(s**2 - (sigma * d) ** 2)
            g += weak * ((eta - x) @ Vt.T) / sigma**2
            c = c + a * g + np.sqrt(2 * temperature * a) * rng.standard_normal(c.shape)
    return c @ Vt
