"""The detectors that need no training, on a new channel per vector, with each side's SER."""

from functools import partial

import numpy as np
import torch
from sionna.phy import mimo

import mimodet
from benchmarks import numpy_peers, peers
from benchmarks.core import SIZES, ours
from benchmarks.harness import best_batch, inputs, race
from benchmarks.sgemm import for_lmmse, for_products, of_sgemm
from benchmarks.tables import rate, ratio, row


def _sionna_pic(iterations=4):
    detector = mimo.MMSEPICDetector("bit", "maxlog", iterations, "qam", 4)
    return peers.sionna(detector, lambda data: torch.zeros(*data.sent.shape, 4))


def _dense(spec, rx, tx):
    """Operations for `of_sgemm`, with the iterations that these benchmarks run."""
    name = spec.split(":")[0]
    if name == "iga":  # It forms no HᴴH, and takes H and Hᴴ once in each iteration.
        return 10 * 16 * rx * tx
    if name == "langevin":  # At least one product with V in most steps.
        return for_products(rx, tx, 20 * 70 * 20)
    if name == "vamp":  # The reduction to a tridiagonal matrix, and two turns in each iteration.
        return for_products(rx, tx, 21) + 16 * tx**3 / 3
    if name in ("kbest", "sic", "lattice", "mmse-pic"):
        return for_lmmse(rx, tx, 4 if name == "mmse-pic" else 1)
    return for_products(rx, tx, {"irsd": 10, "sdr": 20 * 8}.get(name, 50))


def _heading(peer):
    times = "mimodet µs", f"{peer} µs", "ratio", "of sgemm"
    row("detector", "rx×tx", *times, "mimodet SER", f"{peer} SER")


def searches():
    _heading("Sionna")
    for spec in ("kbest:k=64", "mmse-pic:iterations=4"):
        for (rx, tx), (count, batches) in list(SIZES.items())[:2]:
            data, detector, soft = inputs(rx, tx, count // 4), mimodet.detector(spec), "pic" in spec
            prepare = _sionna_pic() if soft else peers.sionna(peers.kbest(tx, 4))
            peer = best_batch(prepare, data, [batch // 4 for batch in batches])
            we, they = race(ours(detector, data, soft=soft), peer)
            theirs = peers.answers(prepare, data, peer[1])
            theirs = data.qam.to_indices(theirs > 0) if soft else theirs
            rates = (rate(data.ser(indices)) for indices in (data.run(detector).indices, theirs))
            used = of_sgemm(_dense(spec, rx, tx), we)
            row(f"`{spec}`", f"{rx}×{tx}", we, they, ratio(they, we), used, *rates)


_FIXED = "sweeps=50,c_min=50,restarts=0"  # Both sides run all sweeps.
_MIXED = partial(numpy_peers.gibbs, sweeps=50, mixing=1 / 64)
_SAMPLERS = {
    "gibbs:sweeps=50": partial(numpy_peers.gibbs, sweeps=50),
    f"mgs:{_FIXED}": _MIXED,
    f"smgs:{_FIXED}": partial(_MIXED, greedy=True, reach=2),
    f"amgs:{_FIXED}": partial(_MIXED, greedy=True, draws=2),
    "irsd:moves=10": partial(numpy_peers.irsd, moves=10),
}


def _against_numpy(cases):
    _heading("NumPy")
    for spec, function, data, batches in cases:
        detector, (rx, tx) = mimodet.detector(spec), data.H.shape[1:]
        peer = best_batch(lambda part, f=function: partial(f, part), data, batches)
        we, they = race(ours(detector, data), peer)
        real, imag = np.split(function(data), 2, axis=1)
        found = data.run(detector).indices, data.qam.nearest(real + 1j * imag)
        rates = (rate(data.ser(indices)) for indices in found)
        used = of_sgemm(_dense(spec, rx, tx), we)
        row(f"`{spec.split(':')[0]}`", f"{rx}×{tx}", we, they, ratio(they, we), used, *rates)


def against_numpy():
    iga = "iga:iterations=10,tolerance=0", partial(numpy_peers.iga, iterations=10)
    cases = [(*iga, inputs(64, 32, 512), (4, 16, 64)), (*iga, inputs(1024, 240, 8, 10), (1,))]
    data = inputs(64, 32, 2048)
    _against_numpy(cases + [(*entry, data, (256, 1024, 2048)) for entry in _SAMPLERS.items()])


def baselines():
    vamp = "vamp", partial(numpy_peers.vamp, iterations=10)
    _against_numpy(
        [
            (*vamp, inputs(64, 32, 2048), (64, 256)),
            (*vamp, inputs(128, 64, 512), (16, 64)),
            ("langevin", numpy_peers.langevin, inputs(64, 32, 32), (8,)),
        ]
    )


def classical():
    """Both sides run all iterations. `sdr` has QPSK, at 8 dB less."""
    peers = {
        "sic": numpy_peers.sic,
        "lattice": numpy_peers.lattice,
        "box:iterations=50,tolerance=0": partial(numpy_peers.box, iterations=50),
        "sdr:sweeps=20,tolerance=0,rank=8": partial(numpy_peers.sdr, sweeps=20, rank=8),
    }
    _against_numpy(
        (spec, peer, inputs(rx, tx, count, *((snr - 8, 4) if "sdr" in spec else (snr,))), batches)
        for spec, peer in peers.items()
        for rx, tx, snr, count, batches in (
            (8, 8, 20, 8192, (256, 2048)),
            (64, 32, 14, 1024, (64, 256)),
        )
    )
