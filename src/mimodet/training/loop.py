"""The training loop."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mimodet.channels.recorded import Recorded
from mimodet.detectors import registry
from mimodet.detectors.learned.unfolded import Unfolded
from mimodet.engine.base import Detector
from mimodet.extras import require
from mimodet.kernels import threads
from mimodet.kernels.blas_threads import serial_blas
from mimodet.options import option_names, unknown
from mimodet.progress import console, progress_bars
from mimodet.training.recipes import RECIPES
from mimodet.training.settings import Settings


def train(
    detector: str | Detector,
    *,
    out: str | os.PathLike[str],
    progress: bool = False,
    **settings: Any,
) -> Unfolded:
    """Train a learned detector, write its weights to `out`, and return it ready for use.

    `settings` are the flags of `mimodet train`: rx, tx, qam, snr, channel, steps, seed and so
    on. After an interruption the same call goes on from a checkpoint beside `out`.
    """
    network = registry.detector(detector) if isinstance(detector, str) else detector
    if not isinstance(network, Unfolded) or network.name not in RECIPES:
        raise ValueError(f"{network} has nothing to train; expected one of {', '.join(RECIPES)}")
    if fixed := network.changed().keys() - {"layers", *network.shaping()}:
        raise ValueError(f"{fixed.pop()} is an option for detection, and has no part in training")
    for key in settings.keys() - set(option_names(Settings)):
        raise unknown("setting", key, option_names(Settings))
    for key in {"qam", "snr"} - settings.keys():
        raise ValueError(f"{key} is missing")
    chosen, path = Settings(**settings), Path(out)
    network.check_trainable(chosen.qam)
    is_single = isinstance(chosen.model, Recorded) and len(chosen.model.matrices) == 1
    if network.name == "mmnet" and not is_single:
        raise ValueError(
            "mmnet trains for one channel: give a file that holds one matrix, or use -d mmnet "
            "without weights, which trains on each channel as it comes"
        )
    if path.suffix != ".safetensors" or path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"out is {path}; expected a .safetensors file in a folder that exists")

    with _torch_settings(chosen.threads), progress_bars(progress) as report:
        from mimodet.training.trainer import Trainer

        summary = Trainer(network, chosen, path).run(report)
    if progress:
        console.print(summary)
    return type(network)(weights=str(path))


@contextmanager
def _torch_settings(count: int | None) -> Iterator[None]:
    torch = require("torch", "train")
    # Freeing one large block makes glibc keep a step's memory for the next, not fault it in anew.
    np.empty(31 << 20, np.uint8)
    before, was_flushing = torch.get_num_threads(), float(torch.tensor(1e-30) * 1e-10) == 0
    with threads.threads(count), serial_blas(), torch.enable_grad():
        torch.set_num_threads(threads.thread_count())
        torch.set_flush_denormal(True)  # Saturated layers are full of them, and they are slow.
        try:
            yield
        finally:
            torch.set_flush_denormal(was_flushing)
            torch.set_num_threads(before)
