"""What the contract suite must know about single detectors."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np

import mimodet
from mimodet import PSK, QAM, Constellation
from mimodet.detectors.learned.base import Network

_folder = tempfile.TemporaryDirectory()

_RINGS = [np.exp(2j * np.pi * (np.arange(count) + 0.5) / count) for count in (4, 12)]

# For three streams.
CONSTELLATIONS = {
    "bpsk": PSK(2),
    "turned-bpsk": Constellation([1 + 1j, -1 - 1j]),
    "turned-qpsk": PSK(4),
    "8psk": PSK(8),
    "cross": QAM(32),
    "matlab": QAM(16, labels="matlab"),
    "apsk": Constellation(np.concatenate([_RINGS[0], 2.7 * _RINGS[1]])),
    "learned": Constellation([0, 1, 1j, -1 + 0.2j, 0.1 - 1j, 1.1 + 1.2j, -1 - 0.9j, 2.1 - 0.2j]),
    "pam": Constellation([-3, -1, 4, 1]),
    "ook": Constellation([0, 1]),
    "mixed-qam": [QAM(4), QAM(64), QAM(16)],
    "mixed": [PSK(2), QAM(16), PSK(8)],
}
TAKE_ANY = ["mf", "zf", "lmmse", "sic", "ep", "mmse-pic", "amp", "vamp", "kbest", "sphere", "auto"]
TAKE_ANY += ["dep", "kaczmarz"]

_OPTIONS = {"hs": {"eta": 0.01}, "mmnet": {"steps": 1, "layers": 2}, "erts": {"restarts": 20}}
_OPTIONS["langevin"] = {"steps": 10, "runs": 6}


@cache
def build(name, rx, tx):
    """A network gets briefly trained QPSK weights for this size."""
    detector = mimodet.detector(name, **_OPTIONS.get(name, {}))
    if not isinstance(detector, Network) or name == "mmnet":
        return detector
    out = Path(_folder.name) / f"{name}-{rx}-{tx}.safetensors"
    settings = {"qam": 4, "snr": "-8:10", "steps": 40, "batch": 2, "incremental": False}
    settings["threads"] = 1  # Idle ones would spin on the other test process's core.
    if name == "gepnet":  # It starts from random weights.
        settings |= {"steps": 150, "batch": 32, "learning_rate": 0.01, "snr": "-10:10"}
        return mimodet.train("gepnet:layers=2", out=out, rx=rx, tx=tx, **settings)
    return mimodet.train(f"{name}:layers=4", out=out, rx=rx, tx=tx, **settings)


def usable(detector, rx, tx, order):
    """At a size other than the one that it was built for."""
    if getattr(detector, "any_size", False):
        return order == 4
    refusals = {"zf": tx > rx, "hs": order != 4, "sdr": order != 4}
    return not (refusals.get(detector.name) or getattr(detector, "weights", None))
