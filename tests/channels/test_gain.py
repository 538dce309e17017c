"""The SNR and the levels of interferers keep their meaning at any gain of the channel."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from support import assert_rate, counts, normal, simulate

from mimodet.channels import Channel, Rayleigh
from mimodet.impairments.interference import Interference
from mimodet.training.settings import Settings

ONE = {"rx": 1, "tx": 1, "qam": 4, "detectors": "zf"}
BLOCKS = {"pilot_blocks": 1, "data_blocks": 1, "trials": 20, "code": "rs:m=6"}


@dataclass(frozen=True)
class Scaled(Channel):
    """The numbers of rayleigh, scaled."""

    gain: float = 1.0

    def sample(self, draws):
        return self.gain**0.5 * draws.normal("channel", draws.rx, draws.tx)


@pytest.mark.parametrize("gain", [1e-10, 0.8, 30])
@pytest.mark.parametrize(
    "link",
    [
        {"vectors": 4000},
        {"vectors": 4000, "ebn0": 0},
        {"vectors": 4000, "impair": "interference:inr=0"},
        {"vectors": 4000, "impair": "interference:sir=10"},
        {"grid": 12, "slots": 40},
        BLOCKS,
    ],
)
def test_a_scaled_model_has_the_error_rate_of_the_plain_one(link, gain):
    (plain,) = simulate(**link)
    with pytest.warns(UserWarning, match="has a mean gain of"):
        (scaled,) = simulate(**link, channel=Scaled(gain))
    assert scaled["snr_db"] == plain["snr_db"]
    assert scaled["ber"] == pytest.approx(plain["ber"], rel=0.02)


def test_a_model_of_gain_1_keeps_its_counts_and_gets_no_warning():
    with warnings.catch_warnings(action="error"):
        own = simulate(**ONE, channel=Scaled(), vectors=4000)
    assert counts(own) == counts(simulate(**ONE, vectors=4000))


def test_the_gain_is_that_of_the_hook_which_the_link_calls():
    class WeakSlots(Scaled):
        def sample_slots(self, draws, grid):
            return np.full((draws.count, 1, 1, draws.rx, draws.tx), 0.1)

    with pytest.warns(UserWarning, match="mean gain of 0.01,"):
        (row,) = simulate(**ONE, channel=WeakSlots(), snr=0, grid=12, slots=50, estimator="known")
    assert_rate(row, "ber", 0.1587)  # Q(1)


def test_a_stated_gain_is_trusted():
    class AtTransmitter(Scaled):
        def mean_gain(self, rx, tx):
            return 1.0

    with warnings.catch_warnings(action="error"):
        (row,) = simulate(**ONE, channel=AtTransmitter(0.1), snr=10, vectors=20_000)
    assert_rate(row, "ber", (1 - 3**-0.5) / 2)  # QPSK on Rayleigh fading at 0 dB.


def test_the_loss_that_a_subclass_adds_to_our_model_shows_and_is_named():
    class Blocked(Rayleigh):
        def sample(self, draws):
            return 0.1**0.5 * super().sample(draws)

    with pytest.warns(UserWarning, match=r"the SNR at the antennas is -(10\.[01]|9\.9) dB off"):
        (row,) = simulate(**ONE, channel=Blocked(), snr=10, vectors=20_000)
    assert_rate(row, "ber", (1 - 3**-0.5) / 2)


def test_a_model_without_any_gain_is_refused():
    with pytest.raises(ValueError, match="has a mean gain of 0"):
        simulate(channel=Scaled(0))


@pytest.mark.parametrize("level", [{"inr": 3}, {"sir": 7}])
def test_interferers_keep_their_level_on_a_faint_model_or_beside_a_faint_file(level):
    H, link = normal(np.random.default_rng(0), 50, 4, 4), {"vectors": 40_000}
    (plain,) = simulate(**link, channel=H, impair=Interference(**level, channel="rayleigh"))
    link |= {"channel": 1e-6 * H / np.mean(abs(H) ** 2) ** 0.5, "normalize": "none", "snr": 130}
    (row,) = simulate(**link, impair=Interference(**level, channel=Scaled(1e-4)))
    assert row["ber"] == pytest.approx(plain["ber"], rel=0.02)


def test_training_counts_the_snr_as_a_simulation_does():
    _, H, noise_var, _ = Settings(rx=4, tx=2, snr=10, channel=Scaled(0.01)).data("", 0, 2000, 1, 2)
    assert 2 * np.mean(abs(H) ** 2) / noise_var.mean() == pytest.approx(10, rel=0.05)
