"""Labels, titles and swept values stay text in every output."""

import csv
import io
import itertools
from xml.etree import ElementTree

import pytest
from support import simulate

import mimodet
from mimodet.results import plots
from mimodet.results.tables import to_csv
from mimodet.results.views import View

CONTROLS = ["a\r=1+1", "b\n=1+1", "c\r\nd", "e\x1b[2J\x00f"]


@pytest.fixture(scope="module")
def run():
    labels = [*CONTROLS, "EP low", "EP", "EP high", "snr db", "EP as published", "rate-limited"]
    return simulate(detectors=dict.fromkeys(labels, "zf"), snr="0,5", vectors=50)


def test_a_line_break_starts_no_row_in_a_csv():
    text = to_csv({"detector": label, "ber": 0} for label in [*CONTROLS, "\r=1+1"])
    rows = csv.DictReader(io.StringIO(text, newline=""))
    assert [row["detector"] for row in rows] == [*CONTROLS, "'\r=1+1"]


def test_the_columns_for_pgfplots_are_unique_in_any_order(run, tmp_path):
    for curves in itertools.permutations(["EP low", "EP", "EP high", "snr db"]):
        run.export(tmp_path / "t.dat", curves=curves)
        names = (tmp_path / "t.dat").read_text().splitlines()[5].split()
        assert len(set(names)) == len(names) == 13


def test_exports_hold_no_control_characters(run, tmp_path):
    for name in ("t.dat", "t.tex"):
        run.export(tmp_path / name)
        text = (tmp_path / name).read_bytes().decode()
        assert text.replace("\n", "").isprintable()
        assert "b =1+1" in text
    run.export(tmp_path / "t.svg", curves=CONTROLS, title="a\x00b")
    assert ElementTree.parse(tmp_path / "t.svg").getroot().tag.endswith("svg")


def test_dollars_are_text_in_titles_and_on_the_x_axis():
    @mimodet.register
    class Priced(mimodet.Detector):
        name = "priced"
        price: str = ""

        def estimate(self, problem):
            return mimodet.Estimate(problem.matched)

    results = simulate(detectors="priced", sweep="price=$a^$,$b_$", vectors=10)
    figure = plots.draw({"": results}, View(title="cost: $5 & 10% off $8"))
    figure.draw_without_rendering()
    assert figure.axes[0].get_title() == "cost: $5 & 10% off $8"
    assert [text.get_text() for text in figure.axes[0].get_xticklabels()] == ["$a^$", "$b_$"]


def test_broken_mathematics_is_refused_for_latex_too(run, tmp_path):
    with pytest.raises(ValueError, match="not valid mathematics"):
        run.export(tmp_path / "t.tex", curves={"EP": "$5 & 10% off $8"}, math=True)


def test_words_in_a_label_mean_nothing(run):
    (ax,) = plots.draw({"": run}, View(curves=["EP as published", "rate-limited"])).axes
    legend = ax.get_legend()
    assert [text.get_text() for text in legend.texts] == ["EP as published", "rate-limited"]
    assert legend.legend_handles[1].get_color() != "black"  # As a bound would be.


def test_a_terminal_gets_neither_markup_nor_control_characters(command, tmp_path):
    (tmp_path / "e.toml").write_text('[detectors]\n"[red]a[/b] :smile:\\u001b[2J" = "zf"\n')
    out, _ = command("simulate e.toml --rx 2 --tx 2 --qam 4 --snr 0 --vectors 9")
    assert out.count("[red]a[/b] :smile: [2J") == 3
