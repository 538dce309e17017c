"""The figures that look inside a detector, where a simulation sees only its answers."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.detectors import registry
from mimodet.detectors.learned.system import System
from mimodet.detectors.learned.unfolded import Unfolded
from mimodet.parts.options import Count, Decibels, Options
from mimodet.receivers.blocks.base import LabelledBlock
from mimodet.receivers.blocks.registry import as_method, detector_or_method
from mimodet.results.counts import Sums
from mimodet.results.tables import Row
from mimodet.runtime.blas_threads import serial_blas
from mimodet.runtime.clock import working_time
from mimodet.runtime.threads import threads
from mimodet.studies.claims import Data
from mimodet.training.settings import Settings


def _mean(metric: str, values: Any) -> Row:
    """Of independent, positive values."""
    sums = Sums.of(np.asarray(values, float), 1)
    low, high = sums.mean_interval()
    return {metric: sums.mean, f"{metric}_low": low, f"{metric}_high": high}


@dataclass(frozen=True)
class Probe(Options):
    """On `draws` Rayleigh channels with QPSK."""

    name: ClassVar[str] = ""

    rx: Count
    tx: Count
    snr: Decibels
    draws: Count
    detectors: list[str] = field(default_factory=list)

    @property
    def source(self) -> Settings:
        return Settings(rx=self.rx, tx=self.tx, qam=4, snr=self.snr)

    def systems(self, vectors: int) -> Any:
        for start in range(0, self.draws, 64):
            count = min(64, self.draws - start)
            y, H, noise_var, _ = self.source.data("probe", start, count, vectors, self.tx)
            yield System(np, y, H, noise_var[..., None], self.source.qam)

    def run(self) -> Data:
        raise NotImplementedError


@dataclass(frozen=True)
class Layers(Probe):
    """After each layer: ‖Hᵀ(y − Hs)‖/n for ±1 symbols, and the share of signs that flipped."""

    name = "layers"

    def run(self) -> Data:
        rows = []
        for spec in self.detectors:
            network = registry.detector(spec)
            if not isinstance(network, Unfolded):
                raise ValueError(f"{spec} has no layers; expected a learned detector")
            traces = np.concatenate([self._trace(network, s) for s in self.systems(4)], -1)
            for number, (gradient, flips) in enumerate(traces, 2):
                naming = {"detector": spec, "layer": number}
                rows.append(naming | _mean("gradient", gradient) | _mean("flips", flips))
        return Data(rows, "layer", "gradient")

    def _trace(self, network: Unfolded, system: System) -> Numbers:
        layers, trace = (
            network.forward(network.parameters(self.rx, self.tx, system.qam), system),
            [],
        )
        for before, x in itertools.pairwise(layer.estimate for layer in layers):
            size = 2**0.5 * np.linalg.norm(system.matched - x @ system.gram, axis=-1) / system.n
            trace.append([size.mean(1), ((x > 0) != (before > 0)).mean((1, 2))])
        return np.array(trace)


@dataclass(frozen=True)
class Spread(Probe):
    """Quantiles of the eigenvalue spread of M⁻¹A. `detectors` are LcgNets, which choose M."""

    name = "spread"

    def run(self) -> Data:
        rows = []
        for spec in self.detectors:
            network, spreads = registry.detector(spec), []
            if not hasattr(network, "preconditioning"):
                raise ValueError(f"{spec} has no preconditioner; expected lcgnet or prlcgnet")
            for system in self.systems(1):
                A = system.gram + system.noise_var * np.eye(system.n)
                sizes = abs(np.linalg.eigvals(network.preconditioning(system)(A)))
                spreads += list(sizes.max(1) / sizes.min(1))
            for percent in range(5, 100, 5):
                share = percent / 100
                reach = 1.96 * (share * (1 - share) / self.draws) ** 0.5  # In rank.
                ends = np.quantile(spreads, np.clip([share, share - reach, share + reach], 0, 1))
                values = dict(zip(("spread", "spread_low", "spread_high"), ends, strict=True))
                rows.append({"detector": spec, "percentile": percent} | values)
        return Data(rows, "percentile", "spread")


@dataclass(frozen=True)
class Times(Probe):
    """CPU seconds on one thread for a block of 100 vectors: to detect, and for a training step."""

    name = "times"

    def run(self) -> Data:
        rows = []
        for spec in self.detectors:
            with threads(1), serial_blas():
                # The first pass loads what the others use.
                training, testing = np.transpose(
                    [self._time(spec, i) for i in range(1 + self.draws)][1:]
                )
            trained = _mean("training", training) if training.any() else {}
            rows.append({"detector": spec} | _mean("testing", testing) | trained)
        return Data(rows, "", "testing")

    def _time(self, spec: str, number: int) -> tuple[float, float]:
        built, blocks = detector_or_method(spec), 10
        y, H, noise_var, x = self.source.data("probe", blocks * number, blocks, 100, self.tx)
        method, qam = as_method(built), self.source.qam
        method.check(self.rx, self.tx, qam)
        learner = method.learner(self.rx, self.tx, qam, float(noise_var[0, 0]), number)
        detect = partial(learner.detect, y[-1], False)

        def train() -> None:
            for labelled in map(LabelledBlock, y, x, H):
                learner.learn(labelled)
            detect()  # A detector that is no receiver trains now, once for all the pilots.

        steps = getattr(built, "steps", 0) * (blocks if method is built else 1)
        training = _seconds(train)
        return training / steps if steps else 0.0, float(
            np.median([_seconds(detect) for _ in range(9)])
        )


def _seconds(call: Callable[[], Any]) -> float:
    start = working_time()
    call()
    return working_time() - start


CLASSES: dict[str, type[Probe]] = {cls.name: cls for cls in (Layers, Spread, Times)}
