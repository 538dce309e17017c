"""Detectors from the literature, written as a student would write them from the paper.

Each keeps its author's habits, such as an explicit inverse or a loop over coordinates. None was
adapted to the recorder.
"""

import math

import numpy as np
from numpy.linalg import norm
from scipy.linalg import solve_triangular

import mimodet
from mimodet import Estimate


def real_valued(y, H):
    return np.concatenate([y.real, y.imag]), np.block([[H.real, -H.imag], [H.imag, H.real]])


def softmax(scores):
    weights = np.exp(scores - scores.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


class ExpectationPropagation(mimodet.Detector):
    """Céspedes et al., on the real model, with an inverse and a mask."""

    def detect(self, y, H, noise_var, qam):
        y, H = real_valued(y, H)
        n, s2 = H.shape[1], noise_var / 2
        lam, gamma = np.full(n, 2.0), np.zeros(n)
        for _ in range(6):
            Sigma = s2 * np.linalg.inv(H.T @ H + s2 * np.diag(lam))
            mu = Sigma @ (H.T @ y / s2 + gamma)
            h2 = np.diag(Sigma) / (1 - np.diag(Sigma) * lam)
            t = h2 * (mu / np.diag(Sigma) - gamma)
            p = softmax(-((t[:, None] - qam.levels) ** 2) / (2 * h2[:, None]))
            mean = p @ qam.levels
            var = np.maximum(np.sum(p * (qam.levels - mean[:, None]) ** 2, axis=1), 1e-4)
            new_lam, new_gamma = 1 / var - 1 / h2, mean / var - t / h2
            negative = new_lam < 0
            new_lam[negative] = lam[negative]
            new_gamma[negative] = gamma[negative]
            lam, gamma = 0.8 * lam + 0.2 * new_lam, 0.8 * gamma + 0.2 * new_gamma
        return Estimate(t[: n // 2] + 1j * t[n // 2 :], h2[: n // 2] + h2[n // 2 :])


class LAMA(mimodet.Detector):
    """Jeon et al., with the residual at the antennas and a softmax over all points."""

    def detect(self, y, H, noise_var, qam):
        rx, tx = H.shape
        H, y, N0 = H / math.sqrt(rx), y / math.sqrt(rx), noise_var / rx
        s, r, tau = np.zeros(tx, dtype=complex), y.copy(), tx / rx
        for _ in range(8):
            z = s + H.conj().T.dot(r)
            variance = N0 + tau
            w = softmax(-(np.abs(z[:, None] - qam.points[None, :]) ** 2) / variance)
            s = (w * qam.points).sum(1)
            tau = tx / rx * np.mean(w @ np.abs(qam.points) ** 2 - np.abs(s) ** 2)
            r = y - H @ s + tau / variance * r
        return Estimate(z, variance)


class ConjugateGradients(mimodet.Detector):
    """Yin et al., with an early stop."""

    def detect(self, y, H, noise_var, qam):
        A = H.conj().T @ H + noise_var * np.eye(H.shape[1])
        r = H.conj().T @ y
        x, p, first = np.zeros_like(r), r.copy(), norm(r)
        for k in range(12):
            alpha = norm(r) ** 2 / np.vdot(p, A @ p)
            x += alpha * p
            new = r - alpha * (A @ p)
            p = new + norm(new) ** 2 / norm(r) ** 2 * p
            r = new
            yield Estimate(
                x, noise_var / A.diagonal().real, work=k + 1, done=norm(r) < 0.02 * first
            )


class GaussSeidel(mimodet.Detector):
    """Dai et al., coordinate by coordinate."""

    def detect(self, y, H, noise_var, qam):
        tx = H.shape[1]
        A, b = H.conj().T @ H + noise_var * np.identity(tx), H.conj().T @ y
        x = np.zeros(tx, complex)
        for _ in range(4):
            for i in range(tx):
                x[i] = (b[i] - A[i, :i] @ x[:i] - np.dot(A[i, i + 1 :], x[i + 1 :])) / A[i, i]
        return Estimate(x, noise_var / np.real(np.diag(A)))


class CoordinateDescent(mimodet.Detector):
    """Wu et al., with a box, on the columns of H."""

    def detect(self, y, H, noise_var, qam):
        edge, r = max(qam.points.real), y
        z = np.zeros(H.shape[1], dtype=np.complex128)
        for _ in range(3):
            for u, h in enumerate(H.T):
                w = np.vdot(h, r) / float(np.sum(abs(h) ** 2)) + z[u]
                new = complex(min(max(w.real, -edge), edge), np.clip(w.imag, -edge, edge))
                r -= h * (new - z[u])
                z[u] = new
        return Estimate(z, noise_var / (abs(H) ** 2).sum(axis=0))


class ADMIN(mimodet.Detector):
    """Shahabuddin et al.: ADMM with one Cholesky factor."""

    def detect(self, y, H, noise_var, qam):
        tx, beta, edge = H.shape[1], 3 * noise_var, qam.points.real.max()
        G = H.conj().T @ H
        L = np.linalg.cholesky(G + beta * np.eye(tx))
        z = dual = np.zeros(tx)
        for _ in range(5):
            half = solve_triangular(L, H.conj().T @ y + beta * (z - dual), lower=True)
            x = np.linalg.solve(L.conj().T, half)
            z = np.clip((x + dual).real, -edge, edge) + 1j * np.clip((x + dual).imag, -edge, edge)
            dual = dual - 2 * (z - x)
        return Estimate(x, noise_var / G.diagonal().real)


class Decentralised(mimodet.Detector):
    """Li et al.: clusters of antennas agree on x by ADMM."""

    def detect(self, y, H, noise_var, qam):
        tx, rho, clusters = H.shape[1], 2.0, np.array_split(np.arange(len(y)), 3)
        inverses = [np.linalg.inv(H[c].conj().T @ H[c] + rho * np.eye(tx)) for c in clusters]
        local = [B @ H[c].conj().T @ y[c] for B, c in zip(inverses, clusters, strict=True)]
        duals, s = np.zeros((3, tx), complex), np.mean(local, axis=0)
        for _ in range(5):
            z = np.array([local[c] + rho * inverses[c] @ (s - duals[c]) for c in range(3)])
            s = sum(z + duals) / (3 + noise_var / rho)
            duals += z - s
        return Estimate(s, noise_var / len(y))


class UnitaryAMP(mimodet.Detector):
    """Guo and Xi, with the unitary transform from the eigenvectors of the Gram matrix."""

    def detect(self, y, H, noise_var, qam):
        lam, V = np.linalg.eigh(H.conj().T @ H)
        Phi = np.sqrt(lam)[:, np.newaxis] * V.conj().T
        r = V.conj().T @ (H.conj().T @ y) / np.sqrt(lam)
        x, s, tau_x = np.zeros(len(lam), complex), 0, 1.0
        for _ in range(6):
            tau_p = tau_x * lam
            s = (r - Phi @ x + tau_p * s) / (tau_p + noise_var)
            tau_q = len(lam) / (lam / (tau_p + noise_var)).sum()
            q = x + tau_q * (Phi.conj().T @ s)
            x, variances = qam.posterior(q, tau_q)
            tau_x = variances.mean()
        return Estimate(q, tau_q)


class SoftCancellation(mimodet.Detector):
    """Studer et al.: priors in, and max-log LLRs of its own out. Its matrix is not Hermitian."""

    def detect(self, y, H, noise_var, qam, prior):
        bits = qam.to_bits(np.arange(qam.order))
        ones = 0.5 * (1 + np.tanh(prior / 2))
        chances = np.prod(np.where(bits == 1, ones[:, None, :], 1 - ones[:, None, :]), axis=2)
        s = chances @ qam.points
        E = chances @ abs(qam.points) ** 2 - abs(s) ** 2
        G = H.conj().T @ H
        W = np.linalg.inv(G @ np.diag(E) + noise_var * np.eye(len(s)))
        mu = np.real(np.diag(W @ G))
        z = s + W @ (H.conj().T @ y - G @ s) / mu
        rho = mu / (1 - E * mu)
        distances = abs(z[:, None] - qam.points) ** 2
        llr = np.empty(prior.shape)
        for b in range(qam.bits_per_symbol):
            nearest = [distances[:, bits[:, b] == value].min(axis=1) for value in (0, 1)]
            llr[:, b] = rho * (nearest[0] - nearest[1]) + prior[:, b]
        return Estimate(z, 1 / rho, llr=llr)


class OrderedCancellation(mimodet.Detector):
    """V-BLAST: the strongest stream that is left is chosen by argmin."""

    def detect(self, y, H, noise_var, qam):
        tx = H.shape[1]
        x, used = np.zeros(tx, complex), np.zeros(tx, dtype=bool)
        for _ in range(tx):
            P = np.linalg.inv(H.conj().T @ H + noise_var * np.eye(tx))
            k = int(np.argmin(np.where(used, np.inf, np.diag(P).real)))
            soft = (P @ H.conj().T)[k] @ y
            x[k] = qam.points[np.argmin(abs(soft - qam.points))]
            y = y - H[:, k] * x[k]
            H[:, k], used[k] = 0, True
        return Estimate(x, noise_var)


class Langevin(mimodet.Detector):
    """After Zilberstein et al.: annealed gradient steps with noise, from a few starts."""

    def detect(self, y, H, noise_var, qam, rng):
        (rx, tx), best, least = H.shape, 0, np.inf
        for _ in range(2):
            x = rng.uniform(-1, 1, tx) + 1j * rng.uniform(-1, 1, tx)
            for sigma in np.geomspace(0.5, 0.05, 12):
                pull = qam.posterior(x, sigma**2)[0] - x
                shake = rng.standard_normal(tx) + 1j * rng.normal(size=tx)
                x = x + H.conj().T @ (y - H @ x) / (rx + tx) + 0.3 * pull + 0.1 * sigma * shake
            x = qam.points[qam.nearest(x)]
            cost = norm(y - H @ x)
            best, least = np.where(cost < least, x, best), np.minimum(cost, least)
        return Estimate(best, noise_var / rx)


class SymmetricOverRelaxation(mimodet.Detector):
    """Xie et al., with triangular matrices, and a start by Newton's iteration."""

    def detect(self, y, H, noise_var, qam):
        A = np.matmul(np.conjugate(np.transpose(H)), H) + noise_var * np.eye(H.shape[1])
        b, D, L, omega = np.einsum("rt,r->t", H.conj(), y), np.diag(np.diag(A)), np.tril(A, -1), 1.1
        X = np.linalg.inv(D)
        x = X @ (2 * np.eye(len(b)) - A @ X) @ b
        for _ in range(3):
            x = np.linalg.solve(
                D + omega * L, ((1 - omega) * D - omega * L.conj().T) @ x + omega * b
            )
            x = np.linalg.inv(D + omega * np.triu(A, 1)) @ (
                (1 - omega) * D @ x - omega * L @ x + omega * b
            )
        return Estimate(x, noise_var * np.diag(X).real)


class Rounding(mimodet.Detector):
    """Babai's point by QR, in the order of the streams' powers, on the lattice of odd integers."""

    def detect(self, y, H, noise_var, qam):
        order = np.argsort(norm(H, axis=0))
        Q, R = np.linalg.qr(H[:, order])
        unit, edge = qam.levels[1] - qam.levels[0], len(qam.levels) - 1
        z, decided = Q.conj().T @ y, []
        for i in reversed(range(len(order))):
            soft = (z[i] - sum(R[i, -1 - j] * s for j, s in enumerate(decided))) / R[i, i] / unit
            parts = [
                np.clip(2 * np.floor(part) + 1, -edge, edge) for part in (soft.real, soft.imag)
            ]
            decided.append((parts[0] + 1j * parts[1]) * unit / 2)
        x = np.empty(len(order), complex)
        x[order] = decided[::-1]
        return Estimate(x, noise_var / len(y))


ALL = [cls for cls in list(globals().values()) if isinstance(cls, type) and hasattr(cls, "check")]
