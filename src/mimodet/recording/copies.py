"""Copies of functions in which libraries are seen through a watch.

So `np.zeros` makes a watched array, and `scipy.linalg.solve` is counted. The originals stay as they
are, and may run on other threads meanwhile.
"""

import builtins
import copy
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from mimodet.counting.watch import Watch, holds_data, is_library, mapped, plain

_NUMERIC = ("numpy", "scipy", "math", "cmath")
_TO_TORCH = ("from_numpy", "as_tensor", "tensor", "asarray")


class Seen:
    """An object whose attributes pass through a function."""

    def __init__(self, subject: Any, change: Any) -> None:
        self._subject, self._change = subject, change

    def __getattr__(self, name: str) -> Any:
        return self._change(getattr(self._subject, name))

    def __getitem__(self, index: Any) -> Any:
        return self._change(self._subject[plain(index)])

    def __len__(self) -> int:
        return len(self._subject)


class Copier:
    def __init__(self, watch: Watch) -> None:
        self._watch, self._globals = watch, dict[int, dict[str, Any]]()

    def instance(self, given: Any) -> Any:
        """A shallow copy whose methods are copies too."""
        twin = copy.copy(given)
        vars(twin).update({key: self._data(value) for key, value in vars(given).items()})
        for name in dir(type(given)):
            own = next((vars(cls)[name] for cls in type(given).__mro__ if name in vars(cls)), None)
            if _is_own(function := getattr(own, "__func__", own)) and not name.startswith("__"):
                owner = type(given) if isinstance(own, classmethod) else twin
                is_static, seen = isinstance(own, staticmethod), self.seen(function)
                vars(twin)[name] = seen if is_static else MethodType(seen, owner)
        return twin

    def free(self, subject: Any) -> Any:
        """For an object whose methods cost nothing, as those of a generator of random numbers."""

        def change(value: Any) -> Any:
            if callable(value):
                return lambda *a, **k: self._watch.wrap(value(*plain(a), **plain(k)))
            return self.free(value) if hasattr(value, "points") else self._data(value)

        return Seen(subject, change)

    def _data(self, value: Any) -> Any:
        return self._watch.wrap(value) if isinstance(value, np.ndarray) else value

    def seen(self, value: Any) -> Any:
        """What watched code gets in place of a global."""
        if isinstance(value, ModuleType):
            return Seen(value, self.seen)
        if _is_own(value):
            made = FunctionType(value.__code__, self._globals_of(value), closure=value.__closure__)
            made.__defaults__, made.__kwdefaults__ = value.__defaults__, value.__kwdefaults__
            return made
        if value is np.r_ or value is np.c_:
            return Seen(value, self._watch.wrap)
        home = str(getattr(value, "__module__", "")).partition(".")[0]
        if not callable(value) or isinstance(value, type | np.ufunc):
            return self._data(value)
        if home == "torch" and getattr(value, "__name__", "") in _TO_TORCH:
            return lambda *args, **keywords: value(*plain(args), **keywords)
        return partial(self._call, value) if home in _NUMERIC else value

    def _call(self, function: Any, *args: Any, **keywords: Any) -> Any:
        if holds_data((args, keywords)):
            return self._watch.call(function.__name__, function, *args, **keywords)
        result = function(*args, **keywords)
        if isinstance(result, np.random.Generator):
            return self.free(result)
        is_numbers = function.__name__ not in ("arange", "tril_indices", "triu_indices")
        return mapped(self._data, result) if is_numbers else result

    def _globals_of(self, function: Any) -> dict[str, Any]:
        if id(original := function.__globals__) not in self._globals:
            names = self._globals[id(original)] = {"__builtins__": self._builtins()}
            names |= {k: self.seen(v) for k, v in list(original.items()) if k != "__builtins__"}
        return self._globals[id(original)]

    def _builtins(self) -> dict[str, Any]:
        def load(*args: Any, **keywords: Any) -> Any:
            return self.seen(builtins.__import__(*args, **keywords))

        return vars(builtins) | {"__import__": load}


def _is_own(value: Any) -> bool:
    """Whether it is a function that the user wrote."""
    if not isinstance(value, FunctionType) or str(value.__module__).startswith("mimodet."):
        return False
    return not is_library(value.__code__.co_filename)
