"""What every registered detector promises."""

import dataclasses
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from contract import CONSTELLATIONS, TAKE_ANY, build, usable
from support import case

import mimodet
from mimodet.cli.listing import explanations
from mimodet.parts.options import option_names

pytestmark = pytest.mark.filterwarnings("ignore::mimodet.detectors.BudgetWarning")

RX, TX = 48, 3  # Easy enough for the matched filter.


@pytest.fixture(
    params=[*mimodet.detector_names(), "iga:basis=svd", "amp:basis=svd", "amp:basis=beams"]
)
def detector(request):
    return build(request.param, RX, TX)


@pytest.fixture
def easy():
    return case(RX, TX, 37, 10, order=4)


def assert_finite(found):
    assert np.isfinite(found.llr).all()
    assert np.isfinite(found.estimate).all()
    assert found.variance.shape == found.indices.shape
    assert 0 <= found.variance.min() <= found.variance.max() < np.inf
    assert 0 <= found.indices.min() <= found.indices.max() < found.qam.order


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_shapes_types_and_answers(detector, easy, dtype):
    easy = easy.but(y=easy.y.astype(dtype), H=easy.H.astype(dtype))
    found = easy.run(detector, soft=True)
    assert np.array_equal(found.indices, easy.sent)
    assert np.array_equal(found.symbols, easy.qam.points.astype(dtype)[easy.sent])
    assert found.symbols.dtype == found.estimate.dtype == dtype
    assert found.llr.dtype == np.finfo(dtype).dtype
    assert found.llr.shape == found.bits.shape == (37, TX, 2)
    assert np.array_equal(found.llr > 0, found.bits)
    assert easy.run(detector).llr is None


def test_llrs_rank_the_errors(detector):
    noisy = case(RX, TX, 300, -8, order=4)
    found = noisy.run(detector, soft=True)
    wrong = found.bits != noisy.qam.to_bits(noisy.sent)
    assert np.array_equal(found.indices, noisy.run(detector).indices)
    assert 0.01 < wrong.mean() < 0.2
    assert abs(found.llr[wrong]).mean() < 0.7 * abs(found.llr[~wrong]).mean()


@pytest.mark.parametrize("gain", [1e-7, 1e7, 1e-30, 1e30])
def test_scale_changes_no_decision(detector, gain):
    noisy = case(RX, TX, 60, -4, order=4)
    scaled = noisy.but(y=noisy.y * gain, H=noisy.H * gain, noise_var=noisy.noise_var * gain**2)
    assert np.array_equal(scaled.run(detector).indices, noisy.run(detector).indices)


@pytest.mark.parametrize("noise_var", [0, 1e-10])
def test_no_noise(detector, noise_var):
    clean = case(RX, TX, 20, 300, order=4).but(noise_var=noise_var)
    found = clean.run(detector, soft=True)
    assert_finite(found)
    assert np.array_equal(found.indices, clean.sent)


@pytest.mark.parametrize("noise_var", [0, 0.3])
def test_singular_channels_do_not_disturb_the_others(detector, easy, noise_var):
    easy = easy.but(noise_var=noise_var)
    H, y = easy.H.copy(), easy.y.copy()
    H[0, :, 1], H[1, :, 2], H[2] = H[0, :, 0], 0, 0
    y[1], y[3] = H[1] @ easy.qam.points[easy.sent[1]], 0
    found = easy.but(H=H, y=y).run(detector, soft=True)
    assert_finite(found)
    assert np.array_equal(found.indices[4:], easy.sent[4:])
    assert np.array_equal(found.indices[1, :2], easy.sent[1, :2])
    np.testing.assert_allclose(found.llr[4:], easy.run(detector, soft=True).llr[4:], rtol=1e-3)


@pytest.mark.parametrize(("scale", "noise_var"), [(1e30, 1.0), (1, 1e300), (1e-30, 0)])
def test_absurd_levels_stay_finite(detector, easy, scale, noise_var):
    assert_finite(easy.but(y=easy.y * scale, noise_var=noise_var).run(detector, soft=True))


@pytest.mark.parametrize(("rx", "tx", "order"), [(1, 1, 4), (3, 5, 4), (5, 2, 4096), (9, 7, 16)])
def test_any_size_works_or_is_refused(detector, rx, tx, order):
    problem = case(rx, tx, 5, 25, order)
    if usable(detector, rx, tx, order):
        assert_finite(problem.run(detector, soft=True))
    else:
        with pytest.raises(ValueError, match=detector.name):
            problem.run(detector)


@pytest.mark.parametrize("kind", CONSTELLATIONS)
def test_any_constellation_works_or_is_refused(detector, kind):
    problem = case(RX, TX, 37, 22, CONSTELLATIONS[kind])
    try:
        found = problem.run(detector, soft=True)
    except ValueError as error:
        refusal = str(error)
    else:
        assert_finite(found)
        assert np.mean(found.indices == problem.sent) > (0.5 if detector.name == "mf" else 0.97)
        assert np.array_equal(found.llr > 0, found.bits)
        assert np.array_equal(found.qam.to_indices(found.bits), found.indices)
        assert np.array_equal(found.qam.nearest(found.symbols), found.indices)
        for changes in ({"noise_var": 0}, {"H": 0 * problem.H}, {"y": 1e30 * problem.y}):
            assert_finite(problem.but(**changes).run(detector, soft=True))
        return
    assert detector.name not in TAKE_ANY
    assert "and auto take any" in refusal or "has no weights" in refusal


@pytest.mark.parametrize("kind", CONSTELLATIONS)
@pytest.mark.parametrize("name", ["ep", "mmse-pic", "amp", "vamp", "auto"])
def test_priors_serve_any_constellation(name, kind):
    noisy = case(RX, TX, 200, -10, CONSTELLATIONS[kind])
    prior, plain = noisy.prior(4), noisy.run(name, soft=True)
    assert noisy.ser(name, prior=prior) < 0.5 * noisy.ser(name)
    total = noisy.run(name, prior=prior, soft=True).llr
    extrinsic = noisy.run(f"{name}:extrinsic=true", prior=prior, soft=True).llr
    is_used = plain.llr.any(0)
    np.testing.assert_allclose(extrinsic + prior * is_used, total, atol=1e-3)
    assert not total[:, ~is_used].any()
    assert is_used.sum() == {"mixed": 8, "mixed-qam": 12}.get(kind, is_used.size)


def test_inputs_are_left_alone_and_may_have_any_layout(detector, easy):
    y, H = easy.y.copy(), easy.H.copy()
    expected = easy.run(detector, soft=True).llr
    assert np.array_equal(y, easy.y)
    assert np.array_equal(H, easy.H)
    y, H = np.repeat(y, 2, -1)[:, ::2], np.asfortranarray(H)
    y.flags.writeable = H.flags.writeable = False
    assert np.array_equal(easy.but(y=y, H=H).run(detector, soft=True).llr, expected)


def test_empty_batches(detector, easy):
    found = easy.but(y=easy.y[:0], H=easy.H[:0]).run(detector, soft=True)
    assert (found.symbols.shape, found.bits.shape, found.llr.shape) == (
        (0, 3),
        (0, 3, 2),
        (0, 3, 2),
    )


def test_sharing_a_channel_changes_nothing(detector):
    block = case(RX, TX, 3, 0, order=4, vectors=21)
    block = block.but(noise_var=np.random.default_rng(0).uniform(2, 4, (3, 21)))
    repeated = block.but(H=np.repeat(block.H, 21, 1))
    found, expected = block.run(detector, soft=True), repeated.run(detector, soft=True)
    assert np.mean(found.indices == expected.indices) > 0.99
    if detector.name != "mmnet":  # It learns each channel from random examples.
        np.testing.assert_allclose(found.llr, expected.llr, rtol=2e-3, atol=2e-3)


def test_threads_change_nothing(detector):
    noisy = case(RX, TX, 100, -6, order=4)
    with mimodet.threads(1):
        expected = noisy.run(detector, soft=True).llr
    with mimodet.threads(3):
        assert np.array_equal(noisy.run(detector, soft=True).llr, expected)
    with ThreadPoolExecutor(8) as callers:
        for llr in callers.map(lambda _: noisy.run(detector, soft=True).llr, range(8)):
            assert np.array_equal(llr, expected)


def test_a_prior_is_used_or_refused(detector):
    noisy = case(RX, TX, 200, -10, order=4)
    prior = noisy.prior(4)
    if not detector.takes_prior:
        with pytest.raises(ValueError, match="prior"):
            noisy.run(detector, prior=prior)
        return
    assert noisy.ser(detector, prior=prior) < 0.5 * noisy.ser(detector)
    assert noisy.ser(detector, prior=1e30 * (noisy.qam.to_bits(noisy.sent) - 0.5)) == 0
    total = noisy.run(detector, prior=prior, soft=True).llr
    extrinsic = noisy.run(dataclasses.replace(detector, extrinsic=True), prior=prior, soft=True).llr
    np.testing.assert_allclose(extrinsic + prior, total, atol=1e-4)


@pytest.mark.parametrize("name", ["y", "H"])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_non_finite_input_is_refused(detector, easy, name, value, word):
    damaged = getattr(easy, name).copy()
    damaged.flat[-1] = value
    with pytest.raises(ValueError, match=f"{name} contains {word}"):
        easy.but(**{name: damaged}).run(detector)


def test_it_is_a_documented_value(detector):
    assert mimodet.detector(str(detector)) == detector == pickle.loads(pickle.dumps(detector))
    assert type(detector) is getattr(mimodet.detectors, type(detector).__name__)
    assert set(option_names(type(detector))) <= set(explanations(type(detector)))
    with pytest.raises(dataclasses.FrozenInstanceError):
        detector.demapping = "app"
