import numpy as np
import pytest
from support import normal

from mimodet.channels import Recorded, channel


def covariance(H):
    flat = H.reshape(len(H), -1).astype(complex)
    return flat.T @ flat.conj() / len(H)


def exponential(size, rho):
    return rho ** abs(np.subtract.outer(range(size), range(size)))


@pytest.mark.parametrize(
    ("spec", "rx", "tx"), [("rayleigh", 0, 0), ("kronecker:rx=0.8,tx=-0.4", 0.8, -0.4)]
)
def test_covariance(spec, rx, tx):
    expected = np.kron(exponential(4, rx), exponential(3, tx))
    np.testing.assert_allclose(covariance(channel(spec).draw(50_000, 4, 3)), expected, atol=0.02)


def test_the_seed_fixes_the_draws():
    first, again, other = (channel("rayleigh").draw(3, 2, 2, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.isin(first, other).any()


@pytest.mark.parametrize(("how", "axes"), [("mean", None), ("draw", (1, 2)), ("user", 1)])
def test_recorded_channels_get_unit_gain(how, axes):
    rng = np.random.default_rng(0)
    H = (1e-25 * normal(rng, 9, 4, 3) * rng.uniform(1, 50, (9, 1, 3))).astype(np.complex64)
    scaled = Recorded(H, how).matrices
    np.testing.assert_allclose(np.mean(abs(scaled) ** 2, axes), 1, rtol=1e-5)
    assert np.ptp(abs(scaled / H), axes).max() < 1e-5 * abs(scaled / H).max()


def test_recorded_channels_are_drawn_evenly():
    drawn = Recorded(np.arange(1, 6).reshape(5, 1, 1), "none").draw(50_000, 1, 1)
    np.testing.assert_allclose(np.unique(drawn, return_counts=True)[1], [10_000] * 5, rtol=0.04)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: channel("awgn").draw(1, 4, 2), "rx = tx"),
        (lambda: channel("kronecker:rx=1.5"), "less than or equal to 1"),
        (lambda: channel("raleigh"), "Did you mean 'rayleigh'"),
        (lambda: Recorded(np.zeros((2, 2))), "all zeros"),
        (lambda: Recorded(np.ones((2, 2))).draw(1, 3, 2), "are 2×2"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("k", [0, 3])
def test_rician_users_have_a_line_of_sight_from_their_angles(k):
    H = channel(f"rician:k={k},angles=-30;50").draw(20_000, 4, 2)
    steering = np.exp(1j * np.pi * np.outer(np.sin(np.radians([-30, 50])), np.arange(4)))
    expected = (k * steering[:, :, None] * steering[:, None].conj() + np.eye(4)) / (k + 1)
    np.testing.assert_allclose(np.einsum("drt,dst->trs", H, H.conj()) / len(H), expected, atol=0.03)
    assert np.mean(abs(H) ** 4) == pytest.approx((k * k + 4 * k + 2) / (k + 1) ** 2, rel=0.03)


@pytest.mark.parametrize("name", ["tdl", "cdl"])
def test_a_subclass_with_another_name_finds_its_profile(name):
    renamed = type("Mine", (type(channel(name)),), {"name": "mine"})
    np.testing.assert_array_equal(renamed().draw(3, 2, 2), channel(name).draw(3, 2, 2))
