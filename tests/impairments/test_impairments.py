"""Each impairment against a closed form, or a plain version in time."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy import integrate, special
from support import assert_rate, counts, normal, simulate

import mimodet
from mimodet import Grid
from mimodet.channels import channel
from mimodet.channels.base import Draws
from mimodet.channels.slots import SlotChannel
from mimodet.impairments.base import Air, Cell
from mimodet.impairments.chain import send
from mimodet.impairments.registry import IMPAIRMENTS

ONE = {"rx": 1, "tx": 1, "qam": 4, "detectors": "zf"}
SLOTS = {"grid": 48, "estimator": "known"}


def q(x):
    return special.ndtr(-x)


def passed(specs, x, H, grid=None, noise_var=0.0, layers=None, model="rayleigh"):
    """With no noise drawn, though impairments are told of some."""
    rx, tx = H.shape[-2:]
    cell = Cell(rx, layers or (1,) * tx, np.ones(tx), tx, channel(model), grid)
    own = SlotChannel.of_array(H, grid.symbols, grid.subcarriers) if grid else H
    air = Air(cell, Draws((0,), 0, len(x), rx, tx), own, np.float32(0), noise_var)
    return send(x.astype("F"), air, [IMPAIRMENTS.build(spec) for spec in specs.split()])


@pytest.mark.parametrize("link", [{"vectors": 200_000}, SLOTS | {"slots": 300}])
def test_distortion_adds_to_the_noise(link):
    (row,) = simulate(**ONE | link, channel="awgn", snr=10, impair="evm:db=-10")
    assert_rate(row, "ber", q(np.sqrt(1 / 0.2)))


def test_distortion_is_each_user_s_and_passes_the_channel():
    x, H = np.zeros((200, 100, 3)), np.tile(np.diag([1, 2, 3]), (200, 1, 1)).astype("F")
    y, _, told = passed("evm:db=-10;-20", x, H, layers=(2, 1))
    np.testing.assert_allclose(np.mean(abs(y) ** 2, (0, 1)), [0.1, 0.4, 0.09], rtol=0.03)
    np.testing.assert_allclose(told, 0.59 / 3, rtol=1e-6)


@pytest.mark.parametrize("level", ["inr=6", "sir=4"])
@pytest.mark.parametrize("link", [{"vectors": 200_000}, SLOTS | {"grid": 12, "slots": 4000}])
def test_a_rayleigh_interferer_has_its_closed_form(link, level):
    def given(gain):
        snr = 1 / (0.1 + 10**-0.4 * gain)
        return np.exp(-gain) * (1 - np.sqrt(snr / (2 + snr))) / 2

    (row,) = simulate(**ONE | link, snr=10, impair=f"interference:{level},qam=None")
    assert_rate(row, "ber", integrate.quad(given, 0, np.inf)[0])


@pytest.mark.parametrize(
    ("options", "model", "users", "power", "correlation"),
    [
        ("users=2,inr=10", "kronecker:rx=0.8,tx=0", 2, 10, 0.8),
        ("inr=10;0;0", "rayleigh", 3, 12, 0),
        ("users=3,inr=0", "tdl:rx=0.5,speed=1;2", 3, 1, 0.5),  # More than the model has.
        ("inr=0,channel=(kronecker:rx=-0.6)", "rayleigh", 1, 1, -0.6),
    ],
)
def test_interferers_have_the_model_s_channels(options, model, users, power, correlation):
    x, H = np.zeros((3000, 20, 2)), np.zeros((3000, 6, 2), "F")
    y, _, told = passed(f"interference:{options}", x, H, noise_var=0.5, model=model)
    assert np.median(np.linalg.matrix_rank(y, 1e-3)) == users
    assert np.mean(abs(y) ** 2) == pytest.approx(0.5 * power, rel=0.04)
    assert np.mean(y[..., 1:] * y[..., :-1].conj()) / (0.5 * power) == pytest.approx(
        correlation, abs=0.04
    )
    assert np.corrcoef(told, np.mean(abs(y) ** 2, (1, 2)))[0, 1] > 0.9


def test_interference_is_rejected_by_receivers_that_learn_it():
    receivers = ["lmmse:estimator=smooth", "lmmse:estimator=(smooth:noise=coloured)"]
    link = {"rx": 8, "tx": 1, "qam": None, "grid": "96,dmrs=1", "code": "tb:mcs=9", "slots": 30}
    plain, rejecting, joint = simulate(
        **link,
        channel="tdl:model=A30",
        snr=5,
        impair="interference:inr=20",
        detectors=[*receivers, "joint:noise=coloured"],
    )
    assert plain["bler"] > 0.7
    assert joint["bler"] <= rejecting["bler"] < 0.2


def test_joint_beats_smooth_beside_interferers_whose_beams_change_over_the_band():
    """Also by what its failed attempts leave for a retransmission."""
    link = {"rx": 8, "tx": 2, "qam": None, "grid": "144,dmrs=1", "code": "tb:mcs=14"}
    link |= {"channel": "tdl:model=B100,speed=5", "impair": "interference:users=2,inr=15"}
    link |= {"detectors": ["lmmse:estimator=(smooth:noise=coloured)", "joint:noise=coloured"]}
    smooth, joint = simulate(**link, snr=5, slots=24)
    assert joint["bler"] < 0.85 * smooth["bler"]
    smooth, joint = simulate(**link, snr=1, harq="2,length=4", slots=20)
    assert joint["throughput_share"] >= smooth["throughput_share"] > 0.1


@pytest.mark.parametrize("hertz", [(900, -2500), (1200, 1200), (0, 0)])
def test_offsets_equal_a_plain_link_in_time(hertz):
    """Add the prefix, convolve with taps, delay, turn each sample, and take the FFT."""
    rng, size, prefix, late = np.random.default_rng(0), 64, 16, (3, 7)
    grid, band = Grid(48, 5, 15e3, prefix / size), np.arange(-24, 24)
    x, taps, rate = normal(rng, 1, 5, 48, 2), normal(rng, 6, 3, 2) / 6**0.5, 15e3 * size
    spectrum = np.zeros((5, size, 2), complex)
    spectrum[:, band] = x[0]
    symbols = np.fft.ifft(spectrum, axis=1)
    sent = np.concatenate([symbols[:, -prefix:], symbols], 1).reshape(-1, 2)
    times = (np.arange(len(sent)) - prefix - (size - 1) / 2) / rate
    received = np.zeros((len(sent), 3), complex)
    for r, t in np.ndindex(3, 2):
        own = np.convolve(sent[:, t], np.r_[np.zeros(late[t]), taps[:, r, t]])[: len(sent)]
        received[:, r] += own * np.exp(2j * np.pi * hertz[t] * times)
    expected = np.fft.fft(received.reshape(5, -1, 3)[:, prefix:], axis=1)[:, band]
    H = np.fft.fft(taps, size, 0)[band][None, None]
    specs = (
        f"offset:frequency={hertz[0]};{hertz[1]} offset:timing={late[0] / rate};{late[1] / rate}"
    )
    np.testing.assert_allclose(passed(specs, x, H, grid).y[0], expected, atol=2e-5)


@pytest.mark.parametrize("shift", [0.02, -0.2])
def test_the_leakage_has_its_closed_form_and_the_true_channel_the_rest(shift):
    grid, x = Grid(600, 14), normal(np.random.default_rng(0), 8, 14, 600, 1)
    spec = f"offset:frequency={shift * 30e3},timing=1e-6"
    y, truth, told = passed(spec, x, np.ones((8, 1, 1, 1, 1)), grid)
    leaked = np.mean(abs(y - truth.apply(x)) ** 2)
    np.testing.assert_allclose([leaked, *told], 1 - np.sinc(shift) ** 2, rtol=0.02)


def test_random_offsets_are_uniform_and_shared_by_a_user_s_layers():
    grid, x = Grid(12, 2), np.zeros((4000, 2, 12, 3))
    spec = "offset:frequency=300;100,timing=1e-6,random=true"
    H = passed(spec, x, np.ones((4000, 1, 1, 1, 3)), grid, layers=(2, 1)).channel.whole()[
        :, :, :, 0
    ]
    hertz = np.angle(H[:, 1, 0] / H[:, 0, 0]) / (2 * np.pi * grid.symbol_time)
    late = -np.angle(H[:, 0, 1] / H[:, 0, 0]) / (2 * np.pi * grid.spacing)
    for shares in (hertz / [300, 300, 100], late / 1e-6):
        quartiles = np.quantile(shares, [0, 0.25, 0.5, 0.75, 1], 0).T
        np.testing.assert_allclose(quartiles, [[-1, -0.5, 0, 0.5, 1]] * 3, atol=0.05)
        np.testing.assert_allclose(np.corrcoef(shares.T)[0], [1, 1, 0], atol=0.05)


def test_smooth_follows_an_offset_that_least_squares_cannot():
    link = {"tx": 1, "qam": None, "grid": "96,dmrs=1", "code": "tb:mcs=16", "snr": 14, "slots": 20}
    rows = simulate(**link, impair="offset:frequency=1500", estimator=["ls", "smooth", "known"])
    assert [row["bler"] for row in rows] == [1, 0, 0]


# Max's table of uniform quantisers for a Gaussian input: the step, and the mean squared error.
@pytest.mark.parametrize(
    ("bits", "step", "error"),
    [(1, None, 0.3634), (2, 0.9957, 0.1188), (3, 0.5860, 0.03744), (5, 0.1881, 0.003495)],
)
def test_the_adc_is_max_s_quantiser_at_each_antenna(bits, step, error):
    x, sizes = normal(np.random.default_rng(0), 1, 400_000, 2), np.array([1e-3, 30])
    y, _, told = passed(f"adc:bits={bits}", x, np.diag(sizes)[None].astype("F"))
    y, distortion = y[0] / sizes, error / (1 - error)
    np.testing.assert_allclose(np.mean(y * x[0].conj(), 0), 1, atol=0.005)
    np.testing.assert_allclose(np.mean(abs(y - x[0]) ** 2, 0), distortion, rtol=0.02)
    assert told == pytest.approx(distortion * np.mean(sizes**2), rel=0.002)
    levels = np.unique(y[:, 1].imag)
    assert len(levels) == 2**bits
    if step:
        np.testing.assert_allclose(np.diff(levels) * 2**0.5 * (1 - error), step, rtol=0.007)


@pytest.mark.parametrize(("agc", "size"), [("antenna", 48), ("common", 96)])
def test_the_adc_equals_a_plain_one_on_samples_in_time(agc, size):
    grid, x = Grid(48, 14), normal(np.random.default_rng(0), 2, 14, 48, 2)
    H = np.broadcast_to(np.diag([1, 3]), (2, 1, 1, 2, 2))
    y = passed(f"adc:bits=2,backoff=6,agc={agc},oversampling={size / 48}", x, H, grid).y
    waves = np.exp(2j * np.pi * np.outer(range(size), range(-24, 24)) / size)
    samples = waves @ (x * [1, 3])
    power = np.mean(abs(samples) ** 2, (1, 2, 3)[: 2 + (agc == "common")], keepdims=True)
    step = 10 ** (6 / 20) * np.sqrt(power / 2) / 2
    real, imag = (
        np.digitize(part / step, [-1, 0, 1]) - 1.5 for part in (samples.real, samples.imag)
    )
    expected = waves.conj().T @ (real + 1j * imag)
    scales = np.sum(y * expected.conj(), (1, 2), keepdims=True) / np.sum(
        abs(expected) ** 2, (1, 2), keepdims=True
    )
    np.testing.assert_allclose(y, scales.real * expected, atol=1e-4)
    gains = np.sum(y * (x * [1, 3]).conj(), (0, 1, 2)) / np.sum(abs(x * [1, 3]) ** 2, (0, 1, 2))
    np.testing.assert_allclose(gains, 1, atol=0.02)


@pytest.mark.parametrize("oversampling", [1, 1.3, 4, 16])
@pytest.mark.parametrize("options", ["bits=1", "bits=2", "bits=6,backoff=3", "bits=8,backoff=20"])
def test_the_adc_reports_the_distortion_within_the_band(options, oversampling):
    x, H = normal(np.random.default_rng(0), 4, 14, 96, 2), np.diag([1, 3])[None, None, None]
    spec = f"adc:{options},oversampling={oversampling}"
    y, _, told = passed(spec, x, H.repeat(4, 0), Grid(96, 14))
    assert told.mean() == pytest.approx(np.mean(abs(y - x * [1, 3]) ** 2), rel=0.05)


def test_the_adc_comes_last_and_its_gain_follows_the_interference():
    link = {"rx": 8, "tx": 2, "vectors": 4000, "snr": 20}
    first, last = (
        simulate(**link, impair=["adc:bits=2", "interference"][::step]) for step in (1, -1)
    )
    assert counts(first) == counts(last)
    x, H = np.zeros((500, 50, 1)), np.zeros((500, 4, 1), "F")
    y, quantised = (
        passed(f"interference:inr=40,qam=None {adc}", x, H, noise_var=1).y for adc in ("", "adc")
    )
    assert np.mean(abs(quantised - y) ** 2) / np.mean(abs(y) ** 2) == pytest.approx(0.0117, rel=0.1)


@pytest.mark.parametrize("link", [{"vectors": 12_000}, SLOTS | {"slots": 20}])
def test_being_told_the_added_power_helps_a_decoder(link):
    settings = link | {
        "tx": 2,
        "code": "ldpc:k=280,n=400",
        "snr": 30,
        "detectors": "ep",
        "turbo": 1,
    }
    told, untold = simulate(**settings, impair="adc:bits=2", sweep="adc.told=true,false")
    assert told["bler"] < 0.5 * untold["bler"]


@pytest.mark.parametrize("link", [{"vectors": 3000}, SLOTS | {"slots": 5}])
def test_a_bound_is_spared_and_all_keep_their_draws(link):
    plain, faint, strong = (
        list(counts(simulate(**link, bounds="mf", impair=own)).values())
        for own in (None, "evm:db=-200", "evm:db=-5")
    )
    assert plain == faint
    assert strong[1] == plain[1]
    assert strong[0][1] > plain[0][1]


@pytest.mark.parametrize("path", ["impair.bits", "impair.2.bits", "adc.bits", "impair.adc.bits"])
def test_a_sweep_reaches_an_option(path):
    rows = simulate(impair=["evm", "adc"], sweep=f"{path}=2,5", vectors=500).rows
    assert [row[path] for row in rows] == [2, 5]
    assert counts(rows[1:]) == counts(simulate(impair=["evm", "adc:bits=5"], vectors=500))


def test_a_sweep_over_whole_impairments():
    rows = simulate(sweep="impair=none,adc:bits=2", vectors=500).rows
    assert [row["impair"] for row in rows] == ["none", "adc:bits=2"]
    assert counts(rows[:1]) == counts(simulate(vectors=500))


def test_a_run_resumes_and_refuses_other_impairments(tmp_path):
    impair = ["interference", "offset:frequency=500,random=true", "evm", "adc"]
    link = SLOTS | {"channel": "tdl:speed=20", "impair": impair}
    simulate(tmp_path, **link, slots=3)
    assert counts(simulate(tmp_path, **link, slots=7)) == counts(
        simulate(**link, slots=7, threads=1)
    )
    for other in (None, impair[:3], [*impair[:3], "adc:bits=3"]):
        with pytest.raises(ValueError, match="different experiment: impair is"):
            simulate(tmp_path, **link | {"impair": other}, slots=7)


def test_an_own_impairment_sees_the_scene_and_tells_its_variance():
    @dataclass(frozen=True)
    class Louder(mimodet.Impairment):
        seen: list = field(default_factory=list, repr=False)

        def at_antennas(self, y, scene):
            self.seen.append(scene.power.mean() / np.mean(abs(y) ** 2))
            more = scene.draws.normal("more", *y.shape[1:]) * (3 * scene.noise_var) ** 0.5
            return y + more, 3 * scene.noise_var

    link = SLOTS | {"tx": 2, "channel": "tdl:speed=90", "code": "ldpc", "slots": 400}
    (row,) = simulate(**link, snr=12, impair=["evm:db=-90", own := Louder()])
    (plain,) = simulate(**link, snr=12 - 10 * np.log10(4))
    assert_rate(row, "bler", plain["bler"], (plain["bler_high"] - plain["bler_low"]) / 4)
    assert np.mean(own.seen) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda y: y[:, 0], "Bad returned y of shape"),
        (lambda y: y * np.nan, "Bad returned y with NaN"),
        (lambda y: (y, -1), "Bad returned variance with a negative value"),
        (None, "Bad defines neither"),
    ],
)
def test_what_an_own_impairment_returns_is_checked(answer, message):
    methods = {"at_antennas": lambda self, y, scene: answer(y)} if answer else {}
    with pytest.raises(ValueError, match=message):
        simulate(impair=type("Bad", (mimodet.Impairment,), methods)(), vectors=10)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"impair": "offset:frequency=3"}, "flat link has no symbols"),
        (SLOTS | {"impair": "offset:frequency=2e4"}, "at most half the spacing"),
        (SLOTS | {"impair": "offset:timing=0;0"}, "timing lists 2; expected 1, or 4 for the users"),
        (SLOTS | {"impair": "offset:timing=1"}, "timing is '1'"),
        ({"impair": "evm:db=25"}, "db is '25'"),
        ({"impair": "interference:inr=3,sir=3"}, "one of inr and sir"),
        ({"impair": "interference:inr=3;3,users=3"}, "inr lists 2"),
        ({"impair": "interference:qam=5"}, "5"),
        ({"impair": "interference:channel=awgn"}, "awgn"),
        ({"impair": "adc:bits=1,agc=common"}, "no effect on one bit"),
        ({"impair": "dac"}, "Did you mean 'adc'"),
        ({"impair": "adc", "rare": True}, "rare or impair"),
        ({"impair": "adc", "pilot_blocks": 1, "data_blocks": 1}, "not for block experiments"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ValueError, match=message):
        simulate(**settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (SLOTS | {"impair": "offset:timing=3e-6"}, "past the cyclic prefix"),
        ({"impair": "adc:bits=3", "sweep": "adc.bits=1,2"}, "overrules the adc.bits"),
        ({"impair": "adc:oversampling=2"}, "oversampling of adc has no effect without a grid"),
        ({"impair": "adc", "detectors": [], "bounds": "mf"}, "bounds are spared"),
    ],
)
def test_warnings(settings, message):
    with pytest.warns(UserWarning, match=message):
        simulate(**settings, max_vectors=1)
