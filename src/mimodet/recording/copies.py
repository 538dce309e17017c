"""Copies of a user's functions, which see NumPy, SciPy and Python's numbers through a listener.

So `np.zeros` makes a stand-in that data can be assigned to, and `max(a, b)` is no branch. The
originals stay as they are, and may run on other threads meanwhile.
"""

import builtins
import copy
import sys
from collections.abc import Callable
from functools import partial, reduce
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from mimodet.recording.stand_ins import Listener, StandIn, mapped, stand_ins_in

_NUMERIC = ("numpy", "scipy", "math", "cmath")
_FOUNDATIONS = {*_NUMERIC, *sys.stdlib_module_names, "mimodet", "numba", "torch"}
_TO_TORCH = ("from_numpy", "as_tensor", "tensor", "asarray")
_INDICES = ("tril_indices", "triu_indices", "diag_indices")


class Seen:
    """An object whose attributes and items pass through a function."""

    def __init__(self, subject: Any, change: Callable[[Any], Any]) -> None:
        self._subject, self._change = subject, change

    def __getattr__(self, name: str) -> Any:
        return self._change(getattr(self._subject, name))

    def __getitem__(self, index: Any) -> Any:
        return self._change(self._subject[index])

    def __len__(self) -> int:
        return len(self._subject)


class _Globals(dict[str, Any]):
    """Each is copied when it is first read, since a notebook may hold large arrays beside it."""

    def __init__(self, original: dict[str, Any], seen: Callable[[Any], Any]) -> None:
        self._original, self._seen = original, seen

    def __missing__(self, name: str) -> Any:
        self[name] = self._seen(self._original[name])
        return self[name]


class Copier:
    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._globals: dict[int, _Globals] = {}
        self._copies: dict[int, tuple[Any, Any]] = {}  # By id, the original and its copy.
        self._builtins = vars(builtins) | _ON_STAND_INS
        self._builtins |= {"__import__": self._import, "super": self._super}

    def instance(self, given: Any) -> Any:
        """A shallow copy whose methods are copies too."""
        twin = copy.copy(given)
        self._copies[id(given)] = given, twin
        vars(twin).update({name: self.seen(value) for name, value in vars(given).items()})
        for cls in reversed(type(given).__mro__):
            for name, member in vars(cls).items():
                if name.startswith("__") or name in vars(given):
                    continue
                if isinstance(member, np.ndarray) or _is_users(getattr(member, "__func__", member)):
                    vars(twin).pop(name, None)
                    vars(twin)[name] = self.seen(getattr(twin, name))
        return twin

    def seen(self, value: Any) -> Any:
        """What the copied code gets in place of a global, an attribute or a variable around it."""
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        if isinstance(value, ModuleType):
            return Seen(value, self.seen)
        if _is_users(value):
            return self._function(value)
        if isinstance(value, MethodType) and _is_users(value.__func__):
            return MethodType(self.seen(value.__func__), value.__self__)
        if value is np.r_ or value is np.c_:
            return _Joiner(self._listener, value)
        if isinstance(value, np.random.Generator | np.random.RandomState):
            return Seen(value, partial(self._draws, "a generator that the seed does not fix"))
        if not callable(value) or isinstance(value, type | np.ufunc):
            return self._data(value)
        owner = type(getattr(value, "__self__", None)).__module__
        homes = {str(getattr(value, "__module__", "")).partition(".")[0], owner.partition(".")[0]}
        name = getattr(value, "__name__", "")
        if "torch" in homes and name in _TO_TORCH:
            return lambda *args, **keywords: value(*_contents(args), **keywords)
        if homes & {"random", "secrets", "time"} or owner.startswith("numpy.random"):
            return self._draws(name, value)
        return partial(self._call, value) if homes.intersection(_NUMERIC) else value

    def _function(self, function: FunctionType) -> FunctionType:
        original = function.__globals__
        if id(original) not in self._globals:
            names = self._globals[id(original)] = _Globals(original, self.seen)
            names |= {"__builtins__": self._builtins, "__name__": original.get("__name__")}
        cells = tuple(CellType() for _ in function.__closure__ or ())
        made = FunctionType(function.__code__, self._globals[id(original)], closure=cells)
        self._copies[id(function)] = function, made
        for cell, old in zip(cells, function.__closure__ or (), strict=True):
            if old != CellType():  # An empty cell stays empty.
                cell.cell_contents = self.seen(old.cell_contents)
        made.__defaults__, made.__kwdefaults__ = function.__defaults__, function.__kwdefaults__
        return made

    def _data(self, value: Any) -> Any:
        return self._listener.wrap(value) if isinstance(value, np.ndarray) else value

    def _draws(self, what: str, function: Any) -> Any:
        """For a function whose result differs from call to call."""
        return partial(self._listener.call, f"varying.{what}", function)

    def _call(self, function: Any, *args: Any, **keywords: Any) -> Any:
        name = getattr(function, "__name__", "")
        if stand_ins_in((args, keywords)):
            return self._listener.call(name, function, *args, **keywords)
        result = function(*args, **keywords)
        if isinstance(result, np.random.Generator):  # With a seed, it gives every call the same.
            return Seen(result, self.seen if not (args or keywords) else self._from_seed)
        return result if name in _INDICES else mapped(self._data, result)

    def _from_seed(self, method: Any) -> Any:
        return partial(self._call, method)

    def _import(self, *args: Any, **keywords: Any) -> Any:
        return self.seen(builtins.__import__(*args, **keywords))

    def _super(self, *args: Any) -> Any:
        caller = sys._getframe(1)
        names = caller.f_locals
        args = args or (names["__class__"], names[caller.f_code.co_varnames[0]])
        return Seen(super(*args), self.seen)


class _Joiner:
    """np.r_ or np.c_, for arrays and numbers."""

    def __init__(self, listener: Listener, original: Any) -> None:
        self._listener, self._original = listener, original

    def __getitem__(self, pieces: Any) -> Any:
        if not stand_ins_in(pieces):
            return self._listener.wrap(self._original[pieces])
        join = np.hstack if self._original is np.r_ else np.column_stack
        return self._listener.call(join.__name__, join, list(pieces))


def _contents(values: Any) -> Any:
    """For PyTorch, whose operations are counted apart."""
    return mapped(
        lambda item: item._listener.reveal(item, "text") if isinstance(item, StandIn) else item,
        values,
    )


def _is_users(value: Any) -> bool:
    """Whether it is a function from outside Python itself, NumPy, SciPy, PyTorch and mimodet."""
    package = str(getattr(value, "__module__", "")).partition(".")[0]
    return isinstance(value, FunctionType) and package not in _FOUNDATIONS


def _number_type(original: type, convert: Callable[..., Any]) -> type:
    """Python's `float` or the like, which still serves as a dtype and in `isinstance`."""

    class Converting(type):
        def __call__(cls, *args: Any, **keywords: Any) -> Any:
            return convert(*args) if stand_ins_in(args) else original(*args, **keywords)

        def __instancecheck__(cls, value: Any) -> bool:
            return isinstance(value, original)

    return Converting(original.__name__, (), {"dtype": np.dtype(original)})


def _extreme(original: Callable[..., Any], of_two: np.ufunc) -> Callable[..., Any]:
    def choose(*args: Any, **keywords: Any) -> Any:
        items = list(args if len(args) > 1 else args[0])
        if stand_ins_in(items) and not keywords:
            return reduce(of_two, items)
        return original(items, **keywords)

    return choose


def _is_instance(value: Any, kinds: Any) -> bool:
    """A stand-in is of the type of what it stands for."""
    if isinstance(value, StandIn):
        value = np.zeros(value.shape, value.dtype)[()]
    return isinstance(value, kinds)


_ON_STAND_INS = {
    "isinstance": _is_instance,
    "float": _number_type(float, lambda x: x.reshape(())[()].real * 1.0),
    "int": _number_type(int, lambda x: x.reshape(())[()].astype(int)),
    "complex": _number_type(complex, lambda real, imag=0: real + 1j * imag),
    "max": _extreme(max, np.maximum),
    "min": _extreme(min, np.minimum),
}
