"""Error floors that the ladders miss, and that plain sampling finds."""

import shutil

import numpy as np
import pytest
from scipy import special, stats

import mimodet
from mimodet.links.rare.ladders import follow_floor
from mimodet.links.rare.population import Mover
from mimodet.results import plots
from mimodet.results.counts import FLOOR, SPLITTING, Sums, Tally
from mimodet.results.entries import Entry
from mimodet.results.views import View
from mimodet.simulation import runner
from mimodet.simulation.floors import Floors
from mimodet.simulation.plan import make_plan

LINK = {"rx": 4, "tx": 1, "qam": 4}
RARE = {"rare": True, "max_vectors": 100_000, "tolerance": 0.6, "max_ladders": 16}


def qpsk_ber(snr):
    """Of maximum-ratio combining on four antennas."""
    gain, k = 10 ** (snr / 10) / 2, np.arange(4)
    p = 0.5 / (1 + gain) / (1 + (gain / (1 + gain)) ** 0.5)
    return p**4 * special.comb(3 + k, k) @ (1 - p) ** k


class Overflowing(mimodet.Detector):
    """It inverts strong signals that reach almost only one antenna. Ladders hold weak ones."""

    def estimate(self, problem):
        gains = abs(problem.H[..., 0]) ** 2
        total = gains.sum(-1)
        overflows = (gains[..., 0] > 0.95 * total) & (total > 100 * problem.noise_var)
        return mimodet.Estimate(problem.matched * (np.where(overflows, -1, 1) / total)[..., None])


def overflowing_ber(snr):
    return qpsk_ber(snr) + stats.beta(1, 3).sf(0.95) * stats.gamma(4).sf(100 / 10 ** (snr / 10))


class Blocked(mimodet.channels.Channel):
    def sample(self, draws):
        loss = np.where(draws.uniform("blocked", 1, 1) < 1e-3, 0.03, 1)
        return loss * draws.normal("h", draws.rx, draws.tx)


def run(out, **settings):
    experiment = mimodet.Experiment(**LINK | {"detectors": Overflowing()} | settings)
    return runner.run(experiment, out, progress=False, plots=False)


def assert_true_rates(rows):
    for row in rows:
        assert row["ber_low"] <= overflowing_ber(row["snr_db"]) <= row["ber_high"] < 9 * row["ber"]


def test_a_floor_is_found_and_followed_through_an_interruption(tmp_path, monkeypatch):
    settings = RARE | {"snr": "21,22,23,24", "stop_below": 2e-9, "tolerance": 0.99}
    real, stops = Floors.add, [0, 4 * 2048]

    def add(self, task, tallies):
        if stops and task.job.start == stops[0]:
            raise KeyboardInterrupt(stops.pop(0))
        real(self, task, tallies)

    monkeypatch.setattr(Floors, "add", add)
    for copy in ("unbroken", "broken"):  # The first is from before any floor ladder.
        with pytest.raises(KeyboardInterrupt):
            run(tmp_path / "run", **settings, threads=1)
        shutil.copytree(tmp_path / "run", tmp_path / copy)
    whole = run(tmp_path / "unbroken", **settings, threads=1)
    assert [row["method"] for row in whole][1:] == ["floor", "counting", "floor"]
    assert_true_rates(whole)
    assert "counted at 23 dB overrule the ladders" in whole.summary()[0]["note"]
    resumed = run(tmp_path / "broken", **settings, threads=2)
    assert [row["ber_high"] for row in resumed] == [row["ber_high"] for row in whole]


def test_a_later_count_overrules_stored_ladders_at_every_point(tmp_path):
    fooled = run(tmp_path, snr="20,22,24", **RARE | {"max_vectors": 2048})
    assert max(row["ber_high"] for row in fooled) < 1e-7
    for row in fooled:
        assert row["ber_floor_limit"] == pytest.approx(3.69 / 2048, rel=0.01)
    (ax,) = plots.draw({"": fooled}, View()).axes
    assert ax.get_legend().texts[-1].get_text() == "a floor below this is not ruled out"
    assert [row["ber_floor_limit"] for row in fooled] in [[*x.get_ydata()] for x in ax.lines]
    fooled.export(tmp_path / "t.dat")
    assert "rules out a floor only above 1.8e-03" in (tmp_path / "t.dat").read_text()

    below, counted, above = run(tmp_path, snr=22, vectors=100_000)
    assert (below["bit_errors"], above["bit_errors"]) == (0, 0)  # Their few plain vectors remain.
    assert_true_rates([counted])


@pytest.mark.parametrize(("errors", "method"), [(0, SPLITTING), (1, "counting"), (50, "counting")])
def test_one_counted_error_overrules_a_narrow_interval(errors, method):
    def tally(totals, **more):
        return Tally(len(totals), 1, 0.0, {"bit": Sums.of(totals, 1)}, **more)

    ladders = tally(np.linspace(1e-12, 2e-12, 16), method=SPLITTING)
    counted = tally((np.arange(10_000) < errors).astype(int))
    assert Entry("", None, 0, 0, "", counted, ladders=ladders).shown.method == method


def test_the_interval_allows_for_both_kinds_of_ladder_adding_up():
    ladders = Tally(
        16, 1, 0.0, {"bit": Sums.of(np.linspace(1e-4, 1.1e-4, 16), 1)}, method=SPLITTING
    )
    floor = Tally(10**6, 1, 0.0, {"bit": Sums.of(1.0 * (np.arange(10**6) < 90), 1)}, method=FLOOR)
    span = Entry("", None, 0, 0, "", ladders=ladders, floor=floor).read("ber", 0).span
    assert span.low < 1.05e-4 == pytest.approx(span.value)
    assert 1.05e-4 + 9e-5 < span.high < 2.5e-4


def link_and_receiver(**settings):
    (curve,) = make_plan(mimodet.Experiment(**LINK | {"snr": 0} | settings)).curves
    return curve.link, curve.receiver


@pytest.mark.parametrize(
    "settings",
    [
        {"detectors": "zf", "channel": "rician:k=1", "vectors_per_channel": 3, "csi_error": 0.1},
        {"detectors": "gibbs:sweeps=2", "channel": "tdl", "tx": 4, "powers": "0,1,2,3"},
    ],
)
def test_floor_ladders_start_from_the_very_errors_that_were_counted(settings):
    link, receiver = link_and_receiver(**settings)
    (scores,), mover = link.run(0.0, 64, 264, [receiver]), Mover(link, receiver)
    errors = mover.errors(mover.counted(0.0, range(64, 264)), 0.0)[:, 0].reshape(200, -1).sum(1)
    assert errors.sum() > 20
    assert errors.tolist() == scores.measures["bit"].totals.tolist()


def test_floor_ladders_follow_a_floor_that_slopes():
    """Its rate grows 17-fold from 35 dB down to 28, so most errors there are new ones."""
    link, receiver = link_and_receiver(detectors="zf", channel=Blocked())
    draws, points, loss = range(400_000), [28.0, 42.0], 20 * np.log10(0.03)
    counted = link.run(35.0, 0, len(draws), [receiver])[0].measures["bit"].totals.mean() / 2
    for point, found in zip(points, follow_floor(link, receiver, 35.0, draws, points), strict=True):
        growth = qpsk_ber(point + loss) / qpsk_ber(35 + loss)
        assert found.rates[0].mean() / counted == pytest.approx(growth, rel=0.3)
