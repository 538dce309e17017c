"""What an object holds, without the caches that fill while it is used."""

import copyreg
import pickle
import sys
import threading
from functools import cached_property, lru_cache
from types import MethodType
from typing import Any

from mimodet.parts.libraries import library_of, library_of_class
from mimodet.parts.revisions import Algorithm

_STATELESS = {object, type(threading.Lock()), type(threading.RLock())}


def contents_of(value: Any) -> Any:
    """For most objects it is what pickle would store, and it fails as pickle would."""
    kind: Any = type(value)
    if isinstance(value, Algorithm):
        return attributes_of(value)
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, staticmethod | classmethod):
        return value.__func__
    if isinstance(value, property):
        return value.fget, value.fset
    if isinstance(value, cached_property):
        return value.func
    if kind in _STATELESS:
        return None
    if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor):
        numbers = value.detach().cpu().resolve_conj().resolve_neg().flatten().contiguous()
        content = numbers.view(sys.modules["torch"].uint8).numpy()
        return str(value.dtype), tuple(value.shape), value.requires_grad, content
    if "__wrapped__" in getattr(value, "__dict__", ()) and library_of_class(kind):
        # What functools.cache or Numba has worked out for a function is not part of its code.
        return value.__wrapped__, getattr(value, "targetoptions", None)
    reducer = copyreg.dispatch_table.get(kind)
    reduced: Any = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(reduced, str):  # It goes by its name, which pickle checks.
        return pickle.dumps(value, 4), library_of(getattr(value, "__module__", None) or "")
    maker, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    if isinstance(state, dict):
        state = _without_caches(kind, state)
    return maker, arguments, state, list(items or ()), list(pairs or ())


def attributes_of(part: Algorithm) -> dict[str, Any]:
    return _without_caches(type(part), vars(part))


def _without_caches(cls: type, state: dict[str, Any]) -> dict[str, Any]:
    caches = _cached_properties(cls)
    return {name: value for name, value in state.items() if name not in caches}


@lru_cache(maxsize=1024)
def _cached_properties(cls: type) -> set[str]:
    members = (member for base in cls.__mro__ for member in vars(base).items())
    return {name for name, value in members if isinstance(value, cached_property)}
