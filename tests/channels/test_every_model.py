import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from support import MODELS, ROOT

from mimodet import Grid
from mimodet.channels import channel
from mimodet.channels.base import Draws
from mimodet.cli.listing import explanations
from mimodet.common.extras import require
from mimodet.parts.options import option_names
from mimodet.runtime.threads import threads

MANUAL = (ROOT / "docs" / "channels.md").read_text(encoding="utf-8")


@pytest.fixture(params=[*MODELS, "uma:indoor=0.5,power_control=none,los=random,speed=3"])
def model(request):
    return channel(request.param)


@pytest.mark.parametrize("length", [None, 3, "slot"])
def test_a_draw_depends_on_its_number_alone(model, length):
    def sample(start, count):
        draws = Draws((7, 1.5), start, count, 9, 9)
        if length == "slot":
            return model._over_slots(draws, Grid(5, 3)).terms
        return model.sample_series(draws, length) if length else model.sample(draws)

    with threads(1):
        whole = sample(0, 24)
    assert whole.dtype == np.complex64
    assert whole.flags.c_contiguous
    assert model.name == "awgn" or len(np.unique(whole.reshape(24, -1)[:, 0])) == 24
    ranges = [(0, 1), (5, 14), (15, 2), (23, 1), (3, 0)]
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(sample, *zip(*ranges, strict=True)))
    for (start, count), part in zip(ranges, parts, strict=True):
        np.testing.assert_array_equal(part, whole[start : start + count], strict=True)


def test_seeds_differ(model):
    assert (
        model.name == "awgn" or not np.isin(model.draw(2, 3, 3), model.draw(2, 3, 3, seed=1)).any()
    )


def test_a_model_survives_pickling_and_its_own_text(model):
    assert pickle.loads(pickle.dumps(model)) == channel(str(model)) == replace(model) == model


def test_every_option_is_explained(model):
    for name in option_names(type(model)):
        assert name in explanations(type(model))
        assert f"`{name}`" in MANUAL


def test_the_manuals_examples_run():
    for example in re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL):
        exec(example, {})


def test_a_model_draws_without_importing_sionna():
    script = """
import sys
from mimodet.channels import channel
channel("tdl").draw(1, 1, 1), channel("cdl").draw(1, 1, 1)
assert not {"torch", "sionna"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_missing_extra_names_the_install_command(monkeypatch):
    assert require("numpy", "train") is np
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ModuleNotFoundError, match=r"distributed .* pip install 'distributed>="):
        require("distributed", "cluster")
