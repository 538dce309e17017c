"""Tables of the 3GPP standards. Each file names its source."""

from functools import cache
from pathlib import Path

import numpy as np

from mimodet.common.arrays import Numbers, read_only


@cache
def table(name: str, dtype: type = int) -> Numbers:
    lines = (Path(__file__).parent / f"{name}.txt").read_text(encoding="utf-8").splitlines()
    return read_only(np.loadtxt([line for line in lines if line[0] != "#"], dtype))
