from pathlib import Path

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import save_file
from support import case, normal, simulate

import mimodet
from mimodet.files.weights import load_weights
from mimodet.training.trainer import Trainer

FLAGS = "--rx 6 --tx 8 --qam 4 --snr 15 --steps 60 --batch 2"


def train(out, spec="ths:layers=5", **more):
    settings = {"rx": 6, "tx": 8, "qam": 4, "snr": 15, "steps": 60, "batch": 2}
    mimodet.train(spec, out=out, **settings | more)
    return load_weights(out)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    path = tmp_path_factory.mktemp("weights") / "w.safetensors"
    train(path)
    return path


def test_the_recorded_command_makes_the_same_weights(command, trained):
    with safe_open(trained, "numpy") as file:
        about = file.metadata()
    wanted = {"format_version": "1", "detector": "ths", "rx": "6", "tx": "8", "qam": "4"}
    assert wanted.items() | {("channel", "rayleigh")} <= about.items()
    out, err = command(about["command"].removeprefix("mimodet "))
    assert load_weights("w.safetensors").digest == load_weights(trained).digest
    assert "-d ths:weights=w.safetensors" in out
    assert "On fresh data" in err
    assert train(Path("other.safetensors"), seed=1).digest != load_weights(trained).digest


def test_training_goes_on_after_an_interruption(command, monkeypatch, trained):
    real, steps = Trainer._step, []

    def step(self):
        steps.append(self.descent.step)
        if len(steps) == 36:
            raise KeyboardInterrupt
        real(self)

    monkeypatch.setattr(Trainer, "_step", step)
    line = f"train ths:layers=5 {FLAGS} --out w.safetensors"
    command(line, code=130)
    assert not Path("w.safetensors").exists()
    assert "is from other training" in command(f"{line} --seed 3", code=2)[1]
    command(line)
    assert steps[35:37] == [35, 30]
    assert load_weights("w.safetensors").digest == load_weights(trained).digest
    assert [path.name for path in Path().iterdir()] == ["w.safetensors"]


@pytest.mark.parametrize("spec", ["ths:layers=5", "lcgnet:layers=5"])
def test_divergence_saves_nothing(command, spec):
    Path("w.safetensors").write_text("old")
    _, err = command(f"train {spec} {FLAGS} --learning-rate 50 --out w.safetensors", code=2)
    assert "diverged" in err
    assert [path.read_text() for path in Path().iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"ep {FLAGS}", "nothing to train"),
        (f"ths {FLAGS} --qam 16", "QPSK only"),
        (f"ths {FLAGS} --device abacus", "device is 'abacus'"),
        (f"ths {FLAGS} --snr loud", "snr is 'loud'"),
        (f"ths {FLAGS} --tx 4:8", "serve one size"),
        (f"oampnet {FLAGS} --tx 8:4", "expected low:high"),
        (f"oampnet {FLAGS} --tx 0", "tx is '0'"),
        (f"mmnet {FLAGS}", "one channel"),
    ],
)
def test_bad_training_requests(command, line, message):
    assert message in command(f"train {line} --out w.safetensors", code=2)[1]


def test_mmnet_trains_for_a_file_of_one_channel(tmp_path):
    np.save(tmp_path / "h.npy", normal(np.random.default_rng(0), 8, 8))
    channel, out = {"channel": tmp_path / "h.npy", "axes": "rx,tx"}, tmp_path / "w.safetensors"
    mmnet = mimodet.train("mmnet:layers=5", out=out, qam=4, snr="10:14", steps=100, **channel)
    ours, lmmse = simulate(rx=8, tx=8, qam=4, snr=12, detectors=[mmnet, "lmmse"], **channel)
    assert ours["ser_high"] < lmmse["ser_low"]
    with pytest.raises(ValueError, match="not the channel"):
        case(8, 8, 2, 12, order=4).run(mmnet)


def test_mmnet_beats_lmmse_on_correlated_channels():
    link = {"channel": "kronecker:rx=0.7", "vectors_per_channel": 500, "vectors": 2000}
    detectors = ["mmnet:steps=40,layers=5", "lmmse"]
    ours, lmmse = simulate(rx=16, tx=8, qam=4, snr=10, detectors=detectors, **link)
    assert ours["ser"] < 0.7 * lmmse["ser"]


def test_detnet_beats_lmmse(tmp_path):
    size = {"rx": 32, "tx": 16, "qam": 4, "snr": 8}
    spec = "detnet:layers=15,hidden=4,memory=1"
    detnet = mimodet.train(spec, out=tmp_path / "w.safetensors", steps=250, **size)
    ours, lmmse = simulate(detectors=[detnet, "lmmse"], vectors=10_000, **size)
    assert ours["ser_high"] < lmmse["ser_low"]


def test_a_detnet_with_a_unit_for_every_fourth_coordinate_nears_lmmse(tmp_path):
    size = {"rx": 32, "tx": 16, "qam": 4, "snr": 6}
    spec = "detnet:layers=10,hidden=0.25,memory=1"
    detnet = mimodet.train(spec, out=tmp_path / "w.safetensors", steps=50, batch=16, **size)
    ours, lmmse = simulate(detectors=[detnet, "lmmse"], vectors=5000, **size)
    assert ours["ser"] < 1.5 * lmmse["ser"]


def damage(kind, trained, path):
    content = trained.read_bytes()
    if kind == "foreign":
        save_file({"w": np.ones(3)}, path)
    elif kind != "missing":
        changed = {
            "truncated": content[:-9],
            "empty": b"",
            "flipped": content[:-1] + bytes([content[-1] ^ 1]),
            "newer": content.replace(b'"format_version":"1"', b'"format_version":"9"'),
        }
        path.write_bytes(changed[kind])


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("missing", "does not exist"),
        ("truncated", "truncated"),
        ("empty", "truncated"),
        ("flipped", "checksum"),
        ("newer", "format 9"),
        ("foreign", "does not hold mimodet weights"),
    ],
)
def test_bad_weights_files(trained, tmp_path, kind, message):
    damage(kind, trained, tmp_path / "w.safetensors")
    with pytest.raises(ValueError, match=message):
        mimodet.detector("ths", weights=tmp_path / "w.safetensors")


def test_weights_for_something_else(trained):
    with pytest.raises(ValueError, match="holds weights for ths"):
        mimodet.detector("tpg", weights=trained)
    with pytest.raises(ValueError, match="is for 6×8 4-QAM"):
        case(6, 7, 1, 10, order=4).run(f"ths:weights={trained}")
    with pytest.raises(ValueError, match="with 6 layers"):
        case(6, 8, 1, 10, order=4).run(f"ths:weights={trained},layers=6")


def test_a_size_without_weights_names_the_command():
    with pytest.raises(ValueError, match="mimodet train ths --rx 6 --tx 7 --qam 4"):
        case(6, 7, 1, 10, order=4).run("ths")
