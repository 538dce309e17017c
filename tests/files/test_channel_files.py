import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from mimodet.files.channels import load_channels


def cells(items, shape):
    array = np.empty(len(items), object)
    array[:] = list(items)
    return array.reshape(shape)


@pytest.mark.parametrize(
    ("saved", "loaded"), [("c8", "c8"), ("c16", "c16"), ("f4", "c8"), ("f8", "c16"), ("i2", "c16")]
)
def test_values_and_precision_are_kept(save, any_kind, gaussian, saved, loaded):
    H = 100 * gaussian(4, 3, 5)
    H = (H if saved[0] == "c" else H.real).astype(saved)
    found = load_channels(save(any_kind, G=H), axes="rx,tx,draw")
    assert_array_equal(found, np.moveaxis(H, 2, 0))
    assert (found.dtype, type(found)) == (loaded, np.ndarray)
    assert found.flags.c_contiguous
    assert found.flags.writeable


def test_big_endian_fortran_order(save, gaussian):
    H = np.asfortranarray(gaussian(4, 3)).astype(">c8")
    found = load_channels(save("npy", H=H))
    assert_array_equal(found, [H])
    assert found.dtype == np.complex64


@pytest.mark.parametrize(
    "names",
    ["H_r H_i", "G_re G_im", "real imag", "chanReal chanImag", "real_G imag_G", "G_I G_Q", "Hr Hi"],
)
@pytest.mark.parametrize("kind", ["npz", "mat", "h5"])
def test_pairs_of_real_arrays(save, gaussian, kind, names):
    H = gaussian(4, 3)
    real, imag = names.split()
    assert_array_equal(load_channels(save(kind, **{imag: H.imag, real: H.real})), [H])


def test_parts_of_unequal_shape_are_refused(save):
    with pytest.raises(ValueError, match=r"unequal shape, H_r \(4×3 .* H_i \(4×1"):
        load_channels(save("npz", H_r=np.ones((4, 3)), H_i=np.ones((4, 1))))


@pytest.mark.parametrize("kind", ["npy", "h5"])
@pytest.mark.parametrize("names", ["re,im", "Real,Imag", "i,q"])
def test_compound_types(save, gaussian, kind, names):
    H = gaussian(4, 3)
    records = np.rec.fromarrays([H.real, H.imag], names=names)
    assert_array_equal(load_channels(save(kind, H=records)), [H])


def test_parts_on_an_axis(save, gaussian):
    H = gaussian(5, 4, 3)
    path = save("npy", H=np.stack([H.real, H.imag], axis=1))
    assert_array_equal(load_channels(path, axes="draw,complex,rx,tx"), H)


def test_hdf5_groups(save, gaussian):
    H = gaussian(4, 3)
    path = save("h5", **{"train/H": 2 * H, "test/H/real": H.real, "test/H/imag": H.imag})
    with pytest.raises(ValueError, match=r"train/H \(4×3.*test/H \(4×3.*--variable"):
        load_channels(path)
    for name in ("test/H", "/test/H", "test.H", "test"):
        assert_array_equal(load_channels(path, name), [H])


def test_structs(save, matlab_kind, gaussian):
    H = gaussian(4, 3)
    path = save(matlab_kind, run={"note": "indoor", "fc": 3.5e9, "link": {"gains": H}})
    for name in (None, "run", "run.link.gains", "gains"):
        assert_array_equal(load_channels(path, name), [H])
    with pytest.raises(ValueError, match=r"run\.note holds text"):
        load_channels(path, "run.note")


def test_cells_stack_with_their_index_first(save, matlab_kind, gaussian):
    H = gaussian(6, 4, 3)
    path = save(matlab_kind, H=cells(H, (2, 3)))
    assert_array_equal(load_channels(path, "H", "draw,draw,rx,tx"), H)
    assert_array_equal(load_channels(path, "H{2,1}"), H[3:4])


def test_unequal_cells_are_listed(save, matlab_kind, gaussian):
    H = gaussian(4, 3)
    path = save(matlab_kind, H=cells([H, H[:2]], (1, 2)))
    with pytest.raises(ValueError, match=r"H\{1\} \(4×3.*H\{2\} \(2×3.*--variable"):
        load_channels(path)


def test_struct_arrays(save, matlab_kind, gaussian):
    H = gaussian(3, 4, 2)
    users = np.array([[(matrix, 1.5) for matrix in H]], [("H", object), ("height", object)])
    path = save(matlab_kind, user=users)
    assert_array_equal(load_channels(path, axes="tx,rx,tx"), [np.hstack(H)])
    assert_array_equal(load_channels(path, "user(2).H"), H[1:2])


def test_deepmimo_cells_of_users(save, matlab_kind, gaussian):
    H = gaussian(3, 2, 8, 5)
    users = cells([{"channel": link, "loc": np.ones(3)} for link in H], (1, 3))
    path = save(matlab_kind, dataset=cells([{"user": users}], (1, 1)))
    found = load_channels(path, "dataset{1}.user{:}.channel", "deepmimo-uplink")
    assert_array_equal(found, H.reshape(6, 8, 5).T)


def test_sparse_matrices(save, matlab_kind, gaussian):
    H = np.triu(gaussian(4, 3))
    assert_array_equal(load_channels(save(matlab_kind, H=scipy.sparse.csc_array(H))), [H])


def test_choice_of_variable(save, named_kind, gaussian):
    H = gaussian(4, 3)
    assert_array_equal(load_channels(save(named_kind, G=H, snr=np.arange(5.0), h=1.5)), [H])
    assert_array_equal(load_channels(save(named_kind, H=H, rates=H.real)), [H])
    path = save(named_kind, uplink=H, downlink=H.T)
    assert_array_equal(load_channels(path, "downlink"), [H.T])
    with pytest.raises(ValueError, match=r"uplink \(4×3 complex128\).*--variable"):
        load_channels(path)
    with pytest.raises(ValueError, match="Did you mean 'uplink'"):
        load_channels(path, "uplnk")


@pytest.mark.parametrize(
    ("axes", "shape", "subscripts", "result"),
    [
        ("draw,rx,tx", (5, 4, 3), "drt->drt", (5, 4, 3)),
        (["TX", " rx", "draw"], (3, 4, 5), "trd->drt", (5, 4, 3)),
        ("subcarrier,symbol,rx,tx", (6, 5, 4, 3), "fsrt->fsrt", (30, 4, 3)),
        ("tx,draw,rx,tx", (3, 5, 8, 2), "udra->drua", (5, 8, 6)),
        ("draw,tx,rx", (1, 5, 3, 4), "odtr->odrt", (5, 4, 3)),
        ("sionna", (2, 1, 8, 3, 2, 4, 5), "bnruasf->bnsfrua", (40, 8, 6)),
        ("quadriga", (4, 3, 6, 5), "rtfs->fsrt", (30, 4, 3)),
        ("deepmimo", (5, 2, 8, 6), "urtf->ufrt", (30, 2, 8)),
    ],
)
def test_layouts(save, gaussian, axes, shape, subscripts, result):
    H = gaussian(*shape)
    expected = np.einsum(subscripts, H).reshape(result)
    for kind in ("npy", "v73.mat"):
        assert_array_equal(load_channels(save(kind, H=H), axes=axes), expected)


def test_matlab_drops_trailing_axes(save, gaussian):
    H = gaussian(4, 3)
    path = save("mat", H=H)
    assert_array_equal(load_channels(path, axes="quadriga"), [H])
    assert_array_equal(load_channels(path, axes="draw,rx,tx=1"), H[..., None])
    assert_array_equal(load_channels(path, axes="draw,rx,tx"), H[..., None])
    assert_array_equal(load_channels(path, axes="draw,rx,tx", rx=4, tx=3), [H])


def test_flat_lists_follow_the_saving_program(save, gaussian):
    H = gaussian(5, 4, 3)
    assert_array_equal(load_channels(save("npy", H=H.ravel()), rx=4, tx=3), H)
    assert_array_equal(load_channels(save("npy", H=H.reshape(5, 12)), axes="draw,rx=4,tx=3"), H)
    column = np.moveaxis(H, 0, 2).reshape(-1, 1, order="F")
    assert_array_equal(load_channels(save("mat", H=column), rx=4, tx=3), H)


def test_sizes_settle_the_axes(save, gaussian):
    H = gaussian(3, 1, 5, 4)
    assert_array_equal(load_channels(save("npy", H=H), rx=4, tx=3), H[:, 0].transpose(1, 2, 0))


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((5, 4, 3), {}, r"5×4×3.*--axes draw,rx,tx or --axes rx,tx,draw"),
        ((4, 4, 9), {"rx": 4, "tx": 4}, "several ways"),
        ((5, 4, 3), {"rx": 4}, "several ways"),
        ((5, 4, 3), {"rx": 8, "tx": 3}, "no axes of the sizes given"),
        ((4, 3), {"rx": 3, "tx": 4}, "has 4 rx and 3 tx, but rx is 3"),
        ((1, 8, 4), {"axes": "draw,rx,tx", "rx": 2, "tx": 4}, "but rx is 2"),
        ((4, 3), {"axes": "rx=3,tx=4"}, "does not fit"),
        ((24,), {"axes": "rx=4,tx=3"}, "flat list of 24"),
        ((5, 4, 3), {"axes": "rx,tx"}, "each of its 3 axes"),
        ((5, 4, 3), {"axes": "draw,rx,txx"}, "has no tx"),
        ((5, 4, 3), {"axes": "siona"}, "Did you mean 'sionna'"),
        ((4, 3), {"axes": "rx=0,tx"}, "has 'rx=0'"),
        ((4, 3), {"axes": (0, 1)}, "expected words"),
        ((4, 3), {"rx": -1}, "rx is -1"),
        ((4, 3, 2), {"axes": "rx,tx,complex"}, "complex already"),
        ((2, 3000), {}, "tx is 3000; expected 1 to"),
        ((0, 4, 3), {"axes": "draw,rx,tx"}, "is empty"),
    ],
)
def test_axes_are_never_guessed(save, gaussian, shape, options, message):
    with pytest.raises(ValueError, match=message):
        load_channels(save("npy", H=gaussian(*shape)), **options)


def test_numpy_files_need_no_heavy_import(save, gaussian):
    script = (
        "import sys; from mimodet.files import captures, summary; summary.summarise(sys.argv[1]);"
        "print({'scipy', 'h5py', 'numba', 'torch', 'matplotlib'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, save("npz", H=gaussian(4, 3))]
    assert subprocess.check_output(command, text=True).strip() == "set()"


def test_public_files(public_files):
    path = public_files / "studer_insite_16x16x100.mat"
    expected = np.moveaxis(scipy.io.loadmat(path)["H"], 2, 0)
    assert_array_equal(load_channels(path, axes="rx,tx,draw"), expected)

    path = public_files / "agora_16_4_16_clu2_all.hdf5"
    with h5py.File(path) as file:
        expected = file["H_r"][()] + 1j * file["H_i"][()]
    assert_array_equal(load_channels(path, axes="draw,rx,tx"), expected)

    path = public_files / "sionna_h_freq.npy"
    expected = np.load(path).reshape(64, 4, -1).transpose(2, 0, 1)
    assert_array_equal(load_channels(path, axes="sionna"), expected)
    assert_array_equal(load_channels(path, rx=64, tx=4), expected)

    path = public_files / "coupling_H_test_v73.mat"
    with h5py.File(path) as file:
        expected = file["H_test"][()].view(complex)[..., 0].transpose(2, 0, 1)
    assert expected.shape == (100, 36, 8)
    assert_array_equal(load_channels(path, axes="draw,draw,tx,rx"), expected)

    path = public_files / "mcmc_H_8x8.txt"
    expected = np.loadtxt(path).view(complex).reshape(1, 8, 8)
    assert_array_equal(load_channels(path, axes="rx=8,tx=8"), expected)
    with pytest.raises(ValueError, match="--axes rx=8,tx=8"):
        load_channels(path)
