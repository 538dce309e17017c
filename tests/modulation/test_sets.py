import numpy as np
import pytest
import scipy.io

import mimodet
from mimodet import PSK, QAM, Constellation
from mimodet.files.constellations import choose_modulation

# The upper half of qammod(0:M-1, M). The lower half is its mirror image in the imaginary axis.
QAMMOD = {
    4: [-1 + 1j, -1 - 1j],
    16: [-3 + 3j, -3 + 1j, -3 - 3j, -3 - 1j, -1 + 3j, -1 + 1j, -1 - 3j, -1 - 1j],
    32: [
        *(-3 + 5j, -1 + 5j, -3 - 5j, -1 - 5j, -5 + 3j, -5 + 1j, -5 - 3j, -5 - 1j),
        *(-1 + 3j, -1 + 1j, -1 - 3j, -1 - 1j, -3 + 3j, -3 + 1j, -3 - 3j, -3 - 1j),
    ],
}


@pytest.mark.parametrize("order", QAMMOD)
def test_matlab_s_labels(order):
    whole = np.r_[QAMMOD[order], -np.conj(QAMMOD[order])]
    expected = whole / np.sqrt(np.mean(abs(whole) ** 2))
    np.testing.assert_allclose(QAM(order, labels="matlab").points, expected)


@pytest.mark.parametrize("order", [32, 128, 512, 2048])
def test_a_cross_is_a_square_without_its_corners(order):
    side = round((order * 9 / 8) ** 0.5)
    whole = QAM(order).points * (2 / 3 * (31 / 32 * order - 1)) ** 0.5
    odd = range(1 - side, side, 2)
    expected = {complex(a, b) for a in odd for b in odd if min(abs(a), abs(b)) < 2 * side / 3}
    assert set(whole.round(9).tolist()) == expected


def test_psk_is_in_pskmod_s_order():
    np.testing.assert_allclose(
        PSK(8).points, np.exp(0.25j * np.pi * np.array([0, 1, 3, 2, 7, 6, 4, 5])), atol=1e-15
    )
    assert PSK(8, labels="matlab") == PSK(8) != PSK(8, phase=0.1)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([1, -1, 1j, 1], "points 0 and 3 are duplicates"),
        ([1, np.nan], "NaN"),
        ([1, 2, 3], "3 entries; expected a power of two"),
        ([1], "power of two"),
        (np.arange(8192), "limit is 4,096"),
        (np.eye(2), "shape"),
        (["a", "b"], "expected numbers"),
    ],
)
def test_bad_sets_are_refused(points, message):
    with pytest.raises(ValueError, match=message):
        Constellation(points)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["qpsk", "QPSK", "4", "4qam", 4], QAM(4)),
        (["16-QAM", "qam16", " 16 "], QAM(16)),
        (["bpsk", "BPSK", "2psk", 2], PSK(2)),
        (["8psk", "8-PSK", "psk8"], PSK(8)),
        (["bpsk,16", ["bpsk", 16], "2, 16qam"], (PSK(2), QAM(16))),
    ],
)
def test_names(words, expected):
    assert [choose_modulation(word) for word in words] == [expected] * len(words)


@pytest.mark.parametrize("word", ["8", "3psk", "qam16psk", "", "16,,4", "apsk", "missing.txt"])
def test_unknown_names_are_refused(word):
    with pytest.raises(ValueError, match=r"expected|missing\.txt"):
        choose_modulation(word)


def test_files_of_points(tmp_path):
    points = np.array([1, 2j, -1 - 0.5j, 0.25])
    np.save(tmp_path / "a.npy", points)
    np.savez(tmp_path / "b.npz", points=points, other=np.ones(8))
    scipy.io.savemat(tmp_path / "c.mat", {"alphabet": points[:, None], "M": 4})
    (tmp_path / "d.csv").write_text("I,Q\n1,0\n0,2\n-1,-0.5\n0.25,0\n")
    (tmp_path / "e.txt").write_text("1+0i 0+2i -1-0.5i 0.25+0i\n")
    for path in tmp_path.iterdir():
        assert choose_modulation(str(path)) == Constellation(points), path


@pytest.mark.parametrize(
    ("spelling", "name"),
    [("MMSE", "lmmse"), ("K-Best", "kbest"), ("V-BLAST", "sic"), ("ML", "sphere"), ("EP", "ep")],
)
def test_detectors_answer_to_their_usual_spellings(spelling, name):
    assert mimodet.detector(spelling) == mimodet.detector(name)
