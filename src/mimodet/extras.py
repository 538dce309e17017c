"""Using the libraries that only an optional extra installs, and leaving their state alone."""

import importlib
import threading
from functools import cache
from types import ModuleType
from typing import Any

from threadpoolctl import ThreadpoolController

# Passed to every Sionna object, so that the user's defaults neither matter nor change.
SIONNA_SETTINGS = {"precision": "single", "device": "cpu"}

# What each extra installs. mimodet is not on PyPI, so messages must not ask pip for it by name.
EXTRAS = {"cluster": "distributed>=2024.8", "sionna": "sionna-no-rt>=2.2", "train": "torch>=2.4"}

_importing = threading.Lock()


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise ModuleNotFoundError with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        missing = error.name or module
        raise ModuleNotFoundError(
            f"{missing} is not installed; install it with: pip install '{EXTRAS[extra]}'",
            name=missing,
        ) from error


@cache
def require_sionna(module: str) -> ModuleType:
    """Importing Sionna reseeds PyTorch's generators. This puts them back."""
    torch = require("torch", "sionna")
    with _importing, torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        return require(module, "sionna")


@cache
def _openmp() -> Any:
    return ThreadpoolController().select(user_api="openmp")


def serial_torch() -> Any:
    """A context in which PyTorch uses the calling thread alone, for work in our own pool."""
    # PyTorch sets a thread's count at its first call, which must come before our limit.
    require("torch", "train").get_num_threads()
    return _openmp().limit(limits=1)
