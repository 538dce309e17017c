"""OFDM links made of Sionna's blocks: peers to time, and sources of slots for our receivers."""

import numpy as np
import torch
from sionna.phy import channel, mapping, mimo, nr, ofdm
from sionna.phy.channel import tr38901
from sionna.phy.utils import complex_normal, ebnodb2no

import mimodet
from benchmarks.channels import sionna_uma
from mimodet.receivers.estimators.adaptive import Adaptive
from mimodet.receivers.slots import Slots

torch.set_grad_enabled(False)
CARRIER, LIGHT = 2.14e9, 299_792_458


class Link:
    """`send(count)` gives the bits, y without noise, and h. Receivers take y and return bits."""

    def noisy(self, clean, ebn0):
        no = float(ebnodb2no(ebn0, self.width, self.rate, self.grid))
        return clean + no**0.5 * complex_normal(clean.shape), no

    def whole(self, count, ebn0):
        """From bits to the count of lost blocks."""
        bits, clean, _ = self.send(count)
        return (self.theirs(*self.noisy(clean, ebn0)) != bits).any(-1).sum()


class Uplink(Link):
    """Two users on the 5G shared channel. Each has a TDL profile, its spread and Doppler range."""

    USERS = ("B100", 100e-9, 0, 400), ("C300", 300e-9, 0, 100)

    def __init__(self, mcs=14, blocks=132, users=USERS):
        configs = [nr.PUSCHConfig() for _ in users]
        for port, config in zip((0, 2), configs, strict=True):
            config.carrier.n_size_grid, config.carrier.subcarrier_spacing = blocks, 30
            config.dmrs.additional_position, config.dmrs.dmrs_port_set = 1, [port]
            config.tb.mcs_index = mcs
        self.source = nr.PUSCHTransmitter(configs)
        self.grid, self.theirs = self.source.resource_grid, nr.PUSCHReceiver(self.source)
        self.width, self.rate = int(config.tb.num_bits_per_symbol), float(config.tb.target_coderate)
        self._channels = []
        for model, spread, *shifts in users:
            slowest, fastest = (shift * LIGHT / CARRIER for shift in shifts)
            tdl = tr38901.TDL(
                model, spread, CARRIER, min_speed=slowest, max_speed=fastest, num_rx_ant=4
            )
            self._channels.append(channel.GenerateOFDMChannel(tdl, self.grid))

    def send(self, count):
        x, bits = self.source(count)
        h = torch.cat([draw(count) for draw in self._channels], 3)
        return bits, channel.ApplyOFDMChannel()(x, h), h

    def ours(self, spec):
        return mimodet.for_sionna_pusch(self.source, spec)


class Urban(Link):
    """Walking users on UMa with 16-QAM at rate 1/2. Theirs is least squares, EP and the decoder."""

    MODEL = "uma:speed=1,power_control=fast"
    width, rate = 4, 0.5

    def __init__(self, rx, tx, subcarriers, spacing=30e3):
        pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
        self.grid = ofdm.ResourceGrid(14, subcarriers, spacing, tx, 1, subcarriers // 16, **pilots)
        n, self._size = 4 * int(self.grid.num_data_symbols), (rx, tx)
        size = nr.utils.calculate_tb_size(4, self.rate, n // 2, n)[0]
        self._encode = nr.TBEncoder(int(size), n, self.rate, 4)
        self._map, self._place = mapping.Mapper("qam", 4), ofdm.ResourceGridMapper(self.grid)
        self._estimate = ofdm.LSChannelEstimator(self.grid, interpolation_type="lin")
        self._detect = ofdm.EPDetector("bit", self.grid, mimo.StreamManagement([[1] * tx], 1), 4)
        self._decode, self._drops = nr.TBDecoder(self._encode), {}

    def send(self, count):
        if count not in self._drops:
            self._drops[count] = sionna_uma(
                mimodet.channels.channel(self.MODEL), *self._size, count
            )
        bits = mapping.BinarySource()([count, self._size[1], 1, self._encode.k])
        x = self._place(self._map(self._encode(bits[..., None, :])[..., 0, :]))
        h = channel.GenerateOFDMChannel(self._drops[count](), self.grid, True)(count)
        return bits, channel.ApplyOFDMChannel()(x, h), h

    def theirs(self, y, no):
        llr = self._detect(y, *self._estimate(y, no), no)
        return self._decode(llr[..., None, :])[0][..., 0, :]

    def our_link(self):
        """The grid and the code."""
        x = self._place(torch.zeros(1, self._size[1], 1, self.grid.num_data_symbols) * 1j)
        pilots, sizes = x[0, :, 0].permute(1, 2, 0).numpy(), (self._encode.n, self._encode.tb_size)
        code = "tb:n={},k={},rate=0.5,bits_per_symbol=4,graph=sionna".format(*map(int, sizes))
        return mimodet.Grid(
            pilots=pilots, spacing=self.grid.subcarrier_spacing, prefix=1 / 16
        ), code

    def ours(self, spec):
        grid, code = self.our_link()

        def receive(y, no, h):
            told = {"channel": self.MODEL} if "estimator=lmmse" in spec else {}
            H = h[:, 0, :, :, 0].permute(0, 3, 4, 1, 2).numpy()
            if "known" in spec:
                told["H"] = H
            if spec == "joint:told":
                told = _from_known_symbols(H, grid, no)
            y = np.moveaxis(y[:, 0].numpy(), 1, 3)
            got = mimodet.receive_slots(
                y, grid, no, detector=spec.removesuffix(":told"), code=code, **told
            )
            return torch.from_numpy(got.messages[:, :, None, : self._encode.k])

        return receive


def _from_known_symbols(H, grid, no):
    """What adaptive makes of another slot over the same channel, whose symbols are all known."""
    rng, qam = np.random.default_rng(0), mimodet.QAM(16)
    x = grid.place(rng.choice(qam.points, (len(H), grid.data_elements, H.shape[-1]))).astype("F")
    y = (H @ x[..., None])[..., 0] + rng.normal(0, (no / 2) ** 0.5, (*H.shape[:-1], 2)) @ [1, 1j]
    slots = Slots(y.astype("F"), grid, np.full(len(H), no), qam)
    estimate = Adaptive().estimate(slots)
    for _ in range(3):
        estimate = Adaptive().refine(slots, estimate, x, np.zeros(x.shape, "f"))
    return {"H": estimate.H, "H_variance": estimate.variance}
