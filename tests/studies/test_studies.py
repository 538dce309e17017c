import math
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, counts, normal, read_csv

from mimodet.links.uncoded import Link
from mimodet.results import comparisons as spans
from mimodet.results.comparisons import Span
from mimodet.simulation.experiment import Experiment
from mimodet.simulation.plan import make_plan
from mimodet.studies import probes
from mimodet.studies.claims import Claim, Data
from mimodet.studies.study import load_study, study_file, study_names

SAMPLE = ROOT / "tests/stored/study-1.toml"


def test_a_study_gives_each_verdict_and_resumes(command, monkeypatch):
    out, _ = command("reproduce --out run", SAMPLE)
    verdicts = [row["verdict"] for row in read_csv("run/claims.csv")]
    assert verdicts == ["reproduced", "not reproduced", "too few errors to tell", "reproduced"]
    report = Path("run/report.md").read_text(encoding="utf-8")
    assert "1. It does not." in report
    assert "](awgn/ser.png)" in report
    assert "2 reproduced, 1 not reproduced, 1 too few" in out

    command("simulate run/fading/experiment.toml --out alone")
    assert counts(read_csv("alone/results.csv")) == counts(read_csv("run/fading/results.csv"))
    with monkeypatch.context() as patch:
        patch.delattr(Link, "run")
        assert command("reproduce run/study.toml --out run")[0] == out
    command("reproduce --full --out run", SAMPLE)
    assert read_csv("run/awgn/results.csv")[0]["vectors"] == "50000"
    assert Path("run/fading-full/results.csv").exists()
    assert "another study" in command("reproduce mgs --out run", code=2)[1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("published = 7.4", "publishd = 7.4", "Did you mean 'published'"),
        ('figure = "fading"\nof', 'figure = "fadin"\nof', "Did you mean 'fading'"),
        ("[figures.awgn]", '[figures."../awgn"]', "figures is"),
        ('channel = "awgn"', 'chanel = "awgn"', "Did you mean 'channel'"),
        ("format = 1", "format = 2", "format is 2"),
    ],
)
def test_a_bad_study_file(command, old, new, message):
    Path("s.toml").write_text(SAMPLE.read_text().replace(old, new))
    assert message in command("reproduce s.toml --out run", code=2)[1]


def test_listing_and_a_wrong_name(command):
    names = [line.split()[0] for line in command("reproduce")[0].splitlines()]
    assert names == ["dycognet", "iga", "irsd", "mgs", "ths"]
    assert "Did you mean 'irsd'" in command("reproduce isrd --out run", code=2)[1]


@pytest.mark.parametrize("name", study_names())
def test_the_papers_experiments_are_valid_and_the_docs_have_each_verdict(name):
    study = load_study(study_file(name))
    for figure in study.figures.values():
        if not figure.probe and "weights=" not in str(figure.settings):
            for changes in ({}, figure.full):
                assert make_plan(Experiment.from_table(figure.settings, Path(), changes)).curves
    report = (ROOT / f"docs/reproduction/{name}/report.md").read_text(encoding="utf-8")
    assert all(f"| {claim.text} | {claim.figure} |" in report for claim in study.claims)


def curve(*rates, width=1.1):
    return [
        {"detector": "a", "x": x, "ber": rate, "ber_low": rate / width, "ber_high": rate * width}
        for x, rate in enumerate(rates, 1)
    ]


def test_derived_quantities():
    rows = curve(1e-1, 1e-2, 1e-3, 9e-4)
    shift = math.log10(1.1)
    assert spans.point_needed(rows, "x", "ber", 10**-1.5) == pytest.approx(
        (1.5, 1.5 - shift, 1.5 + shift)
    )
    assert spans.point_needed(rows, "x", "ber", 1e-6)[1:] == (4, math.inf)
    assert spans.first_below(rows, "x", "ber", 1.2, relative=True) == (3, 3, 3)
    assert spans.first_below(rows, "x", "ber", 1e-3, relative=False) == (3, 3, 4)
    assert spans.difference(Span(10, 7, 13), Span(2, -2, 6)) == (8, 3, 13)
    assert spans.ratio(Span(0, 0, 1), Span(4, 2, 8)) == pytest.approx((0, 0, 0.5))


def test_a_claim_must_pick_one_row():
    claim = Claim(text="t", figure="f", of="a", published=1.0)
    with pytest.raises(ValueError, match="finds 2 rows"):
        claim.measure({"f": Data(curve(0.1, 0.01), "x", "ber")})


def test_the_eigenvalue_spread_is_the_condition_number():
    rows = probes.Spread(64, 32, 30, 40, ["lcgnet", "prlcgnet:preconditioner=ssor"]).run().rows
    plain, ssor = (row["spread"] for row in rows if row["percentile"] == 50)
    H = normal(np.random.default_rng(0), 200, 64, 32)
    assert plain == pytest.approx(np.median(np.linalg.cond(H) ** 2), rel=0.1)
    assert ssor < plain / 3


def test_ths_settles_without_noise():
    first, *_, last = probes.Layers(32, 50, 300, 64, ["ths"]).run().rows
    assert last["gradient"] < 0.2 * first["gradient"]
    assert last["flips"] < 0.2 * first["flips"]


def test_only_learners_have_a_training_time():
    online, plain = probes.Times(8, 4, 12, 2, ["prlcgnet+:steps=3", "lmmse"]).run().rows
    assert online.keys() - plain.keys() == {"training", "training_low", "training_high"}
