"""Retransmissions, against what follows from links without them."""

import runpy
from dataclasses import replace

import numpy as np
import pytest
from scipy import special
from support import ROOT, assert_rate, counts, normal, simulate

import mimodet
from mimodet import Grid, nr
from mimodet.channels import channel
from mimodet.channels.base import Draws, Turn
from mimodet.channels.turns import slot_in_turn

LINK = {"rx": 1, "tx": 1, "qam": None, "grid": "24,dmrs=1", "code": "tb:mcs=9"}
KNOWN = LINK | {"estimator": "known"}


def error_of(row, name):
    return (row[f"{name}_high"] - row[f"{name}_low"]) / 3.92


def test_chase_combining_of_two_gains_3_db():
    link = KNOWN | {"channel": "awgn"}
    (once,) = simulate(**link, snr=3.3, slots=3000)
    (twice,) = simulate(**link, snr=3.3 - 10 * np.log10(2), harq="2,versions=0", slots=2600)
    assert 0.1 < once["bler"] < 0.9
    assert twice["first_bler"] == 1
    assert_rate(twice, "bler", once["bler"], error_of(once, "bler"))
    assert_rate(twice, "throughput_share", (1 - once["bler"]) / 2, error_of(once, "bler") / 2)


def test_new_parity_beats_repeating_at_a_high_rate():
    link = KNOWN | {"channel": "awgn", "code": "tb:mcs=27", "snr": 12, "slots": 26}
    chase, more = simulate(**link, harq=2, sweep="harq.versions=0,0;2")
    assert (chase["throughput_share"], more["throughput_share"]) == (0, 0.5)


@pytest.mark.parametrize(("snr", "taken"), [(8, 1), (1.6, 2), (-0.6, 3), (-9, np.inf)])
def test_a_run_is_exact_for_blocks_that_always_take_as_many(snr, taken):
    link = KNOWN | {"channel": "awgn", "grid": "288,dmrs=1", "harq": "4,versions=0"}
    (row,) = simulate(**link, snr=snr, slots=30)
    assert row["vectors"] == 30 * 288 * 12
    assert row["throughput_share"] == pytest.approx(1 / taken)
    assert (row["transmissions"], row["bler"]) == (min(taken, 4), taken > 4)


def test_independent_slots_renew():
    """Throughput is a block's chance to arrive, over the slots that it takes."""
    (once,) = simulate(**KNOWN, snr=2, slots=4000)
    (row,) = simulate(**KNOWN, snr=2, harq=3, slots=7000)
    assert_rate(row, "first_bler", once["bler"], error_of(once, "bler"))
    assert_rate(row, "throughput_share", (1 - row["bler"]) / row["transmissions"], 0.006)


def test_it_equals_a_loop_over_a_cell_s_receiver():
    rng, user, versions = np.random.default_rng(0), nr.PUSCH(2, 16), (0, 2, 3, 1)
    messages, got, failing = rng.integers(2, size=(600, user.message_bits)), None, []
    for rv in versions:
        x = replace(user, rv=rv).transmit(messages)
        y = x @ normal(rng, 600, 1, 1, 2) + normal(rng, 600, 14, 24, 2)
        (got,) = nr.receive(y, [replace(user, rv=rv)], 0, 1, detector="lmmse", earlier=[got])
        failing.append(got.failed)
    failing = np.cumprod(failing, 0)
    taken = 1 + failing[:3].sum(0)
    (row,) = simulate(
        **LINK | {"rx": 2, "code": "tb:mcs=16"}, estimator="smooth", snr=0, harq=4, slots=4500
    )
    assert_rate(row, "transmissions", taken.mean(), taken.std() / 600**0.5)
    assert_rate(row, "bler", failing[3].mean(), failing[3].std() / 600**0.5)


def in_turns(spec, pause, count=4000):
    draws, grid = Draws((0,), 0, count, 1, 1), Grid(1, 2)
    slots = [slot_in_turn(channel(spec), draws, grid, Turn(n, 5, pause)) for n in range(5)]
    return np.array([own.whole()[:, 0, 0, 0, 0] for own in slots])


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("tdl:speed=4,carrier=2.998e9", special.j0(2 * np.pi * 40 * 8e-3 * np.arange(5))),
        ("tdl:speed=0", np.ones(5)),
        ("gauss-markov:alpha=0.7", 0.7 ** np.arange(5)),
        ("kronecker", np.eye(5)[0]),
    ],
)
def test_the_channel_moves_on(spec, expected):
    H = in_turns(spec, 8e-3)
    np.testing.assert_allclose(np.mean(H * H[0].conj(), 1), expected, atol=0.05)


@pytest.mark.parametrize("spec", ["cdl:speed=30", "uma:speed=30"])
def test_rays_move_on_as_within_one_long_slot(spec):
    long = channel(spec).draw_slots(20, Grid(1, 13), 1, 1)[:, ::3, 0, 0, 0]
    np.testing.assert_allclose(in_turns(spec, 3 * Grid().symbol_time, 20).T, long, atol=1e-3)


def test_a_longer_interval_brings_diversity():
    link = KNOWN | {"channel": "tdl:speed=1", "snr": 3, "harq": "4,length=1", "slots": 1600}
    soon, late = simulate(**link, sweep="harq.interval=1,200")
    assert late["bler_high"] < soon["bler_low"]


def test_every_receiver_combines_for_users_of_all_kinds():
    own = runpy.run_path(str(ROOT / "examples/own_receiver.py"))["Combining"]("smooth")
    codes = ["tb:mcs=16,layers=2", "tb:mcs=12,n=400", "tb:mcs=12,n=400"]  # Filler, and two words.
    link = {"rx": 32, "tx": 4, "qam": None, "grid": "24,dmrs=1", "channel": "tdl:speed=10"}
    link |= {
        "code": codes,
        "snr": -4,
        "detectors": ["lmmse:estimator=smooth", "joint", own],
        "bounds": "mf",
    }
    results = simulate(**link, harq=1, sweep="harq=1,4", slots=60)
    shares = {
        (row["detector"], row["harq"]): row for row in results.stream_rows if row["stream"] == 1
    }
    for label in {label for label, _ in shares}:
        assert shares[label, 1]["bler"] > 0.9
        assert shares[label, 4]["bler"] < 0.5, label
    assert shares["joint", 4]["throughput"] > shares["lmmse:estimator=smooth", 4]["throughput"]


def test_the_turbo_loop_learns_from_what_is_stored():
    link = {"rx": 4, "tx": 4, "qam": None, "grid": 48, "code": "tb:mcs=16", "estimator": "known"}
    link |= {"channel": "tdl:speed=0", "detectors": "mmse-pic", "snr": 6, "harq": "2,length=2"}
    once, again = simulate(**link, sweep="turbo=0,3", slots=240)
    assert again["first_bler"] > 0.9
    assert again["bler"] < 0.85 * once["bler"]


def test_counts_depend_on_no_other_receiver_and_no_interruption(tmp_path):
    link = LINK | {"rx": 4, "tx": 2, "channel": "tdl:speed=5", "snr": 1, "harq": "3,length=3"}
    link |= {"impair": ["interference:inr=0", "offset:frequency=200,random=true", "adc"]}
    simulate(tmp_path, **link, slots=10)
    both = simulate(tmp_path, **link, slots=35, detectors=["lmmse", "joint"]).rows
    for row in both:
        (alone,) = simulate(**link, slots=35, detectors=row["detector"], threads=1)
        assert counts([row]) == counts([alone])
        assert row["throughput"] == alone["throughput"]
    with pytest.raises(ValueError, match="harq is 3,length=3 there and None here"):
        simulate(tmp_path, **link | {"harq": None}, slots=10)


def test_the_decoder_s_rule_holds_for_a_retransmission():
    link = KNOWN | {"channel": "awgn", "snr": 0.3, "harq": "2,versions=0", "slots": 390}
    exact, rough = (
        simulate(**link | {"code": f"tb:mcs=9{own}"}).rows[0]
        for own in ("", ",rule=min-sum,scale=1")
    )
    assert exact["bler_high"] < rough["bler_low"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"grid": None, "qam": 4}, "give a grid"),
        ({"code": "ldpc:k=50,n=100", "qam": 4}, "needs the code tb"),
        ({"code": None, "qam": 4}, "needs the code tb"),
        ({"code": "tb:rv=2"}, "harq sets it"),
        ({"harq": 0}, "transmissions is '0'"),
        ({"harq": "4,versions=2;0"}, "expected 0 first"),
        ({"harq": "4,gap=3"}, "unknown harq option 'gap'"),
        ({"harq": 2.5}, "expected a number"),
        ({"harq": None, "metric": "transmissions"}, "needs harq"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ValueError, match=message):
        simulate(**LINK | {"harq": 4} | settings)


def test_a_sweep_over_the_transmissions_keeps_the_other_options():
    rows = simulate(**LINK, harq="4,length=1", sweep="harq=1,2", slots=2).rows
    assert [(row["harq"], row["vectors"]) for row in rows] == [(1, 2 * 288), (2, 2 * 288)]


def test_warnings():
    with pytest.warns(UserWarning, match="overrules the harq.length"):
        simulate(**LINK, harq="1,length=3", sweep="harq.length=1,2", slots=2)
    with pytest.warns(UserWarning, match="slots is 20, and becomes 30"):
        simulate(**LINK, harq=4, slots=20)
    with pytest.warns(UserWarning, match="interval of harq has no effect without a speed"):
        simulate(**LINK, harq="2,interval=3", slots=13)


def test_a_table_in_a_file_serves(tmp_path):
    text = 'rx = 1\ntx = 1\ncode = "tb"\nsnr = 3\ndetector = "zf"\ngrid = 12\nimpair = ["adc"]\n'
    (tmp_path / "a.toml").write_text(text + "[harq]\ntransmissions = 2\nversions = [0, 3]")
    assert str(mimodet.Experiment.load(tmp_path / "a.toml").harq) == "2,versions=0;3"
