"""Detectors are told of csi_error, but files of format 1 and their runs keep their meaning."""

from pathlib import Path

import pytest
from support import counts, simulate

import mimodet
from mimodet.simulation.plan import make_plan
from mimodet.studies.study import PAPERS, load_study

LINK = 'rx = 4\ntx = 4\nqam = 16\nsnr = 30\ndetectors = ["ep"]\nvectors = 200\n'
SAME = {"snr": 30, "detectors": "ep", "vectors": 200}


@pytest.mark.parametrize(
    ("keys", "flags", "told"),
    [
        ("format = 2\ncsi_error = 0.1", {}, [True]),
        ("format = 2\nsweep = 'csi_error=0.1,0.2'", {}, [True, True]),
        ("format = 1\ncsi_error = 0.1", {}, [False]),
        ("csi-error = 0.1", {}, [False]),
        ("format = 1\nsweep = ['rx=4', 'csi-error=0.1,0.2']", {}, [False, False]),
        ("format = 1\ncsi_error = 0.1\ncsi-aware = true", {}, [True]),
        ("format = 1\ncsi_error = 0.1\nsweep = 'csi_aware=false,true'", {}, [False, True]),
        ("format = 1\ncsi_error = 0.1", {"csi_aware": True}, [True]),
        ("format = 1", {"csi_error": 0.1}, [True]),
    ],
)
def test_who_is_told(tmp_path, keys, flags, told):
    (tmp_path / "e.toml").write_text(f"{keys}\n{LINK}")
    curves = make_plan(mimodet.Experiment.load(tmp_path / "e.toml", **flags)).curves
    assert [curve.link.known_noise_var(30) > 0.1 for curve in curves] == told


def test_an_unaware_run_goes_on_as_it_was_and_takes_no_other_counts(command):
    simulate("run", **SAME | {"vectors": 100}, csi_error=0.01, csi_aware=False)
    with pytest.raises(ValueError, match="csi_aware is False there and True here"):
        simulate("run", **SAME, csi_error=0.01)
    Path("e.toml").write_text(f"format = 1\ncsi_error = 0.01\n{LINK}")
    out, messages = command("simulate e.toml --out run")
    assert "starts again" not in messages
    assert "CSI-aware" not in out
    resumed = counts(mimodet.Results.load("run"))
    assert resumed == counts(simulate(**SAME, csi_error=0.01, csi_aware=False))
    assert resumed != counts(told := simulate(**SAME, csi_error=0.01))
    assert told.title.endswith("CSI error 0.01, CSI-aware")


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("keys", ["csi_error = 0.01", "sweep = 'csi_error=0.01'"])
def test_a_study_and_the_files_that_it_leaves(command, version, keys):
    Path("s.toml").write_text(f"format = {version}\n[shared]\n{keys}\n[figures.a]\n{LINK}")
    command("reproduce s.toml --out run")
    expected = counts(simulate(**SAME, csi_error=0.01, csi_aware=version == 2))
    assert counts(mimodet.Results.load("run/a")) == expected
    assert counts(mimodet.simulate(mimodet.Experiment.load("run/a/experiment.toml"))) == expected
    assert load_study(Path("run/study.toml")) == load_study(Path("s.toml"))


@pytest.mark.parametrize("keys", ["full.csi_error = 0.1", "more = [{ full.csi_error = 0.1 }]"])
def test_an_error_in_a_figure_s_further_runs_counts_too(tmp_path, keys):
    (tmp_path / "s.toml").write_text(f"[figures.a]\n{keys}\n{LINK}")
    assert load_study(tmp_path / "s.toml").figures["a"].settings["csi_aware"] is False


@pytest.mark.parametrize("paper", ["irsd", "dycognet"])
def test_the_papers_leave_their_detectors_unaware(paper):
    assert load_study(PAPERS / f"{paper}.toml").figures["fig9"].settings["csi_aware"] is False
