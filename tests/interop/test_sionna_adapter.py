import runpy

import numpy as np
import pytest
import torch
from sionna.phy import mimo
from support import ROOT, case, normal

import mimodet


def coloured(count=200, rx=6, tx=4):
    problem, rng = case(rx, tx, count, 300), np.random.default_rng(1)
    root = 0.2 * normal(rng, count, rx, 2 * rx)
    y = problem.y + (root @ normal(rng, count, 2 * rx, 1))[..., 0]
    return problem.but(y=y.astype(np.complex64)), (root @ root.conj().mT).astype(np.complex64)


def tensors(*arrays):
    return [torch.from_numpy(array) for array in arrays]


@pytest.mark.parametrize("kind", ["each", "one", "diagonal"])
def test_whitening_keeps_the_likelihood(kind):
    problem, S = coloured(5)
    S = {"each": S, "one": S[0], "diagonal": S * np.eye(6)}[kind]
    y, H = mimodet.whiten(problem.y, problem.H, S)
    weighted = problem.H.conj().mT @ np.linalg.inv(S)
    np.testing.assert_allclose(H.conj().mT @ H, weighted @ problem.H, atol=1e-3)
    np.testing.assert_allclose(
        H.conj().mT @ y[..., None], weighted @ problem.y[..., None], atol=1e-3
    )
    assert y.dtype == H.dtype == np.complex64


@pytest.mark.parametrize(
    ("S", "message"),
    [
        (np.eye(3), "covariance has shape"),
        (np.ones((2, 2)), "not positive definite"),
        ([[1, 0.5], [0, 1]], "not Hermitian"),
        (-np.eye(2), "not positive"),
        (np.full((2, 2), np.nan), "NaN"),
    ],
)
def test_bad_covariances(S, message):
    with pytest.raises(ValueError, match=message):
        mimodet.whiten([1, 1], np.eye(2), S)


def test_it_answers_as_sionna_s_ep_does():
    problem, S = coloured()
    given = tensors(problem.y, problem.H, S)
    llr = mimodet.for_sionna("ep", problem.qam)(*given)
    assert torch.isclose(llr, mimo.EPDetector("bit", 4)(*given), 0.02, 0.02).float().mean() > 0.99
    indices = mimodet.for_sionna("ep", problem.qam, "symbol", hard_out=True)(*given)
    assert (indices == mimo.EPDetector("symbol", 4, True)(*given)).float().mean() > 0.995
    logits = mimodet.for_sionna("ep", problem.qam, "symbol")(*given)
    assert torch.equal(logits.argmax(-1).int(), indices)


def test_priors_work_as_in_sionna_s_mmse_pic():
    problem, S = coloured()
    given = tensors(problem.y, problem.H, S, problem.prior(1).astype(np.float32))
    ours = mimodet.for_sionna("mmse-pic:iterations=1,extrinsic=true", problem.qam)
    theirs = mimo.MMSEPICDetector("bit", "maxlog", 1, "qam", 4)
    np.testing.assert_allclose(ours(*given), theirs(*given), rtol=0.01, atol=0.01)
    with pytest.warns(UserWarning, match="includes the prior"):
        posterior = mimodet.for_sionna("mmse-pic:iterations=1", problem.qam)(*given)
    np.testing.assert_allclose(posterior, ours(*given) + given[3], atol=1e-3)


def test_the_ofdm_example_keeps_the_error_rate():
    example = runpy.run_path(ROOT / "examples/sionna_ofdm.py")
    link = example["Link"]()
    sent = link.transmit(8, 6.0)
    theirs, ours = (link.bler(sent, detector) for detector in link.detectors().values())
    assert 0.05 < theirs < 0.95
    assert ours == pytest.approx(theirs, abs=0.02)


def test_ofdm_detector_with_prior():
    from sionna.phy.mapping import Constellation
    from sionna.phy.ofdm import OFDMDetectorWithPrior

    link = runpy.run_path(ROOT / "examples/sionna_ofdm.py")["Link"]()
    bits, *seen = link.transmit(1, 0.0)
    ours = mimodet.for_sionna("ep:extrinsic=false", mimodet.QAM(16))
    detector = OFDMDetectorWithPrior(
        ours, "bit", link.grid, link.streams, constellation=Constellation("qam", 4)
    )
    coded, (y, H, error, noise) = link.encoder(bits), seen
    assert torch.equal(detector(y, H, 100 * coded - 50, error, noise) > 0, coded > 0)
