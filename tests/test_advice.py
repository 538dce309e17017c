"""Doing what a message advises works, and what is useless does not pass in silence."""

import re
import warnings

import numpy as np
import pytest
import scipy.io
from support import case, normal, send_slots, shared, simulate

import mimodet
from mimodet.coding import code
from mimodet.common import machine


def advice(pattern, call, *arguments, **keywords):
    with (
        pytest.raises((ValueError, UserWarning)) as caught,
        warnings.catch_warnings(action="error"),
    ):
        call(*arguments, **keywords)
    found = re.findall(pattern, str(caught.value))
    assert found, caught.value
    return found


@pytest.mark.parametrize(
    "spec",
    [
        "tb:mcs=27,n=6",
        "tb:n=8",
        "tb:n=4801",
        "tb:n=400,k=984",
        "tb:mcs=0,n=12",
        "ldpc:k=190,n=195",
        "ldpc:k=92,n=97",
        "ldpc:n=1025,bits_per_symbol=4",
    ],
)
def test_an_advised_length_decodes(spec):
    for n in advice(r"(?:is|are|and|has|it) n=(\d+)", code, spec):
        with warnings.catch_warnings(action="error"):
            advised = code(re.sub(r"\bn=\d+", f"n={n}", spec))
        bits = np.random.default_rng(0).integers(2, size=(5, advised.message_bits))
        assert np.array_equal(advised.decode(2.0 * advised.encode(bits) - 1).bits, bits)


def test_advised_axes_read_the_file(tmp_path):
    H, path = normal(np.random.default_rng(0), 32, 64), tmp_path / "h.mat"
    scipy.io.savemat(path, {"H": H})
    first, second = advice(r"--axes (rx=\S+)", mimodet.load_channels, path, axes="rx,tx=8,draw")
    assert np.array_equal(mimodet.load_channels(path, axes=first)[1], H[:, 8:16])
    assert mimodet.load_channels(path, axes=second).shape == (64, 4, 8)


def test_advice_on_pilots_ends_the_warning():
    link = {"tx": 2, "slots": 1, "channel": "tdl:delay_spread=7e-7"}
    advice("use fewer combs", simulate, **link, grid="48,combs=24")
    fast = link | {"channel": "tdl:speed=120"}
    advice("pilot symbols can follow; add some", simulate, **fast, grid="48,pilot_symbols=2")
    with warnings.catch_warnings(action="error"):
        simulate(**link, grid="48,combs=2")
        simulate(**fast, grid="48,pilot_symbols=0;4;9;13")


def test_an_unknown_name_gets_the_nearest_few():
    (few,) = advice(r"are: (.*?)\.", mimodet.detector, "kbets")
    assert few.split(", ")[0] == "kbest"
    assert len([mimodet.detector(name) for name in few.split(", ")]) == 3


@pytest.mark.parametrize("is_public", [False, True])
def test_tables_of_paths_are_no_matrices(command, is_public):
    path = shared("channel-files/deepmimo_paths.mat") if is_public else "paths.mat"
    users = np.array([{"p": np.ones((8, number % 4))} for number in range(50)])
    scipy.io.savemat("paths.mat", {"channels": users, "rx_locs": np.ones((50, 5))})
    out, _ = command("inspect", path)
    assert len(out.splitlines()) < 12
    assert "channels{1}.p to channels{" in out
    advice = re.search(r"--channel \S+", out)[0].replace("FILE", str(path))
    scipy.io.savemat("paths.mat", {"channels": np.array([{"p": np.eye(8, 1, -2)}] * 3)})
    line = "simulate --rx 8 --tx 2 --qam 4 --snr 0 -d ep --vectors 9"
    command(f"{line} {advice}")
    error = command(f"{line} --variable channels{{2}}.p --channel", path, code=2)[1]
    assert "pick users instead" in error


@pytest.mark.parametrize(
    "more", ["", "--estimator adaptive", "--estimator adaptive --noise-var 0.01"]
)
def test_detect_checks_slots(command, more):
    sent = send_slots(4, 4, 2, 0.01)
    noise = {} if more else {"noise_var": 0.01}
    pilots = sent.grid.pilot_array
    np.savez("s.npz", y=sent.y, right=pilots, wrong=pilots.conj(), loud=4 * pilots, **noise)
    line = f"detect s.npz -d lmmse --out o.npz {more} --pilots"
    assert "Warning" not in command(f"{line} right --qam 16")[1]
    assert "the constellation is another" in command(f"{line} right --qam 4")[1]
    assert "the pilots" in command(f"{line} wrong --qam 16")[1]
    assert "the pilots" in command(f"{line} loud --code tb")[1]


def test_a_network_far_from_its_training_warns():
    link = {"rx": 64, "tx": 32, "qam": 4, "detectors": "oampnet", "vectors": 16}
    with warnings.catch_warnings(action="error"):
        simulate(**link, snr=[2, 15], channel="kronecker:rx=0.1,tx=0.1")
        case(64, 32, 1, 8, 4).run("oampnet")
    advice("trained at an SNR of 4 to 12 dB.* at -4, 20 dB", simulate, **link, snr=[-4, 8, 20])
    advice("trained on the channel rayleigh", simulate, **link, channel="kronecker")
    advice("trained on the channel rayleigh", simulate, **link, powers=[0, 20] * 16)
    advice("trained at an SNR", simulate, **link | {"vectors": None}, grid=32, slots=1, snr=-4)
    advice("trained at an SNR", case(64, 32, 3, -4, 4).run, "oampnet")
    advice("trained at an SNR", send_slots(1, 64, 32, 1e-3, mcs=4).receive, "oampnet")


def test_weights_remember_a_recorded_channel(tmp_path):
    H = mimodet.channels.Kronecker(0.9, 0.9).draw(300, 8, 4)
    settings = {"qam": 4, "snr": 10, "out": tmp_path / "w.safetensors", "steps": 2, "batch": 2}
    link = {"rx": 8, "qam": 4, "vectors": 16}
    link["detectors"] = mimodet.train("oampnet:layers=2", channel=H, **settings)
    with warnings.catch_warnings(action="error"):
        simulate(**link, channel=H)
    advice("trained on the channel recorded", simulate, **link)


def test_the_memory_check_covers_the_estimate(monkeypatch):
    monkeypatch.setattr(machine, "memory", lambda: 1_700_000_000)
    link = {"rx": 64, "tx": 64, "qam": 4, "grid": 3276, "slots": 1}
    advice("as ls estimates it, needs 0.9 GB", simulate, **link)
    y, grid = np.ones((14, 3276, 64), "F"), mimodet.Grid(3276, streams=64)
    advice("as ls estimates it", mimodet.receive_slots, y, grid, 1, mimodet.QAM(4))
