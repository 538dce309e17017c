"""The base of the learned detectors: finding and checking weights, and running the layers."""

import copy
import warnings
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mimodet.arrays import Numbers, Rows
from mimodet.detectors.learned import domain
from mimodet.detectors.learned.system import Layer, Parameters, System
from mimodet.engine import candidates
from mimodet.engine.base import Detector, LaneDetector
from mimodet.engine.chunks import Chunk, Chunking
from mimodet.engine.detection import Detection
from mimodet.engine.loading import load_statistics
from mimodet.engine.problem import Problem, make_problem
from mimodet.engine.request import Request
from mimodet.extras import require
from mimodet.files.weights import About, Weights, load_weights
from mimodet.kernels.batch import Batch, Needs
from mimodet.kernels.beliefs import measure_variance
from mimodet.modulation.constellation import Constellation, Modulation
from mimodet.modulation.qam import QAM, square_qam
from mimodet.options import Count
from mimodet.revisions import Record
from mimodet.specs import write

if TYPE_CHECKING:
    import torch


SHIPPED = Path(__file__).parent / "weights"


@cache
def shipped_weights() -> list[Weights]:
    return [load_weights(path) for path in sorted(SHIPPED.glob("*.safetensors"))]


@dataclass(frozen=True)
class Learned(Detector):
    """An unfolded network.

    Options:
        weights: a file from `mimodet train`. By default, the shipped weights for this size.
        layers: run only the first so many layers. For `mimodet train`, the network's depth.
    """

    _needs = Needs.ESTIMATE
    # The options that shape the network, and the values that they take without weights.
    _shaping: ClassVar[Mapping[str, Any]] = {}
    _shared: ClassVar[tuple[str, ...]] = ()
    # Training drives some networks to ±1, right or wrong. Their LLRs come from the decision's cost.
    _saturates: ClassVar[bool] = False

    weights: str | None = None
    layers: Count | None = None
    _loaded: Weights | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        usual = self._shaping
        if self.weights is not None:
            loaded = load_weights(self.weights)
            object.__setattr__(self, "_loaded", loaded)
            if loaded.about.detector != self.name:
                raise ValueError(f"{self.weights} holds weights for {loaded.about.detector}")
            usual = loaded.about.options
        for name in self._shaping:
            given, value = getattr(self, name), usual.get(name)
            if given is None:
                object.__setattr__(self, name, value)
            elif self.weights is not None and given != value:
                raise ValueError(f"{name} is {given}, but {self.weights} was trained with {value}")
        super().__post_init__()
        if self._loaded is not None:
            about, tensors = self._loaded.about, self._loaded.tensors
            found = {name: tensor.shape for name, tensor in tensors.items()}
            if found != (expected := self.shapes(about.rx, about.tx, about.layers)):
                raise ValueError(f"{self.weights} holds {found}; expected {expected}")

    def as_part(self) -> Record:
        """The weights are held, and go by their own digest wherever their file is."""
        part = super().as_part()
        return replace(part, options={k: v for k, v in part.options.items() if k != "weights file"})

    def __call__(
        self,
        y: ArrayLike,
        H: ArrayLike,
        noise_var: ArrayLike,
        qam: Constellation | Sequence[Constellation],
        *,
        soft: bool = False,
        prior: ArrayLike | None = None,
        seed: int | None = None,
    ) -> Detection:
        found = super().__call__(y, H, noise_var, qam, soft=soft, prior=prior, seed=seed)
        channels, noise = Rows(np.asarray(H), 2), np.asarray(noise_var)
        if found.indices.size:
            count, wanted = channels.array[..., 0, 0].size, domain.sample_size(*np.shape(H)[-2:])
            sample = channels.take(np.arange(0, count, -(-count // wanted)))
            for caveat in self._caveats(sample, noise.flat[:: -(-noise.size // 64)], found.qam):
                warnings.warn(caveat, stacklevel=2)
        return found

    def _caveats(self, H: Numbers, noise: Numbers, qam: Modulation) -> list[str]:
        """For a sample of channels [count, rx, tx] and of noise variances."""
        _, rx, tx = H.shape
        if (weights := self.find_weights(rx, tx, qam)) is None:
            return []
        with np.errstate(all="ignore"):
            snr = 10 * np.log10(tx * np.mean(abs(H.astype(complex)) ** 2) / np.median(noise))
        caveats = domain.snr_caveats(weights.about, [float(np.rint(snr))])
        return caveats + domain.channel_caveats(weights.about, H)

    def shapes(self, rx: int, tx: int, layers: int) -> dict[str, tuple[int, ...]]:
        raise NotImplementedError

    def forward(self, parameters: Parameters, system: System) -> Iterator[Layer]:
        raise NotImplementedError

    def check_trainable(self, qam: Modulation) -> None:
        """Raise ValueError for a constellation that the network cannot be trained for."""
        square_qam(self.name, qam)

    def shaping(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._shaping}

    def check(self, rx: int, tx: int, qam: Modulation) -> None:
        self.check_trainable(qam)
        self.weights_for(rx, tx, qam)

    def _candidates(self) -> list[Weights]:
        kind = self.name, self.shaping()
        stock = [self._loaded] if self._loaded else shipped_weights()
        return [
            weights for weights in stock if (weights.about.detector, weights.about.options) == kind
        ]

    def find_weights(self, rx: int, tx: int, qam: Modulation) -> Weights | None:
        for weights in self._candidates():
            about = weights.about
            deep_enough = about.layers >= (self.layers or 0)
            if deep_enough and (about.rx, about.tx, about.qam) == (rx, tx, qam.order):
                return weights
        return None

    def architecture(self) -> str:
        """The spec that `mimodet train` takes for this network."""
        given = {name: getattr(self, name) for name in ("layers", *self._shaping)}
        return write(self.name, {k: v for k, v in given.items() if v != self._shaping.get(k)})

    def weights_for(self, rx: int, tx: int, qam: Modulation) -> Weights:
        if weights := self.find_weights(rx, tx, qam):
            return weights
        held = " and ".join(
            f"{w.about.rx}×{w.about.tx} {w.about.qam}-QAM ({w.about.layers} layers)"
            for w in self._candidates()
        )
        have = f"shipped: {held or 'none'}"
        if self._loaded:
            have = f"{self.weights} is for {held}"
        depth = f" with {self.layers} layers" if self.layers else ""
        flags, file = f"--rx {rx} --tx {tx} --qam {qam.order} --snr SNR", f"{self.name}.safetensors"
        raise ValueError(
            f"{self.name} has no weights for {rx}×{tx} {qam.order}-QAM{depth} ({have}). Run "
            f"`mimodet train {self.architecture()} {flags} --out {file}`, "
            f"then use {self.name}:weights={file}"
        )

    def first_layers(self, parameters: Parameters, count: int | None) -> Parameters:
        return {k: v if k in self._shared else v[:count] for k, v in parameters.items()}

    def parameters(self, rx: int, tx: int, qam: Modulation) -> Parameters:
        """The trained values, as NumPy arrays."""
        self.check_trainable(qam)
        return self.first_layers(self.weights_for(rx, tx, qam).tensors, self.layers)

    def holding(self, parameters: Parameters, rx: int, tx: int, qam: QAM) -> "Learned":
        """This network with parameters that are in no file."""
        layers = next(len(v) for k, v in parameters.items() if k not in self._shared)
        about = About(self.name, rx, tx, qam.order, layers, self.shaping(), "", "")
        network = copy.copy(self)
        object.__setattr__(network, "_loaded", Weights(about, parameters))
        return network

    def module(self, rx: int, tx: int, qam: QAM) -> "torch.nn.Module":
        """The network with these weights as a differentiable PyTorch module."""
        require("torch", "train")
        from mimodet.detectors.learned.module import Network

        return Network(self, self.parameters(rx, tx, qam), qam)

    def last_layer(self, parameters: Parameters, system: System) -> Layer:
        return deque(self.forward(parameters, system), maxlen=1)[0]

    def _parameters_for(self, problem: Problem, system: System) -> Parameters:
        return self.parameters(system.rx, system.n // 2, system.qam)

    def _needs_for(self, request: Request) -> Needs:
        scored = (
            Needs.STATISTICS | Needs.CANDIDATES
            if self._saturates and request.soft
            else Needs.NOTHING
        )
        return self._needs | scored

    def _fill(self, batch: Batch, request: Request, chunk: Chunk) -> None:
        if Needs.STATISTICS in self._needs_for(request):
            load_statistics(batch, request, chunk)
        self._run_layers(batch, request, chunk)
        if self._saturates and request.soft:
            batch.logits.values[...] = candidates.UNSEEN
            candidates.candidates_to_beliefs(batch)
        else:
            measure_variance(batch)

    def _run_layers(self, batch: Batch, request: Request, chunk: Chunk) -> None:
        problem = make_problem(request, chunk)
        qam = square_qam(self.name, problem.qam)
        system = System(np, problem.y, problem.H[:, 0], problem.noise_var[..., None], qam)
        parameters = self._parameters_for(problem, system)
        parameters = {k: v.astype(request.real_dtype, copy=False) for k, v in parameters.items()}
        with np.errstate(all="ignore"):  # A network that diverges is made finite afterwards.
            layer = self.last_layer(parameters, system)
            for name in ("estimate", "mean", "precision"):
                getattr(batch, name).values[..., 0] = getattr(layer, name)


@dataclass(frozen=True)
class CompiledNetwork(Learned, LaneDetector):
    """A network with a kernel too. Where many vectors share a channel, BLAS beats the lanes."""

    def _apply(self, batch: Batch, parameters: Parameters) -> None:
        raise NotImplementedError

    def _in_lanes(self, request: Request) -> bool:
        return request.sharing < 128

    def _needs_for(self, request: Request) -> Needs:
        return super()._needs_for(request) | (
            Needs.STATISTICS if self._in_lanes(request) else Needs.NOTHING
        )

    def _chunking(self, request: Request) -> Chunking:
        return (LaneDetector if self._in_lanes(request) else Detector)._chunking(self, request)

    def _run_layers(self, batch: Batch, request: Request, chunk: Chunk) -> None:
        if not self._in_lanes(request):
            return super()._run_layers(batch, request, chunk)
        return self._apply(batch, self.parameters(request.rx, request.tx, request.qam))
