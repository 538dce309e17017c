import numpy as np
import pytest

import mimodet
from mimodet.interop.pusch import _grid

torch = pytest.importorskip("torch")
phy = pytest.importorskip("sionna.phy")

CASES = {
    "two users": {"ports": [[0], [2]]},
    "cover codes": {"ports": [[0], [1], [2], [3]], "mcs": 5},
    "layers": {"ports": [[0, 1], [2, 3]], "mcs": 19},
    "codebook": {"ports": [[0, 1], [2, 3]], "antennas": 4},
    "double symbols": {"ports": [[0], [4], [5]], "length": 2},
    "data beside pilots": {"ports": [[0], [1]], "config_type": 2, "num_cdm_groups_without_data": 1},
}


def transmitter(ports, antennas=None, mcs=14, domain="freq", **dmrs):
    configs = []
    for user, own in enumerate(ports):
        config = phy.nr.PUSCHConfig()
        config.carrier.n_size_grid, config.carrier.subcarrier_spacing = 4, 30
        config.num_antenna_ports, config.num_layers = antennas or len(own), len(own)
        if antennas:
            config.precoding, config.tpmi = "codebook", 7 + 8 * user
        for name, value in ({"additional_position": 1} | dmrs | {"dmrs_port_set": own}).items():
            setattr(config.dmrs, name, value)
        config.tb.mcs_index, config.n_rnti = mcs, 100 + user
        configs.append(config)
    return phy.nr.PUSCHTransmitter(configs, output_domain=domain)


def send(source, no, count=4):
    phy.config.seed = 1
    x, bits = source(count)
    model = phy.channel.RayleighBlockFading(1, 8, *x.shape[1:3])
    y, h = phy.channel.OFDMChannel(model, source.resource_grid, return_channel=True)(x, no)
    return bits, y, h


@pytest.mark.parametrize("name", CASES)
def test_it_returns_what_sionnas_receiver_returns(name):
    source = transmitter(**CASES[name])
    bits, y, h = send(source, 0.01)
    expected = phy.nr.PUSCHReceiver(source, return_tb_crc_status=True)(y, 0.01)
    assert torch.equal(expected[0], bits)
    for receiver, more in (("joint", ()), ("lmmse", ()), ("ep:estimator=known", (h,))):
        receive = mimodet.for_sionna_pusch(source, receiver, return_tb_crc_status=True)
        torch.testing.assert_close(receive(y, 0.01, *more), tuple(expected))


@pytest.mark.parametrize("name", ["two users", "cover codes", "double symbols"])
def test_least_squares_equals_sionnas(name):
    source = transmitter(**CASES[name])
    _, y, _ = send(source, 0.1)
    dmrs = (
        source._dmrs_length,
        source._dmrs_additional_position,
        source._num_cdm_groups_without_data,
    )
    H, _ = phy.nr.PUSCHLSChannelEstimator(source.resource_grid, *dmrs, "lin")(y, 0.1)
    grid = _grid(source, lambda _, values: np.asarray(values))
    got = mimodet.receive_slots(np.moveaxis(y[:, 0].numpy(), 1, 3), grid, 0.1, mimodet.QAM(4))
    np.testing.assert_allclose(got.H, H[:, 0, :, :, 0].permute(0, 3, 4, 1, 2), atol=1e-4)


def test_joint_decodes_more_and_the_status_is_honest():
    source = transmitter(**CASES["two users"])
    bits, y, _ = send(source, 1.3, 20)
    found, status = mimodet.for_sionna_pusch(source, return_tb_crc_status=True)(
        y, torch.tensor(1.3)
    )
    assert torch.equal(status, (found == bits).all(-1))
    assert 40 > status.sum() > 5 + (phy.nr.PUSCHReceiver(source)(y, 1.3) == bits).all(-1).sum()


@pytest.mark.filterwarnings("ignore:DMRS port 0 used by")
def test_refusals():
    source = transmitter(**CASES["two users"])
    _, y, h = send(source, 0.1)
    receive, known = (mimodet.for_sionna_pusch(source, "ep", estimator=e) for e in ("ls", "known"))
    for call, message in (
        (lambda: mimodet.for_sionna_pusch("pusch"), "expected a PUSCHTransmitter"),
        (lambda: mimodet.for_sionna_pusch(transmitter([[0]], domain="time")), "expected freq"),
        (lambda: mimodet.for_sionna_pusch(transmitter([[0], [0]])), "cannot separate"),
        (lambda: mimodet.for_sionna_pusch(source, "ep", estimator="lmmse"), "channel model"),
        (lambda: receive(y.repeat(1, 2, 1, 1, 1), 0.1), "one base station"),
        (lambda: receive(y, torch.ones(3)), "no has shape"),
        (lambda: known(y, 0.1), "h is missing"),
        (lambda: known(y, 0.1, h[..., :3]), "h has shape"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
