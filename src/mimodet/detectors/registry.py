"""Detectors by name."""

import dataclasses
import re
import reprlib
from typing import Any, TypeVar

from mimodet import detectors
from mimodet.engine.base import Detector
from mimodet.options import build

Class = TypeVar("Class", bound=type[Detector])

# A detector joins by being exported from the package.
_EXPORTED = [getattr(detectors, name) for name in detectors.__all__]
_BUILT_IN = [cls for cls in _EXPORTED if issubclass(cls, Detector) and cls.name]

CLASSES: dict[str, type[Detector]] = {
    cls.name: cls for cls in sorted(_BUILT_IN, key=lambda cls: cls.name)
}


def detector(spec: str, /, **options: Any) -> Detector:
    """The detector that `name` or `name:key=value,...` describes.

    >>> detector("ep:iterations=5") == detector("ep", iterations=5)
    True
    """
    return build("detector", CLASSES, spec, **options)


def detector_names() -> list[str]:
    return list(CLASSES)


def register(cls: Class) -> Class:
    """A class decorator that makes your detector known under its `name`."""
    if not (isinstance(cls, type) and issubclass(cls, Detector)):
        raise ValueError(f"register got {reprlib.repr(cls)}; expected a subclass of Detector")
    if not re.fullmatch(r"[\w+.-]+", cls.name):
        raise ValueError(f"{cls.__name__}.name is {cls.name!r}; expected a word such as 'mine'")
    if CLASSES.get(cls.name) in _BUILT_IN:
        raise ValueError(f"{cls.__name__}.name is {cls.name!r}, which a built-in detector has")
    if "__dataclass_fields__" not in vars(cls):
        dataclasses.dataclass(frozen=True)(cls)
    CLASSES[cls.name] = cls
    return cls


def as_detector(given: object) -> Detector:
    """For a receiver's option. Inside another spec, ; stands between the detector's own options."""
    if isinstance(given, str):
        return detector(given.replace(";", ","))
    if not isinstance(given, Detector):
        raise ValueError(f"detector is {reprlib.repr(given)}; expected a name or a Detector")
    return given
