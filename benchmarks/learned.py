"""The networks beside plain eager PyTorch with the same weights."""

from functools import partial

import numpy as np
import torch

import mimodet
from benchmarks.core import ours
from benchmarks.harness import best_batch, inputs, race
from benchmarks.peers import torch_lmmse
from benchmarks.sgemm import for_products, of_sgemm
from benchmarks.tables import ratio, row
from mimodet.detectors.learned.system import System
from mimodet.receivers.blocks.descent import Rule, descend
from mimodet.receivers.blocks.gradients import compress
from mimodet.runtime.blas_threads import serial_blas


def _statistics(data):
    """Hᵀy and HᵀH, with each stream's two parts side by side, and a product with the latter."""
    y, H = torch.from_numpy(data.y), torch.from_numpy(data.H)
    matched = y @ H.conj() if H.ndim == 2 else (y[:, None] @ H.conj())[:, 0]
    rows = (H.mH @ H).conj().resolve_conj()
    gram = torch.view_as_real(torch.stack([rows, 1j * rows], -2)).flatten(-2).flatten(-3, -2)
    times = (lambda x: x @ gram) if H.ndim == 2 else (lambda x: (x[:, None] @ gram)[:, 0])
    return torch.view_as_real(matched).flatten(-2), gram.diagonal(0, -2, -1), times


def _ths(statistics, noise_var, zeta, eta, beta):
    matched, _, times = statistics
    matched = 2**0.5 * matched
    u, s = eta[0] * matched, torch.tanh(beta[0] * eta[0] * matched)
    for k in range(1, len(eta)):
        u = zeta[k] * u + eta[k] * (matched - times(s))
        s = torch.tanh(beta[k] * u)
    return s


def _prlcgnet(statistics, noise_var, alpha, beta):
    residual, diagonal, times = statistics
    scale = 1 / (diagonal + noise_var)
    direction = scale * residual
    x = alpha[0] * direction
    for k in range(1, len(alpha)):
        residual = residual - alpha[k - 1] * (times(direction) + noise_var * direction)
        direction = scale * residual + beta[k - 1] * direction
        x = x + alpha[k] * direction
    return x


def inference():
    row("detector", "rx×tx", "mimodet µs", "PyTorch µs", "ratio", "of sgemm", "same bits")
    cases = (("ths", _ths, 32, 50, 20), ("ths", _ths, 96, 150, 20))
    for spec, network, rx, tx, snr in (*cases, ("prlcgnet:layers=10", _prlcgnet, 64, 32, 9)):
        data = inputs(rx, tx, (1 << 17) // tx, snr, 4)
        detector = mimodet.detector(spec)
        weights = {k: torch.tensor(v) for k, v in detector.parameters(rx, tx, data.qam).items()}

        def prepare(part, network=network, weights=weights):
            return lambda: network(_statistics(part), part.noise_var, **weights) < 0

        peer = best_batch(prepare, data, (16, 64, 256, 1024))
        we, they = race(ours(detector, data), peer)
        same = np.mean(data.run(detector).bits[: peer[1]].ravel() == peer[0]().numpy().ravel())
        used = of_sgemm(for_products(rx, tx, len(weights["beta"]) - 1), we)
        row(f"`{spec}`", f"{rx}×{tx}", we, they, ratio(they, we), used, f"{same:.2%}")


def shared():
    """Eight channels with 1,000 vectors each. PyTorch takes one channel in each call."""
    row("detector", "rx×tx", "mimodet µs", "PyTorch µs", "ratio")
    cases = [("lmmse", rx, tx, 14, 16) for rx, tx in ((16, 8), (64, 32), (256, 32))]
    cases += [("ths", 32, 50, 20, 4), ("ths", 96, 150, 20, 4), ("prlcgnet:layers=10", 64, 32, 9, 4)]
    for spec, rx, tx, snr, order in cases:
        detector, parts = mimodet.detector(spec), []
        for seed in range(8):
            parts.append(data := inputs(rx, tx, 1000, snr, order, shared=True, seed=seed))
        y, H = np.stack([part.y for part in parts]), np.stack([part.H[None] for part in parts])
        if spec == "lmmse":
            calls = [torch_lmmse(part) for part in parts]
        else:
            weights = {k: torch.tensor(v) for k, v in detector.parameters(rx, tx, data.qam).items()}
            network = _ths if spec == "ths" else _prlcgnet
            calls = [partial(_bits, network, part, weights) for part in parts]
        mine = partial(detector, y, H, data.noise_var, data.qam)
        we, they = race((mine, 8000), (lambda calls=calls: [call() for call in calls], 8000))
        row(f"`{spec}`", f"{rx}×{tx}", we, they, ratio(they, we))


def _bits(network, data, weights):
    return network(_statistics(data), data.noise_var, **weights) < 0


def adaptation():
    """100 Adam steps on a block of 209 vectors at 64×32, with 10 layers, on one thread."""
    row("mimodet µs per step", "PyTorch µs per step", "ratio", "largest difference in θ")
    data, steps = inputs(64, 32, 209, 12, 4, shared=True), 100
    x = data.qam.points[data.sent].astype(np.complex64)
    start = np.stack([np.full((10, 64), value, np.float32) for value in (0.5, 0.2)])
    noise = np.full((1, 1, 1), data.noise_var, np.float32)

    def we():
        system = System(np, data.y[None], data.H[None], noise, data.qam)
        block = compress(mimodet.detectors.PrLcgNet(), system, x).astype(np.float32)
        return descend(start, block, Rule(steps, 1e-3, is_adam=True))

    @torch.enable_grad()
    def they():
        theta, statistics = torch.tensor(start, requires_grad=True), _statistics(data)
        adam, sent = torch.optim.Adam([theta], 1e-3), torch.from_numpy(x.view(np.float32))
        for _ in range(steps):
            adam.zero_grad()
            error = _prlcgnet(statistics, data.noise_var, *map(torch.unbind, theta)) - sent
            error.square().sum(1).mean().backward()
            adam.step()
        return theta.detach().numpy()

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    with serial_blas():
        mine, theirs = race((we, steps), (they, steps))
        row(mine, theirs, ratio(theirs, mine), f"{abs(we() - they()).max():.0e}")
    torch.set_num_threads(before)
