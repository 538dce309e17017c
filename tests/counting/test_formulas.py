"""Our detectors' counts, against the watch on plain versions of the same algorithms."""

import numpy as np
import plain
import pytest
from support import case

import mimodet

TALL, SQUARE, QPSK = (24, 12, 14, 16), (8, 8, 20, 16), (24, 12, 8, 4)
FIXED = "sweeps=12,c_min=12,restarts=0"
VERSIONS = {
    "mf": ((64, 2, 14, 4), plain.mf),
    "zf": (TALL, plain.zf),
    "lmmse": (TALL, plain.lmmse),
    "jacobi:unbiased=false": ((96, 6, 14, 16), plain.splitting, False),
    "richardson:unbiased=false": ((96, 6, 14, 16), plain.splitting, False),
    "gauss-seidel:unbiased=false": (TALL, plain.splitting, True),
    "sor:unbiased=false": (TALL, plain.splitting, True),
    "cg:iterations=5,unbiased=false": (TALL, plain.cg),
    "ep": (SQUARE, plain.ep),
    "mmse-pic": (TALL, plain.mmse_pic),
    "amp": (TALL, plain.amp),
    "vamp": (TALL, plain.vamp),
    "iga": ((32, 6, 14, 16), plain.iga),
    "hs:eta=0.01": (QPSK, plain.hs),
    "box": (TALL, plain.box),
    "sdr:sweeps=12,tolerance=0,rank=8": (QPSK, plain.sdr),
    "gibbs:sweeps=12": (SQUARE, plain.gibbs),
    f"mgs:{FIXED}": (SQUARE, plain.gibbs, 1 / 16),
    f"mgs-mr:{FIXED}": (SQUARE, plain.gibbs, 1 / 16),
    f"smgs:{FIXED},d=3": (SQUARE, plain.gibbs, 1 / 16, True),
    f"amgs:{FIXED},draws=1": (SQUARE, plain.gibbs, 1 / 16, True),
    "irsd:moves=5": ((24, 6, 14, 16), plain.irsd),
    "erts:restarts=0,moves=100": (SQUARE, plain.erts),
    "langevin:levels=5,steps=30,runs=1": (SQUARE, plain.langevin),
    "sic": (TALL, plain.sic),
    "kbest": (SQUARE, plain.kbest),
    "sphere": ((8, 8, 17, 16), plain.sphere),
    "lattice": (SQUARE, plain.lattice),
    "auto:effort=0.03125": (SQUARE, plain.auto),
    "auto": ((4, 2, 14, 16), plain.two_streams),
    "ths": ((32, 50, 20, 4), plain.ths),
    "prlcgnet:layers=10": ((64, 32, 12, 4), plain.lcgnet),
}


class Plain(mimodet.Detector):
    def __init__(self, function, *options):
        vars(self).update(function=function, options=options, demapping="maxlog")

    def estimate(self, problem):
        x = [
            [
                self.run(y, H[0], noise_var, problem.qam, problem.rng)
                for y, noise_var in zip(vectors, noises, strict=True)
            ]
            for vectors, H, noises in zip(problem.y, problem.H, problem.noise_var, strict=True)
        ]
        return mimodet.Estimate(np.array(x).view(complex))

    def run(self, *given):
        return getattr(plain, self.function)(*given, *self.options)


@pytest.mark.parametrize("spec", VERSIONS)
def test_each_count_is_within_15_percent_of_a_plain_version_s(spec):
    (rx, tx, snr, order), function, *options = VERSIONS[spec]
    problem, version = case(rx, tx, 8, snr, order, complex), Plain(function.__name__, *options)
    ours, theirs = (
        mimodet.cost(own, problem.y, problem.H, problem.noise_var, problem.qam, seed=0)
        for own in (mimodet.detector(spec), version)
    )
    assert ours.multiplications == pytest.approx(theirs.multiplications, rel=0.15)
    if spec != "ths":  # The plain one has no weights.
        assert problem.ser(version) < problem.ser(spec) + 0.1


def test_every_formula_is_checked():
    networks = [
        n for n in mimodet.detector_names() if isinstance(mimodet.detector(n), mimodet.Network)
    ]
    recorded = [n for n in mimodet.detector_names() if hasattr(mimodet.detector(n), "detect")]
    checked = [spec.partition(":")[0] for spec in VERSIONS]
    assert {*networks, *recorded, *checked} == {*mimodet.detector_names()}
