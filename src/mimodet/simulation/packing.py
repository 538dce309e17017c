"""Sending a plan to other processes, which may lack a user's code or hold an older version."""

import io
import marshal
import pickle
import sys
from collections.abc import Callable, Iterable
from dataclasses import fields
from functools import cache, lru_cache, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

from mimodet.links.base import Link
from mimodet.parts.kinds import is_built_in, kind_of
from mimodet.parts.libraries import library_of
from mimodet.parts.revisions import Algorithm
from mimodet.parts.source import digest, imports_of, registered_classes
from mimodet.simulation.plan import Curve
from mimodet.simulation.provenance import curve_algorithms, curve_parts

Pair = tuple[Algorithm, Link]  # All that a worker needs of a curve.

_CACHED_FUNCTION = type(cache(print))


def users_parts(pairs: Iterable[Pair]) -> list[Algorithm]:
    parts = (part for pair in pairs for part in curve_algorithms(*pair).values())
    return [part for part in parts if not is_built_in(type(part))]


def pack(curves: list[Curve], keep: Callable[[pickle.PickleBuffer], bool] | None = None) -> bytes:
    """Their pairs, with all of the user's code that they need.

    `keep` sees each array's memory, and returns False if it will pass that on in another way.
    """
    import cloudpickle  # Here, because short runs never need it.

    pairs = [(curve.receiver, curve.link) for curve in curves]
    parts = users_parts(pairs)
    # A part travels even from an installed package, which the workers then need not have.
    classes = (cls for part in parts for cls in type(part).__mro__ if issubclass(cls, Algorithm))
    homes = {cls.__module__ for cls in classes if not is_built_in(cls)}
    registered_before = cloudpickle.list_registry_pickle_by_value()

    def travels(module: str) -> bool:
        return module in sys.modules and (module in homes or not library_of(module))

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, ModuleType) and travels(item.__name__):
                left_out = "__builtins__", "__loader__", "__spec__"
                contents = {k: v for k, v in vars(item).items() if k not in left_out}
                return ModuleType, (item.__name__,), contents
            if isinstance(item, _CACHED_FUNCTION) and travels(item.__module__):
                return _cached, (item.__wrapped__, item.cache_parameters())
            if isinstance(item, type | FunctionType) and travels(item.__module__):
                cloudpickle.register_pickle_by_value(sys.modules[item.__module__])
            if isinstance(
                item, CodeType
            ):  # cloudpickle drops the file's name, which warnings show.
                return marshal.loads, (marshal.dumps(item),)
            if isinstance(item, Link):  # Its caches serve this process, and threads add to them.
                return partial(
                    type(item), **{f.name: getattr(item, f.name) for f in fields(item)}
                ), ()
            return super().reducer_override(item)

    imported = {name: sys.modules[name] for name in imports_of(parts)}
    try:
        pickler = Pickler(packed := io.BytesIO(), protocol=5, buffer_callback=keep)
        pickler.dump((pairs, _revisions(pairs), imported, registered_classes(parts)))
    except Exception as error:  # Each class refuses to be pickled in its own way.
        raise ValueError(f"a detector or channel cannot be sent to the workers: {error}") from None
    finally:
        for name in cloudpickle.list_registry_pickle_by_value() - registered_before:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])
    return packed.getvalue()


def unpack(packed: bytes, worker: str, buffers: Iterable[Any] = ()) -> list[Pair]:
    """The modules that the user's functions import take the place of any other version.

    `worker` names this process in the error, if its parts or their files are not the sender's.
    """
    pairs, revisions, imported, classes = pickle.loads(packed, buffers=buffers)
    for name, module in imported.items():
        # A worker in the client's own process must leave the client's modules in place.
        if digest(sys.modules.get(name)) != (digest(module) or "unknown"):
            sys.modules[name] = module
    for cls in classes:  # A part may build another from its name.
        kind_of(cls).classes[cls.name] = cls
    for theirs, ours in zip(_revisions(pairs), revisions, strict=True):
        for what in (what for what in ours if theirs.get(what) != ours[what]):
            raise ValueError(f"{worker} {'has another' if what in theirs else 'lacks the'} {what}")
    return pairs


def _revisions(pairs: list[Pair]) -> list[dict[str, str]]:
    return [
        {f"revision of {part.name}": part.revision for part in parts.values()}
        | {f"{k} of {part.name}": v for part in parts.values() for k, v in part.files.items()}
        for parts in (curve_parts(*pair) for pair in pairs)
    ]


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)
