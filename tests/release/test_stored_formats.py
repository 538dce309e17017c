"""tests/stored holds a sample of every released format. The samples never change."""

import shutil

import pytest
from support import ROOT, counts, read_csv, simulate

import mimodet

STORED = ROOT / "tests/stored"


def test_experiment_1_and_run_1(command):
    shutil.copytree(STORED / "run-1", "run")
    written = read_csv("run/results.csv")
    loaded = mimodet.Results.load("run").rows
    assert counts(loaded) == counts(written)
    assert [row["ber_high"] for row in loaded] == pytest.approx(
        [float(r["ber_high"]) for r in written]
    )
    command("simulate --out run", STORED / "experiment-1.toml")
    assert counts(read_csv("run/results.csv")) == counts(written)
    command("simulate --vectors 400 --out run", STORED / "experiment-1.toml")
    command("simulate --vectors 400 --out fresh", STORED / "experiment-1.toml")
    assert counts(read_csv("run/results.csv")) == counts(read_csv("fresh/results.csv"))


def test_run_2(command):
    shutil.copytree(STORED / "run-2", "run")
    assert (
        mimodet.Results.load("run").summary()[0]["comparison"]
        == "gains 0.41 dB (0.01 to 0.86) over zf"
    )
    flags = "--rx 4 --tx 2 --qam 4 --snr 4,8 -d lmmse --baseline zf --target 0.02 --vectors 2000"
    command(f"simulate {flags} --out run")
    command(f"simulate {flags} --out fresh")
    assert (
        read_csv("run/summary.csv")[0]["comparison"]
        == read_csv("fresh/summary.csv")[0]["comparison"]
    )


def test_experiment_2():
    results = mimodet.simulate(mimodet.Experiment.load(STORED / "experiment-2.toml"))
    assert results.title == "4×2, QPSK, rayleigh, CSI error 0.1, CSI-aware"


def test_weights_1():
    ths = mimodet.detector("ths", weights=STORED / "weights-1.safetensors")
    (row,) = simulate(rx=6, tx=8, qam=4, snr=15, detectors=[ths], vectors=5000)
    assert row["ber"] == pytest.approx(0.073, rel=0.1)


def test_checkpoint_1(command):
    shutil.copy(STORED / "checkpoint-1.safetensors", "w.safetensors.checkpoint")
    flags = "--rx 6 --tx 8 --qam 4 --snr 15 --steps 60 --batch 2 --out w.safetensors"
    assert "step 31 of 60" in command(f"train ths:layers=5 {flags}")[1]


def test_a_newer_run_is_refused(tmp_path):
    text = (STORED / "run-1/run.json").read_text(encoding="utf-8")
    (tmp_path / "run.json").write_text(text.replace('"format": 1', '"format": 99'), "utf-8")
    with pytest.raises(ValueError, match="has format 99"):
        mimodet.Results.load(tmp_path)


@pytest.mark.parametrize(
    ("name", "column", "values"),
    [
        ("estimators", "estimator", ["ls", "known"]),
        ("detectors", "swept detector", ["ep:demapping=app", "auto"]),
        ("slots", "detector", ["ep, ls", "ep, known"]),
        ("users", "detector", ["ep:estimator=known"]),
    ],
)
def test_slots_of_format_2_load_plot_and_go_on(command, name, column, values):
    shutil.copytree(STORED / f"run-2-{name}", "run")
    written = [int(row["bit_errors"]) for row in read_csv("run/results.csv")]
    loaded = mimodet.Results.load("run").rows
    assert [(row[column], row["bit_errors"]) for row in loaded] == list(
        zip(values, written, strict=True)
    )
    command("plot run")
    assert "starts again" in command("simulate run/experiment.toml --slots 3 --out run")[1]
    command("simulate run/experiment.toml --slots 3 --out fresh")
    resumed, fresh = (mimodet.Results.load(folder) for folder in ("run", "fresh"))
    assert [row[column] for row in resumed] == values
    assert [row["bit_errors"] for row in resumed] == [row["bit_errors"] for row in fresh]
    assert [row["bit_errors"] for row in resumed.superseded_rows] == written


def test_run_3(command):
    shutil.copytree(STORED / "run-3", "run")
    loaded = mimodet.Results.load("run").rows
    assert [(row["rx"], row["iterations"]) for row in loaded] == [(2, 1), (2, 3), (3, 1), (3, 3)]
    assert "starts again" not in command("simulate run/experiment.toml --vectors 9 --out run")[1]
    command("simulate run/experiment.toml --vectors 9 --out fresh")
    resumed, fresh = (mimodet.Results.load(folder) for folder in ("run", "fresh"))
    assert [row["bit_errors"] for row in resumed] == [row["bit_errors"] for row in fresh]


def test_run_4(command):
    shutil.copytree(STORED / "run-4", "run")
    loaded = mimodet.Results.load("run").rows
    assert [row["method"] for row in loaded] == ["counting", "splitting", "formula", "formula"]
    assert loaded[0]["multiplications"] == 88
    assert loaded[1]["ber_floor_limit"] == pytest.approx(3.69 / 2048, rel=0.01)
    assert "starts again" not in command("simulate run/experiment.toml --out run")[1]
    assert [row["ber"] for row in mimodet.Results.load("run")] == [row["ber"] for row in loaded]


def test_run_5(command):
    shutil.copytree(STORED / "run-5", "run")
    (row,) = mimodet.Results.load("run").summary()
    assert (row["target_throughput_share"], round(row["snr_db_needed"], 2)) == (0.7, 12.0)
    assert "starts again" not in command("simulate run/experiment.toml --slots 9 --out run")[1]
    command("simulate run/experiment.toml --slots 9 --out fresh")
    assert counts(read_csv("run/results.csv")) == counts(read_csv("fresh/results.csv"))


@pytest.mark.parametrize(
    ("stored", "code", "sweep"),
    [
        ('code = "tb:graph=either,mcs=4"', "tb:graph=standard,mcs=4", None),
        (
            'code = "tb"\nsweep = "code.graph=sionna,either,standard"',
            "tb",
            "code.graph=sionna,standard",
        ),
    ],
)
def test_an_experiment_file_with_either_graph_opens(tmp_path, stored, code, sweep):
    (tmp_path / "e.toml").write_text(f'rx = 2\ntx = 1\nsnr = 0\ndetectors = "lmmse"\n{stored}\n')
    experiment = mimodet.Experiment.load(tmp_path / "e.toml")
    assert (experiment.code, experiment.sweep) == (code, sweep)


def test_run_6():
    """Its ladders missed a floor, which plain sampling found."""
    floor, counted = results = mimodet.Results.load(STORED / "run-6")
    assert (floor["method"], counted["method"]) == ("floor", "counting")
    assert floor["ber_low"] < counted["ber"] < floor["ber_high"]
    assert floor["ber_floor_limit"] == counted["ber_high"]
    assert "overrule the ladders" in results.summary()[0]["note"]
    assert results.cpu_seconds["drawing channels"] == 0.25


def test_slots_of_format_4_have_a_bit_rate_and_go_on(command):
    """They have no count of undelivered bits, and so no share."""
    shutil.copytree(STORED / "run-4-slots", "run")
    (row,) = mimodet.Results.load("run")
    assert row["throughput_mbps"] == pytest.approx(row["throughput"] * 24 * 0.03 * 2048 / 2192)
    assert "starts again" not in command("simulate run/experiment.toml --slots 9 --out run")[1]
    command("simulate run/experiment.toml --slots 9 --out fresh")
    (resumed,), (fresh,) = (mimodet.Results.load(folder) for folder in ("run", "fresh"))
    assert resumed["throughput_mbps"] == pytest.approx(fresh["throughput_mbps"])
    assert "throughput_share" not in resumed
