import inspect
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from support import ROOT, case, counts, read_csv, simulate

import mimodet
from mimodet import cli
from mimodet.parts.options import option_names

SMALL = "simulate --rx 4 --tx 4 --qam 16 --vectors 500"
TOML = """\
rx = 4
tx = 4
qam = 16
snr = "5:5:10"
detectors = ["lmmse", "ep:iterations=2"]
vectors = 500
"""


def test_simulate_prints_a_table_and_writes_files(command):
    out, err = command(f"{SMALL} --snr -5:5:0 -d lmmse -d ep:iterations=2 --format pdf --out run")
    rows = read_csv("run/results.csv")
    detectors = ["lmmse", "ep:iterations=2"]
    assert counts(rows) == counts(simulate(snr=[-5, 0], detectors=detectors, vectors=500))
    assert {"ber", "ber_low", "ber_high", "ser", "ser_low", "ser_high"} < rows[0].keys()
    assert f"{float(rows[0]['ber']):.2e}" in out
    assert "point 1 of 2" in err
    assert Path("run/curves.png").read_bytes().startswith(b"\x89PNG")
    assert Path("run/curves.pdf").read_bytes().startswith(b"%PDF")


def test_every_setting_has_a_flag():
    assert set(option_names(mimodet.Experiment)) < set(
        inspect.signature(cli.simulate.simulate).parameters
    )


@pytest.mark.parametrize(
    "content",
    [
        TOML.encode(),
        TOML.encode("utf-8-sig"),
        TOML.replace("\n", "\r\n").encode("utf-16"),
        ("# Größe\n" + TOML).encode("cp1252"),
        TOML.replace("detectors", "detector").replace('"5:5:10"', "[5, 10.0]").encode(),
    ],
)
def test_an_experiment_file_from_any_editor(command, content):
    Path("e.toml").write_bytes(content)
    assert ("Windows-1252" in command("simulate e.toml --out run")[1]) == (b"\xf6" in content)
    expected = simulate(snr=[5, 10], detectors=["lmmse", "ep:iterations=2"], vectors=500)
    assert counts(read_csv("run/results.csv")) == counts(expected)


def test_flags_override_the_file(command):
    Path("e.toml").write_text(TOML)
    command("simulate e.toml --ebn0 3 -d zf --max-vectors 1e2 --out run")
    assert counts(read_csv("run/results.csv")) == counts(
        simulate(ebn0=3, detectors="zf", vectors=100)
    )


def test_paths_are_relative_to_the_experiment_file(command):
    Path("study").mkdir()
    np.save("study/h.npy", np.eye(4))
    Path("study/e.toml").write_text(TOML + 'channel = "h.npy"')
    assert "h.npy" in command("simulate study/e.toml")[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOML + "min_erors = 3", "Did you mean 'min_errors'"),
        (TOML + "seed = ", "not valid TOML"),
        (TOML + "format = 3", "reads formats up to 2"),
        (TOML + "seed = 1.5", "seed is 1.5"),
        ("", "qam is missing"),
    ],
)
def test_a_bad_experiment_file(command, text, message):
    Path("e.toml").write_text(text)
    assert message in command("simulate e.toml --out run", code=2)[1]
    assert not Path("run").exists()


def test_a_metric_that_needs_a_code_is_refused_before_the_run(command):
    assert "needs a code" in command(f"{SMALL} --snr 5 -d ep --metric bler --out a", code=2)[1]
    assert not Path("a").exists()


def test_plot_compares_runs(command):
    command(f"{SMALL} --snr 5,10 -d lmmse --out a")
    command(f"{SMALL} --snr 5,10 -d lmmse --channel kronecker --out b")
    command("plot a b --metric ser --out both.svg")
    assert all(
        text in Path("both.svg").read_text() for text in ("lmmse (a)", "lmmse (b)", "Symbol")
    )
    assert "not a run directory" in command("plot .", code=2)[1]
    assert "Did you mean 'ser'" in command("plot a --metric sre", code=2)[1]
    assert ".pdf" in command("plot a --out a.doc", code=2)[1]


def test_list(command):
    out, _ = command("list")
    assert all(f"  {name} " in out for name in [*mimodet.detector_names(), "kronecker"])
    assert len(out.splitlines()) <= 30
    assert max(map(len, out.splitlines())) <= 80
    assert re.search(r"Message passing +amp +dep +ep ", out)
    assert re.search(
        r"Your own +neumann", command("list --plugin", ROOT / "examples/own_detector.py")[0]
    )
    assert "weight kept" in command("list ep")[0]


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_detect(command, suffix):
    problem = case(8, 4, 30, 20)
    arrays = {"y": problem.y, "H": problem.H, "noise_var": problem.noise_var}
    np.savez("in.npz", **arrays)
    scipy.io.savemat("in.mat", arrays)
    _, err = command(f"detect in{suffix} -d ep --qam 16 --soft --out found{suffix}")
    written = np.load("found.npz") if suffix == ".npz" else scipy.io.loadmat("found.mat")
    expected = problem.run("ep", soft=True)
    for name in ("indices", "symbols", "bits", "llr"):
        assert np.array_equal(written[name], getattr(expected, name))
    assert "Warning" not in err


def test_detect_needs_a_noise_level_and_keeps_the_capture(command):
    problem = case(8, 4, 3, 20)
    np.savez("in.npz", y=problem.y, H=problem.H)
    assert "--noise-var" in command("detect in.npz --qam 16 --out found.npz", code=2)[1]
    assert "capture itself" in command("detect in.npz --qam 16 --out in.npz", code=2)[1]
    command("detect in.npz --qam 16 --noise-var 0.04 --out found.npz")
    assert set(np.load("found.npz")) == {"indices", "symbols", "bits"}


@pytest.mark.parametrize(
    ("scale", "noise", "message"),
    [(10**0.5, 1, "scale of the constellation"), (1, 0.05, "too low"), (1, 20, "too high")],
)
def test_detect_notices_contradictions(command, scale, noise, message):
    problem = case(16, 4, 100, 25)
    np.savez("in.npz", y=scale * problem.y, H=problem.H, noise_var=noise * problem.noise_var)
    assert message in command("detect in.npz -d ep --qam 16 --out found.npz")[1]


def test_inspect(command):
    scipy.io.savemat("h.mat", {"H": 0.1 * np.dstack([np.diag([1.0, 3.0])] * 5)})
    assert "--axes" in command("inspect h.mat")[0]
    out, _ = command("inspect h.mat --axes rx,tx,draw")
    assert all(text in out for text in ("2×2×5", "5 draws", "-16.0 dB", "9.5 dB", "3 (median)"))


def test_help_loads_neither_numba_nor_matplotlib():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "mimodet", "--help"],
        capture_output=True,
        text=True,
    )
    assert "simulate" in done.stdout
    assert "typer" in done.stderr
    assert "numba" not in done.stderr
    assert "matplotlib" not in done.stderr


def test_bad_input_gives_one_line_and_code_2():
    arguments = f"{SMALL} --snr 3 -d lmse".split()
    done = subprocess.run(
        [sys.executable, "-m", "mimodet", *arguments], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
