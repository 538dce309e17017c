import itertools
import warnings
from dataclasses import replace

import numpy as np
import py3gpp
import pytest
import torch
from hypothesis import assume, example, given
from hypothesis import strategies as st
from sionna.phy import nr
from test_ldpc import errors, messages, over_awgn

import mimodet
from mimodet.coding import TransportBlock, code
from mimodet.coding.block_size import modulation_and_rate
from mimodet.coding.checksums import CRC16, CRC24A, CRC24B, crc

pytestmark = pytest.mark.filterwarnings("ignore:Effective coderate")


@given(
    st.one_of(st.integers(60, 1500), st.integers(60, 9000)),
    st.integers(0, 26),
    st.integers(1, 4),
    st.integers(1, 2),
    st.integers(0, 65535),
    st.integers(0, 1023),
)
@example(19008, 14, 1, 1, 1, 1)
@example(9001, 3, 1, 1, 7, 0)
@example(1770, 14, 1, 1, 7, 0)
def test_codewords_are_sionna_s(elements, mcs, table, layers, rnti, cell):
    bits, rate = (value.item() for value in nr.utils.decode_mcs_index(mcs, table))
    n = elements * bits * layers
    size = int(nr.utils.calculate_tb_size(bits, rate, num_coded_bits=n, num_layers=layers)[0])
    try:
        theirs = nr.TBEncoder(size, n, rate, bits, layers, rnti, cell)
    except ValueError:  # It has no code that repeats bits.
        assume(False)
    block = TransportBlock(n=n, mcs=mcs, table=table, layers=layers, rnti=rnti, scrambling_id=cell)
    assert (block.scheme, block.message_bits) == ((bits, rate), size)
    sent = messages(block, 2)
    coded = theirs(torch.from_numpy(sent).float()).numpy()
    block = replace(block, graph="sionna")
    assert np.array_equal(block.encode(sent), coded)
    decoded = block.decode(20 * coded - 10)
    assert np.array_equal(decoded.bits, sent)
    assert np.array_equal(decoded.llr > 0, coded)
    assert not decoded.failed.any()


@given(st.integers(24, 1_200_000), st.sampled_from([0.2, 0.25, 0.5, 0.9]))
def test_sizes_are_sionna_s_and_can_be_given(wanted, rate):
    n = 2 * round(wanted / rate / 2)
    assume(wanted > 400 or rate < 0.5)
    size, _, blocks = nr.utils.calculate_tb_size(2, rate, round(rate * n, 6), n)[:3]
    block = TransportBlock(n=n, rate=rate, bits_per_symbol=2)
    assert (block.message_bits, block.code_blocks) == (size, blocks)
    assert TransportBlock(n=n, rate=rate, bits_per_symbol=2, k=int(size)).message_bits == size


@pytest.mark.parametrize(
    ("polynomial", "check"), [(CRC16, 0x31C3), (CRC24A, 0xCDE703), (CRC24B, 0x23EF52)]
)
def test_the_published_check_values(polynomial, check):
    digits = np.unpackbits(np.frombuffer(b"123456789", np.uint8)).astype(np.int8)
    assert crc(digits[None], polynomial).tolist() == [check]


@pytest.mark.parametrize(("n", "snr"), [(200, 1.5), (40_000, 1.3)])
def test_the_flag_is_the_crc(n, snr):
    block = TransportBlock(n=n)
    bits, llr = over_awgn(block, 200, snr)
    decoded = block.decode(llr)
    assert 10 < decoded.failed.sum() < 190
    assert decoded.failed[(decoded.bits != bits).any(1)].all()
    assert block.decode(np.zeros(n)).failed
    # A perfect codeword, but another user's.
    assert TransportBlock(n=n, rnti=2).decode(20.0 * block.encode(bits[0]) - 10).failed


@pytest.mark.parametrize("n", [2000, 80_000])
def test_rates_that_sionna_lacks(n):
    block = code(f"tb:n={n},mcs=0,table=3")
    assert errors(block, *over_awgn(block, 5, -8)) == 0


def test_the_standard_s_choice_of_graph():
    options = {"n": 7080, "mcs": 14, "k": 3824}  # §6.2.2 takes graph 2 up to this size.
    for rule, base in (("standard", 2), ("sionna", 1)):
        assert TransportBlock(**options, graph=rule)._segments[0].code.graph == base


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 4801}, "n=4800 and n=4804"),
        ({"k": 1000}, "k=984 and k=1032"),
        ({"k": 1}, "are k=24"),
        ({"n": 8}, "nearest that holds them is n=44"),
        ({"mcs": 28, "table": 2}, "table 2 ends at 27"),
        ({"rate": 0.5}, "both of rate and bits_per_symbol"),
        ({"rate": 0.5, "bits_per_symbol": 2, "mcs": 3}, "either mcs"),
    ],
)
def test_blocks_that_do_not_exist(options, message):
    with pytest.raises(ValueError, match=message):
        TransportBlock(**options)


SCHEMES = [(t, mcs) for t, count in enumerate((29, 28, 29, 27), 1) for mcs in range(count)]
NAMES = {2: "QPSK", 4: "16QAM", 6: "64QAM", 8: "256QAM", 10: "1024QAM"}


@pytest.mark.filterwarnings("ignore:.*too little parity")
def test_sizes_and_graphs_are_py3gpp_s_for_every_mcs():
    rng, ties = np.random.default_rng(0), 0
    for (table, mcs), blocks in itertools.product(SCHEMES, (1, 2, 3, 5, 10, 24, 51, 106, 273)):
        (bits, rate), layers = modulation_and_rate(mcs, table), int(rng.integers(1, 5))
        for each in (4, 6, 12, 48, 120, 144, 156, 162, 164):
            n = blocks * each * bits * layers
            block = TransportBlock(n=n, mcs=mcs, table=table, layers=layers, blocks=blocks)
            size = py3gpp.nrTBS(NAMES[bits], layers, blocks, each, rate)
            if block.message_bits != size:
                # py3gpp rounds a tie to even, where §5.1.3.2 rounds it up.
                size, ties = py3gpp.nrTBS(NAMES[bits], layers, blocks, each, rate + 1e-9), ties + 1
            info, graph = py3gpp.nrDLSCHInfo(size, rate), block._segments[0].code.lifted_graph
            ours = block.message_bits, block.code_blocks, graph.base, graph.lifting, graph.k
            assert ours == (size, info["C"], info["BGN"], info["Zc"], info["K"] - info["F"])
    assert ties < 50


@pytest.mark.parametrize(("n", "mcs"), [(2880, 9), (7080, 14), (1152, 16)])
def test_codewords_are_py3gpp_s(n, mcs):
    block = TransportBlock(n=n, mcs=mcs, rnti=7, scrambling_id=3)
    (sent,), (bits, rate) = messages(block, 1), block.scheme
    info = py3gpp.nrDLSCHInfo(block.message_bits, rate)
    cut = py3gpp.nrCodeBlockSegmentLDPC(py3gpp.nrCRCEncode(sent, info["CRC"])[:, 0], info["BGN"])
    coded = py3gpp.nrRateMatchLDPC(py3gpp.nrLDPCEncode(cut, info["BGN"]), n, 0, NAMES[bits], 1)
    expected = np.ravel(coded).astype(int) ^ py3gpp.nrPRBS((7 << 15) + 3, n).astype(int)
    assert np.array_equal(block.encode(sent), expected)


def test_a_block_is_decoded_with_its_own_graph_alone():
    theirs, ours = code("tb:mcs=9,n=2880,graph=sionna"), code("tb:mcs=9,n=2880")
    llr = 20.0 * theirs.encode(messages(theirs, 1)[0]) - 10
    assert (theirs.decode(llr).failed, ours.decode(llr).failed) == (False, True)
    with pytest.raises(ValueError, match="it should be 'standard' or 'sionna'"):
        code("tb:graph=either")


def test_at_most_156_elements_of_a_resource_block_count():
    config = nr.PUSCHConfig()
    config.dmrs.num_cdm_groups_without_data = 1
    x, bits = nr.PUSCHTransmitter(config)(2)
    grid = mimodet.Grid(pilots=config.dmrs_grid.T, cover=2)
    y = np.moveaxis(x.numpy()[:, 0], 1, 3)
    got = mimodet.receive_slots(y, grid, 1e-3, detector="lmmse", code="tb:mcs=14")
    assert grid.data_elements == 162 * 4
    assert np.array_equal(got.messages, bits)


@given(st.sampled_from(SCHEMES), st.integers(1, 2), st.integers(4, 164))
@example((1, 28), 1, 144)
@example((2, 27), 1, 12)
@example((1, 0), 1, 6)
def test_a_legal_allocation_decodes_without_noise_or_says_that_it_cannot(scheme, blocks, each):
    n = blocks * each * modulation_and_rate(*scheme[::-1])[0]
    with warnings.catch_warnings(record=True, action="always") as caught:
        block = TransportBlock(n=n, table=scheme[0], mcs=scheme[1])
    bits = messages(block, 8)
    assert (errors(block, bits, 2.0 * block.encode(bits) - 1) > 0) == bool(caught)
