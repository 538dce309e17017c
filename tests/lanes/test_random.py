import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mimodet.lanes.random import draw_normal, draw_words, make_key


def philox(counter, key):
    (a, b, c, d), (first, second) = counter, key
    for _ in range(10):
        p, q = divmod(a * 0xD2511F53, 2**32), divmod(c * 0xCD9E8D57, 2**32)
        a, b, c, d = q[0] ^ b ^ first, q[1], p[0] ^ d ^ second, p[1]
        first, second = (first + 0x9E3779B9) % 2**32, (second + 0xBB67AE85) % 2**32
    return [a, b, c, d]


def test_the_reference_gives_the_published_answer():
    counter, key = (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344), (0xA4093822, 0x299F31D0)
    assert philox(counter, key) == [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1]


@given(st.integers(0, 2**50), st.integers(0, 1000))
def test_words_are_philox(block, seed):
    key = make_key(seed)
    counters = [(lane, block % 2**32, block >> 32, key[2]) for lane in range(16)]
    assert draw_words(key, block, (1, 4, 16))[0].T.tolist() == [
        philox(c, key[:2]) for c in counters
    ]


@given(st.integers(0, 200), st.integers(0, 50), st.integers(1, 70))
def test_any_part_can_be_drawn_alone(start, count, row):
    whole = draw_normal(make_key(3), 0, (250, row))
    assert np.array_equal(draw_normal(make_key(3), start, (count, row)), whole[start:][:count])


@pytest.fixture(scope="module")
def z():
    return draw_normal(make_key("test"), 0, (1 << 23,)).astype(complex)


def test_moments(z):
    x = np.sqrt(2) * z.view(float)
    for power, moment, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96), (6, 15, 10170)]:
        assert abs(np.mean(x**power) - moment) < 4 * np.sqrt(variance / x.size)
    assert stats.kstest(x[:500_000], "norm").pvalue > 0.001


@pytest.mark.parametrize("edge", [2, 3, 4, 4.5])
def test_tails(z, edge):
    x = np.sqrt(2) * z.view(float)
    expected = x.size * stats.norm.sf(edge)
    for count in ((x > edge).sum(), (x < -edge).sum()):
        assert abs(count - expected) < 4 * np.sqrt(expected)


def test_streams_and_neighbours_are_independent(z):
    n = 1 << 20
    others = [draw_normal(make_key("test", seed), 0, (n,)) for seed in range(3)]
    for other in others + [z[lag:][:n] for lag in (1, 8, 16, 32, 2048)]:
        for a, b in (
            (z[:n], other),
            (z[:n], other.conj()),
            (abs(z[:n]) ** 2 - 1, abs(other) ** 2 - 1),
        ):
            assert abs(np.mean(a * b)) < 4 / np.sqrt(n)
