from pathlib import Path

import numpy as np
import pytest
from support import ROOT, counts, normal, read_csv, simulate

import mimodet
from mimodet.receivers.blocks import online

QAM, RX, TX, NOISE = mimodet.QAM(4), 16, 4, 0.2
BLOCKS = {"rx": RX, "tx": TX, "qam": 4, "pilot_blocks": 2, "data_blocks": 3, "code": "rs:m=6"}


class Air:
    def __init__(self, spec, gain=1.0):
        self.rng, self.gain = np.random.default_rng(0), gain
        self.receiver = mimodet.receiver(spec, QAM, NOISE * gain**2)
        self.H = normal(self.rng, RX, TX)

    def send(self, indices):
        noise = NOISE**0.5 * normal(self.rng, len(indices), RX)
        return self.gain * (QAM.points[indices] @ self.H.T + noise)

    def pilot(self):
        indices = self.rng.integers(4, size=(50, TX))
        self.receiver.pilot(self.send(indices), indices)

    def data(self):
        messages = self.rng.integers(2, size=(TX, 2, 165))
        return messages, self.receiver.data(self.send(self.receiver.frame.encode(messages)))


@pytest.mark.parametrize("spec", ["tracking", "dycognet", "prlcgnet+", "lcgnet+", "ep"])
@pytest.mark.parametrize("gain", [1, 1e-7])
def test_feeding_blocks_from_python(spec, gain):
    air = Air(spec, gain)
    air.pilot()
    for _ in range(5):
        messages, reception = air.data()
        assert reception.accepted
        assert np.array_equal(reception.messages, messages)


@pytest.mark.parametrize("spec", ["tracking", "dycognet", "prlcgnet+"])
def test_a_failed_block_only_skips_the_update(spec):
    disturbed, calm = Air(spec), Air(spec)
    disturbed.pilot()
    calm.pilot()
    reception = disturbed.receiver.data(normal(np.random.default_rng(9), 209, RX))
    assert reception.failed.any()
    assert not reception.accepted
    assert np.array_equal(disturbed.data()[1].found.estimate, calm.data()[1].found.estimate)


def test_meta_learning_follows_algorithm_2(monkeypatch):
    calls, real = [], online.meta_descend
    monkeypatch.setattr(
        online, "meta_descend", lambda *given: calls.extend(given[1]) or real(*given)
    )
    air, pairs = Air("dycognet:interval=3,buffer=4,meta_steps=1,steps=20"), []
    for kind in "ppppppxppddd":
        if kind == "x":
            air.receiver.data(normal(air.rng, 209, RX))
        else:
            air.pilot() if kind == "p" else air.data()
        pairs.append(len(calls))
        calls.clear()
    assert pairs == [0, 0, 2, 0, 0, 3, 0, 0, 2, 0, 0, 3]


def test_misuse_is_explained():
    air = Air("tracking")
    with pytest.raises(ValueError, match="pilot block before"):
        air.data()
    with pytest.raises(ValueError, match="at least 4 pilot vectors"):
        air.receiver.pilot(np.ones((2, RX)), np.zeros((2, TX), int))
    air.pilot()
    with pytest.raises(ValueError, match=r"expected \(209, 16\)"):
        air.receiver.data(np.ones((10, RX)))
    with pytest.raises(ValueError, match="y contains NaN"):
        air.receiver.data(np.full((209, RX), np.nan))


def test_the_moving_channel_example(command):
    detectors = "-d lmmse -d prlcgnet+ -d dycognet -d tracking"
    command(f"simulate {detectors} --trials 2 --out run", ROOT / "examples/moving-channel.toml")
    ser = {row["detector"]: float(row["ser"]) for row in read_csv("run/results.csv")}
    assert max(ser["dycognet"], ser["prlcgnet+"]) <= 0.5 * ser["lmmse"]
    assert ser["tracking"] <= 0.1 * ser["dycognet"]
    stale = [float(row["ser"]) for row in read_csv("run/blocks.csv") if row["detector"] == "lmmse"]
    assert len(stale) == 50
    assert stale[-1] > 10 * stale[0]
    assert Path("run/blocks.png").exists()


def test_trials_depend_on_the_seed_alone():
    settings = BLOCKS | {"channel": "gauss-markov:alpha=0.95", "snr": 2, "trials": 3}
    detectors = ["dycognet:interval=2", "tracking:detector=gibbs"]
    one, two = (simulate(**settings, detectors=detectors, threads=count) for count in (1, 2))
    assert counts(one) == counts(two)


def test_imperfect_knowledge_reaches_only_those_who_use_it():
    settings = BLOCKS | {"snr": 0, "trials": 4, "detectors": ["lmmse", "tracking"]}
    exact, rough, *tracked = simulate(**settings, sweep="csi_error=0,0.3")
    assert rough["ser"] > 1.5 * exact["ser"]
    assert tracked[0]["ser"] == pytest.approx(tracked[1]["ser"], rel=0.02)
    _, untold = simulate(**settings, csi_aware=False, csi_error=0.3)
    assert tracked[1]["nmse_db"] == untold["nmse_db"]


@pytest.mark.parametrize("spec", ["oampnet:layers=2", "mmnet:layers=2,steps=20", "prlcgnet"])
def test_learned_detectors_train_on_the_pilots(spec):
    ours, lmmse = simulate(**BLOCKS, snr=0, trials=1, detectors=[spec, "lmmse"])
    assert 0 < ours["ser"] < 1.3 * lmmse["ser"]
