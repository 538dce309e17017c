"""The listener that counts multiplications. Its stand-ins hold the real numbers."""

from typing import Any

import numpy as np

from mimodet.counting.rules import RULES
from mimodet.recording.copies import Seen
from mimodet.recording.stand_ins import Purpose, StandIn, give_up, mapped

_SHAPED_BY_DATA = {"nonzero", "flatnonzero", "argwhere", "unique", "compress", "extract", "where"}
_FOLDS = {"multiply": "prod", "logaddexp": "logsumexp"}


def plain(value: Any) -> Any:
    return mapped(lambda item: item._content if isinstance(item, StandIn) else item, value)


class Watch:
    def __init__(self) -> None:
        self.total = 0.0
        self.calls = 0
        self.varies = False  # Whether the data steered the code, so that other data may cost more.

    def wrap(self, value: Any) -> Any:
        return mapped(self._stand_in, value)

    def _stand_in(self, item: Any) -> Any:
        if type(item) in (float, complex):
            item = np.array(item)[()]
        is_numbers = isinstance(item, np.ndarray | np.generic) and item.dtype.kind in "biufc"
        return StandIn(item, self) if is_numbers else item

    def as_array(self, value: Any) -> Any:
        return self.wrap(np.asarray(plain(value)))

    def free(self, subject: Any) -> Any:
        """For a constellation or a generator of random numbers. Only a posterior costs anything."""

        def change(value: Any) -> Any:
            if hasattr(value, "points"):
                return self.free(value)
            if not callable(value):
                return self.wrap(value) if isinstance(value, np.ndarray) else value
            if value.__name__ == "posterior":
                return value
            return lambda *args, **keywords: self.wrap(value(*plain(args), **plain(keywords)))

        return Seen(subject, change)

    def count(self, name: str, result: Any, *args: Any, **keywords: Any) -> None:
        self.calls += 1
        if (rule := RULES.get(_rule_name(name))) is None:
            give_up(name)
        if getattr(result, "dtype", np.dtype(float)).kind not in "biu":
            keywords.pop("out", None)
            self.total += rule(result, *args, **keywords)

    def call(self, name: str, function: Any, /, *args: Any, **keywords: Any) -> Any:
        if name.startswith("varying."):  # A random draw.
            return self.wrap(function(*plain(args), **plain(keywords)))
        if name in ("getitem", "setitem"):
            index = args[1] if isinstance(args[1], tuple) else [args[1]]
            self.varies |= any(isinstance(i, StandIn) and i.dtype == bool for i in index)
        args, keywords = plain(args), plain(keywords)
        before = mapped(_snapshot, args) if "out" in keywords else args
        result = function(*args, **keywords)
        self.varies |= name in _SHAPED_BY_DATA and (name != "where" or len(args) == 1)
        self.count(name, result, *before, **keywords)
        return self.wrap(result)

    def reveal(self, array: StandIn, purpose: Purpose) -> Any:
        kind = array._content.dtype.kind
        if purpose == "number":
            give_up("arithmetic on Python's own numbers")
        if purpose == "array" and kind in "fc":
            give_up("data that leave NumPy")
        self.varies |= purpose in ("branch", "index") or (purpose == "array" and kind == "b")
        return array._content


def _rule_name(name: str) -> str:
    """For a method of a ufunc, such as add.reduce."""
    ufunc, _, method = name.partition(".")
    if method in ("", "outer") or RULES.get(ufunc) is RULES["add"]:
        return ufunc
    return _FOLDS.get(ufunc, name) if method != "at" else name


def _snapshot(item: Any) -> Any:
    return item.copy() if isinstance(item, np.ndarray) else item
