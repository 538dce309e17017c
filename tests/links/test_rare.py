"""Splitting, against closed forms and plain sampling."""

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import assert_rate, case, read_csv, simulate

import mimodet
from mimodet.results.counts import Sums
from mimodet.simulation.climbs import Climbs

QUICK = {"rare": True, "max_vectors": 2048, "tolerance": 0.5}
FEW = QUICK | {"max_ladders": 16}


def qpsk_ber(diversity, snr, tx):
    """Of maximum-ratio combining."""
    gain = 10 ** (snr / 10) / tx / 2
    p = 0.5 / (1 + gain) / (1 + (gain / (1 + gain)) ** 0.5)
    k = np.arange(diversity)
    return p**diversity * special.comb(diversity - 1 + k, k) @ (1 - p) ** k


@pytest.mark.parametrize(
    ("curve", "diversity", "snr"),
    [({"detectors": "zf"}, 5, "10:6:28"), ({"bounds": "mf"}, 8, "6:5:21")],
)
def test_closed_forms_down_to_1e_10(curve, diversity, snr):
    results = simulate(**{"rx": 8, "tx": 4, "qam": 4, "snr": snr, "detectors": []} | curve | QUICK)
    assert results.rows[-1]["ber"] < 1e-9
    for row in results.rows[1:]:
        assert (row["method"], row["bit_errors"]) == ("splitting", None)
        assert row["ber_high"] - row["ber_low"] < row["ber"]
        assert row["ber"] == pytest.approx(qpsk_ber(diversity, row["snr_db"], 4), rel=0.45)
    last = [qpsk_ber(diversity, row["snr_db"], 4) for row in results.rows[-2:]]
    span = results.rows[-1]["snr_db"] - results.rows[-2]["snr_db"]
    assert results.summary()[0]["slope"] == pytest.approx(
        10 * np.log10(last[0] / last[1]) / span, 0.08
    )


def test_the_interval_covers_means_of_skewed_estimates():
    ladders = np.random.default_rng(0).lognormal(-0.32, 0.8, (1000, 16))
    ends = np.array([Sums.of(1e-9 * own, 1).ladder_interval() for own in ladders])
    assert 0.94 < np.mean((ends[:, 0] < 1e-9) & (ends[:, 1] > 1e-9)) < 0.995


class Fickle(mimodet.Detector):
    """Its sets of errors are far from nested: the noise level turns the threshold's axis."""

    def estimate(self, problem):
        turn = np.exp(0.2j * np.log(problem.noise_var))[..., None]
        x = problem.qam.points[problem.qam.nearest(problem.y)]
        z = (problem.y - x) / problem.noise_var[..., None] ** 0.5
        limit = -0.5 * np.log(problem.noise_var[..., None])
        return mimodet.Estimate(np.where((z * turn).real > limit, -x, x))


def test_sets_that_are_not_nested_cause_no_bias():
    link = {"rx": 1, "tx": 1, "qam": 4, "channel": "awgn", "snr": "20,35"}
    *_, row = simulate(**link, detectors=Fickle(), **QUICK | {"tolerance": 0.25})
    assert_rate(row, "ser", stats.norm.sf(2**0.5 * 0.5 * np.log(10**3.5)))


class Lucky(mimodet.Detector):
    def estimate(self, problem):
        extra = problem.rng.normal(size=(*problem.y.shape, 2)).view(complex)[..., 0]
        return mimodet.Estimate(problem.y + extra * 0.2 * problem.noise_var[..., None] ** 0.5)


def test_a_detector_s_own_numpy_generator():
    (row,) = simulate(rx=1, tx=1, qam=4, channel="awgn", snr=9.5, detectors=Lucky(), **FEW)
    assert_rate(row, "ber", stats.norm.sf((10**0.95 / 1.08) ** 0.5))

    class Unseeded(mimodet.Detector):
        def estimate(self, problem):
            return mimodet.Estimate(
                problem.y + np.random.default_rng().normal(size=problem.y.shape) / 5
            )

    with pytest.raises(ValueError, match="same answer for the same draw"):
        simulate(rx=1, tx=1, qam=4, channel="awgn", snr=30, detectors=Unseeded(), **FEW)


@pytest.mark.parametrize(
    "link",
    [
        {"detectors": "ep", "snr": 20},
        {"detectors": "gibbs:sweeps=3", "snr": 25},
        {"detectors": "lmmse", "channel": "kronecker", "qam": "bpsk,8psk,4,16", "snr": 22},
        {"detectors": "lmmse", "channel": "rician:k=1", "snr": 25, "powers": "0,1,2,3"},
        {"detectors": "lmmse", "channel": "tdl:model=C,rx=0.3", "snr": 26, "csi_error": 0.002},
    ],
    ids=lambda link: link.get("channel", link["detectors"]),
)
def test_it_agrees_with_plain_sampling(link):
    (row,) = simulate(rx=8, tx=4, **link | QUICK | {"tolerance": 0.3})
    (plain,) = simulate(rx=8, tx=4, **link, min_errors=60, max_vectors=2e6, seed=1)
    assert row["method"] == "splitting"
    for name in ("ber", "ser", "ver"):
        assert_rate(row, name, plain[name], (plain[f"{name}_high"] - plain[f"{name}_low"]) / 3.92)


def rates(rows):
    return [(row["vectors"], row["ber"], row["ser_high"]) for row in rows]


def test_threads_and_interruptions_change_nothing(tmp_path, monkeypatch):
    link = {"rx": 6, "tx": 2, "qam": 4, "snr": "0,10,14", "detectors": ["zf", "gibbs:sweeps=2"]}
    expected, real, calls = simulate(**link | QUICK, threads=1), Climbs.add, []
    assert [row["method"] for row in expected] == ["counting", "splitting", "splitting"] * 2

    def add(self, *given):
        real(self, *given)
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(Climbs, "add", add)
    with pytest.raises(KeyboardInterrupt):
        simulate(tmp_path, **link | QUICK, threads=3)
    assert rates(simulate(tmp_path, **link | QUICK, threads=3)) == rates(expected)
    before = len(calls)
    assert rates(simulate(tmp_path, **link | QUICK)) == rates(mimodet.Results.load(tmp_path))
    assert len(calls) == before


def test_gains_plots_and_exports(command):
    line = "simulate --rx 8 --tx 4 --qam 4 --snr 0:5:40 --bound mf -d zf --baseline zf --out run"
    command(f"{line} --max-vectors 2048")
    out, _ = command(f"{line} --rare --max-vectors 2048 --target 1e-7 --stop-below 1e-8")
    snrs = np.arange(0, 40, 0.01)
    zf, mf = (snrs[np.argmax([qpsk_ber(order, snr, 4) < 1e-7 for snr in snrs])] for order in (5, 8))
    assert float(read_csv("run/summary.csv")[1]["gain_db"]) == pytest.approx(zf - mf, abs=0.4)
    assert "slope" in out
    assert "no floor above" in out
    command("plot run --out t.dat")
    assert 1e-12 < np.nanmin(np.loadtxt("t.dat", skiprows=4)[:, 1]) < 1e-8


def test_a_result_that_few_ladders_carry_gets_a_warning():
    link = {"rx": 32, "tx": 8, "snr": 30, "detectors": "amp", "max_ladders": 16}
    with pytest.warns(UserWarning, match=r"after 16 ladders. About \d of them carry the result"):
        simulate(**link | QUICK)


class Unseeded(mimodet.channels.Channel):
    def sample(self, draws):
        return np.random.default_rng().normal(size=(draws.count, draws.rx, draws.tx))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"code": "ldpc"}, "without a code"),
        ({"grid": 12}, "a grid"),
        ({"vectors": 100}, "not both"),
        ({"channel": "uma"}, "discrete choices"),
        ({"channel": "cdl"}, "discrete choices"),
        ({"channel": case(4, 4, 9, 0).H}, "as files"),
        ({"channel": Unseeded()}, "all random numbers from draws"),
    ],
)
def test_what_it_refuses(settings, words):
    with pytest.raises(ValueError, match=words):
        simulate(rare=True, **settings)


@pytest.mark.parametrize(
    ("rx", "tx", "qam", "snr", "ser"),
    [
        (64, 32, 16, 14, 2.5e-3),
        (128, 128, 16, 19, 1e-4),
        (96, 150, 4, 14, 6.2e-5),
        (1024, 240, 16, 10, 5.7e-3),
    ],
)
def test_the_large_system_limit(rx, tx, qam, snr, ser):
    (row,) = simulate(rx=rx, tx=tx, qam=qam, snr=snr, detectors=[], bounds="large-system")
    assert (row["detector"], row["method"]) == ("large-system-limit", "formula")
    assert row["ser_low"] == row["ser"] == row["ser_high"] == pytest.approx(ser, rel=0.04)
    assert row["ber"] == pytest.approx(ser / np.log2(qam), rel=0.04)


def test_the_limit_takes_the_solution_of_least_free_energy():
    """By Maxwell's rule, from the area under the fixed point's equation."""
    rx, tx = 100, 200

    def mmse(v):
        z = np.linspace(-9, 9, 721)
        return 0.5 - 0.5 * np.trapezoid(
            np.tanh(0.5 / v + z * (0.5 / v) ** 0.5) * stats.norm.pdf(z), z
        )

    kinds = set()
    for row in simulate(rx=rx, tx=tx, qam=4, snr="9:0.5:14", detectors=[], bounds="large-system"):
        floor = tx / 10 ** (row["snr_db"] / 10) / (2 * rx)
        gains = np.linspace(1, 1 / floor, 600)
        slopes = [floor + 2 * mmse(1 / gain) - 1 / gain for gain in gains]
        best = gains[integrate.cumulative_trapezoid(slopes, gains, initial=0).argmin()]
        assert row["ber"] == pytest.approx(stats.norm.sf((best / 2) ** 0.5), rel=0.03)
        kinds.add(row["ber"] < 0.02)
    assert len(kinds) == 2


def test_the_limit_is_near_vamp_in_a_large_system_and_refuses_other_links():
    vamp, limit = simulate(
        rx=256, tx=128, snr=12, detectors="vamp", bounds="large-system", vectors=300
    )
    assert_rate(vamp, "ber", limit["ber"])
    for other in (
        {"channel": "kronecker"},
        {"code": "ldpc"},
        {"powers": "0,1,2,3"},
        {"qam": "8psk"},
    ):
        with pytest.raises(ValueError, match="large-system"):
            simulate(bounds="large-system", **other)
