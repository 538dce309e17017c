"""A plugin that imports the files beside it: at once, inside a method, and in a package."""

import importlib
import sys
from pathlib import Path

PLUGIN = """
import lab_early
import mimodet

@mimodet.register
class Mine(mimodet.Detector):
    name = "mine"

    def estimate(self, problem):
        from lab_package.late import gain
        return mimodet.Estimate(problem.matched / 4 * lab_early.gain() * gain())
"""


def write_neighbours(early=1, late=1, deep=1):
    """Into the folder lab. Its modules are unloaded, as they would be in a new process."""
    files = {
        "mine.py": PLUGIN,
        "lab_early.py": "import functools, lab_unused\n"
        f"@functools.cache\ndef gain(): return {early}",
        "lab_unused.py": "import lab_early",
        "lab_package/__init__.py": "",
        "lab_package/late.py": f"def gain():\n from .deep import GAIN\n return {late} * GAIN",
        "lab_package/deep.py": f"GAIN = {deep}",
    }
    Path("lab/lab_package").mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        Path("lab", name).write_text(text)
    for name in [name for name in sys.modules if name.startswith("lab_")]:
        del sys.modules[name]
    importlib.invalidate_caches()


def forget_plugins(monkeypatch):
    """A fixture that keeps one test's plugin folders from the next."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
