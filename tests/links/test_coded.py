from dataclasses import dataclass

import numpy as np
import pytest
import torch
from sionna.phy import config, mapping, mimo
from sionna.phy.fec import ldpc
from sionna.phy.utils import complex_normal
from support import simulate

import mimodet

LDPC = "ldpc:k=100,n=200"


def sionna_bler(detector, snr, frames=300, size=4):
    """Sionna from end to end, and its standard error."""
    config.seed = 1
    encoder, noise_var = ldpc.LDPC5GEncoder(100, 200), size / 10 ** (snr / 10)
    bits, order = mapping.BinarySource()([frames, size, 100]), torch.randperm(200)
    x = mapping.Mapper("qam", 4)(encoder(bits)[..., order]).mT
    H = complex_normal([frames, 50, size, size])
    y = (H @ x[..., None])[..., 0] + noise_var**0.5 * complex_normal([frames, 50, size])
    llr = detector(y, H, noise_var * torch.eye(size, dtype=H.dtype).expand(H.shape))
    llr = llr.transpose(1, 2).reshape(frames, size, 200)[..., order.argsort()]
    wrong = (ldpc.LDPC5GDecoder(encoder, num_iter=20)(llr) != bits).any(-1).float().mean(1)
    return float(wrong.mean()), float(wrong.std()) / frames**0.5


@pytest.mark.parametrize("name", ["lmmse", "ep"])
def test_ldpc_links_are_level_with_sionna_or_a_little_ahead(name):
    linear = mimo.LinearDetector("lmmse", "bit", "maxlog", "qam", 4)
    peer = linear if name == "lmmse" else mimo.EPDetector("bit", 4)
    (row,) = simulate(snr=11, code=LDPC, detectors=name, vectors=50 * 300)
    theirs, error = sionna_bler(peer, 11)
    assert 0.7 * theirs < row["bler"] < theirs + 2 * error


def test_iterating_with_the_decoder_helps():
    detectors = ["ep", "mmse-pic:iterations=1", "auto"]
    rows = simulate(snr=11, code=LDPC, detectors=detectors, sweep="turbo=0,2", vectors=5000).rows
    for once, thrice in zip(rows[::2], rows[1::2], strict=True):
        assert thrice["bler_high"] < once["bler_low"]


@pytest.mark.parametrize(
    ("link", "by_sionna"),  # The same draws, with Sionna's decoder at 20 iterations in the loop.
    [
        ({"rx": 16, "tx": 16, "snr": 10, "code": "ldpc:k=256,n=512", "vectors": 12_800}, 0.151),
        ({"rx": 8, "tx": 8, "snr": 3.2, "code": "ldpc:k=300,n=1200", "vectors": 18_000}, 0.904),
    ],
)
def test_turbo_gains_as_much_as_with_belief_propagation_in_floats(link, by_sionna):
    assert simulate(detectors="ep", turbo=3, **link).rows[0]["bler"] < by_sionna


def test_only_frames_that_failed_are_detected_again():
    @dataclass(frozen=True)
    class Counting(mimodet.detectors.EP):
        def serve(self, request):
            served.append(request.count // 50)
            return super().serve(request)

    served, link = [], {"code": LDPC, "snr": 14, "vectors": 2000, "detectors": Counting()}
    (once,), (twice,) = (simulate(turbo=turbo, **link) for turbo in (0, 1))
    assert 0 < served[2] <= once["block_errors"] + 2 < served[1] == 40
    assert twice["symbol_errors"] < 0.1 * once["symbol_errors"]


def test_a_transport_block_keeps_its_own_order_and_serves_as_a_code():
    frame = mimodet.coding.Frame(mimodet.coding.code("tb:n=400"), mimodet.QAM(16))
    message = np.random.default_rng(0).integers(2, size=(1, 1, frame.code.message_bits))
    assert (frame.qam.to_bits(frame.encode(message)).ravel() == frame.code.encode(message)).all()
    low, high = simulate(snr="8,20", code="tb:n=400", detectors="ep", turbo=1, vectors=2000)
    assert low["bler"] > 0.9
    assert high["bler"] == 0


def test_ldpc_serves_block_experiments():
    link = {"rx": 8, "qam": 4, "snr": 4, "channel": "gauss-markov:alpha=0.98", "code": LDPC}
    stale, tracking = simulate(
        pilot_blocks=2,
        data_blocks=20,
        trials=10,
        detectors=["ep", "tracking:threshold=0.2"],
        **link,
    )
    assert tracking["bler"] < 0.2 * stale["bler"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"code": "tb:mcs=20"}, "for 6 bits per symbol, but qam has 4"),
        ({"code": "rs", "turbo": 1}, "returns LLRs"),
        ({"code": LDPC, "turbo": 1, "detectors": "kbest"}, "take priors"),
        ({"code": "rs:k=19"}, "expected k < n"),
        ({"code": "ldpc:k=5"}, "ldpc"),
        ({"code": "rs", "vectors": 100}, "multiple of 105"),
        ({"turbo": 1}, "needs a code"),
        ({"detectors": "dycognet"}, "needs pilot_blocks"),
    ],
)
def test_bad_coded_links(settings, message):
    with pytest.raises(ValueError, match=message):
        simulate(**settings)
