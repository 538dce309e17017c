"""A learned detector as a PyTorch module."""

from typing import Any, Protocol

import torch

from mimodet.detectors.learned.system import Layer, Parameters, System
from mimodet.engine.noise import warn_if_ambiguous
from mimodet.modulation.qam import QAM


class Layered(Protocol):
    def last_layer(self, parameters: Parameters, system: System) -> Layer: ...


def torch_system(y: Any, H: Any, noise_var: Any, qam: QAM) -> System:
    """From y [C, V, rx], H [C, rx, tx] and noise_var [C, V], scaled as in every detector."""
    gain = (H.real**2 + H.imag**2).mean((1, 2), keepdim=True)
    gain = torch.where(gain > 0, gain, 1)
    noise = (noise_var[..., None] / gain).clip(min=torch.finfo(gain.dtype).eps ** 2)
    return System(torch, y * gain.rsqrt(), H * gain.rsqrt(), noise, qam)


class LayerModule(torch.nn.Module):
    """`network(y, H, noise_var)` gives the estimate of x, `[..., tx]`, from complex tensors.

    Shapes are those of a detector's call, but for noise per antenna. Gradients reach the
    parameters and the inputs.
    """

    def __init__(self, detector: Layered, parameters: Parameters, qam: QAM) -> None:
        super().__init__()
        self.detector, self.qam = detector, qam
        for name, values in parameters.items():
            self.register_parameter(name, torch.nn.Parameter(torch.tensor(values)))

    def forward(self, y: Any, H: Any, noise_var: Any) -> Any:
        if not (y.is_complex() and H.is_complex() and H.ndim >= 2 and y.shape[-1] == H.shape[-2]):
            came = f"y is {y.dtype} {tuple(y.shape)} and H is {H.dtype} {tuple(H.shape)}"
            raise ValueError(f"{came}; expected complex [..., rx] and [..., rx, tx]")
        (rx, tx), real = H.shape[-2:], y.real.dtype
        leading = torch.broadcast_shapes(y.shape[:-1], H.shape[:-2])
        own = (1,) * (len(leading) + 2 - H.ndim) + H.shape[:-2]
        # The last axes along which H does not vary become the vectors of one channel.
        split = max((axis + 1 for axis, length in enumerate(own) if length > 1), default=0)
        H = H.expand(*leading[:split], *own[split:], rx, tx).reshape(-1, rx, tx)
        y = y.expand(*leading, rx).reshape(len(H), -1, rx)
        given = torch.as_tensor(noise_var, dtype=real, device=y.device)
        noise = given.expand(leading)
        warn_if_ambiguous(given.numpy(force=True), tuple(leading), rx)
        system = torch_system(y, H, noise.reshape(len(H), -1), self.qam)
        parameters = {name: values.to(real) for name, values in self.named_parameters()}
        x = self.detector.last_layer(parameters, system).estimate
        return torch.complex(x[..., ::2], x[..., 1::2]).reshape(*leading, tx)
