import os
import subprocess
import sys
from pathlib import Path

import pytest

CALLER = """
import logging, pathlib, sys
from callee import constant
from numbers_of_mine import FACTOR
from mimodet.runtime.compile import kernel
logging.basicConfig(level=logging.INFO)
@kernel
def answer(x):
    return constant() * FACTOR * x
exec(sys.argv[1])
print(answer(3), answer(0.5))
"""
CALLEE = "from mimodet.runtime.compile import inline\n@inline\ndef constant():\n    return {}\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Returns what a process printed, and how many kernels it compiled."""
    monkeypatch.chdir(tmp_path)
    Path("caller.py").write_text(CALLER)

    def run(value=1, factor=1, first="", **variables):
        Path("callee.py").write_text(CALLEE.format(value))
        Path("numbers_of_mine.py").write_text(f"FACTOR = {factor}")
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | variables
        line = [sys.executable, "-B", tmp_path / "caller.py", first]
        done = subprocess.run(line, capture_output=True, text=True, env=environment)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip(), done.stderr.count("compiling")

    return run


def files():
    return sorted(Path("cache").rglob("*.nbc"))


def test_the_cache_is_reused_until_what_a_kernel_uses_changes(run):
    assert [run(), run(), run(2), run(2, 5)] == [
        ("3 0.5", 2),
        ("3 0.5", 0),
        ("6 1.0", 2),
        ("30 5.0", 2),
    ]
    assert len(files()) == 2


def test_crossed_and_damaged_files_are_not_loaded(run):
    run()
    first, second = (path.read_bytes() for path in files())
    flipped = first[:2000] + bytes([first[2000] ^ 1]) + first[2001:]
    for contents in ((second, first), (flipped, second[:-9])):
        for path, content in zip(files(), contents, strict=True):
            path.write_bytes(content)
        assert run() == ("3 0.5", 2)


def test_each_cpu_has_its_own_files(run):
    run()
    ours = {path: path.read_bytes() for path in files()}
    assert run(NUMBA_CPU_NAME="generic") == ("3 0.5", 2)
    assert len(files()) == 4
    assert all(path.read_bytes() == content for path, content in ours.items())


@pytest.mark.skipif(os.name != "posix", reason="limits the size of files")
def test_a_failed_write_harms_no_later_run(run):
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (999, 999))"
    assert [run(), run(2, first=full_disk), run(2)] == [("3 0.5", 2), *[("6 1.0", 2)] * 2]


def test_an_upgrade_under_a_running_process_is_not_credited_with_its_code(run):
    upgrade = f"pathlib.Path('callee.py').write_text({CALLEE.format(2)!r})"
    assert [run(first=upgrade), run(2)] == [("3 0.5", 2), ("6 1.0", 2)]


LATER = """
from mimodet.runtime.compile import kernel
@kernel
def later(x):
    return x + 1
def job():
    later(1)
"""
EXPECTING = """
import later
from mimodet.common import machine
from mimodet import threads
from mimodet.runtime import ahead
machine.cores = lambda: 2
with threads({}), ahead.Expecting(lambda: [later.job]):
    answer(3)
    [helper.wait() for helper in ahead._helpers]
    later.job()
"""


@pytest.mark.parametrize(("threads", "compiled_here"), [(1, 3), (2, 2)])
def test_an_idle_core_compiles_what_is_expected(run, threads, compiled_here):
    Path("later.py").write_text(LATER)
    assert run(first=EXPECTING.format(threads)) == ("3 0.5", compiled_here)
    assert len(files()) == 3


def test_a_run_compiles_nothing_after_the_command_has(tmp_path):
    def errors(line):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        words = [sys.executable, "-m", "mimodet", *line.split()]
        done = subprocess.run(words, capture_output=True, text=True, env=environment, check=True)
        return done.stderr

    assert "Compiled zf" in errors("compile zf")
    assert "Compiling" not in errors("simulate --rx 9 --tx 5 --qam 64 --snr 9 --vectors 9 -d zf")
    assert "Compiling" in errors("simulate --rx 9 --tx 5 --qam 64 --snr 9 --vectors 9 -d ep")


def test_the_command_refuses_an_unknown_name(command):
    assert "Did you mean 'joint'" in command("compile jiont", code=2)[1]
