"""Counts of small fixed runs, beside the revisions that made them.

After raising a revision or adding an algorithm, record them again: python tests/fingerprints.py
"""

import json
import sys
from pathlib import Path

import numpy as np
from support import MODELS, case, normal, simulate

import mimodet
from mimodet.coding import registry as codes
from mimodet.impairments.registry import IMPAIRMENTS
from mimodet.links import bounds
from mimodet.receivers.blocks import registry as receivers
from mimodet.receivers.estimators import registry as estimators

FILE = Path(__file__).with_suffix(".json")

_OVERLOADED = {"rx": 32, "tx": 50, "qam": 4, "snr": 10, "vectors": 100}
_TALL = {"rx": 64, "tx": 32, "qam": 4, "snr": 3, "vectors": 100}
_SMALL = {"rx": 8, "tx": 6, "qam": 16, "snr": 12, "vectors": 400}
_SIZES = {
    **dict.fromkeys(["hs", "ths", "tpg", "scalable-tpg"], _OVERLOADED),
    **dict.fromkeys(["lcgnet", "prlcgnet", "oampnet", "mmnet-iid", "detnet", "jacobi"], _TALL),
    "oampnet2": _TALL | {"qam": 16, "snr": 11},
    "gepnet": _SMALL | {"tx": 8, "snr": 16},
    "sdr": _SMALL | {"qam": 4, "snr": 5},
    "mmnet": _SMALL | {"vectors_per_channel": 100},
}
_BLOCKS = {"channel": "gauss-markov:alpha=0.99", "pilot_blocks": 3, "data_blocks": 4, "trials": 2}
_BLOCKS |= {"rx": 8, "tx": 4, "qam": 4, "snr": 5, "code": "rs:m=6"}


def _detector(name):
    built = mimodet.detector(name, **{"steps": 3, "layers": 2} if name == "mmnet" else {})
    if name != "detnet":
        return built
    rng, shapes = np.random.default_rng(0), built.shapes(64, 32, 2)
    made_up = {key: rng.normal(0, 0.03, shape).astype("f") for key, shape in shapes.items()}
    return built.holding(made_up, 64, 32, mimodet.QAM(4))


def _counts(**settings):
    (entry,) = simulate(**settings).entries
    revisions = {role: part.revision for role, part in entry.parts.items()}
    return revisions, {name: sums.total for name, sums in entry.tally.sums.items()}


def _llrs(name):
    size, detector = _SIZES.get(name, _SMALL), _detector(name)
    problem = case(size["rx"], size["tx"], 4, size["snr"], size["qam"], vectors=25)
    prior = {"prior": problem.prior(0.5)} if detector.takes_prior else {}
    llr = problem.run(detector, soft=True, **prior).llr
    revisions = {"detector": f"{detector.revision}.{detector.soft_revision}"}
    return revisions, {"doubt": float(np.sum(1 / (1 + abs(llr)), dtype=float))}


def cases():
    """For each name, a function that returns the revisions and the counts."""
    runs = {}
    for name in mimodet.detector_names():
        runs[f"detector {name}"] = _SIZES.get(name, _SMALL) | {"detectors": _detector(name)}
    for name in receivers.METHODS.classes:
        runs[f"receiver {name}"] = _BLOCKS | {"detectors": name}
    for name in bounds.BOUNDS.classes:
        runs[f"bound {name}"] = _SMALL | {"detectors": [], "bounds": name}
    for name in MODELS:
        runs[f"channel {name}"] = {"channel": name, "vectors": 200}
        runs[f"series {name}"] = _BLOCKS | {"channel": name, "rx": 4}
    runs["channel recorded"] = {"channel": normal(np.random.default_rng(0), 9, 4, 4)}
    for name, kind in codes.CODES.classes.items():
        length = mimodet.coding.Frame(kind(), mimodet.QAM(16)).length
        runs[f"code {name}"] = {"code": name, "snr": 11 if kind.is_soft else 27}
        runs[f"code {name}"]["vectors"] = 20 * length
    runs["link with errors"] = {"csi_error": 0.01, "noise_error": 2, "vectors_per_channel": 3}
    runs["link with errors"] |= {"csi_aware": False}
    runs["link told of them"] = {"csi_error": 0.1, "csi_aware": True, "ebn0": 3}
    runs["link with turbo"] = {"code": "ldpc:k=100,n=200", "turbo": 1, "detectors": "ep"}
    runs["link with turbo"] |= {"vectors": 2000}
    runs["link with unlike streams"] = {"qam": "bpsk,8psk,32,16", "powers": "0,3,9,6", "snr": 15}
    runs["link with unlike streams"] |= {"detectors": "ep", "vectors": 1000}
    slots = {"rx": 4, "tx": 2, "grid": 24, "channel": "tdl:speed=20", "slots": 10}
    for name in estimators.ESTIMATORS.classes:
        runs[f"estimator {name}"] = slots | {"estimator": name}
    for name in ("cdl", "uma"):
        runs[f"slots {name}"] = slots | {"channel": f"{name}:speed=20"}
        runs[f"dual {name}"] = slots | {"channel": f"{name}:speed=20,polarization=dual,layers=2"}
    runs["receiver joint"] = slots | {"code": "tb", "snr": 6, "detectors": "joint:detector=ep"}
    for name in IMPAIRMENTS.classes:
        options = ":frequency=900,timing=2e-7,random=true" * (name == "offset")
        runs[f"impairment {name}"] = slots | {"impair": name + options}
    runs["receiver joint, coloured"] = runs["receiver joint"] | {"impair": "interference:inr=0"}
    runs["receiver joint, coloured"] |= {"detectors": "joint:detector=ep,noise=coloured"}
    runs["link with harq"] = slots | {"code": "tb", "snr": 4, "harq": 3, "slots": 56}
    made = {name: lambda run=run: _counts(**run) for name, run in runs.items()}
    return made | {f"llrs {name}": lambda n=name: _llrs(n) for name in mimodet.detector_names()}


def differences(old, new):
    """The counts that differ by more than another CPU's rounding makes them."""

    def is_near(name):
        a, b = old.get(name, np.inf), new.get(name, -np.inf)
        # A failed decoding's bits hang on the last digit, as does a search's order among ties.
        share = 0.03 if name in ("coded_bit", "work") else 2e-3
        return np.isfinite(a) and abs(a - b) <= 2 * isinstance(a, int) + share * abs(a)

    return {name: (old.get(name), new.get(name)) for name in old | new if not is_near(name)}


def recorded():
    return json.loads(FILE.read_text()) if FILE.exists() else {}


def record():
    before, lines = recorded(), []
    for name, run in cases().items():
        revisions, counts = run()
        if name in before and before[name][0] == revisions:
            known = {key: counts[key] for key in counts if key in before[name][1]}
            if changed := differences(before[name][1], known):
                sys.exit(f"{name}: the counts changed, {changed}. Raise a revision first.")
            counts |= before[name][1]  # A new measure is no change.
        counts = {key: round(value, 3) for key, value in counts.items()}
        lines.append(f"{json.dumps(name)}: {json.dumps([revisions, counts])}")
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record()
