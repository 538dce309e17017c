"""One training run, from its start or its checkpoint to the weights file."""

import math
import time
from pathlib import Path

import numpy as np
import torch

from mimodet.detectors.learned.descent import Descent
from mimodet.detectors.learned.domain import coupling, sample_size
from mimodet.detectors.learned.module import torch_system
from mimodet.detectors.learned.system import System, Tensor
from mimodet.detectors.learned.unfolded import Unfolded
from mimodet.files.weights import About, Weights, load_tensors, save_tensors, save_weights
from mimodet.formats.atomic import despite_held_files
from mimodet.limits import check_memory
from mimodet.progress import Report
from mimodet.training.recipes import RECIPES
from mimodet.training.settings import Settings

_VALIDATIONS = 20
_VALIDATION_BATCHES = 32
_GROWING = 0.3  # The share of incremental training's steps in which layers are added.
_CHECKPOINT_SECONDS = 5


class Trainer:
    def __init__(self, network: Unfolded, settings: Settings, out: Path) -> None:
        recipe, (rx, tx) = RECIPES[network.name], settings.size
        self.network, self.settings, self.out = network, settings, out
        self.checkpoint = out.with_name(out.name + ".checkpoint")
        self.steps, self.depth = settings.steps or recipe.steps, network.layers or recipe.layers
        self.batch = settings.batch or recipe.channels, recipe.vectors
        count = sum(math.prod(shape) for shape in network.shapes(rx, tx, self.depth).values())
        numbers = self.batch[0] * (tx + rx) * (8 * tx + 40 * recipe.vectors * self.depth)
        check_memory(f"training {network.name} at this size", 4 * (8 * count + numbers))
        try:
            torch.zeros(1, device=settings.device).item()
        except (RuntimeError, AssertionError, ImportError) as error:
            cause = str(error).splitlines()[0]
            raise ValueError(
                f"device is {settings.device!r}, which cannot be used: {cause}"
            ) from None

        self.about = About(
            detector=network.name,
            rx=rx,
            tx=tx,
            qam=settings.qam.order,
            layers=self.depth,
            options=network.shaping(),
            channel=str(settings.model),
            command=settings.command(network.architecture(), out),
            coupling=coupling(settings.data("example", 0, sample_size(rx, tx), 1)[1]),
        )
        self.recipe = recipe(network, self.depth, self._data("example", 0)[0])
        start = self.recipe.start(np.random.default_rng(settings.seed))
        rate = settings.learning_rate or recipe.learning_rate
        self.descent = Descent(start, self.steps, rate, settings.device)
        self.untrained = self._validate()[1]
        # The best validation so far: its loss, squared error, error rate, step and parameters.
        self.best = {"scores": np.array([math.inf, math.inf, 1, 0])}

    def _data(self, purpose: str, number: int) -> tuple[System, Tensor]:
        arrays = self.settings.data(purpose, number * self.batch[0], *self.batch)
        y, H, noise_var, x = (torch.from_numpy(array).to(self.settings.device) for array in arrays)
        system = torch_system(y, H, noise_var, self.settings.qam)
        return system, system.real_vector(x)

    def _loss(self, purpose: str, number: int, depth: int) -> tuple[Tensor, Tensor]:
        """The loss on a batch, and the last layer's errors."""
        system, x = self._data(purpose, number)
        parameters = self.network.first_layers(self.recipe.parameters(self.descent.values), depth)
        layers = list(self.network.forward(parameters, system))[-self.recipe.scored_layers :]
        errors = [layer.estimate - x for layer in layers]
        return self.recipe.loss(errors, system), errors[-1]

    @torch.no_grad()
    def _validate(self) -> list[float]:
        """On data that training never sees: loss, squared error and the share of wrong levels."""
        levels, scores = self.settings.qam.levels, []
        for number in range(_VALIDATION_BATCHES):
            loss, error = self._loss("validation", number, self.depth)
            wrong = (abs(error) > (levels[1] - levels[0]) / 2).float().mean()
            scores.append([float(loss), 2 * float((error * error).mean()), float(wrong)])
        return np.mean(scores, 0).tolist()

    def _step(self) -> None:
        grown = (
            (self.descent.step + 1) / (_GROWING * self.steps) if self.settings.incremental else 1
        )
        depth = math.ceil(min(1, grown) * self.depth)
        self.descent.descend(self._loss("training", self.descent.step, depth)[0])
        step = self.descent.step
        due = step == self.steps or step % max(50, self.steps // _VALIDATIONS) == 0
        if due and depth == self.depth and (scores := self._validate())[0] < self.best["scores"][0]:
            parameters = self.recipe.parameters(self.descent.values)
            self.best = {name: p.detach().cpu().numpy().copy() for name, p in parameters.items()}
            self.best["scores"] = np.array([*scores, step])

    def _state(self) -> dict[str, Tensor]:
        return self.descent.state() | {f"best:{name}": v for name, v in self.best.items()}

    def _resume(self) -> None:
        state, metadata = load_tensors(self.checkpoint, "checkpoint")
        if metadata.get("about") != repr(self.about):
            raise ValueError(
                f"{self.checkpoint} is from other training ({metadata.get('command')}); "
                "repeat that to go on, or delete the file"
            )
        self.descent.restore(state)
        self.best = {k.removeprefix("best:"): state[k] for k in state if k.startswith("best:")}

    def _save(self, state: dict[str, Tensor]) -> None:
        metadata = {"about": repr(self.about), "command": self.about.command}
        with despite_held_files():
            save_tensors(self.checkpoint, "checkpoint", state, metadata)

    def run(self, report: Report) -> str:
        """Returns a line on the result."""
        if self.checkpoint.exists():
            self._resume()
        # An interruption can come in the middle of a step, so only whole states are saved.
        state, saved = self._state(), -math.inf
        try:
            while self.descent.step < self.steps:
                if time.monotonic() - saved > _CHECKPOINT_SECONDS:
                    self._save(state)
                    saved = time.monotonic()
                text = f"step {self.descent.step + 1:,} of {self.steps:,}"
                if math.isfinite(error := self.best["scores"][1]):
                    text += f", validation NMSE {_decibels(error)}"
                report((text, self.descent.step / self.steps))
                self._step()
                if self.descent.step % 10 == 0:
                    state = self._state()
            _, error, wrong, step = self.best.pop("scores")
            if not error <= 1.25 * self.untrained + 1e-4:
                raise ValueError(
                    f"training diverged: its best NMSE is {_decibels(error)}, and untrained it was "
                    f"{_decibels(self.untrained)}. Try a lower learning rate"
                )
        except KeyboardInterrupt:
            self._save(state)
            raise
        except ValueError as failure:
            self.checkpoint.unlink(missing_ok=True)
            raise ValueError(f"{failure}. Nothing was saved") from None
        save_weights(self.out, Weights(self.about, self.best))
        self.checkpoint.unlink(missing_ok=True)
        return (
            f"Kept step {step:,.0f} of {self.steps:,}. On fresh data: NMSE {_decibels(error)} "
            f"(untrained {_decibels(self.untrained)}), {wrong:.1e} of real coordinates wrong."
        )


def _decibels(error: float) -> str:
    return f"{10 * math.log10(max(error, 1e-30)):.1f} dB"
