import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mimodet.files.captures import load_capture
from mimodet.files.sources import split_source


@pytest.fixture
def covariances(gaussian):
    def covariances(*leading, rx=4):
        root = gaussian(*leading, rx, rx)
        return root @ root.conj().swapaxes(-1, -2) + np.eye(rx)

    return covariances


@pytest.mark.parametrize("kind", ["npz", "mat", "octave.h5"])
@pytest.mark.parametrize("draws", [5, 4])
@pytest.mark.parametrize(
    ("axes", "of_H", "of_y", "of_R"),
    [
        (None, "drt", "dr", "rc"),
        (None, "drt", "dr", "drc"),
        ("draw,rx,tx", "drt", "drv", "drc"),
        ("draw,rx,tx", "drt", "drv", "dvrc"),
        ("draw,rx,tx", "drt", "drv", "drcv"),
        ("rx,tx,draw", "rtd", "rd", "rc"),
        ("rx,tx,draw", "rtd", "rd", "rcd"),
        ("rx,tx,draw", "rt", "rd", "rcd"),
        ("rx,tx,draw", "rtd", "rvd", "rcd"),
        ("rx,tx,draw", "rtd", "rvd", "rcvd"),
        ("draw,tx,rx", "dtr", "dr", "dcr"),
        ("draw,tx,rx", "tr", "dr", "dcr"),
    ],
)
def test_each_vector_gets_its_noise(
    save, gaussian, covariances, kind, draws, axes, of_H, of_y, of_R
):
    sizes = {"r": 4, "t": 3, "d": draws, "v": 6}
    H, y = (gaussian(*map(sizes.get, letters)) for letters in (of_H, of_y))
    own, leading = ("".join(c for c in "dv" if c in letters) for letters in (of_R, of_y))
    R = np.einsum(f"{own}rc->{of_R}", covariances(*map(sizes.get, own)))
    found = load_capture(save(kind, y=y, H=H, covariance=R), axes)
    expected = np.einsum(f"{of_R},{of_y}->{leading}c", R, y)
    assert_allclose(np.einsum("...rc,...r->...c", found.noise.covariance, found.y), expected)
    assert len(found.noise.warnings) == (axes == "draw,tx,rx")

    of_v = of_R.replace("c", "")
    variances = abs(gaussian(*map(sizes.get, of_v)))
    found = load_capture(save(kind, y=y, H=H, noise_per_antenna=variances), axes)
    expected = np.einsum(f"{of_v},{of_y}->{leading}r", variances, y)
    assert_allclose(np.einsum("...rc,...r->...c", found.noise.covariance, found.y), expected)


def test_parts_and_rows_are_joined_as_for_H(save, gaussian, covariances):
    y, H, R = gaussian(5, 4), gaussian(5, 4, 3), covariances(5)
    H_parts, R_parts = (np.stack([a.real, a.imag], -1) for a in (H, R))
    found = load_capture(save("npz", y=y, H=H_parts, covariance=R_parts), "draw,rx,tx,complex")
    assert_array_equal(found.noise.covariance, R)
    path = save("npz", y=y, H=H.reshape(20, 3), covariance=R.reshape(20, 4))
    assert_array_equal(load_capture(path, "draw,rx=4,tx=3").noise.covariance, R)


@pytest.mark.parametrize("name", ["noise_cov", "noiseCovariance", "Rnn", "R_n", "Covariance"])
def test_usual_names(save, gaussian, covariances, name):
    R = covariances()
    path = save("mat", run={"y": gaussian(5, 4), "H": gaussian(5, 4, 3), name: R, "noise_var": 1})
    noise = load_capture(path).noise
    assert_array_equal(noise.covariance, R)
    assert (noise.variance, noise.warnings) == (None, ())
    assert "in place of run.noise_var" in noise.origin


@pytest.mark.parametrize("name", ["R", "Sigma", "cov"])
def test_a_lookalike_is_announced(save, gaussian, covariances, name):
    arrays = {"y": gaussian(5, 4), "H": gaussian(5, 4, 3), "pilots": gaussian(4, 4)}
    path = save("npz", **arrays, noise_var=1, **{name: covariances(7).T})
    (warning,) = load_capture(path).noise.warnings
    assert f"--covariance '{name}'" in warning
    assert "pilots" not in warning


@pytest.mark.parametrize(
    ("noise", "flags", "cause"),
    [
        ({"covariance": np.eye(3)}, {}, "expected one 4×4 covariance.*--noise-var"),
        ({"covariance": np.ones((2, 4, 4))}, {}, "does not fit"),
        ({"covariance": np.full((4, 4), np.nan)}, {}, "NaN"),
        ({"Rnn": np.eye(4), "noise_cov": np.eye(4)}, {}, "expected one covariance.*--covariance"),
        ({"noise_var": np.eye(4)}, {}, "--covariance"),
        ({}, {"noise_per_antenna": "1,2,3"}, "expected 4 variances"),
        ({}, {"noise_per_antenna": "1,2,3,0"}, "has a zero"),
        ({}, {"noise_var": "1,2,3,4"}, "use --noise-per-antenna"),
        ({}, {"noise_var": "-3"}, "not dB"),
        ({}, {"noise_var": "1", "covariance": "R"}, "each give the noise"),
        ({}, {"covariance": "R"}, "unknown variable 'R'"),
        ({}, {"covariance": r"C:\data\R.mat:R"}, "no such file"),
        ({}, {"y": "H"}, "--y and --H are both"),
        ({}, {"y": ""}, "--y is empty"),
    ],
)
def test_refusals(save, gaussian, noise, flags, cause):
    with pytest.raises(ValueError, match=cause):
        load_capture(save("npz", y=gaussian(5, 4), H=gaussian(5, 4, 3), **noise), **flags)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (r"C:\run.mat", (r"C:\run.mat", None)),
        (r"C:\run.mat:H{:}", (r"C:\run.mat", "H{:}")),
        ("C:/absent.mat", (None, "C:/absent.mat")),
        ("12:30.h5:/run/y", ("12:30.h5", "/run/y")),
        ("user(:).H", (None, "user(:).H")),
    ],
)
def test_colons(monkeypatch, text, expected):
    monkeypatch.setattr("os.path.isfile", lambda p: str(p) in ("C", r"C:\run.mat", "12:30.h5"))
    assert split_source(text) == expected
