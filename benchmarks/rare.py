"""Splitting: its intervals against closed forms and plain sampling, and the time that it saves."""

import time
import warnings

import numpy as np
from scipy import optimize, special

import mimodet
from benchmarks.tables import rate, ratio, row

SEEDS = range(100)
CORRELATED = "kronecker:rx=0.5,tx=0.5"
# The detector, rx, tx, QAM, and the SNR on Rayleigh and on correlated channels.
AGREEMENT = [
    ("lmmse", 8, 4, 16, 27, 30),
    ("ep", 8, 4, 16, 22, 24),
    ("auto", 8, 4, 16, 21, 23),
    ("kbest:k=8", 8, 4, 16, 21, 23),
    ("gibbs:sweeps=10", 8, 4, 4, 18, 21),
    ("oampnet", 8, 4, 4, 17.5, 20.5),
    ("amp", 32, 8, 16, 30, 30),
]


def _run(**settings):
    return mimodet.simulate(mimodet.Experiment(**settings))


def _qpsk_ber(snr, diversity, tx):
    gain, k = 10 ** (snr / 10) / tx / 2, np.arange(diversity)
    p = 0.5 / (1 + gain) / (1 + (gain / (1 + gain)) ** 0.5)
    return p**diversity * special.comb(diversity - 1 + k, k) @ (1 - p) ** k


def _snr_for(ber, diversity, tx):
    return optimize.brentq(lambda snr: np.log(_qpsk_ber(snr, diversity, tx) / ber), 0, 90)


def coverage():
    """Of 100 seeds, at the default tolerance. In brackets is their mean over the exact BER."""
    targets = 1e-8, 1e-10, 1e-12
    row("curve", "rx×tx", *map(rate, targets))
    for rx, tx in (6, 2), (8, 4), (12, 6):
        for name, curve, order in (
            ("`zf`", {"detectors": "zf"}, rx - tx + 1),
            ("`mf` bound", {"bounds": "mf"}, rx),
        ):
            snrs = [_snr_for(target, order, tx) for target in targets]
            link = {"rx": rx, "tx": tx, "qam": 4, "snr": snrs, "max_vectors": 1} | curve
            runs = [_run(**link, rare=True, seed=seed).rows for seed in SEEDS]
            cells = []
            for target, rows in zip(targets, zip(*runs, strict=True), strict=True):
                covered = sum(own["ber_low"] <= target <= own["ber_high"] for own in rows)
                cells.append(f"{covered} ({np.mean([own['ber'] for own in rows]) / target:.2f})")
            row(name, f"{rx}×{tx}", *cells)


def _with_interval(found):
    return f"{rate(found['ser'])} ({rate(found['ser_low'])} to {rate(found['ser_high'])})"


def agreement():
    """The SER by both methods, with 95% intervals."""
    warnings.simplefilter("ignore")
    row("detector", "link", "splitting", "plain")
    for spec, rx, tx, qam, *snrs in AGREEMENT:
        for channel, snr in zip(("rayleigh", CORRELATED), snrs, strict=True):
            channel = (
                channel.replace("0.5", "0.1") if spec == "amp" else channel
            )  # Or it is no rare floor.
            link = {"rx": rx, "tx": tx, "qam": qam, "snr": snr, "channel": channel, "seed": 1}
            (split,) = _run(**link, detectors=spec, rare=True, max_vectors=1)
            (plain,) = _run(**link, detectors=spec, min_errors=60, max_vectors=4e7)
            words = f"{rx}×{tx}, {qam}-QAM, {snr} dB, `{channel}`"
            row(f"`{spec}`", words, _with_interval(split), _with_interval(plain))


def savings():
    """Plain sampling is timed on 200,000 vectors, and scaled to an interval as narrow."""
    row("link", "SER", "half of the interval", "CPU s", "in the detector", "plain over ours")
    for rx, tx, snr in (16, 8, 23.0), (64, 32, 20.5):
        link = {"rx": rx, "tx": tx, "qam": 16, "detectors": "ep", "snr": snr}
        _run(rx=4, tx=4, qam=16, detectors="ep", snr=35, rare=True, max_vectors=1, tolerance=0.9)
        start = time.process_time()
        (entry,) = (results := _run(**link, rare=True, max_vectors=1)).entries
        ours, start = time.process_time() - start, time.process_time()
        _run(**link, vectors=200_000)
        each, (found,) = (time.process_time() - start) / 200_000, results
        half = (found["ser_high"] - found["ser_low"]) / 2 / found["ser"]
        plain = (1.96 / half) ** 2 / found["ver"] * each
        inside = {"share": entry.ladders.seconds / ours}
        row(
            f"{rx}×{tx}, {snr} dB",
            rate(found["ser"]),
            f"{half:.0%}",
            ours,
            inside,
            ratio(plain, ours),
        )


def curve():
    row("16×8, 16-QAM, `ep`, 10 to 24 dB", "seconds")
    link = {"rx": 16, "tx": 8, "qam": 16, "detectors": "ep", "rare": True}
    _run(**link, snr=18, max_vectors=1, tolerance=0.9)
    start = time.perf_counter()
    least = _run(**link, snr="10:2:24").rows[-1]["ser"]
    row(f"down to an SER of {rate(least)}", time.perf_counter() - start)
