import re
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, counts, normal, read_csv, simulate

from mimodet.links.base import Link
from mimodet.results.comparisons import Span
from mimodet.results.counts import Sums, Tally
from mimodet.results.entries import Entry
from mimodet.simulation.experiment import Experiment
from mimodet.simulation.plan import make_plan
from mimodet.studies import probes
from mimodet.studies.claims import VERDICTS, Claim, Data
from mimodet.studies.looks import settle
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
        ("format = 1", "format = 3", "format is 3"),
        ("[shared]", "[shared]\nlooks = 0", "looks is 0"),
    ],
)
def test_a_bad_study_file(command, old, new, message):
    Path("s.toml").write_text(SAMPLE.read_text().replace(old, new))
    assert message in command("reproduce s.toml --out run", code=2)[1]


def test_listing_and_a_wrong_name(command):
    names = [line.split()[0] for line in command("reproduce")[0].splitlines()]
    assert names == ["conformance", "dycognet", "iga", "irsd", "mgs", "ths"]
    assert "Did you mean 'irsd'" in command("reproduce isrd --out run", code=2)[1]


@pytest.mark.parametrize("name", [name for name in study_names() if name != "conformance"])
def test_the_papers_experiments_are_valid_and_the_docs_have_each_verdict(name):
    study = load_study(study_file(name))
    for figure in study.figures.values():
        if not figure.probe and "weights=" not in str(figure.settings):
            for changes in ({}, figure.full):
                assert make_plan(Experiment.from_table(figure.settings, Path(), changes)).curves
    report = (ROOT / f"docs/reproduction/{name}/report.md").read_text(encoding="utf-8")
    assert all(f"| {claim.text} | {claim.figure} |" in report for claim in study.claims)
    tally = [len(re.findall(rf"× \| {verdict}( \(\d+\))? \|", report)) for verdict in VERDICTS]
    overview = (ROOT / "docs/reproduction.md").read_text(encoding="utf-8")
    assert f"{name}/report.md) | {' | '.join(map(str, tally))} |" in overview


def curve(*rates, width=1.1):
    return [
        {"detector": "a", "x": x, "ber": rate, "ber_low": rate / width, "ber_high": rate * width}
        for x, rate in enumerate(rates, 1)
    ]


def test_the_count_at_which_a_curve_is_low_enough():
    data = {"f": Data(curve(1e-1, 1e-2, 1e-3, 9e-4, width=1.03), "x", "ber")}
    about = {"text": "t", "figure": "f", "of": "a", "published": 3}
    assert Claim(**about, settles=1.2).measure(data)[:3] == (3, 3, 3)
    assert Claim(**about, settles=1.1).measure(data)[:3] == (4, 3, 4)
    assert Claim(**about, reaches=1e-3).measure(data)[:3] == (3, 3, 4)


@pytest.mark.parametrize(
    ("keys", "ends", "verdict"),
    [
        ({}, (0.96, 1.04), "level"),
        ({}, (0.98, 0.99), "level"),
        ({}, (0.94, 0.99), "reproduced"),
        ({}, (0.94, 1.01), "too few errors to tell"),
        ({}, (1.01, 1.06), "not reproduced"),
        ({"at_least": 0.67, "at_most": 1.5}, (0.99, 1.01), "reproduced"),
        ({"target": 1e-3}, (-0.09, 0.05), "level"),
        ({"target": 1e-3, "published": 1}, (-0.09, 0.05), "not reproduced"),
        ({"over": [], "at_most": 1}, (0.99, 1.01), "too few errors to tell"),
    ],
)
def test_verdicts(keys, ends, verdict):
    claim = Claim(**{"text": "t", "figure": "f", "of": "a", "over": ["b"]} | keys)
    assert claim.verdict(Span(np.mean(ends), *ends)) == verdict


def test_a_gain_at_a_rate_that_neither_reaches():
    rows = curve(0.1, 0.02, 0.01) + [row | {"detector": "b"} for row in curve(0.1, 0.05, 0.04)]
    about = {"text": "t", "figure": "f", "of": "a", "over": ["b"], "target": 1e-3, "published": 1}
    claims = [Claim(**about, by=by) for by in (None, 4, 3)]
    verdicts = [claim.verdict(claim.measure({"f": Data(rows, "x", "ber")})) for claim in claims]
    assert verdicts == [*["too few errors to tell"] * 2, "not reproduced"]


LOOKS = """
[figures.f]
rx = 8
tx = 4
qam = 16
snr = "8:4:24"
detectors = ["lmmse", "mmse", "zf", "mf"]
vectors = 100
looks = 5

[[claims]]
text = "Plain"
figure = "f"
of = "lmmse"
over = ["mf"]
where = { snr_db = 8 }

[[claims]]
text = "Twins"
figure = "f"
of = "lmmse"
over = ["mmse"]
where = { snr_db = 12 }

[[claims]]
text = "Small"
figure = "f"
of = "lmmse"
over = ["zf"]
target = 0.03
at_most = 0.3
"""


def test_only_open_claims_get_more_draws(command, monkeypatch):
    Path("s.toml").write_text(LOOKS)
    out, _ = command("reproduce s.toml --out run")
    plain, twins, small = read_csv("run/claims.csv")
    assert (plain["verdict"], plain["look"]) == ("reproduced", "1")
    assert (twins["verdict"], small["verdict"]) == ("level", "reproduced")
    assert min(int(twins["look"]), int(small["look"])) > 1
    assert {row["vectors"] for row in read_csv("run/f/results.csv")} == {"100"}
    again = counts(read_csv("run/f/look-2/results.csv"))
    assert {name for name, _ in again} == {"lmmse", "mmse", "zf"}
    assert max(snr for _, snr in again) < 24
    assert again["mmse", 12] == counts(simulate(rx=8, snr=12, vectors=400, seed=1))["lmmse", 12]
    monkeypatch.delattr(Link, "run")
    assert command("reproduce s.toml --out run")[0] == out


def test_looking_again_and_again_keeps_the_risk():
    """The true ratio lies on the edge of the accepted range, so that any verdict is a miss."""
    rng, claim = np.random.default_rng(0), Claim("t", "f", "a", ["b"], at_most=1.5)

    def draw(units):
        both, entries = rng.poisson(2, units), []
        for label, mean in (("a", 4), ("b", 2)):
            sums = Sums.of(both + rng.poisson(mean, units), 1000)
            entries.append(Entry(label, None, 0, 0, label, Tally(units, units, 0, {"bit": sums})))
        return Data([{"detector": e.label, "ber_low": 0} for e in entries], "", "ber", entries)

    def verdict():
        return settle([claim], {"f": draw(20)}, {"f": 4}, lambda _, __, w: draw(w[0][1]))[0].verdict

    assert 0.015 < np.mean([verdict() != "too few errors to tell" for _ in range(1000)]) < 0.06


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
