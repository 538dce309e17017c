"""A file without its axes of size 1 reads as the whole file does, or the refusal has the fix."""

import re
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mimodet.files.captures import load_capture
from mimodet.files.channels import load_channels
from mimodet.files.grids import choose_grid
from mimodet.files.paths import load_paths
from mimodet.files.slot_captures import load_carrier, load_slots

FLAGS = dict.fromkeys(["y", "H", "pilots", "data", "noise_var", "noise_per_antenna", "covariance"])


def as_matlab_saves(array):
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array.reshape(array.shape + (1,) * (2 - array.ndim))


@pytest.fixture(params=[("mat", as_matlab_saves), ("npz", np.squeeze)], ids=["MATLAB", "squeezed"])
def save_short(request, save):
    kind, shorten = request.param
    return lambda **arrays: save(kind, **{name: shorten(array) for name, array in arrays.items()})


def with_and_without(*sizes):
    """Every shape in which some of these sizes are 1."""
    return product(*((size, 1) for size in sizes))


def results(read, axes):
    """What `read` gives for `axes`, or else for each --axes that its refusal offers."""
    try:
        return [read(axes)]
    except ValueError as error:
        offered = re.findall(r"--axes ([\w=,]*\w)", str(error))
    assert len(offered) > 1
    return [read(other) for other in offered]


def is_among(expected, found):
    return any(all(map(np.array_equal, expected, arrays)) for arrays in found)


@pytest.mark.parametrize("order", ["draw,rx,tx", "rx,tx,draw", "rx,draw,tx", "tx,rx,draw"])
def test_channels(save_short, gaussian, order):
    places = [["draw", "rx", "tx"].index(word) for word in order.split(",")]
    for draws, rx, tx in with_and_without(5, 4, 3):
        H = gaussian(draws, rx, tx)
        path = save_short(H=H.transpose(places))
        assert is_among([H], results(lambda axes, at=path: [load_channels(at, axes=axes)], order))
        assert_array_equal(load_channels(path, axes=order, rx=rx, tx=tx), H)
        if draws > 1:  # A single matrix is rx,tx by convention.
            assert_array_equal(load_channels(path, rx=rx, tx=tx), H)
        stated = [
            f"{word}=1" if H.shape[at] == 1 else word
            for word, at in zip(order.split(","), places, strict=True)
        ]
        assert_array_equal(load_channels(path, axes=stated), H)
        if left := [word for word in stated if "=" not in word]:
            assert_array_equal(load_channels(path, axes=left), H)


def test_sionna_s_channel_squeezed(save, gaussian):
    H = gaussian(1, 1, 8, 3, 1, 4, 5)
    found = load_channels(save("npy", H=H.squeeze()), axes="sionna", rx=8, tx=3)
    assert_array_equal(found, H.reshape(8, 3, 20).transpose(2, 0, 1))


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((4, 3), {"axes": "draw,rx,tx"}, "lacks some of the axes.*--axes draw,rx,tx=1 or"),
        ((4, 4), {"rx": 4, "tx": 1}, "--axes rx,draw,tx=1 or --axes draw,rx,tx=1"),
        ((4, 3), {"axes": "rx,user"}, "If user stands for it, write tx.*add tx=1"),
        ((1, 4, 3), {"axes": "draw,rx,tx", "rx": 3, "tx": 1}, "has 4 rx and 3 tx"),
    ],
)
def test_doubts_about_channels(save, gaussian, shape, options, message):
    with pytest.raises(ValueError, match=message):
        load_channels(save("npy", H=gaussian(*shape)), **options)


@pytest.mark.parametrize("order", ["draw,rx,tx", "rx,tx,draw"])
def test_captures(save_short, gaussian, order):
    for draws, rx, tx in with_and_without(5, 4, 3):
        y, H = gaussian(draws, rx), gaussian(draws, rx, tx)
        is_last = order.endswith("draw")
        path = save_short(y=y.T if is_last else y, H=np.moveaxis(H, 0, 2) if is_last else H)

        def read(axes, path=path):
            capture = load_capture(path, axes)
            vectors, matrices = capture.y, capture.H
            return vectors.reshape(-1, vectors.shape[-1]), matrices.reshape(
                -1, *matrices.shape[-2:]
            )

        sizes = {"draw": draws, "rx": rx, "tx": tx}
        assert is_among(
            [y, H], [read([f"{w}=1" if sizes[w] == 1 else w for w in order.split(",")])]
        )
        if rx > 1:
            assert is_among([y, H], results(read, order))


@pytest.mark.parametrize("kind", ["npz", "mat"])
@pytest.mark.parametrize(
    ("of_y", "of_H"), [((5, 4), (5, 4, 1)), ((5, 6, 4), (5, 6, 4, 1)), ((5, 6, 1), (5, 6, 1, 3))]
)
def test_captures_without_axes(save, gaussian, kind, of_y, of_H):
    y, H = gaussian(*of_y), gaussian(*of_H)
    path = save(kind, y=as_matlab_saves(y), H=as_matlab_saves(H))
    captures = results(lambda axes: load_capture(path, axes), None)
    assert is_among([y, H], [(capture.y, capture.H) for capture in captures])


@pytest.mark.parametrize("leading", [(1,), (1, 1), (2, 1)], ids=["tracer", "batch of 1", "batch"])
@pytest.mark.parametrize("per_antenna", [False, True])
def test_sionna_s_paths_from_matlab(save, gaussian, leading, per_antenna):
    for rx, users, tx, paths in with_and_without(8, 3, 2, 6):
        a = gaussian(*leading, rx, users, tx, paths, 1)
        tau = 1e-7 * abs(gaussian(*(a.shape[:-1] if per_antenna else (*leading, users, paths))))
        whole = load_paths(save("npz", a=a, tau=tau), None, None)[0]
        path = save("mat", a=as_matlab_saves(a), tau=as_matlab_saves(tau))
        found = results(lambda axes, path=path: load_paths(path, None, axes)[0], None)
        assert is_among(whole, found)
        assert len(found) == 1 or paths == 1 or per_antenna


def test_the_ray_tracer_s_two_parts_from_matlab(save, gaussian):
    a, tau = gaussian(1, 8, 3, 1, 6), 1e-7 * abs(gaussian(1, 3, 6))
    found = load_paths(save("mat", a=np.array([a.real, a.imag]), tau=tau), None, None)[0]
    assert_array_equal(found.gains[0, :, 0, :, :, 0], a[0, :, :, 0].swapaxes(0, 1))


def test_paths_in_a_layout_of_one_s_own(save_short, gaussian):
    a, tau = gaussian(3, 8, 1, 6), 1e-7 * abs(gaussian(3, 6))
    path, whole = (
        save_short(a=a, tau=tau),
        (a.reshape(1, 3, 1, 8, 6, 1), tau.reshape(1, 3, 1, 1, 6)),
    )
    assert is_among(whole, [load_paths(path, None, "user,rx,path")[0]])
    assert is_among(whole, results(lambda axes: load_paths(path, None, axes)[0], "user,rx,tx,path"))
    with pytest.raises(ValueError, match="no usual layout"):
        load_paths(save_short(a=a[:, :, 0], tau=tau), None, None)


@pytest.mark.parametrize("axes", [None, "slot,symbol,subcarrier,rx"])
def test_slots(save_short, gaussian, axes):
    for slots, rx, streams in with_and_without(3, 4, 2):
        y, H = gaussian(slots, 14, 24, rx), gaussian(slots, 14, 24, rx, streams)
        pilots = np.zeros((14, 24, streams), np.complex64)
        pilots[2] = gaussian(24, streams)
        path = save_short(y=y, H=H, pilots=pilots)

        # One stream's pilots, 14×24, could also be one symbol's for 24 streams.
        grid = "24,symbols=14" if rx == streams == 1 and (axes or slots == 1) else None
        found = load_slots(path, grid, axes, FLAGS | {"H": "H"})
        assert_array_equal(found.y.reshape(-1, *found.y.shape[-3:]), y)
        assert_array_equal(found.H.reshape(-1, *found.H.shape[-4:]), H)
        assert_array_equal(found.grid.pilots, pilots)
        assert is_among([y], results(lambda axes, at=path: load_carrier(at, axes, FLAGS)[:1], axes))


def test_one_antenna_s_slots_with_the_built_in_pilots(save_short, gaussian):
    y = gaussian(3, 14, 24, 1)
    path = save_short(y=y)
    with pytest.raises(
        ValueError, match=r"single antenna. Pass --axes slot,symbol,subcarrier,rx=1"
    ):
        load_slots(path, "streams=1", None, FLAGS)
    assert_array_equal(load_slots(path, "24,streams=1", None, FLAGS).y, y)
    assert_array_equal(load_slots(path, "streams=1", "slot,symbol,subcarrier", FLAGS).y, y)


def test_grids(save_short, gaussian):
    for symbols, streams in with_and_without(7, 2):
        pilots = np.zeros((symbols, 24, streams), np.complex64)
        pilots[0, ::2] = gaussian(12, streams)
        data = ~pilots.any(2)
        files = {"pilots": save_short(pilots=pilots), "data": save_short(data=data)}
        grid = choose_grid(files | ({"symbols": 1, "streams": streams} if symbols == 1 else {}))
        assert_array_equal(grid.pilots, pilots)
        assert_array_equal(grid.data, data)
