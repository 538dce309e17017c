"""What a program can use: the exported names, their arguments, and the commands' flags.

Of a class, the promise holds for its options, and for the members that the user docs show.

When releasing, add the new ones to the record: python tests/release/interface.py
"""

import dataclasses
import inspect
import json
import re
from pathlib import Path

import typer

import mimodet
from mimodet import cli
from mimodet.impairments.registry import IMPAIRMENTS
from mimodet.links import bounds
from mimodet.parts.options import option_names
from mimodet.receivers.estimators import registry as estimators
from mimodet.receivers.joint import Joint

FILE = Path(__file__).with_suffix(".json")
ROOT = Path(__file__).parents[2]
MODULES = mimodet, mimodet.detectors, mimodet.channels, mimodet.coding, mimodet.nr


def shown_words():
    """Every word in the code that the README, the user docs and the examples show."""
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    texts = [page.read_text(encoding="utf-8") for page in pages if page.name != "architecture.md"]
    code = [piece[1] for text in texts for piece in re.findall(r"(`+)(.+?)\1", text, re.DOTALL)]
    code += [path.read_text(encoding="utf-8") for path in (ROOT / "examples").glob("*.py")]
    return {"__call__", "__iter__", *re.findall(r"\w+", " ".join(code))}


def _arguments(function):
    """`name=` has a default, and `*` comes before those that need their keyword."""
    words = []
    for each in inspect.signature(function).parameters.values():
        if each.name.startswith("_"):
            continue
        if each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD) and "*" not in words:
            words.append("*")
        word = "**" if each.kind is each.VAR_KEYWORD else each.name
        words.append(word + "=" * (each.default is not each.empty or word == "**"))
    return words


def _describe(name, value, only=None):
    is_warning = inspect.isclass(value) and issubclass(value, Warning)
    found = {name: _arguments(value) if callable(value) and not is_warning else []}
    if inspect.isclass(value) and not is_warning:
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        members = set(dir(value))
        if only is not None:
            members &= only
            if issubclass(value, mimodet.Detector):  # The docs show the methods of the bases alone.
                members &= set(dir(mimodet.Network))
        members |= {field.name for field in fields}
        members -= set(dir(tuple)) if issubclass(value, tuple) else set()
        public = sorted(m for m in members if m[0] != "_" or m in ("__call__", "__iter__"))
        found[f"{name}."] = ["*", *(f"{member}=" for member in public)]
        for member in public:
            own = vars(value).get(member)
            if inspect.isfunction(own) or isinstance(own, classmethod):
                found[f"{name}.{member}"] = _arguments(getattr(value, member))
    return found


def current(only=None):
    """`only` limits the members of classes to those words."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            found |= _describe(f"{module.__name__}.{name}", getattr(module, name), only)
    receiver = mimodet.receiver("tracking", mimodet.QAM(4), 1.0)
    found |= _describe("a receiver", type(receiver), only)
    del found["a receiver"]  # Only mimodet makes one.
    for name in ("tracking", "dycognet", "prlcgnet+", "lcgnet+"):
        found[f"receiver {name}"] = _arguments(
            type(mimodet.receiver(name, mimodet.QAM(4), 1).method)
        )
    named = {"joint": Joint} | {
        f"estimator {k}": v for k, v in estimators.ESTIMATORS.classes.items()
    }
    named |= {f"bound {name}": cls for name, cls in bounds.BOUNDS.classes.items()}
    named |= {f"impairment {name}": cls for name, cls in IMPAIRMENTS.classes.items()}
    for name, cls in named.items():  # Their classes are private, but their specs are not.
        found[f"spec {name}"] = ["*", *(f"{option}=" for option in option_names(cls))]
    found["detector names"] = ["*", *(f"{name}=" for name in mimodet.detector_names())]
    for name, command in typer.main.get_command(cli.app).commands.items():
        flags = [(f, p.required) for p in command.params for f in p.opts + p.secondary_opts]
        words = [flag + "=" * (not required) for flag, required in flags]
        found[f"mimodet {name}"] = [w for w in words if w[0] != "-"] + ["*"]
        found[f"mimodet {name}"] += [w for w in words if w[0] == "-"]
    return {name: " ".join(words) for name, words in found.items()}


def breaks(old, new):
    """Why a call that fitted the arguments `old` might not fit `new`."""
    old_order, new_order = (text.replace("=", "").partition("*")[0].split() for text in (old, new))
    was, now = ({w.rstrip("="): w.endswith("=") for w in t.split() if w != "*"} for t in (old, new))
    reasons = [f"{name} is gone" for name in was if name not in now]
    reasons += [f"{name} is required" for name in now if not now[name] and was.get(name, True)]
    return reasons + ["the order has changed"] * (new_order[: len(old_order)] != old_order)


if __name__ == "__main__":
    FILE.write_text(json.dumps(current(shown_words()), indent=0) + "\n")
