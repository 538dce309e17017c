import numpy as np
import pytest
from sionna.phy.mapping import Constellation

from mimodet import QAM

ORDERS = [4, 16, 64, 256, 1024, 4096]


@pytest.mark.parametrize("order", ORDERS)
def test_points_are_sionnas(order):
    qam = QAM(order)
    theirs = Constellation("qam", qam.bits_per_symbol, precision="double").points.numpy()
    np.testing.assert_allclose(qam.points, theirs, atol=1e-7)
    assert np.mean(abs(qam.points) ** 2) == pytest.approx(1)


def test_64_qam_follows_the_standards_formula():
    s = 1 - 2 * QAM(64).to_bits(np.arange(64)).T
    expected = s[0] * (4 - s[2] * (2 - s[4])) + 1j * s[1] * (4 - s[3] * (2 - s[5]))
    np.testing.assert_allclose(QAM(64).points, expected / np.sqrt(42))


@pytest.mark.parametrize("order", ORDERS)
def test_bits_and_indices_are_inverse(order):
    qam = QAM(order)
    assert qam.to_indices(qam.to_bits(np.arange(order))).tolist() == list(range(order))


@pytest.mark.parametrize("order", [0, 2, 8, 48, 16384, -4, 16.5, True, "many", None])
def test_other_orders_are_refused(order):
    with pytest.raises(ValueError, match="order"):
        QAM(order)


def test_indices_outside_the_constellation_are_refused():
    with pytest.raises(ValueError, match="expected 0 to 3"):
        QAM(4).to_bits([-1, 2])
