"""Each detector for one vector in plain NumPy, with no more arithmetic than it needs.

Real models interleave the parts, as the kernels do. Each function returns x before slicing.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax


def real(z):
    return np.stack([z.real, z.imag], -1).ravel()


def statistics(y, H):
    return H.conj().T @ H, H.conj().T @ y


def real_statistics(y, H):
    gram, matched = statistics(y, H)
    rows = [real(part) for row in gram.conj() for part in (row, 1j * row)]
    return np.stack(rows), real(matched)


def inverse_factor(A):
    L, M = np.linalg.cholesky(A), np.zeros_like(A)
    for j in range(len(A)):
        M[j, j] = 1 / L[j, j].real
        for i in range(j + 1, len(A)):
            M[i, j] = -(L[i, j:i] @ M[j:i, j]) / L[i, i].real
    return M


def solved(A, b):
    """A⁻¹b and the diagonal of A⁻¹."""
    M = inverse_factor(A)
    z = np.array([M[i, : i + 1] @ b[: i + 1] for i in range(len(A))])
    x = np.array([M[i:, i].conj() @ z[i:] for i in range(len(A))])
    return x, np.array([np.linalg.norm(M[i:, i]) ** 2 for i in range(len(A))])


def posterior(mean, precision, qam):
    p = softmax(-precision[..., None] / 2 * (mean[..., None] - qam.levels) ** 2, -1)
    x = p @ qam.levels
    return x, np.vecdot(p, (qam.levels - x[..., None]) ** 2)


def sliced(x, qam):
    return qam.levels[abs(x[..., None] - qam.levels).argmin(-1)]


def mf(y, H, s2, qam, rng):
    return real(H.conj().T @ y / np.linalg.norm(H, axis=0) ** 2)


def zf(y, H, s2, qam, rng):
    return real(np.linalg.solve(*statistics(y, H)))


def lmmse(y, H, s2, qam, rng, given=None):
    gram, matched = given or statistics(y, H)
    x, diagonal = solved(gram + s2 * np.eye(len(gram)), matched)
    return real(x / (1 - s2 * diagonal))


def splitting(y, H, s2, qam, rng, in_place, iterations=10, given=None):
    gram, matched = given or statistics(y, H)
    x, diagonal = np.zeros_like(matched), gram.diagonal().real + s2
    for _ in range(iterations):
        old = x if in_place else x.copy()
        for i in reversed(range(len(x))):
            others = gram[i, :i] @ old[:i] + gram[i, i + 1 :] @ old[i + 1 :]
            x[i] = (matched[i] - others) / diagonal[i]
    return real(x)


def cg(y, H, s2, qam, rng):
    A, r = real_statistics(y, H)
    x, d, rho = np.zeros_like(r), r, r @ r
    for _ in range(5):
        product = A @ d + s2 * d
        alpha = rho / (d @ product)
        x, r, old = x + alpha * d, r - alpha * product, rho
        rho = r @ r
        d = r + rho / old * d
    return x


def ep(y, H, s2, qam, rng, iterations=10, given=None):
    A, b = given or real_statistics(y, H)
    lam, gamma = np.full(len(b), 2.0), np.zeros(len(b))
    for _ in range(iterations):
        mu, diagonal = solved(A + np.diag(s2 / 2 * lam), b + s2 / 2 * gamma)
        total = 2 / s2 / diagonal
        precision = total - lam
        mean, variance = posterior((mu * total - gamma) / precision, precision, qam)
        fitted = 1 / np.maximum(variance, 1e-6)
        step = 0.1 * (fitted > precision)
        lam, gamma = lam + step * (fitted - total), gamma + step * (mean * fitted - mu * total)
    return mean


def mmse_pic(y, H, s2, qam, rng, iterations=4):
    gram, matched = statistics(y, H)
    x, variance = np.zeros_like(matched), np.ones(len(matched))
    for _ in range(iterations):
        loading = s2 / np.maximum(variance, 1e-4)
        mu, diagonal = solved(gram + np.diag(loading), matched + loading * x)
        gain = 1 / diagonal - loading
        seen = real((mu / diagonal - loading * x) / gain)
        mean, spread = posterior(seen, np.repeat(2 / s2 * gain, 2), qam)
        x, variance = mean[::2] + 1j * mean[1::2], spread[::2] + spread[1::2]
    return mean


def amp(y, H, s2, qam, rng):
    A, b = real_statistics(y, H)
    x, variance, score, gain = 0 * b, np.full(len(b), 0.5), 0 * b, A.diagonal()
    for _ in range(20):
        interference = gain @ variance / len(H)
        tau = interference + s2
        score = score + 0.8 * ((b - A @ x + interference * score) / tau - score)
        x, variance = posterior(x + tau * score / gain, 2 / tau * gain, qam)
    return x


def vamp(y, H, s2, qam, rng):
    """By Householder's reduction. The small solve is written out, as its matrix is tridiagonal."""
    (T, b), mirrors = statistics(y, H), []
    for k in range(len(b) - 1, 1, -1):
        u = T[:k, k].copy()
        u[-1] += u[-1] / abs(u[-1]) * np.linalg.norm(u)
        u = u * (2**0.5 / np.linalg.norm(u))
        w = T[:k, :k] @ u
        w = w - np.vdot(u, w).real / 2 * u
        change = np.outer(u, w.conj())
        T[:k, :k] -= change + change.conj().T
        T[:k, k] -= u * np.vdot(u, T[:k, k])
        mirrors.append(u)

    def turn(x, order):
        x = x.copy()
        for u in order:
            x[: len(u)] -= u * np.vdot(u, x[: len(u)])
        return x

    d, e, b, r, v = T.diagonal().real, T.diagonal(1), turn(b, mirrors), 0 * b, 0.5
    for _ in range(10):
        prior, pivots, rate, trace = turn(r, mirrors), d + s2 / 2 / v, 1.0, 0.0
        z = b - d * prior - np.r_[e * prior[1:], 0] - np.r_[0, e.conj() * prior[:-1]]
        for k in range(len(z)):
            if k:
                coupling = abs(e[k - 1]) ** 2 / pivots[k - 1]
                rate, pivots[k] = 1 + coupling * rate / pivots[k - 1], pivots[k] - coupling
                z[k] -= e[k - 1].conj() * z[k - 1]
            z[k], trace = z[k] / pivots[k], trace + rate / pivots[k]
        for k in reversed(range(len(z) - 1)):
            z[k] -= e[k] * z[k + 1] / pivots[k]
        alpha = s2 / 2 / v * trace / len(z)
        seen, spread = real(r + turn(z, mirrors[::-1]) / (1 - alpha)), v * alpha / (1 - alpha)
        x, variance = posterior(seen, np.array(1 / spread), qam)
        alpha = np.minimum(variance.mean() / spread, 0.99)
        new = (x - alpha * seen) / (1 - alpha)
        r = r + 0.7 * (new[::2] + 1j * new[1::2] - r)
        v = v + 0.7 * (spread * alpha / (1 - alpha) - v)
    return x


def iga(y, H, s2, qam, rng):
    G = np.stack([real(part) for row in H.conj() for part in (row, 1j * row)])
    linear, precision, x = np.zeros_like(G), np.zeros_like(G), np.inf
    while True:
        others = np.maximum(precision.sum(0) - precision, 1e-12)
        mean, variance = posterior((linear.sum(0) - linear) / others, others, qam)
        means, variances = G * mean, G * G * variance
        weight = 0.6 * G / (variances.sum(1)[:, None] - variances + s2 / 2)
        linear = 0.4 * linear + weight * ((real(y) - means.sum(1))[:, None] + means)
        precision = 0.4 * precision + weight * G
        old, x = x, posterior(linear.sum(0) / precision.sum(0), precision.sum(0), qam)[0]
        if abs(x - old).max() < 1e-3:
            return x


def hs(y, H, s2, qam, rng):
    A, b = real_statistics(y, H)
    u, s, b = 0 * b, 0 * b, 2**0.5 * b
    for _ in range(30):
        u = 1.01 * u + 0.01 * (b - A @ s)
        s = np.tanh(0.9 * u)
    return s


def box(y, H, s2, qam, rng):
    gram, matched = statistics(y, H)
    rho, edge = 0.15 * gram.diagonal().real, qam.levels[-1]
    inverse, z, dual = np.linalg.inv(gram + np.diag(rho)), 0 * matched, 0 * matched
    while True:
        step = inverse @ (matched + rho * (z - dual)) - z
        free = z + 1.6 * step + dual
        z = free.real.clip(-edge, edge) + 1j * free.imag.clip(-edge, edge)
        dual = free - z
        if abs(real(step)).max() <= 1e-4:
            return real(z)


def sdr(y, H, s2, qam, rng):
    A, b = real_statistics(y, H)
    size, V = qam.levels[1], rng.standard_normal((len(b), 8))
    coupling, V = size * (np.diag(A.diagonal()) - A), V / np.linalg.norm(V, axis=1)[:, None]
    for _ in range(12):
        for i in range(len(b)):
            row = coupling[i] @ V
            row[0] += b[i]
            V[i] = row / np.linalg.norm(row)
    signs = [size * np.sign(V @ (p * np.sign(p[0]))) for p in rng.standard_normal((31, 8))]
    return min(signs, key=lambda x: x @ (A @ x - 2 * b))


def sweep(A, x, gradient, choose):
    for i in range(len(x)):
        if step := choose(i, x[i] + gradient[i] / A[i, i]) - x[i]:
            x[i] += step
            gradient -= step * A[i]


def drawn(mean, precision, qam, u):
    sums = np.exp(
        -precision * ((qam.levels - mean) ** 2 - abs(qam.levels - mean).min() ** 2)
    ).cumsum()
    return qam.levels[(sums[:-1] < u * sums[-1]).sum()]


def gibbs(y, H, s2, qam, rng, mixing=0.0, greedy=False):
    given = statistics(y, H)
    x = sliced(lmmse(y, H, s2, qam, rng, given), qam)
    A = np.stack([real(part) for row in given[0].conj() for part in (row, 1j * row)])
    gradient = real(given[1]) - A @ x

    def choose(i, mean):
        if mixing and rng.random() < mixing:
            return rng.choice(qam.levels)
        return sliced(mean, qam) if greedy else drawn(mean, A[i, i] / s2, qam, rng.random())

    seen = [(-x @ (real(given[1]) + gradient), x.copy())]
    for _ in range(12):
        sweep(A, x, gradient, choose)
        seen.append((-x @ (real(given[1]) + gradient), x.copy()))
    return min(seen, key=lambda pair: pair[0])[1]


def irsd(y, H, s2, qam, rng):
    given = statistics(y, H)
    x = sliced(splitting(y, H, s2, qam, rng, True, 3, given), qam)
    A = np.stack([real(part) for row in given[0].conj() for part in (row, 1j * row)])
    gradient = real(given[1]) - A @ x
    weight = 4 * np.pi / (A.diagonal().min() * (qam.levels[1] - qam.levels[0])) ** 2

    def propose(start, start_gradient, arrive=None):
        new, new_gradient, logs = start.copy(), start_gradient.copy(), []

        def choose(i, mean):
            p = softmax(-weight / 2 * A[i, i] ** 2 * (qam.levels - mean) ** 2)
            k = (p.cumsum()[:-1] < rng.random()).sum()
            k = k if arrive is None else abs(qam.levels - arrive[i]).argmin()
            logs.append(np.log(p[k]))
            return qam.levels[k]

        sweep(A, new, new_gradient, choose)
        return new, new_gradient, sum(logs)

    for _ in range(5):
        new, new_gradient, forward = propose(x, gradient)
        gain = weight / 2 * (gradient @ gradient - new_gradient @ new_gradient)
        if np.log(rng.random()) < gain + propose(new, new_gradient, x)[2] - forward:
            x, gradient = new, new_gradient
    return x


def erts(y, H, s2, qam, rng):
    """One run, with a fixed tenure."""
    given = statistics(y, H)
    x = best = sliced(lmmse(y, H, s2, qam, rng, given), qam)
    A = np.stack([real(part) for row in given[0].conj() for part in (row, 1j * row)])
    gradient, step, tabu = real(given[1]) - A @ x, qam.levels[1] - qam.levels[0], np.zeros(len(x))
    curvature, cost, least = step**2 * A.diagonal(), 0, 0
    for now in range(100):
        slope = 2 * step * gradient
        changes = np.stack([curvature + slope, curvature - slope])
        allowed = (abs(np.stack([x - step, x + step])) < 1) & (tabu <= now)
        up, i = divmod(int(np.where(allowed, changes, np.inf).argmin()), len(x))
        x = x + (2 * up - 1) * step * np.eye(len(x))[i]
        gradient, cost, tabu[i] = (
            gradient - (2 * up - 1) * step * A[i],
            cost + changes[up, i],
            now + 4,
        )
        best, least = (x, cost) if cost < least else (best, least)
    return best


def langevin(y, H, s2, qam, rng):
    gram, matched = statistics(y, H)
    d2, V = np.linalg.eigh(gram)
    matched, c = V.conj().T @ matched, V.conj().T @ rng.uniform(-1, 1, len(V))
    for blur in np.geomspace(1, 0.01, 5) ** 2:
        fit, weak = 0.3 / np.maximum(d2, s2 / 2 / blur), blur * d2 < s2 / 2
        a = blur * fit * abs(d2 - s2 / 2 / blur)
        shake, trust = np.sqrt(a), a[weak] / blur
        for _ in range(30):
            change = fit * (matched - d2 * c) + shake * rng.standard_normal(2 * len(c)).view(
                complex
            )
            if weak.any():
                x = real(V @ c)
                pull = softmax(-((x[:, None] - qam.levels) ** 2) / (2 * blur), -1) @ qam.levels - x
                change[weak] += trust * (V[:, weak].conj().T @ (pull[::2] + 1j * pull[1::2]))
            c = c + change
    x = sliced(real(V @ c), qam).view(complex)
    return real(x) if np.vdot(x, gram @ x).real else 0


def sic(y, H, s2, qam, rng):
    gram, matched = statistics(y, H)
    P = np.linalg.inv(gram + s2 * np.eye(len(gram)))
    x, left = P @ matched, list(range(len(gram)))
    while left:
        i = left.pop(int(P.diagonal().real[left].argmin()))
        decided = sliced(real(x[i, None] / (1 - s2 * P[i, i].real)), qam).view(complex)[0]
        weights = P[left, i] / P[i, i].real
        x[left], x[i] = x[left] + weights * (decided - x[i]), decided
        for k, j in enumerate(left):
            P[j, left[: k + 1]] -= weights[k] * P[i, left[: k + 1]]
            P[left[: k + 1], j] = P[j, left[: k + 1]].conj()
    return real(x)


def tree(A, b, alpha):
    """A sorted Cholesky factor, its order, and z."""
    n = len(b)
    R, order, left, z = np.zeros((n, n)), list(range(n)), A.diagonal() + alpha, np.zeros(n)
    for i in range(n):
        j = i + int(left[i:].argmin())
        order[i], order[j], left[[i, j]], R[:, [i, j]] = (
            order[j],
            order[i],
            left[[j, i]],
            R[:, [j, i]],
        )
        R[i, i] = np.sqrt(left[i])
        R[i, i + 1 :] = (A[order[i], order[i + 1 :]] - R[:i, i] @ R[:i, i + 1 :]) / R[i, i]
        left[i + 1 :] -= R[i, i + 1 :] ** 2
        z[i] = (b[order[i]] - R[:i, i] @ z[:i]) / R[i, i]
    return R, np.argsort(order), z


def kbest(y, H, s2, qam, rng, k=64, given=None):
    R, back, z = tree(*given or real_statistics(y, H), s2)
    left, costs, paths, bias = z[None], np.zeros(1), np.zeros((1, 0)), s2 * qam.levels**2
    for i in reversed(range(len(z))):
        taken = np.outer(qam.levels, R[: i + 1, i])
        children = (costs[:, None] + (left[:, i, None] - taken[:, i]) ** 2 - bias).ravel()
        parent, m = np.divmod(np.asarray(children.argsort()[:k]).tolist(), len(bias))
        left, costs = left[parent, :i] - taken[m, :i], np.sort(children)[:k]
        paths = np.c_[qam.levels[m], paths[parent]]
    return paths[0][back]


def sphere(y, H, s2, qam, rng):
    alpha = s2 * min(1, H.shape[1] / len(H)) ** 3
    R, back, z = tree(*real_statistics(y, H), alpha)
    x, best, bias = np.zeros(len(z)), [np.inf, None], alpha * (qam.levels[0] ** 2 - qam.levels**2)

    def descend(i, cost):
        costs = cost + bias + (z[i] - R[i, i + 1 :] @ x[i + 1 :] - R[i, i] * qam.levels) ** 2
        for m in costs.argsort():
            if costs[m] < best[0]:
                x[i] = qam.levels[m]
                if i:
                    descend(i - 1, costs[m])
                else:
                    best[:] = costs[m], x.copy()

    descend(len(z) - 1, 0)
    return best[1][back]


def lattice(y, H, s2, qam, rng):
    """The reduction does not see y, so that it serves all vectors on a channel."""
    A, b = real_statistics(y, H)
    R, back, _ = tree(A, b, s2)
    n, low, step = len(b), qam.levels[0], qam.levels[1] - qam.levels[0]
    B, T, k = R * step, np.eye(n), 1
    while k < n:
        a = B[k - 1, k] - np.rint(B[k - 1, k] / B[k - 1, k - 1]) * B[k - 1, k - 1]
        if 0.75 * B[k - 1, k - 1] ** 2 <= a**2 + B[k, k] ** 2:
            k += 1
            continue
        for j in reversed(range(k)):
            if abs(B[j, k]) + abs(B[j, k]) > abs(B[j, j]):
                times = np.rint(B[j, k] / B[j, j])
                B[: j + 1, k] -= times * B[: j + 1, j]
                T[:, k] -= times * T[:, j]
        B[:, [k - 1, k]], T[:, [k - 1, k]] = B[:, [k, k - 1]], T[:, [k, k - 1]]
        c, s = B[k - 1 : k + 1, k - 1] / np.hypot(B[k - 1, k - 1], B[k, k - 1])
        turn = np.array([[c, s], [-s, c]])
        B[k - 1 : k + 1, k - 1 :] = turn @ B[k - 1 : k + 1, k - 1 :]
        k = max(k - 1, 1)
    pulled = step * (b - A @ np.full(n, low) - s2 * low)[np.argsort(back)]
    u, target = np.zeros(n), solve_triangular(B.T, pulled @ T, lower=True)
    for i in reversed(range(n)):
        u[i] = np.rint((target[i] - B[i, i + 1 :] @ u[i + 1 :]) / B[i, i])
    return (low + step * (T @ u))[back]


def auto(y, H, s2, qam, rng):
    """For up to 15 streams: EP, and one search where its fit is in doubt."""
    A, b = given = real_statistics(y, H)
    estimate = ep(y, H, s2, qam, rng, 4 + H.shape[1] // 8, given)
    x = sliced(estimate, qam)
    misfit = (np.linalg.norm(y) ** 2 + x @ (A @ x - 2 * b) - len(y) * s2) / (len(y) ** 0.5 * s2)
    if misfit < -0.5:
        return x
    ep(y, H, s2, qam, rng, H.shape[1] // 8, given)
    return kbest(y, H, s2, qam, rng, 32, given)


def two_streams(y, H, s2, qam, rng):
    """Exact marginals: given one stream's point, the other's axes are apart."""
    (gram, matched), levels, x = statistics(y, H), qam.levels, []
    alone = levels * (
        2 / s2 * real(matched)[:, None] - np.outer(gram.diagonal().real.repeat(2) / s2, levels)
    )
    points = levels[:, None] + 1j * levels
    for i in (0, 1):
        pull = -2 / s2 * gram[1 - i, i] * points
        sums = [
            np.exp(alone[2 - 2 * i + k] + own[..., None] * levels - 99).sum(-1)
            for k, own in enumerate((pull.real, pull.imag))
        ]
        p = softmax(alone[2 * i, :, None] + alone[2 * i + 1] + np.log(sums[0] * sums[1]))
        x += [p.sum(1) @ levels, p.sum(0) @ levels]
    return np.array(x)


def ths(y, H, s2, qam, rng):
    return hs(y, H, s2, qam, rng)


def lcgnet(y, H, s2, qam, rng):
    A, r = real_statistics(y, H)
    scale = 1 / (A.diagonal() + s2)
    x, d = 0 * r, scale * r
    for layer in range(10):
        x = x + 0.7 * d
        if layer < 9:
            r = r - 0.7 * (A @ d + s2 * d)
            d = scale * r + 0.2 * d
    return x
