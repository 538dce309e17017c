import gc
import os

import matplotlib
import pytest
from hypothesis import settings

from mimodet import cli
from mimodet.parts.kinds import KINDS
from mimodet.simulation import plan  # noqa: F401 - It uses every kind.

os.environ["MIMODET_PROCESSES"] = "0"  # Their own tests turn them on.
# With PyTorch, Sionna and the compiled kernels in memory, each full collection takes a second.
gc.set_threshold(200_000, 20, 100)
matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _forget_registered_parts(monkeypatch):
    for kind in KINDS:
        monkeypatch.setattr(kind, "classes", dict(kind.classes))


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the CLI in an empty folder, checks the exit code, and returns stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, code=0):
        returned = cli.run([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        assert returned == code, err
        return out, err

    return run
