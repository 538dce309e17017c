"""mimodet list"""

import dataclasses
import inspect
import re
import textwrap
from collections import ChainMap
from typing import Annotated, Any

import typer

from mimodet.cli import common

_FAMILIES = {
    "auto": "Automatic",
    "linear": "Linear",
    "message_passing": "Message passing",
    "relaxation": "Relaxation",
    "sampling": "Sampling",
    "search": "Search",
    "learned": "Learned",
    "own": "Your own",
}


def list_choices(
    name: Annotated[str | None, typer.Argument(help="Show this one's source and options.")] = None,
    plugins: common.Plugins = None,
) -> None:
    """List the detectors, receivers, estimators, channels and other parts, or explain one.

    \b
    Example:
      mimodet list ep
    """
    from mimodet.detectors import DETECTORS
    from mimodet.links.harq import Harq
    from mimodet.modulation.grid import Grid
    from mimodet.parts.kinds import KINDS, known_name
    from mimodet.simulation import plan  # noqa: F401 - It uses every kind.

    common.load_plugins(plugins)
    groups: dict[str, dict[str, Any]] = {
        f"{kind.word.capitalize()}s ({kind.flag})": kind.classes
        for kind in sorted(
            KINDS, key=lambda kind: (kind is not DETECTORS, kind.flag != "-d", kind.word)
        )
    } | {"Slots (--grid)": {Grid.name: Grid}, "Retransmissions (--harq)": {Harq.name: Harq}}
    if name is not None:
        name = known_name("name", name, dict(ChainMap(*groups.values())))
        print(
            "\n\n".join(_details(classes[name]) for classes in groups.values() if name in classes)
        )
        return
    for heading, classes in groups.items():
        if classes is not DETECTORS.classes:
            print(_wrap(f"{heading:<26}", "  ".join(classes), 80))
            continue
        print(heading)
        for family, title in _FAMILIES.items():
            _print_names(title, [key for key, cls in classes.items() if _family(cls) == family])
    print("\n`mimodet list NAME` explains one, with its options and its source.")


def _family(cls: type) -> str:
    package, _, rest = cls.__module__.partition("mimodet.detectors.")
    return "own" if package else rest.split(".")[0]


def _print_names(title: str, names: list[str]) -> None:
    """Four to a line, which fits 80 columns."""
    for start in range(0, len(names), 4):
        cells = "".join(f"  {name:<12} " for name in names[start : start + 4])
        print(f"  {'' if start else title:<16}{cells}")


def _wrap(lead: str, text: str, width: int = 100) -> str:
    return textwrap.fill(text, width, initial_indent=lead, subsequent_indent=" " * len(lead))


def _default(field: dataclasses.Field[Any]) -> str:
    if field.default in (dataclasses.MISSING, None):
        return field.name
    return f"{field.name}={str(field.default).lower()}"


def _paragraphs(cls: type) -> list[str]:
    prose = re.split(r"^(?:Options:|>>>)", inspect.getdoc(cls) or "", flags=re.MULTILINE)[0]
    return [" ".join(paragraph.split()) for paragraph in prose.strip().split("\n\n")]


def explanations(cls: type) -> dict[str, str]:
    """What the `Options:` sections of the class and its bases say about each option."""
    entry = re.compile(r"^    (\w+): (.*(?:\n        .*)*)", re.MULTILINE)
    return {
        name: " ".join(text.split())
        for base in reversed(cls.__mro__)
        for name, text in entry.findall(inspect.cleandoc(base.__doc__ or ""))
    }


def _details(cls: Any) -> str:
    parts, texts = [_wrap("", paragraph) for paragraph in _paragraphs(cls)], explanations(cls)
    fields = sorted(dataclasses.fields(cls), key=lambda field: not field.repr)
    options = [
        f"  {_default(f)}\n{_wrap(' ' * 6, texts.get(f.name, ''))}" for f in fields if f.init
    ]
    return "\n\n".join([*parts, *(["\n".join(["Options", *options])] if options else [])])
