"""Figures and tables for a paper."""

import itertools
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas
import pytest
from matplotlib import pyplot
from support import simulate

from mimodet.results import plots
from mimodet.results.views import View

NASTY = r"a_b & 5% #1 {x} ~^ \ <σ×> [y]--"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def run():
    link = {"rx": 16, "tx": 4, "snr": "4:2:14", "vectors": 4000, "target": 1e-2, "baseline": "ep"}
    return simulate(**link, detectors=["zf", "lmmse", "ep", "mf"], bounds="mf")


@pytest.fixture(scope="module")
def swept():
    link = {"rx": 16, "tx": 4, "snr": "4:4:16", "vectors": 2000, "target": 2e-2}
    return simulate(**link, detectors=["lmmse", "cg", "ep"], sweep="iterations=2,3,5", bounds="mf")


def labels(ax):
    return [text.get_text() for text in ax.get_legend().texts]


@pytest.mark.parametrize("view", [{}, {"ylim": "1e-3:0.3"}, {"x": "multiplications"}, {"at": 8}])
def test_a_column_has_a_legend_that_covers_nothing(run, swept, view):
    figure = (swept if view.keys() & {"x", "at"} else run).plot(style="paper", **view)
    (ax,), _ = figure.axes, figure.draw_without_rendering()
    legend, box = ax.get_legend().get_window_extent(), ax.get_window_extent()
    assert figure.get_figwidth() == 3.5
    assert box.width / figure.dpi > 2.7
    assert figure.bbox.containsy(legend.y0)
    assert "ylim" in view or (box.contains(*legend.min) and box.contains(*legend.max))
    texts = *ax.get_legend().texts, ax.xaxis.label, *ax.get_yticklabels()
    assert {text.get_fontsize() for text in texts} == {8}
    for line in ax.lines:
        points = line.get_transform().transform(line.get_xydata())
        along = [a + t * (b - a) for a, b in itertools.pairwise(points) for t in np.r_[0:1:30j]]
        assert not any(
            legend.contains(*p) and box.contains(*p) for p in along if line.get_ls() != "None"
        )


def test_curves_differ_without_colour(run):
    lines = run.plot(style="paper").axes[0].get_legend().legend_handles[:5]
    assert len({line.get_marker() for line in lines}) == 5
    assert len({str(line._unscaled_dash_pattern) for line in lines}) == 5


def test_choosing_and_naming(run):
    view = {"title": "$a$", "xlim": (5, 9), "ylim": "1e-3:0.5", "intervals": False}
    (ax,) = run.plot(curves=["mf-bound as Alone", "mf as $L=5$"], **view).axes
    assert labels(ax)[:2] == ["Alone", "$L=5$"]
    assert (ax.get_title(), ax.get_xlim(), ax.get_ylim()) == ("$a$", (5, 9), (1e-3, 0.5))
    assert not ax.get_legend().texts[1].get_parse_math()
    (ax,) = run.plot(curves={"mf": "$L=5$"}, math=True, intervals=False).axes
    assert ax.get_legend().texts[0].get_parse_math()
    assert not any(own.get_segments() for own in ax.collections)
    assert any(own.get_segments() for own in run.plot(curves="mf").axes[0].collections)


@pytest.mark.parametrize(
    ("view", "words"),
    [
        ({"curves": "lmse"}, "Did you mean 'lmmse'"),
        ({"x": "flops"}, "unknown x"),
        ({"at": 5}, "unknown point"),
        ({"ylim": "0:1"}, "logarithmic"),
        ({"xlim": "9:5"}, "low:high"),
        ({"title": r"$\frac$", "math": True}, "not valid mathematics"),
        ({"target": 0.1}, "target has no effect"),
        ({"baseline": "ep"}, "baseline has no effect"),
        ({"colour": "red"}, "unknown option"),
    ],
)
def test_bad_requests(run, view, words):
    with pytest.raises(ValueError, match=words):
        run.plot(**view)


def test_against_the_cost(swept):
    (ax,) = swept.plot(x="multiplications", curves="ep").axes
    rows = [row for row in swept.summary() if row["detector"] == "ep"]
    expected = [[row["multiplications"], row["snr_db_needed"]] for row in rows]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), expected)
    assert ax.get_ylabel() == "SNR for a BER of 0.02 (dB)"
    (ax,) = swept.plot("ser", x="seconds_per_vector", at=8, curves="cg").axes
    rates = [row["ser"] for row in swept if (row["detector"], row["snr_db"]) == ("cg", 8)]
    assert ax.lines[0].get_ydata().tolist() == rates
    assert sorted(text.get_text() for text in ax.texts) == ["2", "5"]
    with (
        pytest.warns(UserWarning, match="are left out"),
        pytest.raises(ValueError, match="no SNR for"),
    ):
        swept.plot(x="multiplications", target=1e-7)


@pytest.mark.parametrize(
    ("values", "scale"),
    [("1e-4,1e-3,1e-2", "log"), ("0,1e-4,1e-3,1e-2", "symlog"), ("0.001:0.01:0.05", "linear")],
)
def test_a_sweep_over_decades(values, scale):
    results = simulate(sweep=f"csi_error={values}", vectors=100)
    assert results.plot().axes[0].get_xscale() == scale


def test_a_point_with_one_error_shows_how_little_it_says():
    results = simulate(rx=8, tx=2, qam=4, snr="-2,2,7,12", vectors=2000)
    few = [row for row in results if 0 < row["vector_errors"] < 5]
    assert len(few) == 1
    (ax,) = results.plot(intervals=False).axes
    assert few[0]["ber"] not in ax.lines[0].get_ydata()
    ((bar,),) = [own.get_segments() for own in ax.collections]
    np.testing.assert_allclose(bar[:, 1], [few[0]["ber_low"], few[0]["ber_high"]])
    assert "few errors" in labels(ax)[1]


def test_runs_with_different_sweeps():
    def two(snr):
        sweeps = {"a": "iterations=1,2,3", "b": "damping=0.1,0.5,0.9"}
        return {
            k: simulate(detectors="ep", sweep=v, snr=snr, vectors=100) for k, v in sweeps.items()
        }

    (ax,) = plots.draw(two("5,9"), View()).axes
    assert (ax.get_xlabel(), len(labels(ax))) == ("SNR (dB)", 6)
    with pytest.raises(ValueError, match="b sweeps damping and not iterations"):
        plots.draw(two(5), View())


def test_the_table_for_pgfplots(run, tmp_path):
    curves = ["ep as 2 a", "zf as 2-a", "mf-bound"]
    run.export(tmp_path / "t.dat", metric="ser", curves=curves, intervals=True)
    table = pandas.read_csv(tmp_path / "t.dat", sep=" ", comment="#")
    assert table["snr_db"].tolist() == [4, 6, 8, 10, 12, 14]
    for name, label in (("c2_a", "ep"), ("c2_a_2", "zf"), ("mf_bound", "mf-bound")):
        rows = [row for row in run if row["detector"] == label]
        np.testing.assert_allclose(table[name], [row["ser"] or np.nan for row in rows], 1e-5)
        np.testing.assert_allclose(table[f"{name}_high"], [row["ser_high"] for row in rows], 1e-5)
    with pytest.raises(ValueError, match="style has no effect"):
        run.export(tmp_path / "t.dat", style="paper")


def test_a_table_has_no_bounds_unless_intervals_are_asked_for(tmp_path):
    results = simulate(rx=8, snr=[5, 40], vectors=100)
    results.export(tmp_path / "t.dat")
    table = pandas.read_csv(tmp_path / "t.dat", sep=" ", comment="#", index_col=0)
    assert table.notna().values.tolist() == [[True] * 3, [False] * 3]
    results.export(tmp_path / "t.dat", intervals=True)
    assert np.loadtxt(tmp_path / "t.dat", skiprows=3)[1, 3] == pytest.approx(0.036, rel=0.1)


def test_the_table_for_latex(run, tmp_path):
    run.export(tmp_path / "t.tex", curves={"zf": NASTY, "ep": "$L_1$ & more"}, math=True)
    zf, lines = run.summary()[0], (tmp_path / "t.tex").read_text().splitlines()
    assert lines[4].startswith(r"{a\_b \& 5\% \#1 \{x\} \textasciitilde{}")
    assert f"& ${zf['snr_db_needed']:.2f}$ & ${zf['gain_db']:.2f} \\pm " in lines[4]
    assert f"& {zf['multiplications']:.0f} &" in lines[4]
    assert lines[5].startswith(r"{$L_1$ \& more}")


@pytest.mark.skipif(not shutil.which("kpsewhich"), reason="LaTeX is not installed")
def test_latex_compiles_both(command):
    if subprocess.run(["kpsewhich", "pgfplots.sty"], capture_output=True).returncode:
        pytest.skip("pgfplots is not installed")
    command("simulate --rx 8 --tx 2 --qam 4 --snr 0:4:12 -d zf -d ep --vectors 500 --out run")
    for out in ("t.dat", "t.tex"):
        command(f"plot run --out {out} --curve ep --curve", f"zf as {NASTY}")
    plot = r"\begin{tikzpicture}\begin{semilogyaxis}\addplot table[y=ep]{t.dat};"
    body = plot + r"\end{semilogyaxis}\end{tikzpicture}\input{t.tex}\end{document}"
    Path("p.tex").write_text(r"\documentclass{article}\usepackage{pgfplots}\begin{document}" + body)
    done = subprocess.run(["pdflatex", "-halt-on-error", "p.tex"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
