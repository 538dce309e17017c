"""A detector for one vector, in plain NumPy: expectation propagation on the complex model."""

import numpy as np

import mimodet


@mimodet.register
class ComplexEP(mimodet.Detector):
    """EP with one variance for each complex symbol.

    Options:
        iterations: each takes an inverse.
        step: the weight of a new site against the old one.
    """

    name = "complex-ep"

    iterations: int = 4
    step: float = 0.4

    def detect(self, y, H, noise_var, qam):
        G, b = H.conj().T @ H / noise_var, H.conj().T @ y / noise_var
        lam, gamma = np.ones(len(b)), np.zeros(len(b))
        for _ in range(self.iterations):
            Sigma = np.linalg.inv(G + np.diag(lam))
            mu, sigma2 = Sigma @ (b + gamma), np.diag(Sigma).real
            h2 = sigma2 / (1 - sigma2 * lam)
            t = h2 * (mu / sigma2 - gamma)
            x, v = qam.posterior(t, h2)
            v = np.maximum(v, 0.01 * h2)
            step = np.where(v < h2, self.step, 0)
            lam = lam + step * (1 / v - 1 / h2 - lam)
            gamma = gamma + step * (x / v - t / h2 - gamma)
        return mimodet.Estimate(mean=t, variance=h2)
