import gzip
import io
import os
import pickle
import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from mimodet.files.channels import load_channels


class MakesFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_missing_file(tmp_path):
    with pytest.raises(ValueError, match=r"absent\.mat: no such file") as caught:
        load_channels(tmp_path / "absent.mat")
    assert isinstance(caught.value, FileNotFoundError)


def test_what_is_not_a_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path, cause in [(tmp_path, "folder"), (tmp_path / "pipe", "stream"), (None, "path is")]:
        with pytest.raises(ValueError, match=cause):
            load_channels(path)


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("H.npy", b"", "is empty"),
        ("H.npz", b"PK\x05\x06" + bytes(18), "is empty"),
        ("H.npy", pickle.dumps([1.0]), "is a pickle"),
        ("H.mat", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("H.mat", b"\n<!DOCTYPE html>", "web page"),
        ("H.mat", b"# Created by Octave 9", "-v7"),
        ("H.mat", b"1 2 3\n4 5 6\n", r"mislabelled: .*If it is text.*\.txt"),
        ("H.h5", bytes(range(256)), r"no \.h5 header"),
        ("H.txt", gzip.compress(b"1 2 3", mtime=0), "unpack"),
        ("H.bin", np.arange(9.0).tobytes(), "binary"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_contents(tmp_path, name, data, cause):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
        load_channels(tmp_path / name)


def test_suffix_must_not_contradict_contents(save, any_kind, gaussian):
    H = gaussian(4, 3)
    path = save(any_kind, H=H)
    path = path.rename(path.with_suffix(".dat"))
    assert_array_equal(load_channels(path), [H])
    wrong = ".npy" if any_kind.endswith(("mat", "octave.h5")) else ".mat"
    with pytest.raises(ValueError, match="mislabelled"):
        load_channels(path.rename(path.with_suffix(wrong)))


def test_nothing_is_unpickled(save, tmp_path):
    payload = np.array([MakesFolder(tmp_path / "ran")])
    with zipfile.ZipFile(tmp_path / "H.pt", "w") as archive:
        archive.writestr("H/data.pkl", pickle.dumps(payload))
    beside = save("npz", H=payload, G=np.eye(2))
    for path in (save("npy", H=payload), beside, tmp_path / "H.pt"):
        with pytest.raises(ValueError, match="pickle"):
            load_channels(path)
    assert_array_equal(load_channels(beside, "G"), [np.eye(2)])
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("bad", [np.nan, complex(0, np.inf)])
def test_non_finite_values(save, any_kind, gaussian, bad):
    H = gaussian(4, 3)
    H[2, 1] = bad
    with pytest.raises(ValueError, match="NaN or infinity in 1 of 12"):
        load_channels(save(any_kind, H=H))


def test_truncation_anywhere(save, any_kind, gaussian):
    path = save(any_kind, H=gaussian(6, 4))
    data = path.read_bytes()
    for length in [*range(20, len(data), len(data) // 25), len(data) - 1]:
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match=rf"{path.name}: .*truncated"):
            load_channels(path)


def test_appended_arrays_are_not_passed_over(save):
    path = save("npy", H=np.eye(2))
    path.write_bytes(2 * path.read_bytes())
    with pytest.raises(ValueError, match="more than one array"):
        load_channels(path)


@pytest.mark.parametrize("kind", ["mat", "zipped.mat", "npz"])
def test_damage_anywhere_is_harmless_or_named(save, gaussian, kind):
    H = gaussian(2, 2)
    path = save(kind, H=H) if kind == "npz" else save(kind, run={"H": H, "note": "ab"})
    data = path.read_bytes()
    for position in range(0 if kind == "npz" else 128, len(data)):
        damaged = bytearray(data)
        damaged[position] ^= 0x48
        path.write_bytes(damaged)
        try:
            found = load_channels(path)
            # Only uncompressed MATLAB files have no checksum.
            outcome = np.isfinite(found).all() if kind == "mat" else np.array_equal(found, [H])
        except ValueError as error:
            outcome = path.name in str(error)
        assert outcome, position


def test_huge_arrays_are_refused_from_their_headers(save, tmp_path):
    with h5py.File(tmp_path / "H.h5", "w") as file:
        file.create_dataset("H", (10**9, 64, 64), "c8", chunks=(1, 64, 64), compression="gzip")
    sparse = scipy.sparse.csc_array(([1j], ([0], [0])), (2 * 10**9, 2000))
    plain = save("mat", H=np.ones((3, 5))).read_bytes()
    matrix = zlib.compress(plain[128:].replace(struct.pack("ii", 3, 5), b"\0\0\0\x40" * 2))
    (tmp_path / "H.mat").write_bytes(plain[:128] + struct.pack("II", 15, len(matrix)) + matrix)
    paths = [
        tmp_path / "H.h5",
        tmp_path / "H.mat",
        save("mat", H=sparse),
        save("v73.mat", H=sparse),
    ]
    for path in paths:
        with pytest.raises(ValueError, match=r"needs .* GB; the limit is"):
            load_channels(path)


def test_header_that_promises_too_much(tmp_path):
    header = io.BytesIO()
    described = {"descr": "<c16", "fortran_order": False, "shape": (10**9, 64, 64)}
    np.lib.format.write_array_header_1_0(header, described)
    with zipfile.ZipFile(tmp_path / "H.npz", "w") as archive:
        archive.writestr("H.npy", header.getvalue())
    with pytest.raises(ValueError, match=r"truncated: H \(1000000000×64×64"):
        load_channels(tmp_path / "H.npz")


def test_dataset_whose_values_are_elsewhere(tmp_path):
    layout = h5py.VirtualLayout((4, 3), "f8")
    layout[:] = h5py.VirtualSource(tmp_path / "absent.h5", "H", (4, 3))
    with h5py.File(tmp_path / "H.h5", "w") as file:
        file.create_virtual_dataset("H", layout)
    with pytest.raises(ValueError, match="links to other files"):
        load_channels(tmp_path / "H.h5")
