"""Inputs, timing and tables for all benchmarks."""

import platform
import statistics
import time
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import numpy as np

import mimodet
from mimodet.lanes.simd import REGISTER_BYTES
from mimodet.runtime.blas_threads import serial_blas
from mimodet.runtime.threads import thread_count


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next((s.split(": ")[1] for s in lines if "model name" in s), platform.processor())
    libraries = ", ".join(f"{n} {version(n)}" for n in ("numba", "numpy", "torch", "sionna-no-rt"))
    return f"{cpu}, {thread_count()} cores, {8 * REGISTER_BYTES}-bit vectors; {libraries}"


@dataclass
class Inputs:
    y: np.ndarray
    H: np.ndarray
    noise_var: float
    qam: mimodet.QAM
    sent: np.ndarray

    def __len__(self):
        return len(self.y)

    def head(self, count, start=0):
        part = slice(start, start + count)
        H = self.H[part] if self.H.ndim == 3 else self.H
        return Inputs(self.y[part], H, self.noise_var, self.qam, self.sent[part])

    def run(self, detector, **keywords):
        return detector(self.y, self.H, self.noise_var, self.qam, seed=0, **keywords)

    def ser(self, indices):
        return float(np.mean(np.asarray(indices) != self.sent[: len(indices)]))


def inputs(rx, tx, count, snr=14, order=16, shared=False, channel="rayleigh", seed=0):
    """complex64 problems: a new channel per vector, or one for all."""
    rng, qam, noise_var = np.random.default_rng(seed), mimodet.QAM(order), tx / 10 ** (snr / 10)
    H = mimodet.channels.channel(channel).draw(1 if shared else count, rx, tx, seed=seed)
    H = H[0] if shared else H
    sent = rng.integers(order, size=(count, tx))
    noise = rng.normal(scale=(noise_var / 2) ** 0.5, size=(count, rx, 2)).view(complex)[..., 0]
    y = (H @ qam.points[sent].astype(np.complex64)[..., None])[..., 0] + noise
    return Inputs(y.astype(np.complex64), H, noise_var, qam, sent)


def seconds(call, at_least=0.2):
    """The mean over as many calls as fill that time."""
    calls, start = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - start) < at_least or not calls:
        call()
        calls += 1
    return elapsed / calls


def fastest(contestants):
    contestants[0][0]()
    return min(contestants, key=lambda entry: seconds(entry[0], 0.05) / entry[1])


def best_batch(prepare, data, counts):
    """A contestant at whichever batch size suits it. `prepare(inputs)` returns the call to time."""
    return fastest([(prepare(data.head(count)), min(count, len(data))) for count in counts])


def on_one_thread(call, count):
    def serial():
        with mimodet.threads(1), serial_blas():
            call()

    return serial, count


def race(*contestants, rounds=3):
    """Median µs per vector of each (call, vectors). They take turns, so that drift hits all."""
    times = [[] for _ in contestants]
    for call, _ in contestants:
        call()
    for _ in range(rounds):
        for record, (call, vectors) in zip(times, contestants, strict=True):
            time.sleep(0.05)  # Lets the last contestant's threads stop spinning.
            record.append(1e6 * seconds(call) / vectors)
    return [statistics.median(record) for record in times]
