import pytest
import torch
from sionna.phy import config, mapping, mimo
from sionna.phy.fec import ldpc
from sionna.phy.utils import complex_normal
from support import simulate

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
    ("settings", "message"),
    [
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
