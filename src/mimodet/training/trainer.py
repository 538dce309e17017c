"""One training run, from its start or its checkpoint to the weights file."""

import math
import reprlib
import time
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mimodet.channels.base import Channel
from mimodet.common.limits import check_memory
from mimodet.common.progress import Report
from mimodet.detectors.learned.base import Network
from mimodet.detectors.learned.descent import Descent
from mimodet.detectors.learned.domain import coupling, sample_size
from mimodet.detectors.learned.module import torch_system
from mimodet.detectors.learned.system import System, Tensor
from mimodet.detectors.learned.unfolded import Unfolded
from mimodet.files.weights import About, Tensors, Weights, load_tensors, save_tensors, save_weights
from mimodet.formats.atomic import despite_held_files
from mimodet.lanes.random import make_key
from mimodet.parts.kinds import is_built_in
from mimodet.parts.options import annotations, convert, unknown
from mimodet.parts.revisions import UNKNOWN
from mimodet.parts.source import record_of
from mimodet.training.models import Budget, ModuleModel, Outcome, UnfoldedModel
from mimodet.training.recipes import Recipe
from mimodet.training.settings import Settings

_VALIDATIONS = 20
_VALIDATION_BATCHES, _VALIDATION_SHARE = 32, 0.01  # The latter of the steps, if that is more.
_GROWING = 0.3  # The share of incremental training's steps in which layers are added.
_CHECKPOINT_SECONDS = 5


class Trainer:
    def __init__(self, network: Network, settings: Settings, out: Path) -> None:
        kind: Any = UnfoldedModel if isinstance(network, Unfolded) else ModuleModel
        self.settings, self.out, (rx, tx) = settings, out, settings.size
        self.checkpoint = out.with_name(out.name + ".checkpoint")
        self.sources = _sources(network, settings.model)
        self.budget = budget = _budget(kind.budget(network), network, settings)
        self.steps, depth = budget.steps, network.layers or Recipe.layers
        shapes = network.shapes(rx, tx, depth) if isinstance(network, Unfolded) else {}
        numbers = budget.batch * (tx + rx) * (8 * tx + 40 * budget.vectors * depth)
        numbers += 8 * sum(map(math.prod, shapes.values()))
        check_memory(f"training {network.name} at this size", 4 * numbers)
        try:
            torch.zeros(1, device=settings.device).item()
        except (RuntimeError, AssertionError, ImportError) as error:
            cause = str(error).splitlines()[0]
            raise ValueError(
                f"device is {settings.device!r}, which cannot be used: {cause}"
            ) from None

        self.model = kind(network, self._data("example", 0, tx)[0], settings.seed)
        self.depth = self.model.depth
        self.about = About(
            detector=network.name,
            rx=rx,
            tx=tx,
            qam=settings.qam.order,
            layers=self.depth,
            options=network.shaping(),
            channel=str(settings.model),
            command=settings.command(network.architecture(), out),
            coupling=coupling(settings.data("example", 0, sample_size(rx, tx), 1, tx)[1]),
            fewest_tx=fewest if (fewest := min(settings.streams)) < tx else None,
            built_layers=network.layers,
            vectors=budget.steps * budget.batch * budget.vectors,
        )
        self.descent = Descent(
            self.model.start(), self.steps, budget.learning_rate, settings.device
        )
        self.untrained = self._validate()[1]
        # The best validation so far: its loss, squared error, error rate and step, and its weights.
        self.scores = np.array([math.inf, math.inf, 1, 0])
        self.best: dict[str, Tensor] = {}

    def _data(self, purpose: str, number: int, tx: int) -> tuple[System, Tensor]:
        count, vectors = self.budget.batch, self.budget.vectors
        arrays = self.settings.data(purpose, number * count, count, vectors, tx)
        y, H, noise_var, x = (torch.from_numpy(array).to(self.settings.device) for array in arrays)
        return torch_system(y, H, noise_var, self.settings.qam), x

    def _loss(self, purpose: str, number: int, depth: int) -> Outcome:
        system, x = self._data(purpose, number, self.settings.streams_in(purpose, number))
        # Dropout and the like must repeat after an interruption.
        seeded = torch.default_generator if x.is_cpu else torch  # The latter is slow.
        seeded.manual_seed(make_key(self.settings.seed, purpose, number)[0])
        is_mixed = bool(self.settings.mixed_precision) and purpose == "training"
        with torch.autocast(x.device.type, torch.bfloat16) if is_mixed else nullcontext():
            outcome = self.model.assess(self.descent.values, system, x, depth)
        if not isinstance(loss := outcome.loss, torch.Tensor) or loss.ndim or loss.is_complex():
            raise ValueError(
                f"the loss is {reprlib.repr(loss)}; expected a tensor of one real number"
            )
        if purpose == "training" and not loss.requires_grad:
            raise ValueError("the loss does not depend on any parameter")
        return outcome

    @torch.no_grad()
    def _validate(self) -> list[float]:
        """On data that training never sees: loss, squared error and the share of wrong levels."""
        levels, scores = self.settings.qam.levels, []
        for number in range(max(_VALIDATION_BATCHES, int(_VALIDATION_SHARE * self.steps))):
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
        if due and depth == self.depth and (scores := self._validate())[0] < self.scores[0]:
            parameters = self.model.weights(self.descent.values)
            self.best = {name: p.detach().cpu().numpy().copy() for name, p in parameters.items()}
            self.scores = np.array([*scores, step])

    def _state(self) -> dict[str, Tensor]:
        best = {f"best::{name}": values for name, values in self.best.items()}
        return self.descent.state() | best | {"best:scores": self.scores}

    def _resume(self) -> None:
        state, metadata = load_tensors(self.checkpoint, "checkpoint")
        if metadata.get("about") != repr(self.about):
            raise ValueError(
                f"{self.checkpoint} is from other training ({metadata.get('command')}); "
                "repeat that to go on, or delete the file"
            )
        stored, built = _shapes(state), _shapes(self.descent.state())
        for name in sorted(name for name in stored | built if stored.get(name) != built.get(name)):
            raise ValueError(
                f"{self.checkpoint} is from another network: {name} is "
                f"{stored.get(name, 'absent')} there and {built.get(name, 'absent')} here; undo "
                "that edit to go on, or delete the file"
            )
        for key, source in self.sources.items():
            if source.startswith(UNKNOWN):
                return self._set_aside(f"the {key} is {source}")
            # A checkpoint without the hash of a file is taken to be from that file.
            if metadata.get(key, None if key.startswith("source of") else source) != source:
                return self._set_aside(f"the {key} has changed")
        self.descent.restore(state)
        best = [key for key in state if key.startswith("best:") and key != "best:scores"]
        self.best = {key.rpartition(":")[2]: state[key] for key in best}
        self.scores = state["best:scores"]

    def _set_aside(self, reason: str) -> None:
        kept = self.checkpoint.replace(self.out.with_name(self.out.name + ".superseded"))
        warnings.warn(
            f"training starts again: {reason}. Its old checkpoint stays in {kept}", stacklevel=5
        )

    def _save(self, state: dict[str, Tensor]) -> None:
        metadata = {"about": repr(self.about), "command": self.about.command} | self.sources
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
                if math.isfinite(error := self.scores[1]):
                    text += f", validation NMSE {_decibels(error)}"
                report((text, self.descent.step / self.steps))
                self._step()
                if self.descent.step % 10 == 0:
                    state = self._state()
            _, error, wrong, step = self.scores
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


def _sources(network: Network, channel: Channel) -> dict[str, str]:
    """The hashes of a user's code and files that training depends on, for the checkpoint."""
    sources: dict[str, str] = {}
    for part in (network, channel, *network._inner().values(), *channel._inner().values()):
        record = record_of(part)
        keys = [*record.files, *["source"] * (not is_built_in(type(part)))]
        sources |= {f"{key} of {record.name}": record.options[key] for key in keys}
    return sources


def _shapes(state: Tensors) -> dict[str, list[int]]:
    """Of the parameters in a checkpoint."""
    values = (key for key in state if key.endswith("/value"))
    return {key.removesuffix("/value"): list(state[key].shape) for key in values}


def _budget(usual: Budget, network: Network, settings: Settings) -> Budget:
    """Flags come before the network's own `training`."""
    names, kinds = Budget._fields[:3], annotations(Settings)
    for key in network.training.keys() - set(names):
        raise unknown(f"key in {type(network).__name__}.training", key, names)
    own = {key: convert(key, value, kinds[key]) for key, value in network.training.items()}
    return usual._replace(**own | {k: v for k in names if (v := getattr(settings, k))})


def _decibels(error: float) -> str:
    return f"{10 * math.log10(max(error, 1e-30)):.1f} dB"
