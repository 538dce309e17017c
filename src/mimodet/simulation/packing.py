"""Sending a user's own code to Dask's workers, which may lack it or hold an older version."""

import io
import pickle
import sys
from functools import cache, lru_cache
from types import FunctionType, ModuleType
from typing import Any

from mimodet.common.extras import require
from mimodet.parts.kinds import is_built_in
from mimodet.parts.libraries import library_of
from mimodet.parts.revisions import Algorithm
from mimodet.parts.source import digest, imports_of

_CACHED_FUNCTION = type(cache(print))


def pack(value: Any, parts: list[Algorithm]) -> bytes:
    """The value, with all of the user's code that it and the parts in it need."""
    cloudpickle = require("cloudpickle", "cluster")
    parts = [part for part in parts if not is_built_in(type(part))]
    # A part travels even from an installed package, which the workers then need not have.
    classes = (cls for part in parts for cls in type(part).__mro__ if issubclass(cls, Algorithm))
    homes = {cls.__module__ for cls in classes if not is_built_in(cls)}
    registered_before = cloudpickle.list_registry_pickle_by_value()

    def travels(module: str) -> bool:
        return module in sys.modules and (module in homes or not library_of(module))

    class Pickler(cloudpickle.Pickler):  # type: ignore[name-defined]
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, ModuleType) and travels(item.__name__):
                left_out = "__builtins__", "__loader__", "__spec__"
                contents = {k: v for k, v in vars(item).items() if k not in left_out}
                return ModuleType, (item.__name__,), contents
            if isinstance(item, _CACHED_FUNCTION) and travels(item.__module__):
                return _cached, (item.__wrapped__, item.cache_parameters())
            if isinstance(item, type | FunctionType) and travels(item.__module__):
                cloudpickle.register_pickle_by_value(sys.modules[item.__module__])
            return super().reducer_override(item)

    imported = {name: sys.modules[name] for name in imports_of(parts)}
    try:
        Pickler(packed := io.BytesIO()).dump((value, imported))
    except (pickle.PicklingError, TypeError) as error:
        raise ValueError(f"a detector or channel cannot be sent to the workers: {error}") from None
    finally:
        for name in cloudpickle.list_registry_pickle_by_value() - registered_before:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])
    return packed.getvalue()


def unpack(packed: bytes) -> Any:
    """The modules that the user's functions import take the place of any other version."""
    value, imported = pickle.loads(packed)
    for name, module in imported.items():
        # A worker in the client's own process must leave the client's modules in place.
        if digest(sys.modules.get(name)) != (digest(module) or "unknown"):
            sys.modules[name] = module
    return value


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)
