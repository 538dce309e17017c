"""What a compiled function does and which names it reads. This needs no source file."""

import dis
import hashlib
from collections.abc import Iterator
from functools import lru_cache
from itertools import takewhile
from types import CodeType
from typing import Any, NamedTuple

Name = tuple[str, ...]  # A variable and the attributes that follow it: ("np", "linalg", "solve").


class Import(NamedTuple):
    module: str  # With the leading dots of a relative import.
    members: tuple[str, ...] | None  # Those after `from module import`.
    uses: list[Name]  # The attributes that are read from what it returns. () is the whole module.


class Reading(NamedTuple):
    """Of a function, with the functions and classes that it defines."""

    instructions: str  # Their hash. It does not depend on comments, docstrings or line numbers.
    global_names: list[Name]
    imports: list[Import]
    texts: list[str]  # The string constants.


@lru_cache(maxsize=4096)
def read(code: CodeType) -> Reading:
    blocks = list(_with_nested(code))
    listings = [
        [step for step in dis.get_instructions(block) if step.opname != "EXTENDED_ARG"]
        for block in blocks
    ]
    steps = [step for listing in listings for step in listing]
    described = [_signature(block) for block in blocks]
    described += [(step.opname, _constant(step.argval)) for step in steps]
    constants = [step.argval for step in steps if step.opname == "LOAD_CONST"]
    return Reading(
        hashlib.sha256(repr(described).encode()).hexdigest(),
        _names(steps, ("LOAD_GLOBAL", "LOAD_NAME")),
        [_import(steps, place) for place, step in enumerate(steps) if step.opname == "IMPORT_NAME"],
        sorted(set(_texts(constants))),
    )


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


def _signature(code: CodeType) -> tuple[Any, ...]:
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    return counts, code.co_varnames, code.co_exceptiontable


def _constant(value: Any) -> Any:
    """In a form that prints alike in every process."""
    if isinstance(value, CodeType):
        return value.co_name
    return sorted(map(repr, value)) if isinstance(value, frozenset) else value


def _texts(constant: Any) -> Iterator[str]:
    if isinstance(constant, str):
        yield constant
    elif isinstance(constant, list | tuple | frozenset):
        for item in constant:
            yield from _texts(item)


def _names(steps: list[dis.Instruction], loads: tuple[str, ...]) -> list[Name]:
    """The names that are read by instructions whose own names contain one of `loads`."""
    found: list[Name] = []
    for place, step in enumerate(steps):
        if any(load in step.opname for load in loads):
            # From Python 3.13 on, one instruction may load two variables.
            *others, variable = step.argval if isinstance(step.argval, tuple) else [step.argval]
            following = (steps[later] for later in range(place + 1, len(steps)))
            attributes = takewhile(lambda s: s.opname in ("LOAD_ATTR", "LOAD_METHOD"), following)
            found += [(other,) for other in others]
            found.append((variable, *(attribute.argval for attribute in attributes)))
    return list(dict.fromkeys(found))


def _import(steps: list[dis.Instruction], place: int) -> Import:
    """The two instructions before an import load its number of dots and its members."""
    level, members, module, variable = (step.argval for step in steps[place - 2 : place + 2])
    uses: list[Name] = [()]
    if members:
        uses = [(member,) for member in members]
    elif steps[place + 1].opname in ("STORE_FAST", "STORE_DEREF"):
        local_names = _names(steps, ("LOAD_FAST", "LOAD_DEREF", "LOAD_CLASSDEREF", "OR_DEREF"))
        uses = [name[1:] for name in local_names if name[0] == variable]
    return Import("." * level + module, members, uses)
