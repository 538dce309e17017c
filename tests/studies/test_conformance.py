"""The study of 3GPP's requirements, and the claims of a margin that it is made of."""

import math
from pathlib import Path

import pytest
from scipy import special
from support import ROOT, read_csv, shared

import mimodet
from mimodet.simulation.plan import make_plan
from mimodet.studies.study import load_study, study_file

STUDY = load_study(study_file("conformance"))
SMALL = """
format = 1
title = "Margins"
report = "figures"
[shared]
rx = 1
tx = 1
channel = "awgn"
grid = 48
snr = "0:1:12"
slots = 10
detectors = ["zf:estimator=known"]
metric = "throughput_share"
[figures.two]
qam = 4
values = { limit = 6 }
[figures.one]
qam = "bpsk"
values = { limit = 0 }
[figures.none]
qam = 4
[[claims]]
text = "Margin"
figure = "*"
of = "zf:estimator=known"
target = 0.95
required = "limit"
"""


def experiment_of(name, **changes):
    return mimodet.Experiment.from_table(STUDY.figures[name].settings, Path(), changes)


def test_a_margin_is_the_distance_to_the_closed_form(command):
    Path("s.toml").write_text(SMALL)
    assert "two, Margin: " in command("reproduce s.toml --out run")[0]
    two, one = read_csv("run/claims.csv")
    qpsk, bpsk = special.ndtri(0.95**0.5) ** 2, special.ndtri(0.95) ** 2 / 2
    for row, margin in ((two, 6 - 10 * math.log10(qpsk)), (one, -10 * math.log10(bpsk))):
        assert float(row["low"]) < margin < float(row["high"])
        assert float(row["value"]) == pytest.approx(margin, abs=0.3)
    report = Path("run/report.md").read_text(encoding="utf-8")
    assert "| Figure | limit | Margin |" in report
    assert "), **not reproduced** |\n| none |  |  |" in report


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('required = "limit"', 'required = "limt"', "Did you mean 'limit'"),
        ('figure = "*"', 'figure = "x*"', "unknown figure"),
        ("target = 0.95", "", "required needs a target"),
        ("target = 0.95", 'target = 0.95\nover = ["zf"]', "one curve in over, or required"),
    ],
)
def test_a_bad_margin(command, old, new, message):
    Path("s.toml").write_text(SMALL.replace(old, new))
    assert message in command("reproduce s.toml --out run", code=2)[1]


def test_the_figures_are_the_reference_s_rows():
    rows = read_csv(shared("reference/conformance.csv"))
    for row, (name, figure) in zip(rows, STUDY.figures.items(), strict=True):
        link = make_plan(experiment_of(name)).link
        found = [link.code.layers, link.rx, link.channel.dispersion(link.grid)[1], link.code.mcs]
        found += [link.grid.subcarriers / 12, link.grid.spacing, *figure.values.values()]
        assert link.channel.model == row.pop("model")
        assert found == pytest.approx([float(own) for own in row.values() if own], rel=1e-4)


def test_the_blocks_have_the_sizes_of_a_cell_s():
    for name in STUDY.figures:
        link = make_plan(experiment_of(name)).link
        user = mimodet.nr.PUSCH(link.grid.subcarriers // 12, link.code.mcs, layers=link.tx)
        assert link.code.message_bits == user.message_bits


@pytest.mark.parametrize("name", ["15kHz-2x1-B100", "15kHz-2x2-C300", "30kHz-4x1-A30"])
def test_smooth_meets_the_requirement(name):
    snr, receiver = STUDY.figures[name].values["required"], "lmmse:estimator=smooth"
    (row,) = mimodet.simulate(experiment_of(name, snr=snr, slots=120, detectors=receiver))
    assert row["throughput_share_low"] > 0.7


def test_the_docs_have_its_report():
    report = (ROOT / "docs/reproduction/conformance/report.md").read_text(encoding="utf-8")
    assert STUDY.about.strip() in report
    assert all(f"\n| {name} | " in report for name in STUDY.figures)


def test_the_example_of_a_cell_runs_without_a_warning(recwarn):
    path = ROOT / "examples/cell.toml"
    smooth, joint = mimodet.simulate(
        mimodet.Experiment.load(path, snr=6, harq="2,length=2", slots=3)
    )
    assert 0 < smooth["throughput_mbps"] < joint["throughput_mbps"]
    assert not recwarn
