"""The SNR that an ideal code would need in a conformance test, in plain NumPy.

A block passes once its transmissions have brought as much mutual information as it has bits. The
receiver is LMMSE with the true channel. Only the table of taps and the link's sizes are mimodet's.
"""

import numpy as np
from scipy import optimize, special

from mimodet.tables import table

RUNS, SLOTS, SETTLING = 400, 30, 6
SYMBOLS = np.array([1, 5, 8, 12])  # They and a subcarrier of each resource block stand for a slot.
SINRS = np.linspace(-40, 50, 361)  # In dB.


def _information(bits):
    """Bits a symbol at each of SINRS, for square QAM with Gray labels and a decoder of bits."""
    count = 2 ** (bits // 2)
    levels = (2 * np.arange(count) - count + 1) / np.sqrt(2 * (count**2 - 1) / 3)
    labels = np.arange(count) ^ (np.arange(count) >> 1)
    noise, weights = np.polynomial.hermite.hermgauss(40)
    gaps = 10 ** (SINRS[:, None, None, None] / 20) * (levels[:, None] - levels)[..., None]
    likelihoods = np.exp(-((gaps + noise) ** 2))  # [SINRs, sent, candidate, noise]
    lost = 0
    for bit in range(bits // 2):
        agrees = ((labels[:, None] ^ labels) >> bit & 1 == 0)[..., None]
        lost += (np.log2(likelihoods.sum(2) / (likelihoods * agrees).sum(2)) @ weights).mean(1)
    return bits - 2 * lost / np.sqrt(np.pi)


def _grams(link):
    """HᴴH as [runs, slots, symbols, resource blocks, tx, tx], with Jakes' correlation in time."""
    grid, rows, rng = link.grid, table("tdl", str), np.random.default_rng(1)
    delays, powers = rows[rows[:, 0] == link.channel.model, 1:].astype(float).T
    powers = 10 ** (powers / 10)
    times = (np.c_[:SLOTS] * link.harq.interval * grid.symbols + SYMBOLS).ravel() * grid.symbol_time
    doppler = link.channel.dispersion(grid)[1]
    values, vectors = np.linalg.eigh(special.j0(2 * np.pi * doppler * (times[:, None] - times)))
    fading = rng.normal(size=(RUNS, link.rx, link.tx, len(times), 2 * len(delays))).view(complex)
    taps = vectors * np.sqrt(values.clip(0) / 2) @ fading * np.sqrt(powers / powers.sum())
    frequencies = np.arange(0, grid.subcarriers, 12) * grid.spacing
    H = (taps @ np.exp(-2e-9j * np.pi * np.outer(delays, frequencies))).transpose(0, 3, 4, 1, 2)
    return (H.conj().mT @ H).reshape(RUNS, SLOTS, len(SYMBOLS), -1, link.tx, link.tx)


def least_snr(link, share):
    """In dB, for this share of the greatest throughput."""
    grams, information = _grams(link), _information(link.qam.bits_per_symbol)
    needed = link.code.message_bits / (link.grid.data_mask.sum() * link.tx)

    def throughput(snr):
        errors = np.linalg.inv(np.eye(link.tx) + grams * 10 ** (snr / 10) / link.tx)
        sinrs = 10 * np.log10(1 / np.diagonal(errors, 0, -2, -1).real - 1)
        held, sent, passed = np.zeros(RUNS), np.zeros(RUNS), []
        for gained in np.interp(sinrs, SINRS, information).mean((2, 3, 4)).T:
            held, sent = held + gained, sent + 1
            passed.append(held >= needed)
            goes_on = ~passed[-1] & (sent < link.harq.transmissions)
            held, sent = held * goes_on, sent * goes_on
        return np.mean(passed[SETTLING:])

    return optimize.brentq(lambda snr: throughput(snr) - share, -15, 25, xtol=0.01)
