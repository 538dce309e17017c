"""The gradient descent under all training with PyTorch."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from mimodet.common.arrays import Numbers
from mimodet.detectors.learned.system import Parameters


class Descent:
    """Adam, with a learning rate that warms up and then falls along a cosine."""

    def __init__(self, start: Parameters, steps: int, rate: float, device: str = "cpu") -> None:
        """Arrays are copied. A module's own tensors move in place, if they have gradients."""
        self.values = {
            name: values
            if isinstance(values, torch.Tensor)
            else torch.tensor(values, dtype=torch.float32, device=device, requires_grad=True)
            for name, values in start.items()
        }
        self.step, self._steps, self._rate = 0, steps, rate
        self._adam = torch.optim.Adam(self.values.values(), rate, betas=(0.9, 0.99), eps=1e-12)
        self._usual_norm = math.inf

    def descend(self, loss: Any, clip: bool = True) -> None:
        """One step. A gradient is clipped to a few times the usual size, which tames outliers."""
        self._adam.zero_grad()
        loss.backward()
        limit = 3 * self._usual_norm if clip else math.inf
        norm = float(torch.nn.utils.clip_grad_norm_(self.values.values(), limit))
        if not (math.isfinite(norm) and torch.isfinite(loss)):
            raise ValueError(
                f"training diverged at step {self.step + 1}: the loss or its gradient is not "
                "finite. Try a lower learning rate"
            )
        if norm > 0:
            known = math.isfinite(self._usual_norm)
            self._usual_norm = 0.95 * self._usual_norm + 0.05 * min(norm, limit) if known else norm
        done = (self.step + 0.5) / self._steps
        schedule = min(1, 50 * done) * (0.01 + 0.99 * math.cos(math.pi / 2 * done) ** 2)
        self._adam.param_groups[0]["lr"] = self._rate * schedule
        self._adam.step()
        self.step += 1

    def state(self) -> dict[str, Numbers]:
        state = {"step": np.array(self.step), "usual_norm": np.array(self._usual_norm)}
        for name, values in self.values.items():
            for part, tensor in {"value": values, **self._adam.state.get(values, {})}.items():
                state[f"{name}/{part}"] = tensor.detach().cpu().numpy().copy()
        return state

    def restore(self, state: Mapping[str, Numbers]) -> None:
        self.step, self._usual_norm = int(state["step"]), float(state["usual_norm"])
        saved = self._adam.state_dict()
        for number, (name, values) in enumerate(self.values.items()):
            own = {
                k.split("/")[1]: torch.tensor(state[k]) for k in state if k.startswith(f"{name}/")
            }
            values.data.copy_(own.pop("value"))
            if own:
                saved["state"][number] = own
        self._adam.load_state_dict(saved)
