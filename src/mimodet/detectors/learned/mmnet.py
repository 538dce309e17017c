"""MMNet: a free linear step and a denoiser with learned variances in each layer."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from mimodet.common.extras import require, serial_torch
from mimodet.counting.watch import Watch
from mimodet.detectors.learned.system import Layer, Parameters, System, Tensor, total
from mimodet.detectors.learned.unfolded import Unfolded
from mimodet.engine.chunks import Chunk
from mimodet.engine.methods import Method
from mimodet.engine.problem import Problem, make_problem
from mimodet.engine.replaying import BuiltInReplay
from mimodet.engine.request import Request
from mimodet.lanes.batch import Batch, Needs
from mimodet.modulation.constellation import Modulation
from mimodet.modulation.qam import QAM, square_qam
from mimodet.parts.kinds import defines
from mimodet.parts.options import Count, Positive
from mimodet.recording.stand_ins import Obstacle

LAYERS = 10


@dataclass(frozen=True)
class MMNetIID(Unfolded):
    """MMNet for independent entries. Its linear step is a·Hᵀ, so it trains once for all H.

    Khani, Alizadeh, Hoydis and Fleming, "Adaptive Neural Signal Detection for Massive MIMO", 2020.
    """

    name = "mmnet-iid"
    _authors_vectors = 5e6

    def shapes(self, rx: int, tx: int, layers: int) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(("step", "theta"), (layers,))

    def _filters(self, steps: Tensor, system: System) -> Iterable[tuple[Tensor, ...]]:
        """For each layer: what `_apply` needs of Θ, ‖I − ΘH‖² and ‖Θ‖²."""
        trace = total(system.diagonal)
        for a in steps / system.rx:
            yield a, system.n - 2 * a * trace + a * a * system.power, a * a * trace

    def _apply(self, Theta: Tensor, system: System, residual: Tensor) -> Tensor:
        return Theta * (residual @ system.H)

    def forward(self, parameters: Parameters, system: System) -> Iterator[Layer]:
        x, residual = 0, system.y
        filters, spreads = (
            self._filters(parameters["step"], system),
            system.n * abs(parameters["theta"]),
        )
        for (Theta, leak, gain), spread in zip(filters, spreads, strict=True):
            correction = self._apply(Theta, system, residual)
            power = system.error_variance(residual) * leak + system.noise_var / 2 * gain
            layer = system.denoise(x + correction, power / spread)
            yield layer
            x = layer.estimate
            residual = system.y - x @ system.H.mT


@dataclass(frozen=True)
class MMNet(MMNetIID):
    """MMNet, trained for each channel as it comes. That needs PyTorch and takes a few seconds.

    So give it many vectors per channel. `mimodet train mmnet` on a file of one channel stores
    the result instead.

    Options:
        steps: of training on each channel.
        learning_rate: Adam's, relative to the size of the first filter.
    """

    name = "mmnet"
    _shared = ("channel",)

    steps: Count = 200
    learning_rate: Positive = 0.02

    def shapes(self, rx: int, tx: int, layers: int) -> dict[str, tuple[int, ...]]:
        return {"step": (layers, tx, rx, 2), "theta": (layers, 2 * tx), "channel": (rx, tx, 2)}

    def check(self, rx: int, tx: int, qam: Modulation) -> None:
        if self._loaded is None:
            self.check_trainable(qam)
            require("torch", "train")
        else:
            super().check(rx, tx, qam)

    def _parameter_count(self, rx: int, tx: int, qam: Modulation) -> int | None:
        layers = self.layers or (self._loaded.about.layers if self._loaded else LAYERS)
        return layers * 2 * tx * (rx + 1)

    def _method(self, request: Request) -> Method:
        trains = self._loaded is None and type(self)._usual_method == BuiltInReplay.of
        return _Fitting(self, request, Needs.ESTIMATE) if trains else super()._method(request)

    def _prepared(self, request: Request, chunk: Chunk) -> tuple[Request, Chunk]:
        H = make_problem(request, Chunk(chunk.channels, chunk.positions[:, :1]).one_wide()).H
        trained = self._parameters(request)["channel"].view(np.complex64)[..., 0]
        if (np.mean(abs(H - trained) ** 2, (2, 3)) > 0.5).any():
            raise ValueError(f"H is not the channel that {self.weights} was trained for")
        return request, chunk

    def _filters(self, steps: Tensor, system: System) -> Iterable[tuple[Tensor, ...]]:
        """All layers at once, since training's time goes by the number of operations."""
        steps = steps.reshape(len(steps), -1, *steps.shape[-3:])
        Theta = system.real_matrix(steps[..., 0] + 1j * steps[..., 1])
        miss = Theta @ system.H - system.constant(np.eye(system.n))
        leak, gain = (total(total(Z * Z).mT) for Z in (miss, Theta))
        return zip(Theta.mT, leak, gain, strict=True)

    def _apply(self, Theta: Tensor, system: System, residual: Tensor) -> Tensor:
        return residual @ Theta

    def fit(self, H: Tensor, noise: Tensor, qam: QAM, rng: np.random.Generator) -> Parameters:
        """For H [C, rx, tx] and noise [C, 1, 1]: all at once, each with parameters of its own."""
        if defines(type(self), "loss"):
            raise ValueError(
                f"{type(self).__name__} defines loss, which the training on each channel does not "
                "call; give it weights from `mimodet train`"
            )
        import torch

        from mimodet.detectors.learned.descent import Descent

        H, noise = H.astype(np.complex64), noise.clip(1e-5, 1e5).astype(np.float32)
        start, (channels, rx, tx) = Start(H, noise, self.layers or LAYERS), H.shape
        descent = Descent(start.free(), self.steps, self.learning_rate)
        with serial_torch(), torch.inference_mode(False), torch.enable_grad():
            for _ in range(self.steps):
                x = qam.points.astype(H.dtype)[rng.integers(qam.order, size=(channels, 128, tx))]
                white = rng.standard_normal((channels, 128, 2 * rx), np.float32).view(H.dtype)
                y = x @ H.mT + np.sqrt(noise / 2) * white
                received, channel, noise_var = map(torch.from_numpy, (y, H, noise))
                system = System(torch, received, channel, noise_var, qam)
                sent = torch.from_numpy(x.view(np.float32))
                layers = self.forward(start.parameters(descent.values, system), system)
                descent.descend(sum(((k.estimate - sent) ** 2).sum() for k in layers), clip=False)
        fitted = start.parameters(descent.values, system)
        return {name: values.detach().numpy() for name, values in fitted.items()}


class _Fitting(Method):
    """Without weights, each channel gets its own, and the layers run on plain arrays."""

    def fill(self, batch: Batch, chunk: Chunk) -> None:
        network, problem = self.detector, make_problem(self.request, chunk)
        qam = square_qam(network.name, problem.qam)
        system = System(np, problem.y, problem.H[:, 0], problem.noise_var[..., None], qam)
        noise = np.median(problem.noise_var, 1)[:, None, None]
        parameters = network.fit(system.complex_H, noise, qam, problem.rng)
        with np.errstate(all="ignore"):  # A network that diverges is made finite afterwards.
            layer = network.last_layer(parameters, system)
            for name in ("estimate", "mean", "precision"):
                getattr(batch, name).values[..., 0] = getattr(layer, name)
        network._finish(batch, self.request)

    def watch(self, problem: Problem, watch: Watch) -> None:
        raise Obstacle("its training on each channel")


class Start:
    """MMNet's untrained state for channels [C, rx, tx], and free parameters that are offsets to it.

    The layers start as LMMSE filters for an ever smaller error in x, as OAMP's would be.
    """

    def __init__(self, H: Tensor, noise: Tensor, layers: int) -> None:
        H = H.astype(complex)
        gram, eye = H.conj().mT @ H, np.eye(H.shape[2])
        errors = np.geomspace(1, 0.05, layers)[:, None, None, None]
        filters = np.linalg.solve(gram + noise / errors * eye, H.conj().mT[None])
        filters /= np.einsum("lctr,crt->lct", filters, H).real.clip(min=1e-3)[..., None]
        self._filters = np.stack([filters.real, filters.imag], -1)
        self._scale = np.sqrt(np.mean(self._filters**2, (-2, -1), keepdims=True))

    def free(self) -> dict[str, Tensor]:
        layers, channels, tx = self._filters.shape[:3]
        return {"step": 0 * self._filters, "theta": np.zeros((layers, channels, 1, 2 * tx))}

    def parameters(self, free: Parameters, system: System) -> dict[str, Tensor]:
        step = system.constant(self._filters) + system.constant(self._scale) * free["step"]
        return {"step": step, "theta": system.xp.exp(free["theta"])}
