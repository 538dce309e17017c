"""PUSCH beside Sionna's transmitter and py3gpp."""

from dataclasses import replace

import numpy as np
import py3gpp
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from sionna.phy import nr

from mimodet import QAM
from mimodet.coding import TransportBlock
from mimodet.nr import PUSCH

pytestmark = pytest.mark.filterwarnings("ignore:Effective coderate")


@settings(max_examples=60)
@given(st.data())
def test_slots_are_sionna_s_element_for_element(data):
    def pick(low, high):
        return data.draw(st.integers(low, high))

    config, kind, length, layers = nr.PUSCHConfig(), pick(1, 2), pick(1, 2), pick(1, 4)
    groups, first = pick(1, kind + 1), pick(0, 3)
    ports = [p for p in range(2 * (kind + 1) * length) if p // 2 % (kind + 1) < groups]
    ports = data.draw(st.permutations(ports))[:layers]
    assume(len(ports) == layers != 3)
    config.carrier.subcarrier_spacing, config.carrier.slot_number = 30, pick(0, 19)
    config.carrier.n_size_grid = pick(1, 12)
    config.mapping_type, config.symbol_allocation = "AB"[first > 0], [first, pick(10, 14 - first)]
    config.num_antenna_ports, config.num_layers, config.n_rnti = layers, layers, pick(0, 65535)
    config.tb.mcs_table, config.tb.mcs_index, config.tb.n_id = (
        pick(1, 2),
        pick(3, 20),
        pick(0, 1023),
    )
    dmrs, identity = config.dmrs, pick(0, 65535)
    dmrs.config_type, dmrs.length, dmrs.num_cdm_groups_without_data = kind, length, groups
    dmrs.additional_position, dmrs.dmrs_port_set = pick(0, 4 - 2 * length + length // 2), ports
    dmrs.n_id, dmrs.n_scid = [identity] * 2, pick(0, 1)
    user = PUSCH(
        blocks=config.carrier.n_size_grid,
        mcs=config.tb.mcs_index,
        table=config.tb.mcs_table,
        layers=layers,
        rnti=config.n_rnti,
        scrambling_id=config.tb.n_id,
        first_symbol=first,
        symbols=config.symbol_allocation[1],
        dmrs_symbols=config.dmrs_symbol_indices,
        dmrs_id=identity,
        ports=ports,
        dmrs_type=kind,
        dmrs_length=length,
        cdm_groups=groups,
        n_scid=dmrs.n_scid,
    )
    assert user.message_bits == config.tb_size
    try:
        x, bits = nr.PUSCHTransmitter(config)(1)
    except ValueError:  # It has no code that repeats bits.
        assume(False)
    theirs = np.moveaxis(x.numpy()[0, 0], 0, 2)
    slot, spacing = config.carrier.slot_number, 1e3 * config.carrier.subcarrier_spacing
    ours = user.transmit(bits.numpy()[0, 0], slot, spacing=spacing)[user._span]
    # Near the limits of the base graphs, Sionna's is not the standard's.
    is_standard = replace(user._code, graph="sionna")._segments == user._code._segments
    compared = ~user._data_mask | is_standard
    np.testing.assert_allclose(ours[compared], theirs[compared], atol=1e-6)


def test_the_dmrs_counts_from_point_a():
    def pilots(**options):
        user = PUSCH(mcs=4, **options)
        return user.transmit(np.zeros(user.message_bits), slot=3)[2, -24:]

    whole = pilots(blocks=9)
    assert np.array_equal(pilots(blocks=2, first_block=7), whole)
    assert np.array_equal(pilots(blocks=2, first_block=3, carrier_offset=4), whole)


@pytest.mark.parametrize("rv", range(4))
@pytest.mark.parametrize(
    ("n", "mcs", "name"), [(2880, 9, "QPSK"), (7080, 16, "16QAM"), (30_000, 20, "64QAM")]
)
def test_redundancy_versions_are_py3gpp_s(n, mcs, name, rv):
    block = TransportBlock(n=n, mcs=mcs, rv=rv)
    sent = np.random.default_rng(0).integers(2, size=block.message_bits)
    info = py3gpp.nrDLSCHInfo(block.message_bits, block.scheme[1])
    cut = py3gpp.nrCodeBlockSegmentLDPC(py3gpp.nrCRCEncode(sent, info["CRC"])[:, 0], info["BGN"])
    coded = py3gpp.nrRateMatchLDPC(py3gpp.nrLDPCEncode(cut, info["BGN"]), n, rv, name, 1)
    assert np.array_equal(block.encode(sent) ^ block._scrambler, np.ravel(coded))


@pytest.mark.parametrize(
    ("first", "again"),
    [
        (PUSCH(8, 16), {"mcs": 24}),  # Graph 2, where the repeat's rate would give graph 1.
        (PUSCH(4, 26), {"mcs": 9, "rv": 0}),  # The reverse, on fewer bits than the message has.
        (PUSCH(106, 9), {"mcs": 0}),
        (PUSCH(106, 9), {"mcs": 0, "blocks": 90}),
        (PUSCH(60, 2), {"mcs": 9}),
        (PUSCH(8, 16), {"blocks": 3}),
        (PUSCH(8, 16), {"mcs": 24, "blocks": 5, "first_mcs": 16}),
    ],
)
@pytest.mark.filterwarnings("error:a block of size")
def test_a_retransmission_keeps_the_size_and_graph_of_the_first(first, again):
    again = replace(first, **{"rv": 2, "size": first.message_bits} | again)
    sent, code = np.random.default_rng(0).integers(2, size=first.message_bits), again._code
    info = py3gpp.nrDLSCHInfo(first.message_bits, first._code.scheme[1])
    cut = py3gpp.nrCodeBlockSegmentLDPC(py3gpp.nrCRCEncode(sent, info["CRC"])[:, 0], info["BGN"])
    name = {2: "QPSK", 6: "64QAM", 4: "16QAM"}[code.symbol_bits]
    coded = py3gpp.nrRateMatchLDPC(py3gpp.nrLDPCEncode(cut, info["BGN"]), code.n, again.rv, name, 1)
    qam = QAM(2**code.symbol_bits)
    bits = qam.to_bits(qam.nearest(again.transmit(sent)[again._data_mask]))
    assert np.array_equal(bits.ravel() ^ code._scrambler, np.ravel(coded))


def test_a_size_that_leaves_the_graph_open_asks_for_the_first_mcs():
    size = PUSCH(8, 16).message_bits
    with pytest.warns(UserWarning, match="give first_mcs"):
        PUSCH(3, 24, rv=2, size=size).transmit(np.zeros(size))
    assert PUSCH(8, 24, rv=2, first_mcs=16).message_bits == size


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mcs": 30}, "reserved index"),
        ({"first_mcs": 29}, "first_mcs is 29; table 1 ends at 28"),
        ({"first_symbol": 2}, "a slot ends at 13"),
        ({"symbols": 10}, "dmrs_symbols has 11, outside"),
        ({"dmrs_symbols": 13, "dmrs_length": 2}, "dmrs_symbols has 14"),
        ({"dmrs_symbols": ()}, "dmrs_symbols"),
        ({"cdm_groups": 3}, "type 1 has 2"),
        ({"ports": (0, 0), "layers": 2}, "2 different ones"),
        ({"ports": 4}, "has 0 to 3"),
        ({"ports": 2, "cdm_groups": 1}, "needs cdm_groups of 2"),
        ({"symbols": 1, "dmrs_symbols": 0}, "no room for data"),
        ({"size": 1000}, "a size that no block has"),
        ({"layers": 8}, "layers"),
    ],
)
def test_allocations_that_do_not_exist(options, message):
    with pytest.raises(ValueError, match=message):
        PUSCH(**{"blocks": 4, "mcs": 9} | options)
