"""The examples in the README, the docs and --help run, and the docs' links lead somewhere."""

import inspect
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from matplotlib import pyplot
from support import ROOT, case

import mimodet
from mimodet import cli

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# Appended to a command, so that it takes a moment.
BUDGETS = {"simulate": ["--max-vectors", "1"], "train": ["--steps", "20", "--batch", "1"]}
ONE_POINT = {"--rare": ["--snr", "16"], "examples/cell.toml": ["--snr", "15"]}  # Each is slow.


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def assert_reads_as(printed, promised):
    """Another CPU may round a few decisions differently."""
    number = re.compile(r"-?\d+\.\d+")
    assert number.sub("", printed) == number.sub("", promised)
    found, expected = (list(map(float, number.findall(text))) for text in (printed, promised))
    assert found == pytest.approx(expected, abs=0.03)


@pytest.fixture
def run_line(command):
    """In a folder with the files that the examples name."""
    problem = case(8, 4, 20, 20)
    np.savez("capture.npz", y=problem.y, H=problem.H, noise_var=problem.noise_var)
    scipy.io.savemat("channels.mat", {"H": problem.H.transpose(1, 2, 0)})
    shutil.copytree(ROOT / "examples", "examples")

    def run(line):
        name, *words = shlex.split(line, comments=True)[1:]
        # A study takes minutes, and there is no scheduler: these are parsed and no more.
        parsed = "--scheduler" in words or (name == "reproduce" and words)
        words += [flag for word in words for flag in ONE_POINT.get(word, [])]
        command(name, *words, *(["--help"] if parsed else BUDGETS.get(name, [])))

    yield run
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_page(page, run_line, capsys):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for link, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", text):
        assert (page.parent / link).exists(), link
        assert not anchor or anchor in anchors(page.parent / link if link else page), (link, anchor)
    for needs, kind, code in re.findall(r"(<!-- needs .*\n)?```(\w*)\n((?s:.*?))```", text):
        if kind == "python" and needs:
            compile(code, page.name, "exec")
        elif kind == "python":
            exec(code, names)
            for promised in re.findall(r"^print\(.*\)  # (.*)", code, re.MULTILINE):
                assert_reads_as(capsys.readouterr().out.splitlines()[-1], promised)
        elif kind == "toml":
            Path(code.split()[1]).write_text(code)  # Its first line is a comment with its name.
        elif kind == "sh":
            for line in re.findall(r"^mimodet .*", code.replace("\\\n", ""), re.MULTILINE):
                run_line(line)


def test_each_command_s_help_has_an_example_that_runs(command, run_line):
    command("simulate --rx 2 --tx 2 --qam 4 --snr 0 -d lmmse --out runs/second")
    for entry in cli.app.registered_commands:
        out, _ = command(f"{entry.name or entry.callback.__name__} --help")
        run_line(re.search(r"Example:\n\s+(mimodet .*)", out)[1])


def test_every_detector_is_in_the_guide():
    guide = (ROOT / "docs/detectors.md").read_text(encoding="utf-8")
    assert [name for name in mimodet.detector_names() if f"`{name}`" not in guide] == []


def test_the_reference_names_the_whole_interface():
    page = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    rooms = mimodet, mimodet.detectors, mimodet.channels, mimodet.coding, mimodet.nr
    names = [name for room in rooms for name in room.__all__]
    names += [entry.name or entry.callback.__name__ for entry in cli.app.registered_commands]
    assert [name for name in names if not re.search(rf"`(mimodet\.)?{name}\b", page)] == []
    for name in mimodet.__all__:
        if inspect.isfunction(function := getattr(mimodet, name)):
            shown = re.search(rf"`{name}\((.*?)\)`", page)[1]
            assert re.findall(r"(?<![=\w\"])\w+", shown) == list(
                inspect.signature(function).parameters
            )


def test_the_citation_has_this_version():
    assert f"\nversion: {mimodet.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_walkthrough_shows_the_examples():
    page = (ROOT / "docs/walkthrough.md").read_text(encoding="utf-8")
    for name in ("ep", "network"):
        assert (ROOT / f"examples/own_{name}.py").read_text().split("\n\n", 1)[1] in page


def test_the_batched_example_tends_to_lmmse(command):
    command("list neumann --plugin", ROOT / "examples/own_detector.py")
    problem = case(128, 4, 9, 10, vectors=3)
    expected = problem.run("lmmse:unbiased=false").estimate
    np.testing.assert_allclose(problem.run("neumann:terms=30").estimate, expected, atol=1e-4)
