"""An earlier commit as a peer: installed from git, and run in a process of its own, as we are."""

import os
import pickle
import statistics
import subprocess
import sys
from pathlib import Path

VERSION_0_2 = "d190220"
WITH_KERNELS = "564d5c9"  # The last with a hand-written kernel for each detector.
_ROOT = Path(__file__).parent.parent
_PATH = os.pathsep.join(map(str, [_ROOT, *sys.path]))  # For the classes of other benchmarks.


def variables(commit):
    """The environment in which `import mimodet` finds that commit."""
    folder = Path(sys.prefix, f"release-{commit}")
    if not folder.exists():
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
        subprocess.run([*install, folder, f"git+{_ROOT.as_uri()}@{commit}"], check=True)
    return os.environ | {"PYTHONPATH": str(folder)}


class Side:
    """A process that runs the functions of benchmarks/work.py."""

    def __init__(self, commit=None):
        line, pipe = [sys.executable, Path(__file__).with_name("work.py")], subprocess.PIPE
        environment = variables(commit) if commit else os.environ | {"PYTHONPATH": _PATH}
        self._process = subprocess.Popen(line, stdin=pipe, stdout=pipe, env=environment)

    def __call__(self, name, *arguments):
        pickle.dump((name, arguments), self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.communicate()


def in_turns(jobs, rounds=3):
    """By key, from (side, threads, name, *arguments): a call's median seconds, and its answer."""
    numbers = {key: side("prepare", *job) for key, (side, *job) in jobs.items()}
    runs = [{key: jobs[key][0]("time", n) for key, n in numbers.items()} for _ in range(1 + rounds)]
    seconds = {key: statistics.median(run[key][0] for run in runs[1:]) for key in jobs}
    return seconds, {key: runs[0][key][1] for key in jobs}
