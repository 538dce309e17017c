"""Compiled kernels on disk, safe against other processes, other CPUs and failed writes.

Numba's own cache finds numbered data files through an index, which it writes first, without a lock,
and never checks. Here a file's name comes from its key, and the file begins with a hash of that key
and of its contents. So a crossed, torn or outdated file is only a reason to compile.
"""

import hashlib
import logging
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import numba
from filelock import BaseFileLock, FileLock
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import dumps

from mimodet.runtime.ahead import call_for_help

log = logging.getLogger("mimodet.compile")

_PATIENCE = 60  # Seconds. The largest kernel takes about 10.

# Sources are read as they are imported. Later, an upgrade may have replaced the files.
_ROOT = Path(__file__).parents[1]
_FOUNDATIONS = "runtime/compile*.py", "runtime/stopping.py", "lanes/*.py", "algebra/*.py"
_PACKAGE = b"".join(p.read_bytes() for files in _FOUNDATIONS for p in sorted(_ROOT.glob(files)))
_sources: dict[str, bytes] = {}


def remember_source(function: Callable[..., Any]) -> None:
    if function.__module__ not in _sources:
        with suppress(OSError):  # Typed at a prompt, where Numba caches nothing.
            _sources[function.__module__] = Path(function.__code__.co_filename).read_bytes()


@cache
def _fingerprint(module_name: str) -> str:
    """A hash of the files that all kernels build on, the module, and the modules that it calls."""
    digest = hashlib.sha256(_PACKAGE + _sources.get(module_name, b""))
    named = list(vars(sys.modules[module_name]).items())
    for _, value in list(named):
        if isinstance(value, ModuleType) and value.__name__.startswith("mimodet."):
            named += vars(value).items()
    for name, value in named:
        if name.isupper() and isinstance(value, int | float | tuple):  # Compiled in as constants.
            digest.update(f"{name}={value!r}".encode())
        elif isinstance(value, type) and issubclass(value, tuple):
            digest.update(repr(getattr(value, "_fields", ())).encode())
    homes = {value.__module__ for _, value in named if isinstance(value, Dispatcher)}
    for home in sorted(homes - {module_name}):
        digest.update(_fingerprint(home).encode())
    return digest.hexdigest()


def _read(path: Path, key: bytes) -> bytes | None:
    with suppress(OSError):
        content = path.read_bytes()
        if content[:32] == hashlib.sha256(key + content[32:]).digest():
            return content[32:]
    return None


class KernelCache(FunctionCache):
    """Numba chooses the folder, and turns machine code into data and back."""

    _lock: BaseFileLock | None = None

    def _locate(self, signature: Any, codegen: Any) -> tuple[Path, bytes]:
        """The file and the key. The name leaves the source out, so new code replaces old."""
        function = self._py_func
        tools = sys.version, numba.__version__, llvmlite.__version__, numba.config.BOUNDSCHECK
        target = repr((function.__qualname__, str(signature), codegen.magic_tuple(), tools))
        name = f"{Path(function.__code__.co_filename).stem}.{function.__name__}"
        name += f"-{hashlib.sha256(target.encode()).hexdigest()[:16]}.nbc"
        return Path(self.cache_path, name), (target + _fingerprint(function.__module__)).encode()

    def load_overload(self, signature: Any, context: Any) -> Any:
        path, key = self._locate(signature, context.codegen())
        if (data := _read(path, key)) is None:
            log.info("compiling %s", path.name.partition("-")[0])
            call_for_help()
            self._wait_for_turn(path)
            data = _read(path, key)
        context.refresh()
        return data and self._impl.rebuild(context, pickle.loads(data))

    def _wait_for_turn(self, path: Path) -> None:
        """Another process may be compiling the same. One that hangs is not waited for long."""
        self._lock = FileLock(path.with_suffix(".lock"), _PATIENCE, thread_local=False)
        with suppress(OSError, NotImplementedError):  # Not every file system has locks.
            self._lock.acquire(poll_interval=0.02)

    def end_turn(self) -> None:
        if self._lock:
            self._lock.release()

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not self._impl.check_cachable(compiled):
            return
        path, key = self._locate(signature, compiled.codegen)
        data = dumps(self._impl.reduce(compiled))
        with suppress(OSError):  # A full disk costs the next run its time, not this one's result.
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(hashlib.sha256(key + data).digest() + data)
