"""A stand-in for an array that reports what is done with it.

It is no ndarray, so its numbers reach other code only through its own methods. Each of these counts
the operation, or ends the count. Thus no arithmetic on the data goes unseen.
"""

import linecache
import sys
import sysconfig
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mimodet.counting.rules import RULES

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_HERE = str(Path(__file__).parent)
_SHAPED_BY_DATA = {"nonzero", "flatnonzero", "argwhere", "unique", "compress", "extract", "where"}


class Uncounted(BaseException):
    """Its text names what cannot be counted. It passes through the watched code's own handlers."""


def is_library(file: str) -> bool:
    return file.startswith((*_LIBRARIES, _HERE, "<frozen"))


def give_up(what: str) -> NoReturn:
    """With the watched code's line."""
    frame: Any = sys._getframe()
    while frame.f_back and is_library(frame.f_code.co_filename):
        frame = frame.f_back
    line = linecache.getline(frame.f_code.co_filename, frame.f_lineno).strip()
    raise Uncounted(f"{what} in `{line}`" if line else what)


def mapped(change: Callable[[Any], Any], value: Any) -> Any:
    """Through lists, tuples, dicts and slices."""
    if type(value) in (list, tuple):
        return type(value)(mapped(change, item) for item in value)
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(mapped(change, item) for item in value)
    if type(value) is dict:
        return {key: mapped(change, item) for key, item in value.items()}
    return change(value)


def plain(value: Any) -> Any:
    return mapped(lambda item: item._value if isinstance(item, Watched) else item, value)


def holds_data(value: Any) -> bool:
    found: list[bool] = []
    mapped(lambda item: found.append(isinstance(item, Watched)), value)
    return any(found)


class Watch:
    def __init__(self) -> None:
        self.total = 0.0
        self.varies = False  # Whether the data steered the code, so that other data may cost more.

    def wrap(self, value: Any) -> Any:
        def one(item: Any) -> Any:
            is_numbers = isinstance(item, np.ndarray | np.generic) and item.dtype.kind in "biufc"
            return Watched(item, self) if is_numbers or type(item) in (float, complex) else item

        return mapped(one, value)

    def count(self, name: str, result: Any, *args: Any, **keywords: Any) -> None:
        if name not in RULES:
            give_up(name)
        if getattr(result, "dtype", np.dtype(float)).kind not in "biu":
            keywords.pop("out", None)
            self.total += RULES[name](result, *args, **keywords)

    def call(self, name: str, function: Any, *args: Any, **keywords: Any) -> Any:
        args, keywords = plain(args), plain(keywords)
        before = mapped(_snapshot, args) if "out" in keywords else args
        result = function(*args, **keywords)
        self.varies |= name in _SHAPED_BY_DATA and (name != "where" or len(args) == 1)
        self.count(name, result, *before, **keywords)
        return self.wrap(result)


def _snapshot(item: Any) -> Any:
    return item.copy() if isinstance(item, np.ndarray) else item


class Watched(NDArrayOperatorsMixin):
    __slots__ = ("_value", "_watch")

    def __init__(self, value: Any, watch: Watch) -> None:
        self._value: Any = (
            value if isinstance(value, np.ndarray | np.generic) else np.array(value)[()]
        )
        self._watch = watch

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if not all(isinstance(plain(out), np.ndarray) for out in keywords.get("out", ())):
            del keywords["out"]  # A scalar cannot change in place.
        if keywords.get("out") and not holds_data(keywords["out"]):
            give_up("writing to an array that is not watched")
        name, function = ufunc.__name__, getattr(ufunc, method)
        if method in ("__call__", "outer"):
            return self._watch.call(name, function, *inputs, **keywords)
        folds = {"multiply": "prod", "logaddexp": "logsumexp"}
        is_free = RULES.get(name) is RULES["add"]
        name = "add" if is_free else folds.get(name, "") * (method != "at") or f"{name}.{method}"
        return self._watch.call(name, function, *inputs, **keywords)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        return self._watch.call(function.__name__, function, *args, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("flat", "data", "ctypes", "base"):
            give_up(f".{name}")
        if callable(found := getattr(self._value, name)):
            return partial(self._watch.call, name, getattr(type(self._value), name), self)
        return self._watch.wrap(found)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__slots__:
            object.__setattr__(self, name, value)
        else:
            setattr(self._value, name, plain(value))

    def _index(self, index: Any) -> Any:
        for own in index if isinstance(index, tuple) else [index]:
            self._watch.varies |= isinstance(own, Watched) and own._value.dtype == bool
        return plain(index)

    def __getitem__(self, index: Any) -> Any:
        return self._watch.wrap(self._value[self._index(index)])

    def __setitem__(self, index: Any, value: Any) -> None:
        self._value[self._index(index)] = plain(value)

    def __len__(self) -> int:
        return len(self._value)

    def __iter__(self) -> Iterator[Any]:
        return map(self._watch.wrap, self._value)

    def __bool__(self) -> bool:
        self._watch.varies = True
        return bool(self._value)

    def __int__(self) -> int:
        self._watch.varies = True
        return int(self._value)

    def __index__(self) -> int:
        self._watch.varies = True
        return self._value.__index__()

    def __round__(self) -> int:
        return int(np.rint(self))

    def __hash__(self) -> int:
        return hash(self._value)

    def __format__(self, style: str) -> str:
        return format(self._value, style)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if self._value.dtype.kind in "fc":
            give_up("data that leave NumPy")
        self._watch.varies |= self._value.dtype == bool
        return np.array(self._value, dtype)

    def __float__(self) -> NoReturn:
        give_up("arithmetic on Python's own numbers")

    __complex__ = __float__
