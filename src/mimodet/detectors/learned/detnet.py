"""DetNet."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from pydantic import Field

from mimodet.detectors.learned.system import Layer, Parameters, System
from mimodet.detectors.learned.unfolded import Unfolded
from mimodet.modulation.constellation import Modulation
from mimodet.modulation.qam import check_qpsk

Width = Annotated[float, Field(gt=0, le=64)]

_KEPT = 0.9  # Of each state's old value.


@dataclass(frozen=True)
class DetNet(Unfolded):
    """A dense network in each layer, fed with Hᵀy, x, HᵀHx and a memory v. For QPSK.

    Samuel, Diskin and Wiesel, "Deep MIMO Detection", 2017. No weights are shipped, because they
    take megabytes.

    Options:
        hidden: the width of the hidden layer, as a multiple of n = 2·tx. By default 8.
        memory: the width of v, as a multiple of n. By default 2.
    """

    name = "detnet"
    soft_revision = 2
    _saturates = True
    _shaping: ClassVar[Mapping[str, Any]] = {"hidden": 8.0, "memory": 2.0}

    hidden: Width | None = None
    memory: Width | None = None

    def check_trainable(self, qam: Modulation) -> None:
        check_qpsk(self.name, qam)

    def shapes(self, rx: int, tx: int, layers: int) -> dict[str, tuple[int, ...]]:
        n = 2 * tx
        hidden, memory = (max(1, round(width * n)) for width in self.shaping().values())
        inputs = {"1": (3 * n + memory, hidden), "2": (hidden, n), "3": (hidden, memory)}
        matrices = {f"W{k}": (layers, *shape) for k, shape in inputs.items()}
        return matrices | {f"b{k}": (layers, shape[1]) for k, shape in inputs.items()}

    def forward(self, parameters: Parameters, system: System) -> Iterator[Layer]:
        xp, matched, gram = system.xp, 2**0.5 / system.rx * system.matched, system.gram / system.rx
        x, v = 0 * matched, 0 * matched[..., :1] * parameters["b3"][0]
        rows = zip(*(parameters[k] for k in ("W1", "b1", "W2", "b2", "W3", "b3")), strict=True)
        for depth, (W1, b1, W2, b2, W3, b3) in enumerate(rows, 1):
            z = (xp.concatenate([matched, x, x @ gram, v], -1) @ W1 + b1).clip(min=0)
            x = _KEPT * x + (1 - _KEPT) * (z @ W2 + b2).clip(min=-1, max=1)
            v = _KEPT * v + (1 - _KEPT) * (z @ W3 + b3)
            s = x / (1 - _KEPT**depth)  # The blend alone keeps x that far short of ±1.
            yield Layer(s, xp.arctanh(0.9999 * s), 2.0, scale=0.5**0.5)
