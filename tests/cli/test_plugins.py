"""A plugin imports the files beside it, and they count as its code."""

import sys
from pathlib import Path

import pytest
from neighbours import PLUGIN, forget_plugins, write_neighbours
from support import counts, read_csv

_ = pytest.fixture(autouse=True)(forget_plugins)

LINE = "simulate --rx 4 --tx 2 --qam 16 --snr 9 -d mine --vectors 99 --plugin lab/mine.py --out"


@pytest.mark.parametrize("edited", ["early", "late", "deep"])
def test_an_edit_beside_the_plugin_starts_again(command, edited):
    write_neighbours()
    command(LINE, "run")
    old = counts(read_csv("run/results.csv"))
    write_neighbours()
    assert "starts again" not in command(LINE, "run")[1]
    write_neighbours(**{edited: 0.25})
    assert "mine starts again" in command(LINE, "run")[1]
    command(LINE, "fresh")
    assert counts(read_csv("run/results.csv")) == counts(read_csv("fresh/results.csv")) != old


def test_two_neighbours_of_one_name_are_refused(command):
    write_neighbours()
    Path("other").mkdir()
    Path("other/mine.py").write_text(PLUGIN)
    Path("other/lab_early.py").write_text("")
    error = command(LINE, "run", "--plugin", "other/mine.py", code=2)[1]
    assert "importing lab_early would load" in error


def test_a_plugin_hides_no_module_of_python(command, monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    Path("colorsys.py").write_text("from colorsys import rgb_to_hsv")
    assert "lmmse" in command("list --plugin colorsys.py")[0]
