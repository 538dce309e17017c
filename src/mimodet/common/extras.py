"""Using the libraries that only an optional extra installs, and leaving their state alone."""

import importlib
from functools import cache
from types import ModuleType
from typing import Any

from threadpoolctl import ThreadpoolController

# What each extra installs. mimodet is not on PyPI, so messages must not ask pip for it by name.
EXTRAS = {"cluster": "distributed>=2024.8", "sionna": "sionna-no-rt>=2.2", "train": "torch>=2.4"}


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
def _openmp() -> Any:
    return ThreadpoolController().select(user_api="openmp")


def serial_torch() -> Any:
    """A context in which PyTorch uses the calling thread alone, for work in our own pool."""
    # PyTorch sets a thread's count at its first call, which must come before our limit.
    require("torch", "train").get_num_threads()
    return _openmp().limit(limits=1)
