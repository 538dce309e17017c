"""Tables of the 5G standards. Each file names its source."""

from functools import cache
from pathlib import Path

import numpy as np

from mimodet.arrays import Numbers, read_only


@cache
def table(name: str, dtype: type = int) -> Numbers:
    return read_only(np.loadtxt(Path(__file__).parent / f"{name}.txt", dtype))
