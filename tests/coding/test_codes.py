import numpy as np
import pytest
import reedsolo
from scipy.stats import binom, norm
from support import assert_rate, simulate

import mimodet
from mimodet.coding import Frame, code

LDPC = "ldpc:k=100,n=200"


@pytest.mark.parametrize(("spec", "bits", "length"), [("rs", 330, 209), ("rs:m=6", 180, 114)])
def test_the_two_layouts(spec, bits, length):
    frame = Frame(code(spec), mimodet.QAM(4))
    assert (frame.code.message_bits * frame.code.words_per_frame, frame.length) == (bits, length)


@pytest.mark.parametrize("m", [6, 11])
def test_reed_solomon_corrects_two_symbols_and_notices_more(m):
    rs, rng = code("rs", m=m), np.random.default_rng(0)
    messages = rng.integers(2, size=(4, 30, rs.message_bits))
    words = rs.encode(messages).reshape(4, 30, 19, m)
    for count, group in enumerate(words):
        for word in group:
            word[rng.choice(19, count, replace=False)] ^= 1
    decoded = rs.decode(words.reshape(4, 30, -1) - 0.5)
    assert np.array_equal(decoded.bits[:3], messages[:3])
    assert not decoded.failed[:3].any()
    assert decoded.failed[3].mean() > 0.8


def test_reed_solomon_and_a_caller_s_reedsolo_leave_each_other_alone():
    theirs, rs = reedsolo.RSCodec(4), code("rs:m=9")
    word, llr = theirs.encode(b"hello"), -np.ones(rs.coded_bits)
    word[0], llr[0] = 0, 1
    for _ in range(2):
        assert not rs.decode(llr).bits.any()
        assert theirs.decode(word)[0] == b"hello"
        assert theirs.encode(b"hello")[1:] == word[1:]
        reedsolo.init_tables()


def test_reed_solomon_on_awgn_has_the_closed_form():
    (row,) = simulate(channel="awgn", qam=4, ebn0=4.5, code="rs:m=6", vectors=114 * 200)
    bit = norm.sf(np.sqrt(2 * 15 / 19 * 10**0.45))
    assert_rate(row, "ber", bit)
    # Three or four wrong symbols that are all parity leave the message whole.
    symbol = 1 - (1 - bit) ** 6
    spared = (1 - symbol) ** 15 * binom.sf(2, 4, symbol)
    assert_rate(row, "bler", binom.sf(2, 19, symbol) - spared)


@pytest.mark.parametrize("spec", ["rs", LDPC])
@pytest.mark.parametrize("order", [4, 64])
def test_frames_interleave_and_come_back(spec, order):
    frame = Frame(code(spec), mimodet.QAM(order))
    shape = 2, 3, frame.code.words_per_frame, frame.code.message_bits
    messages = np.random.default_rng(0).integers(2, size=shape)
    bits = frame.qam.to_bits(frame.encode(messages))
    assert np.mean(bits[0, :, 0].ravel()[:100] == frame.code.encode(messages)[0, 0, 0, :100]) < 0.7
    decoded = frame.decode(10.0 * bits - 5)
    assert np.array_equal(decoded.bits, messages)
    assert not decoded.failed.any()
