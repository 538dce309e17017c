"""interface.json records the released interface. Nothing in it may be dropped."""

import inspect
import json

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
