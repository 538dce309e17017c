"""A stand-in for an array, which tells a listener of everything that is done with it.

It is no ndarray, so its numbers reach other code only through its own methods. Thus no arithmetic
goes unseen. One listener records the operations, and another counts their multiplications.
"""

import operator
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal, NoReturn, Protocol

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mimodet.common.tracebacks import describe_line, is_library

# What code may want the numbers behind a stand-in for.
Purpose = Literal["branch", "index", "number", "array", "text"]


class Obstacle(BaseException):
    """Code does something that a listener cannot follow. It passes the code's own handlers."""

    def __init__(self, what: str, advice: str = "", place: str = "") -> None:
        super().__init__(f"{what} {place}".strip())
        self.advice = advice


def give_up(what: str, advice: str = "") -> NoReturn:
    """With the line of the user's code that is running."""
    frame: Any = sys._getframe()
    while frame.f_back and is_library(frame.f_code.co_filename):
        frame = frame.f_back
    raise Obstacle(what, advice, describe_line(frame.f_code.co_filename, frame.f_lineno))


class Listener(Protocol):
    def wrap(self, value: Any) -> Any:
        """Stand-ins for the plain arrays in a value."""

    def call(self, name: str, function: Any, /, *args: Any, **keywords: Any) -> Any:
        """What a function of NumPy, or one like it, returns for these arguments."""

    def reveal(self, array: "StandIn", purpose: Purpose) -> Any:
        """The plain numbers, or an Obstacle."""


def mapped(change: Callable[[Any], Any], value: Any) -> Any:
    """Through lists, tuples and dicts."""
    if type(value) in (list, tuple):
        return type(value)([mapped(change, item) for item in value])
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(mapped(change, item) for item in value)
    if type(value) is dict:
        return {key: mapped(change, item) for key, item in value.items()}
    return change(value)


def stand_ins_in(value: Any) -> list["StandIn"]:
    if isinstance(value, StandIn):
        return [value]
    if not isinstance(value, list | tuple | dict):
        return []
    items = value.values() if isinstance(value, dict) else value
    return [found for item in items for found in stand_ins_in(item)]


def _method(name: str, array: Any, /, *args: Any, **keywords: Any) -> Any:
    return getattr(array, name)(*args, **keywords)


class StandIn(NDArrayOperatorsMixin):
    """`_content` is an array of the same shape, whose meaning is the listener's business."""

    __slots__ = ("_content", "_listener")

    def __init__(self, content: Any, listener: Listener) -> None:
        object.__setattr__(self, "_content", content)
        object.__setattr__(self, "_listener", listener)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        for out in keywords.get("out", ()):
            if isinstance(out, np.ndarray):
                give_up("writing to an array from outside the call", MAKE_IT_HERE)
            if not isinstance(out._content, np.ndarray):
                del keywords["out"]  # A scalar cannot change in place.
        return self._listener.call(name, getattr(ufunc, method), *inputs, **keywords)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        return self._listener.call(function.__name__, function, *args, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("shape", "ndim", "size"):
            return getattr(self._content, name)
        if callable(getattr(np.ndarray, name)):
            return partial(self._listener.call, name, partial(_method, name), self)
        return self._listener.call(name, operator.attrgetter(name), self)

    def __setattr__(self, name: str, value: Any) -> None:
        self._listener.call(f"set_{name}", lambda a, b: setattr(a, name, b), self, value)

    def __getitem__(self, index: Any) -> Any:
        return self._listener.call("getitem", operator.getitem, self, index)

    def __setitem__(self, index: Any, value: Any) -> None:
        self._listener.call("setitem", operator.setitem, self, index, value)

    def __len__(self) -> int:
        return len(self._content)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __copy__(self, *_: Any) -> Any:
        return self.copy()

    __deepcopy__ = __copy__

    def __round__(self, digits: int | None = None) -> Any:
        return np.rint(self).astype(int) if digits is None else np.round(self, digits)

    def __bool__(self) -> bool:
        return bool(self._listener.reveal(self, "branch"))

    def __int__(self) -> int:
        return int(self._listener.reveal(self, "index"))

    def __index__(self) -> int:
        if self.ndim:  # NumPy asks this of an index before it asks for an array.
            raise TypeError("only a scalar is an index")
        return operator.index(self._listener.reveal(self, "index"))

    def __hash__(self) -> int:
        return hash(self._listener.reveal(self, "index"))

    def __float__(self) -> float:
        return float(self._listener.reveal(self, "number"))

    def __complex__(self) -> complex:
        return complex(self._listener.reveal(self, "number"))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self._listener.reveal(self, "array"), dtype)

    def __format__(self, style: str) -> str:
        return format(self._listener.reveal(self, "text"), style)

    def __str__(self) -> str:
        return format(self)


MAKE_IT_HERE = "Make that array inside the method, with np.zeros or np.zeros_like"
