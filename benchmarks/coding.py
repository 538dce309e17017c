"""LDPC decoding and coded links, beside Sionna's decoder with its 20 iterations."""

import warnings

import numpy as np
import torch
from sionna.phy import mapping, mimo
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.utils import complex_normal

import mimodet
from benchmarks.harness import fastest, on_one_thread, race
from benchmarks.sgemm import for_ep, of_sgemm
from benchmarks.tables import rate, ratio, row
from mimodet.coding import LDPC
from mimodet.coding.ldpc import decoder

torch.set_grad_enabled(False)
warnings.filterwarnings("ignore", "Effective coderate")


def _over_awgn(code, count, snr, seed=0):
    """Messages, and the LLRs of their BPSK symbols at an SNR of 1/σ²."""
    rng, variance = np.random.default_rng(seed), 10 ** (-snr / 10)
    bits = rng.integers(2, size=(count, code.k), dtype=np.int8)
    noise = variance**0.5 * rng.standard_normal((count, code.n), np.float32)
    return bits, (2 / variance * (2 * code.encode(bits) - 1 + noise)).astype(np.float32)


def _sionna(code):
    return LDPC5GDecoder(LDPC5GEncoder(code.k, code.n), num_iter=20)


def decoding():
    """About 1 dB past the SNR at which a tenth of the words fail. Both sides return bits."""
    row(
        *("(n, k)", "SNR, dB", "mimodet Mb/s", "Sionna Mb/s", "ratio"),
        *("one core: Mb/s", "iterations", "µs per iteration", "µs for a single word"),
    )
    for n, k, snr in ((16896, 8448, 2.0), (2304, 1152, 2.2), (512, 256, 2.8)):
        code, theirs = LDPC(k, n), _sionna(LDPC(k, n))
        _, llr = _over_awgn(code, (1 << 22) // n, snr)
        parts = [torch.from_numpy(llr[: bits // n]) for bits in (17_000, 70_000, 280_000)]
        peer = fastest([(lambda p=p, d=theirs: d(p), len(p)) for p in parts])
        ours = (lambda c=code, x=llr: c.decode(x, soft=False)), len(llr)
        single = (lambda c=code, x=llr: [c.decode(word, soft=False) for word in x[:20]]), 20
        we, alone, one, they = race(ours, on_one_thread(*ours), single, peer)

        rule, graph = decoder.make_rule(True, 1, 0), code.lifted_graph
        spent = decoder.decode(graph, rule, 20, llr, ours[0]()) / len(llr)
        noise = _over_awgn(code, 64, -10)[1]  # No word stops early.
        endless = LDPC(k, n, iterations=100)
        (each,) = race(on_one_thread(lambda c=endless, x=noise: c.decode(x, soft=False), 6400))
        row(f"({n}, {k})", str(snr), k / we, k / they, ratio(they, we), k / alone, spent, each, one)


def _errors(decode, code, snr, count):
    step, wrong = 200_000 // code.n, 0
    for first in range(0, count, step):
        bits, llr = _over_awgn(code, min(step, count - first), snr, first)
        wrong += int((decode(llr) != bits).any(1).sum())
    return wrong


def error_rates():
    """Both decode the same words. Ours alone then goes further down, to look for a floor."""
    row("(n, k)", "SNR, dB", "words", "mimodet errors", "Sionna errors", "mimodet BLER, further on")
    cases = (
        (320, 64, -1.0, 20_000, 1.0),
        (120, 100, 8.0, 40_000, 1.0),
        (512, 256, 2.7, 20_000, 0.7),
        (6000, 1200, -3.45, 3000, 0.3),
        (4800, 4000, 5.6, 5000, 0.3),
        (16896, 8448, 1.25, 2000, 0.2),
    )
    for n, k, snr, count, further in cases:
        code, theirs = LDPC(k, n), _sionna(LDPC(k, n))

        def ours(llr, code=code):
            return code.decode(llr, soft=False).bits

        we = _errors(ours, code, snr, count)
        they = _errors(lambda llr, d=theirs: d(torch.from_numpy(llr)).numpy(), code, snr, count)
        deep = _errors(ours, code, snr + further, 25 * count)
        below = f"{rate(deep / 25 / count)} in {25 * count:,} words at {snr + further:.3g} dB"
        row(f"({n}, {k})", str(snr), f"{count:,}", we, they, below)


def _sionna_sweep(rx, tx, code, snrs, frames):
    encoder = LDPC5GEncoder(code.k, code.n, 4)
    source, mapper = mapping.BinarySource(), mapping.Mapper("qam", 4)
    detector, decode = mimo.EPDetector("bit", 4, l=10), LDPC5GDecoder(encoder, num_iter=20)

    def call():
        errors = []
        for snr in snrs:
            noise_var, bits = tx / 10 ** (snr / 10), source([frames, tx, code.k])
            x = mapper(encoder(bits)).mT.reshape(-1, tx)
            H = complex_normal([len(x), rx, tx])
            y = (H @ x[..., None])[..., 0] + complex_normal(H.shape[:-1]) * noise_var**0.5
            llr = detector(y, H, noise_var * torch.eye(rx, dtype=H.dtype))
            llr = llr.reshape(frames, -1, tx, 4).transpose(1, 2).flatten(2)
            errors.append((decode(llr) != bits).any(-1).sum())
        return errors

    return call, frames * code.n // 4 * len(snrs)


def sweep():
    """From bits to counts, with `ep` and the (1024, 512) code, at the waterfall and past it."""
    row("rx×tx", "SNRs, dB", "mimodet µs", "Sionna µs", "ratio", "of sgemm", "mimodet BLER")
    for rx, tx, snrs, frames, batches in (
        (16, 4, (1, 2, 3), 128, (4, 16, 64)),
        (64, 32, (5, 6, 7), 16, (1, 2, 4)),
    ):
        link = {"rx": rx, "tx": tx, "qam": 16, "snr": snrs, "code": "ldpc", "detectors": "ep"}
        experiment = mimodet.Experiment(**link, vectors=256 * frames)
        peer = fastest([_sionna_sweep(rx, tx, LDPC(), snrs, batch) for batch in batches])
        we, they = race((lambda e=experiment: mimodet.simulate(e), 256 * frames * len(snrs)), peer)
        rates = ", ".join(rate(point["bler"]) for point in mimodet.simulate(experiment))
        used = of_sgemm(for_ep(rx, tx), we)
        row(f"{rx}×{tx}", ", ".join(map(str, snrs)), we, they, ratio(they, we), used, rates)
