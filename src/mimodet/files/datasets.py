"""HDF5 datasets as variables, for every format that is built on them."""

from typing import Any

import numpy as np

from mimodet.files.variables import Variable, typed


def as_stored(name: str, dataset: Any) -> Variable:
    shape = (0,) if dataset.shape is None else dataset.shape
    # HDF5 can read either kind as zeros, without complaint, where the other file is missing.
    if dataset.is_virtual or dataset.external:
        return Variable(name, shape, "links to other files")
    return typed(name, shape, dataset.dtype, lambda: np.asarray(dataset[()]))
