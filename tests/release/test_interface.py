"""interface.json records the released interface. Nothing in it may be dropped."""

import inspect
import json
import re

import interface
import pytest

import mimodet


def find(name):
    """A method that a class now inherits."""
    value = mimodet
    for word in name.split(".")[1:]:
        value = getattr(value, word)
    assert inspect.isroutine(value)
    return " ".join(interface._arguments(value))


def test_all_that_was_released_still_works():
    released, now = json.loads(interface.FILE.read_text()), interface.current()
    broken = {
        name: interface.breaks(old, now[name] if name in now else find(name))
        for name, old in released.items()
    }
    assert {name: reasons for name, reasons in broken.items() if reasons} == {}


def test_the_reference_lists_exactly_the_exported_names():
    page = (interface.ROOT / "docs/reference.md").read_text(encoding="utf-8")
    listed = set()
    for module, table in re.findall(
        r"^\| `(mimodet[.\w]*)\.` \|.*?\n(.*?)$(?!\n\|)", page, re.M | re.S
    ):
        for row in table.splitlines():
            cell = row.split("|")[2 if module == "mimodet.detectors" else 1]
            listed |= {f"{module}.{name}" for name in re.findall(r"`(\w+)", cell)}
    exported = {f"{m.__name__}.{name}" for m in interface.MODULES for name in m.__all__}
    assert listed <= exported
    unlisted = {name.rpartition(".")[2] for name in exported - listed}
    rooms = {module.__name__.rpartition(".")[2] for module in interface.MODULES}
    assert unlisted - rooms <= set(re.findall(r"`(\w+)", page))


@pytest.mark.parametrize(
    ("new", "reasons"),
    [
        ("a b= d= * c= e=", []),
        ("a b= *", ["c is gone"]),
        ("a b * c=", ["b is required"]),
        ("a b= * c= d", ["d is required"]),
        ("a * b= c=", ["the order has changed"]),
    ],
)
def test_what_counts_as_a_break(new, reasons):
    assert interface.breaks("a b= * c=", new) == reasons
