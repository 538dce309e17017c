import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import normal, send_slots

import mimodet

MODEL = "tdl:model=B100;C300,speed=20;5"


@pytest.fixture(scope="module")
def clear():
    return send_slots(6, 4, 2, 0.03, MODEL)


def test_each_step_of_the_loop_gains():
    sent = send_slots(60, 4, 2, 0.5, MODEL, subcarriers=96)
    steps = (
        sent.receive("auto"),
        sent.receive("joint:passes=1"),
        sent.receive("joint"),
        sent.receive("joint", H=sent.H),
    )
    plain, single, joint, known = (sent.lost(got).sum() for got in steps)
    assert plain > 1.2 * single > 1.5 * joint > 1.5 * known > 0
    assert sent.nmse(steps[2]) < sent.nmse(steps[1]) - 1


def test_later_passes_work_only_on_what_is_undecoded(clear, monkeypatch):
    shapes, serve = [], mimodet.detectors.EP.serve

    def watched(self, request):
        response = serve(self, request)
        shapes.append(response.found.indices.shape)
        return response

    monkeypatch.setattr(mimodet.detectors.EP, "serve", watched)
    H = clear.H.copy()
    H[3, ..., 1] *= 0.03
    sent = clear.but(H=H)
    assert np.argwhere(sent.lost(sent.receive("joint:detector=ep,passes=3"))).tolist() == [[3, 1]]
    assert shapes == [(576, 2), (576, 1), (576, 1)]  # lmmse has decoded the other slots.


def test_the_loops_work_is_reported_and_is_zero_where_it_did_not_run():
    sent = send_slots(3, 8, 4, 0.02)
    found = sent.but(H=sent.H * np.reshape([1, 0.1, 1], (3, 1, 1, 1, 1))).receive("joint").found
    assert found.work.shape == found.indices.shape[:2]
    assert found.work.any(1).tolist() == [False, True, False]


@pytest.mark.parametrize("detector", ["joint", "joint:noise=coloured", "lmmse", "auto"])
def test_odd_slots_give_finite_results_and_honest_flags(clear, detector):
    assert not clear.lost(clear.but(noise_var=0).receive(detector)).any()
    for noise_var in (0, 0.03):
        silent = clear.but(H=clear.H * [1, 0], noise_var=noise_var)
        assert (silent.lost(silent.receive(detector)) == [False, True]).all()
        empty = clear.but(H=0 * clear.H, noise=0 * clear.noise, noise_var=noise_var)
        assert empty.lost(empty.receive(detector)).all()


@pytest.mark.parametrize("seconds", [-1e-6, 2.3e-6])
def test_a_timing_offset_costs_nothing(clear, seconds):
    late = clear.off(seconds)
    got = late.receive()
    assert not late.lost(got).any()
    assert late.nmse(got) < clear.nmse(clear.receive()) + 1


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_y_does_not_matter(clear, scale):
    scaled = clear.but(H=clear.H * scale, noise_var=clear.noise_var * scale**2)
    assert scaled.nmse(scaled.receive()) == pytest.approx(clear.nmse(clear.receive()), abs=0.05)


def test_it_finds_the_noise():
    sent = send_slots(40, 4, 2, 0.4, MODEL, subcarriers=96)
    told, found = (sent.lost(sent.receive(noise_var=given)).sum() for given in (0.4, None))
    assert 0 < found <= told + 3
    assert sent.lost(sent.receive("joint:noise=white", noise_var=40)).sum() == found


def test_it_rejects_another_cells_user():
    sent, rng = send_slots(10, 8, 2, 0.05, MODEL, subcarriers=96), np.random.default_rng(1)
    other = 10 * normal(rng, 10, 1, 1, 8) * normal(rng, 10, 14, 96, 1)
    sent = sent.but(noise=sent.noise + other)
    assert sent.lost(sent.receive("joint:noise=white")).mean() > 0.5
    assert not sent.lost(sent.receive("joint:noise=coloured")).any()


def test_noise_may_differ_between_antennas(clear):
    levels = np.array([[0.01, 0.01, 0.01, 30]])
    sent = clear.but(noise=clear.noise * levels**0.5, noise_var=1)
    assert not sent.lost(sent.receive("ep", noise_var=levels)).any()
    assert sent.lost(sent.receive("ep", noise_var=levels.mean())).all()


@pytest.mark.parametrize(
    ("rx", "tx", "model", "options"),
    [
        (4, 2, "tdl:model=C,delay_spread=1e-6,speed=85", {}),
        (16, 4, "uma:speed=3", {}),
        (32, 12, "cdl:model=C,speed=10", {"subcarriers": 72}),
        (2, 1, "tdl:model=D,speed=20", {"pilot_symbols": 2, "subcarriers": 12}),
    ],
)
def test_it_is_never_worse_than_least_squares_and_does_not_rise(rx, tx, model, options):
    sent, last = send_slots(48 // tx, rx, tx, 1, model, **options), np.inf
    for noise_var in (0.1 * rx, 0.02 * rx, 1e-3, 1e-6):
        now = sent.but(noise_var=noise_var)
        joint, plain = (now.lost(now.receive(detector)).sum() for detector in ("joint", "ep"))
        assert joint <= min(plain, last)
        last = joint


@settings(max_examples=25)
@given(st.data())
def test_it_decodes_all_that_the_cheap_receivers_decode(data):
    def draw(*choices, count=None):
        one = st.sampled_from(choices)
        return data.draw(st.lists(one, min_size=count, max_size=count) if count else one)

    tx, spread, speed = draw(1, 2, 4), draw(3e-8, 3e-7, 1e-6), draw(0, 10, 80)
    options = draw(
        {}, {"pilot_symbols": 2}, {"pilot_symbols": (2, 7, 11)}, {"combs": 2, "cover": 2}
    )
    options = options | {"subcarriers": draw(12, 48, 120)}
    model, noise_var = f"tdl:model=C,delay_spread={spread},speed={speed}", draw(1, 0.1, 0.01, 1e-4)
    sent = send_slots(3, tx * draw(1, 2), tx, noise_var, model, draw(2, 14, 24), **options)
    spur = draw(0, 30) / noise_var**0.5 * (np.c_[: sent.grid.subcarriers] == draw(0, 6))
    sent = sent.but(H=sent.H * draw(1, 0.3, 100, count=tx), noise=sent.noise + spur)
    sent = sent.off(draw(0, -1.2e-6, 2e-6, count=tx), draw(0, 300, -1500, count=tx))
    lost = sent.lost(sent.receive("joint"))
    for estimator in ("smooth", "ls"):
        assert not (lost & ~sent.lost(sent.receive("lmmse", estimator=estimator))).any()


@pytest.mark.parametrize("detector", ["joint", "joint:estimator=adaptive"])
@pytest.mark.parametrize("noise_var", [0.03, 0.3])
def test_the_estimates_of_decoded_streams_measure_the_link(clear, detector, noise_var):
    sent = clear.but(noise_var=noise_var)
    own, ideal = (
        10 * np.log10(np.mean(abs(got.found.estimate - sent.x[:, sent.grid.data_mask]) ** 2))
        for got in (sent.receive(detector), sent.receive("lmmse", H=sent.H))
    )
    assert own == pytest.approx(ideal, abs=1.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"detector": "joint:detector=zf"}, "takes priors"),
        ({"detector": "joint", "code": None, "qam": mimodet.QAM(16)}, "needs a decoder"),
        ({"detector": "joint:noise=white,estimator=ls"}, "needs the estimator adaptive"),
        ({"estimator": "lmmse"}, "needs a channel model"),
        ({"estimator": "known"}, "needs the true channel"),
        ({"noise_var": None}, "noise_var is missing"),
        ({"noise_var": [1, 2]}, r"noise_var has shape \(2,\)"),
        ({"noise_var": -1}, "noise_var"),
        ({"y": np.ones((48, 14, 4))}, r"expected \[..., 14, 48, rx\]"),
        ({"y": np.full((14, 48, 4), np.nan)}, "y "),
        ({"H": np.ones((4, 3))}, "H has shape"),
        ({"code": "tb:n=4800"}, "the grid has room for 576"),
        ({"code": ["tb"] * 3}, "3"),
        ({"qam": mimodet.QAM(4)}, "bits"),
        ({"grid": 48}, "expected a mimodet.Grid"),
    ],
)
def test_refusals(clear, change, message):
    call = {"y": clear.y, "grid": clear.grid, "noise_var": 0.1, "code": "tb", "detector": "ep"}
    with pytest.raises(ValueError, match=message):
        mimodet.receive_slots(**call | change)


def test_delays_that_the_pilots_fold_over_are_found():
    sent = send_slots(10, 8, 4, 1e-3, "tdl:model=A,delay_spread=3e-7")
    echo = mimodet.channels.channel("tdl:model=A").draw_slots(10, sent.grid, 8, 4, seed=5)
    # The echo comes after 11 µs, and the comb tells only 8.3 µs apart.
    late = np.exp(-2j * np.pi * 30e3 * 11e-6 * np.arange(48))[:, None, None]
    sent = sent.but(H=sent.H + 0.45 * echo * late)
    assert sent.lost(sent.receive("ep")).mean() > 0.5
    assert sent.lost(sent.receive("joint")).mean() < 0.1


def test_a_large_array_learns_its_beams_from_the_whole_slot():
    model = "uma:speed=1,power_control=fast"
    sent = send_slots(4, 64, 8, 2.0, model)
    told = sent.receive("ep:estimator=lmmse", channel=model)
    assert sent.nmse(sent.receive("joint:passes=1")) < sent.nmse(told) + 0.5


def test_the_true_channel_may_be_both_named_and_given(clear):
    assert not clear.lost(clear.receive("ep:estimator=known", H=clear.H)).any()
    with pytest.raises(ValueError, match="given twice"):
        clear.receive("ep:estimator=ls", H=clear.H)
