import itertools
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

MAT73_HEADER = b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM"
numbers = itertools.count()


def as_records(values, names=("real", "imag")):
    return np.rec.fromarrays([values.real, values.imag], names=names)


def put_mat73(group, name, value):
    """Stores a value as MATLAB does: axes reversed, and cells as references into #refs#."""

    def references(items):
        store = group.file.require_group("#refs#")
        made = [put_mat73(store, f"item{next(numbers)}", item).ref for item in items.flat]
        return np.array(made, h5py.ref_dtype).reshape(items.shape).T

    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, item in value.items():
            put_mat73(node, field, item)
    elif isinstance(value, str):
        node = group.create_dataset(name, data=[[ord(c)] for c in value], dtype="u2")
        kind = "char"
    elif scipy.sparse.issparse(value):
        node, kind = group.create_group(name), "double"
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        node["data"] = as_records(value.data)
        node["ir"], node["jc"] = value.indices.astype("u8"), value.indptr.astype("u8")
    elif (value := np.atleast_2d(value)).dtype.names:
        node, kind = group.create_group(name), "struct"
        for field in value.dtype.names:
            node[field] = references(value[field])
    elif value.dtype.hasobject:
        node, kind = group.create_dataset(name, data=references(value)), "cell"
    else:
        node = group.create_dataset(
            name, data=(as_records(value) if value.dtype.kind == "c" else value).T
        )
        kind = "single" if value.dtype.char in "fF" else "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def write_mat73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put_mat73(file, name, value)
    with path.open("r+b") as stream:
        stream.write(MAT73_HEADER)


def put_octave(parent, name, value):
    """Stores a value as `save -hdf5` does. A tuple gives the type and the raw value."""
    group = parent.create_group(name)
    group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)

    def numbers_of(values):
        return as_records(values) if values.dtype.kind == "c" else values

    def members(items):
        inside = group.create_group("value")
        for key, item in items.items():
            put_octave(inside, key, item)
        return inside

    if isinstance(value, tuple):
        kind, group["value"] = value
    elif isinstance(value, dict):
        kind, _ = "scalar struct", members(value)
    elif isinstance(value, str):
        kind, group["value"] = "sq_string", np.array([[ord(c)] for c in value], "i1")
    elif isinstance(value, range):
        ends = np.array((value[0], value[-1], value.step), "f8,f8,f8")
        ends.dtype.names = "base", "limit", "increment"
        kind, group["value"] = "double_range", ends
        group["value"].attrs["OCTAVE_RANGE_NELEM"] = len(value)
    elif scipy.sparse.issparse(value):
        kind, inside = f"sparse {'complex ' * (value.dtype.kind == 'c')}matrix", members({})
        inside["nr"], inside["nc"], inside["nz"] = *value.shape, value.nnz
        inside["cidx"], inside["ridx"] = value.indptr[:, None], value.indices[:, None]
        inside["data"] = numbers_of(value.data[:, None])
    elif not (value := np.atleast_2d(value)).size:
        kind, group["value"] = "matrix", value.shape
        group.attrs["OCTAVE_EMPTY_MATRIX"] = np.uint8(1)
    elif value.dtype.names:
        kind, _ = "struct", members({field: value[field] for field in value.dtype.names})
    elif value.dtype.hasobject:
        kind, digits = "cell", len(str(value.size))
        inside = members({f"_{i:0{digits}}": item for i, item in enumerate(value.T.flat)})
        inside["dims"] = value.shape[::-1]
    else:
        prefixes = {"d": "", "f": "float ", "D": "complex ", "F": "float complex "}
        kind = prefixes.get(value.dtype.char, f"{value.dtype} ")
        kind += "scalar" if value.size == 1 else "matrix"
        group["value"] = numbers_of(value).reshape(()) if value.size == 1 else numbers_of(value).T
    group["type"] = np.bytes_(kind)


def write_octave(path, variables):
    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            put_octave(file, name, value)


def write_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


WRITERS = {
    "npy": lambda path, variables: np.save(path, *variables.values()),
    "npz": lambda path, variables: np.savez(path, **variables),
    "zipped.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "mat": scipy.io.savemat,
    "zipped.mat": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73.mat": write_mat73,
    "octave.h5": write_octave,
    "h5": write_hdf5,
}


@pytest.fixture
def save(tmp_path):
    def save(kind, **variables):
        path = tmp_path / f"saved{next(numbers)}.{kind}"
        WRITERS[kind](path, variables)
        return path

    return save


@pytest.fixture(params=WRITERS)
def any_kind(request):
    return request.param


@pytest.fixture(params=[kind for kind in WRITERS if kind != "npy"])
def named_kind(request):
    return request.param


@pytest.fixture(params=[kind for kind in WRITERS if kind.endswith(("mat", "octave.h5"))])
def matlab_kind(request):
    return request.param


@pytest.fixture
def gaussian():
    generator = np.random.default_rng(5)
    return lambda *shape: generator.normal(size=shape) + 1j * generator.normal(size=shape)


@pytest.fixture
def public_files():
    folder = Path(__file__).parents[3] / "shared" / "channel-files"
    if not folder.is_dir():
        pytest.skip("the public channel files are absent")
    return folder
