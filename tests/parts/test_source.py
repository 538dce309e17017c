"""A part's hash changes with all code that it reaches, and with nothing else."""

import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
from support import counts, simulate

import mimodet
from mimodet.parts.source import digest

CELL = """
import argparse, dataclasses, enum, functools, threading, typing
import numba, numpy as np, mimodet
{before}
class Mine(mimodet.Detector):
    def estimate(self, problem):
        {body}
"""

# What stands before the class, and the body of its method. KNOB is the edit.
REACHED = {
    "body": ("", "return KNOB"),
    "inner function": ("", "return [lambda: KNOB for _ in problem]"),
    "set constant": ("", "return problem in {'a', 'b', 'c', KNOB}"),
    "helper": ("def f(): return g()\ndef g(): return f() + KNOB", "return f()"),
    "constant": ("A = KNOB", "return A"),
    "array": ("A = np.zeros(5000); A[2500] = KNOB", "return A.sum()"),
    "array of objects": ("A = np.array([lambda: KNOB])", "return A"),
    "NumPy scalar": ("A = np.float32(KNOB)", "return A"),
    "table of functions": ("T = {'a': [lambda: KNOB]}", "return T['a'][0]()"),
    "set": ("S = {'a', 'b', 'c', ('d', KNOB)}", "return S"),
    "closure": ("def make(a): return lambda: a\nf = make(KNOB)", "return f()"),
    "default": ("def f(a=KNOB): return a", "return f()"),
    "keyword default": ("def f(*, a=KNOB): return a", "return f()"),
    "attribute of a function": ("def f(): return f.a\nf.a = KNOB", "return f()"),
    "partial": ("f = functools.partial(np.add, KNOB)", "return f(1)"),
    "library function": ("f = [0, np.sin, np.cos][KNOB]", "return f(1)"),
    "cached function": ("@functools.cache\ndef f(): return KNOB", "return f()"),
    "Numba": ("@numba.njit\ndef f(): return KNOB", "return f()"),
    "vectorised": ("f = np.vectorize(lambda x: KNOB)", "return f(1)"),
    "base class": ("class A:\n def f(self): return KNOB\nclass B(A): pass", "return B().f()"),
    "property": ("class A:\n a = property(lambda self: KNOB)", "return A().a"),
    "static method": ("class A:\n f = staticmethod(lambda: KNOB)", "return A.f()"),
    "cached property": ("class A:\n a = functools.cached_property(lambda _: KNOB)", "return A"),
    "bound method": ("class A:\n def f(self): pass\na = A(); a.b = KNOB; f = a.f", "return f()"),
    "slots": ("class A:\n __slots__ = 'b'\na = A(); a.b = KNOB", "return a.b"),
    "factory": (
        "A = dataclasses.make_dataclass("
        "'A', [('a', int, dataclasses.field(default_factory=lambda: KNOB))])",
        "return A().a",
    ),
    "enum": ("class A(enum.Enum):\n a = KNOB", "return A.a.value"),
    "named tuple": ("class A(typing.NamedTuple):\n a: int = KNOB", "return A().a"),
    "settings": ("args = argparse.Namespace(a=KNOB)", "return args.a"),
    "generator": ("rng = np.random.default_rng(KNOB)", "return rng.normal()"),
    "beside a lock": ("lock = threading.Lock()", "return lock, KNOB"),
    "our detector": ("ep = mimodet.detector('ep:iterations=KNOB')", "return ep"),
    "our constellation": ("qam = mimodet.QAM(4**KNOB)", "return qam"),
    "a part by its name": (
        "@mimodet.register\nclass Other(mimodet.Detector):\n name = 'other'\n a = KNOB",
        "return mimodet.detector('other:demapping=maxlog')",
    ),
}
TORCH = {
    "module": ("class A(torch.nn.Module):\n def forward(self): return KNOB", "return A()"),
    "weights": ("torch.manual_seed(KNOB); net = torch.nn.Linear(2, 2).bfloat16()", "return net"),
    "decorated": ("@torch.no_grad()\ndef f(): return KNOB", "return f()"),
}
UNREACHED = {
    "comment": ("", "return 0  # KNOB"),
    "docstring": ("def f():\n 'KNOB'\n return 0", "return f()"),
    "other function": ("def f(): return KNOB", "return 0"),
    "other setting": ("args = argparse.Namespace(a=0, vectors=KNOB)", "return args.a"),
    "other part": (
        "@mimodet.register\nclass Other(mimodet.Detector):\n name = 'other'\n a = KNOB",
        "return 0",
    ),
    "filled cache": ("@functools.cache\ndef f(a): return a\nf(KNOB)", "return f(0)"),
    "used constellation": ("qam = mimodet.QAM(4); qam.to_bits([0] * KNOB)", "return qam"),
}


def cell(before, body, knob=1):
    """The class, made as a notebook makes it: with no source file."""
    scope = {"__name__": "__main__"}
    exec(CELL.format(before=before, body=body).replace("KNOB", str(knob)), scope)
    return scope["Mine"]


def assert_only_edits_count(before, body):
    first, again, edited = (digest(cell(before, body, knob)()) for knob in (1, 1, 2))
    assert None not in (first, edited)
    assert first == again != edited


@pytest.mark.parametrize("name", REACHED)
def test_an_edit_of_what_is_reached_counts(name):
    assert_only_edits_count(*REACHED[name])


@pytest.mark.parametrize("name", TORCH)
def test_an_edit_of_pytorch_code_counts(name):
    before, body = TORCH[name]
    assert_only_edits_count(f"import torch\n{before}", body)


@pytest.mark.parametrize("name", UNREACHED)
def test_other_edits_do_not_count(name):
    before, body = UNREACHED[name]
    assert digest(cell(before, body, 1)) == digest(cell(f"\n\n{before}", body, 2)) is not None


def test_the_hashes_are_the_same_in_another_process():
    cases = list(REACHED.values())
    script = f"""
from mimodet.parts.source import digest
for before, body in {cases!r}:
    scope = {{"__name__": "__main__"}}
    exec({CELL!r}.format(before=before, body=body).replace("KNOB", "1"), scope)
    print(digest(scope["Mine"]()))
"""
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.split() == [digest(cell(*case)()) for case in cases]


def test_current_values_count():
    cls = cell("A = np.zeros(3)", "return A * self.gain")
    part, seen = cls(), []
    for change in (
        lambda: None,
        lambda: cls.estimate.__globals__["A"].fill(1),
        lambda: setattr(cls, "gain", 2),
        lambda: setattr(part, "gain", 3),
    ):
        change()
        seen.append(digest(part))
    assert len(set(seen)) == 4
    assert digest(part) == seen[-1]


@pytest.mark.parametrize(
    ("before", "body"),
    [
        ("", "return eval('f()')"),
        ("", "return globals()['f']()"),
        ("import importlib", "return importlib.import_module('f')"),
        ("from importlib import import_module as load", "return load('f')"),
        ("", "import os; return os.environ['DAMPING']"),
        ("numbers = (k for k in range(9))", "return next(numbers)"),
        ("f = np.frompyfunc(lambda x: x, 1, 1)", "return f(1)"),
    ],
)
def test_some_code_cannot_be_known(before, body):
    assert digest(cell(before, body)) is None


@pytest.fixture
def write_module(tmp_path, monkeypatch):
    """Writes a file of the package `lab`, and unloads that package, as a new process would."""

    def unload():
        for name in [name for name in sys.modules if name.partition(".")[0] == "lab"]:
            del sys.modules[name]

    def write(name, text, folder=tmp_path):
        (folder / "lab").mkdir(parents=True, exist_ok=True)
        (folder / "lab/__init__.py").touch()
        (folder / "lab" / name).write_text(text)
        monkeypatch.syspath_prepend(folder)
        unload()

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield write
    unload()


@pytest.mark.parametrize(
    ("before", "body", "reaches_all"),
    [
        ("import lab.tools", "return lab.tools.f()", False),
        ("from lab.tools import f", "return f()", False),
        ("", "import lab.tools; return [lab.tools.f() for _ in problem]", False),
        ("", "from lab.tools import f; return f()", False),
        ("", "from lab import tools; return getattr(tools, problem)()", True),
        ("", "import lab.tools as tools; return getattr(tools, problem)()", True),
        ("from lab import tools", "return getattr(tools, problem)()", True),
    ],
)
def test_other_modules_count(write_module, before, body, reaches_all):
    found = []
    for deep, other in ((1, 1), (1, 1), (2, 1), (1, 2)):
        write_module("deep.py", f"A = {deep}")
        write_module("tools.py", f"def f():\n from .deep import A\n return A\nB = {other}")
        found.append(digest(cell(before, body)))
    assert None not in found
    assert [each == found[0] for each in found[1:]] == [True, False, not reaches_all]


def test_an_installed_package_goes_by_its_files(write_module, tmp_path):
    found = []
    for number, value in enumerate((1, 1, 2)):
        folder = tmp_path / str(number) / "site-packages"
        write_module("deep.py", f"A = {value}", folder)
        write_module("tools.py", "from .deep import A\ndef f(): return A", folder)
        found.append(digest(cell("from lab.tools import f", "return f()")))
    assert found[0] == found[1] != found[2]


def test_a_file_that_the_code_names_counts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cls, found = cell("", "return np.load('w.npy')"), []
    for values in ([1], [1], [1, 2]):
        np.save("w.npy", values)
        found.append(digest(cls))
    assert found[0] == found[1] != found[2]


def restarts(folder, **settings):
    """The warnings of a run that must end with the counts of a fresh one."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = simulate(folder, vectors=200, **settings)
    assert counts(results) == counts(simulate(vectors=200, **settings))
    return [str(warning.message) for warning in caught]


def test_only_the_edited_part_starts_again(tmp_path):
    def parts(knob):
        body = "return mimodet.Estimate(problem.matched * {})"
        return {
            "edited": cell("def gain(): return 0.1 * KNOB", body.format("gain()"), knob)(),
            "kept": cell("def gain(): return 0.1 * KNOB", body.format("0.1"), knob)(),
        }

    assert restarts(tmp_path, detectors=parts(1)) == restarts(tmp_path, detectors=parts(1)) == []
    (warning,) = restarts(tmp_path, detectors=parts(2))
    assert warning.startswith("edited starts again: source of mine has changed")


def test_unknown_code_always_starts_again(tmp_path):
    part = cell("", "return mimodet.Estimate(problem.matched * eval('0.1'))")()
    assert restarts(tmp_path, detectors=[part, "zf"]) == []
    (warning,) = restarts(tmp_path, detectors=[part, "zf"])
    assert warning.startswith("mine starts again: mine may have been edited unseen, since it uses")


def test_options_that_are_code_count(tmp_path):
    @mimodet.register
    class Faded(mimodet.channels.Channel):
        name = "faded"
        gain: object = None
        source: str = "a"

        def sample(self, draws):
            return self.gain() * draws.normal(self.source, draws.rx, draws.tx)

    held = [Faded(lambda: 1.0), Faded(lambda: 1.0), Faded(lambda: -1.0)]
    assert [len(restarts(tmp_path, channel=channel)) for channel in held] == [0, 0, 1]
    with pytest.raises(ValueError, match="holds a different experiment"):
        simulate(tmp_path, channel=Faded(lambda: -1.0, source="b"))


def test_the_estimator_lmmse_measures_an_edited_channel_again():
    def faded(gains):
        @mimodet.register
        class Faded(mimodet.channels.Rayleigh):
            name = "faded"

            def sample(self, draws):
                return super().sample(draws) * np.c_[gains]

        return Faded()

    link = {"rx": 2, "tx": 1, "grid": 12, "slots": 2, "estimator": "lmmse"}
    edited = faded(gains := [2**0.5, 0])
    simulate(**link, channel=edited)
    gains.reverse()
    rows = [simulate(**link, channel=model).rows[0] for model in (edited, faded(list(gains)))]
    assert rows[0]["channel_nmse_db"] == rows[1]["channel_nmse_db"]
