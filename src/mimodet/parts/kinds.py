"""The kinds of part, such as detectors or codes, and the one way to name and build them."""

import dataclasses
import pickle
import re
import reprlib
from collections.abc import Container, Hashable, Iterable, Mapping
from typing import Any, Generic, TypeVar

from mimodet.parts.options import Options, option_names, unknown
from mimodet.parts.specs import parse

Part = TypeVar("Part", bound=Options)
Class = TypeVar("Class", bound=type[Any])

KINDS: list["Kind[Any]"] = []  # Each joins when the room of its base class is imported.


class Kind(Generic[Part]):
    """The classes of one base, by name. Kinds with the same `flag` share their names."""

    def __init__(self, word: str, flag: str, base: type[Part], ours: Iterable[Any]) -> None:
        self.word, self.flag, self.base = word, flag, base
        self.classes: dict[str, type[Part]] = {cls.name: cls for cls in ours}
        KINDS.append(self)

    def build(self, given: Any, /, **options: Any) -> Part:
        """From a spec and further options. A part is returned as it is."""
        if isinstance(given, self.base) and not options:
            return given
        return build(self.word, self.classes, given, **options)


def part(spec: str) -> Any:
    """The default of an option that is a part, in a form that type checkers accept."""
    return spec


def kind_of(cls: Any) -> Kind[Any]:
    for kind in KINDS:
        if isinstance(cls, type) and issubclass(cls, kind.base):
            return kind
    raise ValueError(
        f"{reprlib.repr(cls)} is no part; expected a subclass of Detector, Network, Estimator, "
        "Receiver, Impairment, channels.Channel or coding.Code"
    )


def classes_of(flag: str) -> dict[str, Any]:
    return {name: cls for kind in KINDS if kind.flag == flag for name, cls in kind.classes.items()}


def is_built_in(cls: type) -> bool:
    return cls.__module__.startswith("mimodet.")


def defines(cls: type, hook: str) -> bool:
    """Whether the class has this method or attribute from a user, and not from a built-in base."""
    if is_built_in(cls):
        return False
    versions = [(base, vars(base)[hook]) for base in cls.__mro__ if hook in vars(base)]
    return all(version is not versions[0][1] for base, version in versions if is_built_in(base))


def built_in_base(cls: type) -> Any:
    """The nearest of our classes that a part derives from."""
    return next(filter(is_built_in, cls.__mro__))


def key_of(part: Options, but: Container[str] = ()) -> tuple[Any, ...]:
    """Its options, which may be arrays or lists, in a form that compares and hashes."""
    values = (getattr(part, name) for name in option_names(type(part)) if name not in but)
    return tuple(value if isinstance(value, Hashable) else pickle.dumps(value) for value in values)


def register(cls: Class) -> Class:
    """A class decorator that makes your part known under its `name`, with its fields as options."""
    kind = kind_of(cls)
    if not re.fullmatch(r"[\w+.-]+", cls.name):
        raise ValueError(f"{cls.__name__}.name is {cls.name!r}; expected a word such as 'mine'")
    taken = classes_of(kind.flag).get(cls.name)
    if taken and (is_built_in(taken) or kind_of(taken) is not kind):
        holder = f"{'a built-in' if is_built_in(taken) else 'your'} {kind_of(taken).word}"
        raise ValueError(f"{cls.__name__}.name is {cls.name!r}, which {holder} has")
    if "__dataclass_fields__" not in vars(cls):
        made: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
        made.__eq__ = lambda self, other: (
            type(other) is type(self) and key_of(self) == key_of(other)
        )
        made.__hash__ = lambda self: hash(key_of(self))
    kind.classes[cls.name] = cls
    return cls


def known_name(what: str, name: str, classes: Mapping[str, type]) -> str:
    """Case, dashes and spaces do not matter, and a class may list further `_spellings`."""

    def plain(text: str) -> str:
        return re.sub(r"[-_ ]", "", text.lower())

    if name in classes:
        return name
    for key, cls in classes.items():
        if plain(name) in (plain(key), *vars(cls).get("_spellings", ())):
            return key
    raise ValueError(f"{unknown(what, name, classes)} `mimodet list` shows them all")


def build(what: str, classes: Mapping[str, type[Part]], spec: str, **more: Any) -> Part:
    """The object that `spec` describes. `more` holds further options."""
    if not isinstance(spec, str):
        raise ValueError(f"{what} is {reprlib.repr(spec)}; expected a name, or such a part")
    name, options = parse(spec)
    name = known_name(what, name, classes)
    cls, given = classes[name], {**options, **more}
    for key in given:
        if key not in option_names(cls):
            raise unknown(f"{name} option", key, option_names(cls))
    for field in dataclasses.fields(cls):
        required = field.default is field.default_factory is dataclasses.MISSING
        if required and field.init and field.name not in given:
            raise ValueError(f"{name} needs the option {field.name}")
    try:
        return cls(**given)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
