"""Networks whose layers run under NumPy and PyTorch alike, so that NumPy can detect with them."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from mimodet.common.extras import require
from mimodet.counting.watch import Watch
from mimodet.detectors.learned.base import Network
from mimodet.detectors.learned.system import Layer, Parameters, System
from mimodet.engine.base import Detector, LaneDetector
from mimodet.engine.chunks import Chunk, Chunking
from mimodet.engine.problem import Problem, make_problem
from mimodet.engine.request import Request
from mimodet.files.weights import About, Weights
from mimodet.lanes.batch import Batch, Needs
from mimodet.modulation.constellation import Modulation
from mimodet.modulation.qam import QAM, square_qam
from mimodet.parts.kinds import defines
from mimodet.parts.specs import write
from mimodet.recording.copies import Copier

if TYPE_CHECKING:
    import torch


@dataclass(frozen=True)
class Unfolded(Network):
    """A network whose parameters are plain arrays, with a row for each layer."""

    # The options that shape the network, and the values that they take without weights.
    _shaping: ClassVar[Mapping[str, Any]] = {}
    _shared: ClassVar[tuple[str, ...]] = ()
    # Training drives some networks to ±1, right or wrong. Their LLRs come from the decision's cost.
    _saturates: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if defines(type(self), "build"):
            raise ValueError(
                f"{type(self).__name__} defines build, but its base runs no PyTorch module; "
                "subclass mimodet.Network instead"
            )
        super().__post_init__()
        vars(self).update({k: v for k, v in self._shaping.items() if getattr(self, k) is None})
        if self._loaded is not None:
            about, tensors = self._loaded.about, self._loaded.tensors
            found = {name: tensor.shape for name, tensor in tensors.items()}
            if found != (expected := self.shapes(about.rx, about.tx, about.layers)):
                raise ValueError(f"{self.weights} holds {found}; expected {expected}")

    def shapes(self, rx: int, tx: int, layers: int) -> dict[str, tuple[int, ...]]:
        raise NotImplementedError

    def forward(self, parameters: Parameters, system: System) -> Iterator[Layer]:
        raise NotImplementedError

    def shaping(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._shaping}

    def architecture(self) -> str:
        given = {name: getattr(self, name) for name in ("layers", *self._shaping)}
        return write(self.name, {k: v for k, v in given.items() if v != self._shaping.get(k)})

    def first_layers(self, parameters: Parameters, count: int | None) -> Parameters:
        return {k: v if k in self._shared else v[:count] for k, v in parameters.items()}

    def parameters(self, rx: int, tx: int, qam: Modulation) -> Parameters:
        """The trained values, as NumPy arrays."""
        self.check_trainable(qam)
        return self.first_layers(self.weights_for(rx, tx, qam).tensors, self.layers)

    def holding(self, parameters: Parameters, rx: int, tx: int, qam: QAM) -> "Unfolded":
        """This network with parameters that are in no file."""
        layers = next(len(v) for k, v in parameters.items() if k not in self._shared)
        about = About(self.name, rx, tx, qam.order, layers, self.shaping(), "", "")
        return self._with_weights(Weights(about, parameters))

    def module(self, rx: int, tx: int, qam: QAM) -> "torch.nn.Module":
        require("torch", "train")
        from mimodet.detectors.learned.module import LayerModule

        return LayerModule(self, self.parameters(rx, tx, qam), qam)

    def last_layer(self, parameters: Parameters, system: System) -> Layer:
        return deque(self.forward(parameters, system), maxlen=1)[0]

    def _parameters_for(self, problem: Problem, system: System) -> Parameters:
        return self.parameters(system.rx, system.n // 2, system.qam)

    def _parameter_count(self, rx: int, tx: int, qam: Modulation) -> int | None:
        layers = self.layers or self.weights_for(rx, tx, qam).about.layers
        return sum(map(math.prod, self.shapes(rx, tx, layers).values()))

    def _watch(self, problem: Problem, watch: Watch) -> None:
        y, H, noise = watch.wrap([problem.y, problem.H[:, 0], problem.noise_var[..., None]])
        system = System(Copier(watch).seen(np), y, H, noise, square_qam(self.name, problem.qam))
        self.last_layer(self.parameters(system.rx, system.n // 2, system.qam), system)

    def _is_scored(self, rx: int, tx: int, qam: Modulation) -> bool:
        return self._saturates

    def _soft_needs(self, request: Request) -> Needs:
        return Needs.NOTHING

    def _run_layers(self, batch: Batch, request: Request, chunk: Chunk) -> bool:
        problem = make_problem(request, chunk)
        qam = square_qam(self.name, problem.qam)
        system = System(np, problem.y, problem.H[:, 0], problem.noise_var[..., None], qam)
        parameters = self._parameters_for(problem, system)
        parameters = {k: v.astype(request.real_dtype, copy=False) for k, v in parameters.items()}
        with np.errstate(all="ignore"):  # A network that diverges is made finite afterwards.
            layer = self.last_layer(parameters, system)
            for name in ("estimate", "mean", "precision"):
                getattr(batch, name).values[..., 0] = getattr(layer, name)
        return False


@dataclass(frozen=True)
class CompiledNetwork(Unfolded, LaneDetector):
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

    def _run_layers(self, batch: Batch, request: Request, chunk: Chunk) -> bool:
        if not self._in_lanes(request):
            return super()._run_layers(batch, request, chunk)
        self._apply(batch, self.parameters(request.rx, request.tx, request.qam))
        return False
