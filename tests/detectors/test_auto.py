import itertools

import numpy as np
import pytest
from scipy.special import expit, logsumexp
from support import case, shared, simulate

from mimodet import PSK, QAM


@pytest.mark.parametrize(
    ("rx", "tx", "qam", "snr", "vectors", "target"),
    [
        (8, 8, 16, 20, 100_000, 3e-3),
        (32, 32, 16, 20, 6000, 1e-3),
        (32, 32, 64, 27, 3000, 9e-3),
        (32, 50, 4, 20, 6000, 2.4e-4),
    ],
)
def test_error_rates_on_rayleigh_channels(rx, tx, qam, snr, vectors, target):
    (row,) = simulate(rx=rx, tx=tx, qam=qam, snr=snr, detectors="auto", vectors=vectors)
    assert row["ser"] <= target


def assert_no_worse_than_ep(metric="ser", **settings):
    auto, ep = simulate(detectors=["auto", "ep"], **{"vectors": 2000} | settings)
    assert 0 < auto[metric] <= ep[f"{metric}_high"]


@pytest.mark.parametrize(
    "settings",
    [
        {"snr": 0},
        {"snr": 20, "channel": "kronecker:rx=0.7,tx=0.7"},
        {"rx": 64, "snr": 14, "channel": "uma"},
        {"snr": 17, "noise_error": 3},
        {"snr": 17, "noise_error": -3},
        {"snr": 20, "csi_error": 0.01},
        {"rx": 8, "snr": 20},
        {"rx": 5, "tx": 3, "qam": 1024, "snr": 28},
    ],
    ids=str,
)
def test_it_is_never_worse_than_ep(settings):
    assert_no_worse_than_ep(**{"rx": 16, "tx": 16} | settings)


def test_a_lost_search_does_not_overrule_ep():
    auto, ep = simulate(rx=128, tx=128, qam=4, snr=10, detectors=["auto", "ep"], vectors=256)
    assert auto["bit_errors"] <= ep["bit_errors"]


@pytest.mark.parametrize(
    ("rx", "tx", "qam", "snr", "vectors"), [(128, 128, 16, 18.5, 96), (96, 150, 4, 14, 128)]
)
def test_large_systems_have_under_half_the_errors_of_ep(rx, tx, qam, snr, vectors):
    auto, ep = simulate(rx=rx, tx=tx, qam=qam, snr=snr, detectors=["auto", "ep"], vectors=vectors)
    assert 2 * auto["bit_errors"] < ep["bit_errors"] > 50


@pytest.mark.parametrize(
    "settings",
    [{"snr": 14}, {"snr": 14, "noise_error": 3}, {"snr": 20, "channel": "kronecker:rx=0.8,tx=0.8"}],
    ids=str,
)
def test_the_shortcut_for_tall_systems_costs_no_errors(settings):
    auto, ep = simulate(rx=48, tx=24, detectors=["auto", "ep"], vectors=3000, **settings)
    assert 100 < auto["bit_errors"] < 1.05 * ep["bit_errors"]


@pytest.mark.parametrize("snr", [3, 9, 15])
def test_llrs_carry_almost_the_information_of_exact_ones(snr):
    problem = case(4, 4, 3000, snr, QAM(4))
    indices = np.array([*itertools.product(range(4), repeat=4)])
    x, bits = problem.qam.points[indices].T, problem.qam.to_bits(indices).reshape(-1, 8)
    scores = -(abs(problem.y[..., None] - problem.H @ x) ** 2).sum(1) / problem.noise_var
    exact = np.stack(
        [logsumexp(scores[:, b == 1], 1) - logsumexp(scores[:, b == 0], 1) for b in bits.T], 1
    )

    def divergence(llr):
        """In bits, from the exact posterior."""
        return np.mean(
            sum(
                (np.logaddexp(0, s * llr) - np.logaddexp(0, s * exact)) * expit(-s * exact)
                for s in (1, -1)
            )
        ) / np.log(2)

    auto, ep = (divergence(problem.run(d, soft=True).llr.reshape(-1, 8)) for d in ("auto", "ep"))
    assert auto < min(0.005, ep / 2)


def test_ray_traced_channels():
    channel = shared("channel-files/studer_insite_16x16x100.mat")
    assert_no_worse_than_ep(rx=16, tx=16, channel=channel, axes="rx,tx,draw", snr=25)


def test_coded_links():
    settings = {"code": "ldpc:k=100,n=200", "snr": 11, "vectors": 5000}
    assert_no_worse_than_ep("bler", rx=8, tx=8, **settings)


def test_effort_bounds_the_work():
    hard = case(24, 24, 200, 26, 64)
    none, little, usual = (hard.run(f"auto:effort={effort}") for effort in (0, 0.1, 1))
    assert np.array_equal(none.indices, hard.run("ep").indices)
    assert 0 == none.work.max() < little.work.mean() < usual.work.mean()
    assert usual.work.max() <= 32 + 128 + 512 + 1024


def test_easy_vectors_cost_no_search():
    assert np.mean(case(64, 16, 500, 20).run("auto").work > 0) < 0.15


@pytest.mark.parametrize("snr", [8, 18])
def test_the_ml_bound_lies_just_below_ml(snr):
    ml, bound = simulate(snr=snr, detectors="sphere", bounds="ml", vectors=10_000)
    assert 0.8 * ml["ver"] < bound["ver"] <= ml["ver"]


@pytest.mark.parametrize("with_prior", [False, True])
@pytest.mark.parametrize(
    ("rx", "snr", "sets"),
    [
        (4, 5, [QAM(16)] * 2),
        (2, 30, [QAM(64), QAM(4)]),
        (1, 15, [PSK(8), QAM(16)]),
        (3, 10, [QAM(32), PSK(2)]),
        (2, 25, [QAM(1024)]),
    ],
    ids=str,
)
def test_one_or_two_streams_have_exact_llrs(rx, snr, sets, with_prior):
    problem = case(rx, len(sets), 50, snr, sets)
    prior = problem.prior() * with_prior
    indices = np.array([*itertools.product(*(range(own.order) for own in sets))])
    x = np.stack([own.points[column] for own, column in zip(sets, indices.T, strict=True)])
    bits = [own.to_bits(column) for own, column in zip(sets, indices.T, strict=True)]
    scores = -(abs(problem.y[..., None] - problem.H @ x) ** 2).sum(1) / problem.noise_var
    scores += sum(prior[:, t, : own.shape[1]] @ own.T for t, own in enumerate(bits))
    for spec, total in (("auto", logsumexp), ("auto:demapping=maxlog", np.max)):
        found = problem.run(spec, soft=True, prior=prior if with_prior else None)
        for t, own in enumerate(bits):
            llr = [total(scores[:, b == 1], 1) - total(scores[:, b == 0], 1) for b in own.T]
            np.testing.assert_allclose(found.llr[:, t, : len(llr)].T, llr, rtol=1e-3, atol=5e-3)
