"""The package as users get it: outside the checkout, and without PyTorch."""

import os
import re
import shutil
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from support import ROOT, counts, read_csv, simulate

from mimodet.common.extras import EXTRAS

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
LINK = {"rx": 8, "tx": 4, "qam": 4, "snr": 15, "vectors": 100}


def pip(*words):
    flags = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([sys.executable, "-m", "pip", *words, *flags], check=True)


def run_installed(site, home, line, prefix=()):
    (home / "torch.py").write_text("raise ModuleNotFoundError(name='torch')")
    script = f"import mimodet.cli; assert {str(site)!r} in mimodet.__file__; mimodet.cli.main()"
    variables = {"PYTHONPATH": str(site), "HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}
    kept = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    words = [*prefix, sys.executable, "-c", script, *line.split()]
    return subprocess.run(words, cwd=home, env=kept | variables, capture_output=True, text=True)


def files_in(site):
    """The package's code, tables and weights."""
    files = (path for path in (site / "mimodet").rglob("*") if path.is_file())
    return {path.relative_to(site) for path in files if "__pycache__" not in path.parts}


def assert_simulates(site, home, detectors, prefix=()):
    flags = [f"--{key} {value}" for key, value in LINK.items()] + [f"-d {d}" for d in detectors]
    done = run_installed(site, home, f"simulate {' '.join(flags)} --out run", prefix)
    assert done.returncode == 0, done.stderr
    assert counts(read_csv(home / "run/results.csv")) == counts(
        simulate(**LINK, detectors=detectors)
    )
    return done.stderr


def test_a_wheel_in_a_read_only_folder(tmp_path):
    site, prefix = tmp_path / "site", []
    if os.geteuid() == 0:  # Root writes anywhere unless it gives that up.
        if not shutil.which("setpriv"):
            pytest.skip("root cannot be held to a read-only folder without setpriv")
        prefix = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    pip("wheel", ROOT, "--wheel-dir", tmp_path)
    pip("install", *tmp_path.glob("*.whl"), "--target", site)
    subprocess.run(["chmod", "-R", "a-w", site], check=True)
    assert "Compiling" in assert_simulates(site, tmp_path, ["mf"], prefix)
    shutil.rmtree(tmp_path / "run")
    assert "Compiling" not in assert_simulates(site, tmp_path, ["mf"], prefix)
    assert not list(site.rglob("*.nbc"))
    assert files_in(site) == files_in(ROOT / "src")
    assert "irsd" in run_installed(site, tmp_path, "reproduce", prefix).stdout
    training = "train ths --rx 2 --tx 2 --qam 4 --snr 9 --out w.safetensors"
    refused = run_installed(site, tmp_path, training, prefix)
    assert refused.returncode == 2
    assert "pip install 'torch>=" in refused.stderr
    refused = run_installed(site, tmp_path, "reproduce dycognet --out study", prefix)
    assert "pip install 'torch>=" in refused.stderr
    assert not (tmp_path / "study").exists()
    subprocess.run(["chmod", "-R", "u+w", site], check=True)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="not a git checkout")
def test_a_git_url(tmp_path):
    pip("install", f"git+{ROOT.as_uri()}", "--target", tmp_path / "site")
    weights = {path for path in files_in(ROOT / "src") if path.suffix == ".safetensors"}
    assert weights <= files_in(tmp_path / "site")
    assert "Takabe" in run_installed(tmp_path / "site", tmp_path, "list scalable-tpg").stdout


def test_a_network_detects_without_pytorch(tmp_path):
    line = "simulate --rx 32 --tx 50 --qam 4 --snr 20 --vectors 100 -d ths -d tpg"
    done = run_installed(ROOT / "src", tmp_path, line)
    assert done.returncode == 0, done.stderr


def test_advice_names_what_the_extras_install_and_never_mimodet():
    assert all(PROJECT["optional-dependencies"][extra] == [EXTRAS[extra]] for extra in EXTRAS)
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("[es]*/**/*.py")]
    by_name = re.compile(r"pip install\s+\W?mimodet")
    assert [page for page in pages if by_name.search(page.read_text(encoding="utf-8"))] == []


def test_an_intel_mac_may_take_the_last_numba_with_wheels():
    pins = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if line[0] != "#"]
    served = {"numba": "0.62.1", "llvmlite": "0.45.1", "numpy": "2.3.5"}
    mac = {"sys_platform": "darwin", "platform_machine": "x86_64"}
    for wanted in map(Requirement, pins + PROJECT["dependencies"]):
        if wanted.name in served and (not wanted.marker or wanted.marker.evaluate(mac)):
            assert served[wanted.name] in wanted.specifier


def test_numba_is_capped_at_the_series_that_the_tests_run():
    pins = (ROOT / "constraints.txt").read_text()
    major, minor, patch = re.search(r"^numba==(\d+)\.(\d+)\.(\d+)", pins, re.MULTILINE).groups()
    requirements = map(Requirement, PROJECT["dependencies"])
    (numba,) = (wanted for wanted in requirements if wanted.name == "numba" and not wanted.marker)
    assert f"{major}.{minor}.{patch}" in numba.specifier
    assert f"<{major}.{int(minor) + 1}" in map(str, numba.specifier)
