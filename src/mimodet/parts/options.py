"""Dataclasses whose fields are user options, which are checked and converted from text."""

import dataclasses
import difflib
import os
import re
import reprlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from typing import (
    Annotated,
    Any,
    ClassVar,
    Generic,
    TypeVar,
    cast,
    get_origin,
    get_type_hints,
    overload,
)

import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from mimodet.parts.specs import as_items
from mimodet.parts.uses import Use

Count = Annotated[int, Field(ge=1, le=10**9)]
Whole = Annotated[int, Field(ge=0, le=10**9)]
Positive = Annotated[float, Field(gt=0, le=1e12)]
NonNegative = Annotated[float, Field(ge=0, le=1e12)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Damping = Annotated[float, Field(ge=0, lt=1)]
Rate = Annotated[float, Field(gt=0, lt=1)]
Decibels = Annotated[float, Field(ge=-200, le=300)]
Restarts = Annotated[int, Field(ge=0, le=100_000)]
Seed = Annotated[int, Field(ge=0, lt=2**64)]

_LISTED = 6  # Choices that a message names in full.
_CONFIG = ConfigDict(allow_inf_nan=False, arbitrary_types_allowed=True)


class Unstated(int):
    """A default that can be told from the same number when a user states it."""


Given = TypeVar("Given")
Settled = TypeVar("Settled")


class Setting(Generic[Given, Settled]):
    """A field that is given in any of several forms, and read in one.

    `settle(name, given)` converts it. It must also take what it returned, as `replace` passes that.
    """

    def __init__(self, settle: Callable[[str, Given], Settled], default: Given) -> None:
        self._settle, self._default = settle, default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: object, given: Given) -> None:
        given = cast(Given, os.fspath(given)) if isinstance(given, os.PathLike) else given
        vars(instance)[self._name] = self._settle(self._name, given)

    @overload
    def __get__(self, instance: None, owner: type) -> Given: ...
    @overload
    def __get__(self, instance: object, owner: type) -> Settled: ...
    def __get__(self, instance: object, owner: type) -> Any:
        return self._default if instance is None else vars(instance)[self._name]


@dataclasses.dataclass(frozen=True)
class Options:
    """Checks each field against its annotation, converting text such as "10" on the way."""

    _only_with: ClassVar[dict[str, tuple[Use, ...]]] = {}  # Merged with those of the bases.

    def __post_init__(self) -> None:
        for name, kind, settled in _to_convert(cast(type, type(self))):
            if (value := getattr(self, name)) is not settled and not isinstance(value, Unstated):
                object.__setattr__(self, name, convert(name, value, kind))

    def _check_hooks(self, uses: set[Use]) -> list[str]:
        """Warnings on what a user's methods leave out in a run that offers these uses.

        Raises ValueError for a method that the run would have to bypass.
        """
        return []

    def changed(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        return {
            name: value
            for name, default in _defaults(cast(type, type(self)))
            if (value := getattr(self, name)) is not default and not _is_default(value, default)
        }


@cache
def _defaults(cls: Any) -> list[tuple[str, Any]]:
    return [(field.name, field.default) for field in dataclasses.fields(cls) if field.init]


@cache
def _to_convert(cls: Any) -> list[tuple[str, Any, Any]]:
    """Each option's name and kind, and its default if converting would leave that as it is."""
    found = []
    for (name, kind), (_, default) in zip(annotations(cls).items(), _defaults(cls), strict=True):
        if get_origin(kind) is not Setting:
            is_settled = False
            if default is None or isinstance(default, int | float):
                with suppress(ValueError):
                    is_settled = repr(convert(name, default, kind)) == repr(default)
            found.append((name, kind, default if is_settled else dataclasses.MISSING))
    return found


def _is_default(value: Any, default: Any) -> bool:
    if isinstance(default, Unstated):
        return isinstance(value, Unstated)
    if isinstance(value, Options) and isinstance(default, str):
        return str(value) == default
    return not isinstance(value, np.ndarray) and value == default


@cache
def annotations(cls: Any) -> dict[str, Any]:
    hints = get_type_hints(cls, include_extras=True)
    return {field.name: hints[field.name] for field in dataclasses.fields(cls) if field.init}


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind, config=None if dataclasses.is_dataclass(kind) else _CONFIG)


class PartError(ValueError):
    """Of an option that is a part, whose message needs no introduction."""


def _validated(value: Any, kind: Any) -> Any:
    """Text may also be a count such as 1e6, None, or a list with ; in it."""
    try:
        return _adapter(kind).validate_python(value)
    except ValidationError:
        if isinstance(value, str):
            is_count = re.fullmatch(r"\d+(\.\d*)?[eE]\+?\d\d?", value)
            with suppress(ValidationError):
                reading = float(value) if is_count else None if value == "None" else as_items(value)
                return _adapter(kind).validate_python(reading)
        raise


def convert(name: str, value: Any, kind: Any) -> Any:
    """`value` as the annotated type `kind`, or a ValueError that names it."""
    if isinstance(value, np.generic):
        value = value.item()
    elif isinstance(value, os.PathLike):
        value = os.fspath(value)
    try:
        converted = _validated(value, kind)
    except ValidationError as error:
        first = error.errors()[0]
        if isinstance(cause := first.get("ctx", {}).get("error"), PartError):
            raise ValueError(str(cause)) from None
        reason = first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        raise ValueError(f"{name} is {reprlib.repr(value)}; {reason}") from None
    if isinstance(value, bool) and not isinstance(converted, bool):
        raise ValueError(f"{name} is {value}; expected a number")
    return converted


def unknown(what: str, name: object, choices: Iterable[str]) -> ValueError:
    """The error for a name that is not among the choices, with the nearest few."""
    choices, word = list(choices), str(name).lower()
    nearest = difflib.get_close_matches(word, choices, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listing = f"Choose from: {', '.join(choices)}." if choices else "There are none."
    if len(choices) > _LISTED:
        few = difflib.get_close_matches(word, choices, n=3, cutoff=0)
        listing = f"The nearest of {len(choices)} are: {', '.join(few)}."
    return ValueError(f"unknown {what} {name!r}.{hint} {listing}")


def option_names(cls: type[Options]) -> list[str]:
    return list(annotations(cast(type, cls)))
