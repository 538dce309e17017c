"""The training loop."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mimodet.channels.recorded import Recorded
from mimodet.common.extras import require
from mimodet.common.progress import console, progress_bars
from mimodet.detectors import DETECTORS, registry
from mimodet.detectors.learned.base import Network
from mimodet.detectors.learned.mmnet import MMNet
from mimodet.engine.base import Detector
from mimodet.parts.options import option_names, unknown
from mimodet.runtime import threads
from mimodet.runtime.blas_threads import serial_blas
from mimodet.training.settings import Settings


def train(
    detector: str | Detector,
    *,
    out: str | os.PathLike[str],
    progress: bool = False,
    **settings: Any,
) -> Network:
    """Train a learned detector, write its weights to `out`, and return it ready for use.

    `settings` are the flags of `mimodet train`: rx, tx, qam, snr, channel, steps, seed and so
    on. After an interruption the same call goes on from a checkpoint beside `out`.
    """
    network = registry.detector(detector) if isinstance(detector, str) else detector
    if not isinstance(network, Network):
        names = (name for name, cls in DETECTORS.classes.items() if issubclass(cls, Network))
        raise ValueError(f"{network} has nothing to train; expected one of {', '.join(names)}")
    if not network.name:
        raise ValueError(f"{type(network).__name__} has no name, which its weights must carry")
    if fixed := network.changed().keys() - {"layers", *network.shaping()}:
        raise ValueError(f"{fixed.pop()} is an option for detection, and has no part in training")
    for key in settings.keys() - set(option_names(Settings)):
        raise unknown("setting", key, option_names(Settings))
    for key in {"qam", "snr"} - settings.keys():
        raise ValueError(f"{key} is missing")
    chosen, path = Settings(**settings), Path(out)
    network.check_trainable(chosen.qam)
    if len(set(chosen.streams)) > 1 and not network.any_size:
        raise ValueError(
            f"tx has several values, but the weights of {network.name} serve one size. A network "
            "whose parameters fit all sizes sets any_size = True"
        )
    is_single = isinstance(chosen.model, Recorded) and len(chosen.model.matrices) == 1
    if isinstance(network, MMNet) and not is_single:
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
    with threads.threads(count), serial_blas(), torch.enable_grad(), torch.random.fork_rng([]):
        torch.set_num_threads(threads.thread_count())
        torch.set_flush_denormal(True)  # Saturated layers are full of them, and they are slow.
        try:
            yield
        finally:
            torch.set_flush_denormal(was_flushing)
            torch.set_num_threads(before)
