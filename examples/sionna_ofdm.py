"""mimodet's EP in place of Sionna's, in a Sionna OFDM uplink with LDPC.

Needs `pip install sionna-no-rt`.
"""

from sionna.phy import channel, config, mapping, mimo, ofdm
from sionna.phy.fec import ldpc

import mimodet

BITS = 4  # 16-QAM


class Link:
    def __init__(self, antennas=16, users=8):
        config.seed = 0
        self.users = users
        self.grid = ofdm.ResourceGrid(14, 24, 30e3, num_tx=users)
        self.streams = mimo.StreamManagement([[1] * users], 1)
        coded_bits = int(self.grid.num_data_symbols) * BITS
        self.encoder = ldpc.LDPC5GEncoder(coded_bits // 2, coded_bits)
        self.decoder = ldpc.LDPC5GDecoder(self.encoder)
        fading = channel.RayleighBlockFading(1, antennas, users, 1)
        self.channel = channel.OFDMChannel(fading, self.grid, return_channel=True)

    def detectors(self):
        # With priors, our LLRs include them unless extrinsic=true. Sionna's MMSEPICDetector returns
        # extrinsic ones, so a turbo loop needs that option, or it counts each prior twice.
        ours = mimodet.for_sionna("ep:extrinsic=true", mimodet.QAM(2**BITS))
        return {
            "Sionna": ofdm.EPDetector("bit", self.grid, self.streams, BITS),
            "mimodet": ofdm.OFDMDetector(ours, "bit", self.grid, self.streams),
        }

    def transmit(self, frames, snr_db):
        """The messages, then y, H, the variance of H's error and the noise variance."""
        bits = mapping.BinarySource()([frames, self.users, 1, self.encoder.k])
        x = ofdm.ResourceGridMapper(self.grid)(mapping.Mapper("qam", BITS)(self.encoder(bits)))
        noise_var = bits.new_tensor(self.users / 10 ** (snr_db / 10))
        y, H = self.channel(x, noise_var)
        return bits, y, H, 0 * noise_var, noise_var

    def bler(self, sent, detector):
        bits, *seen = sent
        return float((self.decoder(detector(*seen)) != bits).any(-1).float().mean())


if __name__ == "__main__":
    link = Link()
    for snr_db in (5, 7, 9):
        sent = link.transmit(32, snr_db)
        rates = (f"{name} {link.bler(sent, d):.3f}" for name, d in link.detectors().items())
        print(f"{snr_db} dB, block error rate:", ", ".join(rates))
