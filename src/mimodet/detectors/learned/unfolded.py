"""Networks whose layers are one text, which PyTorch trains and a recording replays."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from mimodet.common.extras import require
from mimodet.detectors.learned.base import Network
from mimodet.detectors.learned.system import Layer, Parameters, System, Tensor
from mimodet.engine.estimate import Denoised
from mimodet.engine.request import Request
from mimodet.files.weights import About, Weights
from mimodet.lanes.batch import Needs
from mimodet.modulation.constellation import Modulation
from mimodet.modulation.qam import QAM
from mimodet.parts.kinds import defines
from mimodet.parts.specs import write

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

    def detect(
        self, y: Tensor, H: Tensor, noise_var: Tensor, qam: QAM, parameters: Any = None
    ) -> Denoised:
        system = System(np, y[None], H, np.reshape(noise_var, (1, 1)), qam)
        layer = self.last_layer(parameters or self.parameters(len(y), H.shape[1], qam), system)
        variance = np.ravel(1 / layer.precision)
        return Denoised(layer.mean.ravel(), variance, symbols=layer.estimate.ravel())

    def _parameters(self, request: Request) -> dict[str, Tensor]:
        return dict(self.parameters(request.rx, request.tx, request.qam))

    def _parameter_count(self, rx: int, tx: int, qam: Modulation) -> int | None:
        layers = self.layers or self.weights_for(rx, tx, qam).about.layers
        return sum(map(math.prod, self.shapes(rx, tx, layers).values()))

    def _is_scored(self, rx: int, tx: int, qam: Modulation) -> bool:
        return self._saturates

    def _soft_needs(self, request: Request) -> Needs:
        return Needs.NOTHING
