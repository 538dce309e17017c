"""Users' own parts of every kind, and the specs that name parts."""

import dataclasses
import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from support import OWN_PARTS, ROOT, assert_rate, counts, read_csv, send_slots, simulate

import mimodet
from mimodet.parts.kinds import KINDS
from mimodet.parts.specs import parse, write
from mimodet.receivers.registry import choose

SLOTS = {"tx": 2, "qam": None, "grid": 24, "code": "tb", "slots": 2}


def example(kind, name):
    return runpy.run_path(str(ROOT / f"examples/own_{kind}.py"))[name]


@pytest.mark.parametrize("kind", OWN_PARTS)
def test_an_example_is_listed_runs_resumes_and_restarts(command, kind):
    source = (ROOT / f"examples/own_{kind}.py").read_text()
    name = source.split('name = "')[1].split('"')[0]
    Path("mine.py").write_text(source)
    assert len(source.splitlines()) <= 40
    assert name in command("list --plugin mine.py")[0]
    assert "Options" in command(f"list {name} --plugin mine.py")[0]
    line = f"simulate --rx 4 --tx 2 --snr 0 {OWN_PARTS[kind]} --plugin"
    command(f"{line} mine.py --slots 2 --out run")
    assert "Warning" not in command(f"{line} mine.py --slots 5 --out run")[1]
    command(f"{line} mine.py --slots 5 --out fresh")
    assert counts(read_csv("run/results.csv")) == counts(read_csv("fresh/results.csv"))
    Path("edited.py").write_text(source.replace("Options:", "Options: ") + "# A comment.")
    assert "Warning" not in command(f"{line} edited.py --slots 5 --out run")[1]
    Path("edited.py").write_text(source.replace("    name = ", "    edited = True\n    name = "))
    assert f"source of {name} has changed" in command(f"{line} edited.py --slots 5 --out run")[1]


def test_the_examples_meet_closed_forms_as_objects():
    link = {"rx": 1, "tx": 1, "qam": 4, "grid": 12, "slots": 1500}
    receiver, channel = example("receiver", "Combining")("known"), example("channel", "Echo")()
    (row,) = simulate(**link, channel=channel, detectors=receiver)
    assert_rate(row, "ber", (1 - np.sqrt(5 / 6)) / 2)
    (row,) = simulate(**link, estimator=example("estimator", "Delays")(longest=0))
    assert row["channel_nmse_db"] == pytest.approx(10 * np.log10(0.1 / 24), abs=0.3)
    code = example("code", "Hamming")()
    (row,) = simulate(rx=1, tx=1, qam=4, channel="awgn", code=code, snr=7, vectors=400_000)
    assert row["bler"] == pytest.approx(14 * 3.8e-6, abs=6e-5)  # 14 neighbours, each at Q(√20).


def test_an_own_estimator_refines_inside_joint_and_keeps_its_scale():
    seen = []

    @mimodet.register
    class Genie(mimodet.Estimator):
        name = "genie"
        finds_noise = True

        def estimate(self, slots):
            seen.append(slots.y.copy())
            slots.y[...] = 0  # It has its own copy.
            return mimodet.ChannelEstimate(sent.H * np.c_[[1, 1j]][..., None, None, None], 0, 0.03)

        def refine(self, slots, last, x, variance):
            seen.append((last.H.shape, x.shape, variance[:, ~slots.grid.data_mask].any()))
            return mimodet.ChannelEstimate(sent.H[1:], noise_var=0.03)

    sent = send_slots(2, 4, 2, 0.03)
    assert sent.lost(sent.receive("joint:passes=1,estimator=genie")).tolist() == [[0, 0], [1, 1]]
    got = sent.receive("joint", estimator=Genie(), noise_var=None)
    assert not sent.lost(got).any()
    np.testing.assert_allclose(got.H, sent.H, atol=1e-5)
    np.testing.assert_allclose(seen[0], sent.y, atol=1e-5)
    assert seen[-1] == ((1, 14, 48, 4, 2), (1, 14, 48, 2), False)


def test_an_own_receiver_serves_receive_slots_and_sionna():
    nr = pytest.importorskip("sionna.phy.nr")
    combining = example("receiver", "Combining")

    class Bare(combining):
        def receive(self, slots):
            return super().receive(slots)[0]

    sent = send_slots(2, 4, 1, 0.03)
    assert not sent.lost(sent.receive("combining")).any()
    got = sent.receive(Bare())
    assert np.array_equal(got.messages, sent.messages)
    assert got.H is None
    x, bits = (source := nr.PUSCHTransmitter(nr.PUSCHConfig()))(2)
    assert (mimodet.for_sionna_pusch(source, Bare())(x, 0.01) == bits).all()


def test_a_given_estimate_may_have_an_error():
    sent = send_slots(2, 4, 2, 0.1)
    doubted, noisier = (
        sent.receive("ep", H=sent.H, H_variance=0.05),
        sent.receive("ep", H=sent.H, noise_var=0.2),
    )
    np.testing.assert_allclose(doubted.found.llr, noisier.found.llr, atol=1e-2)
    np.testing.assert_allclose(doubted.H_variance, 0.05)


H, LLR, WORDS = np.ones((2, 14, 24, 4, 2)), np.ones((2, 288, 2, 4)), np.zeros((576, 2))
ESTIMATE = mimodet.ChannelEstimate
FAULTS = [
    ("estimator", "estimate", H, "returned ndarray; expected a mimodet.ChannelEstimate"),
    (
        "estimator",
        "estimate",
        ESTIMATE(H.swapaxes(3, 4)),
        r"returned H of shape \(2, 14, 24, 2, 4\)",
    ),
    ("estimator", "estimate", ESTIMATE(H * np.nan), "returned H with NaN"),
    ("estimator", "estimate", ESTIMATE(H * 1e50), "returned H with NaN or infinity"),
    ("estimator", "estimate", ESTIMATE(None), "returned H as is None"),
    ("estimator", "estimate", ESTIMATE(H, H), "returned variance of shape"),
    ("estimator", "estimate", ESTIMATE(H, -1), "returned variance with a negative"),
    ("estimator", "estimate", ESTIMATE(H, 0, np.nan), "returned noise_var with NaN"),
    ("detectors", "receive", LLR[0], "returned LLRs of shape"),
    ("detectors", "receive", LLR * np.nan, "returned LLRs with NaN"),
    ("detectors", "receive", (LLR, H), "returned ndarray; expected a mimodet.ChannelEstimate"),
    ("detectors", "other", None, "does not define receive"),
    ("channel", "sample", H[:, 0, 0].mT, "returned H of shape"),
    ("channel", "sample", H[:, 0, 0] * np.inf, "returned H with NaN"),
    ("channel", "sample_slots", H[:, 0], "returned H of shape"),
    ("channel", "other", None, "does not define sample"),
    ("code", "encode_words", WORDS, "returned bits of shape"),
    ("code", "encode_words", np.full((576, 8), 2), "returned bits other than 0 and 1"),
    ("code", "decode_words", WORDS, r"returned ndarray; expected \(bits, failed\)"),
    ("code", "decode_words", (np.zeros((576, 4)), WORDS), "returned failed of shape"),
]


@pytest.mark.parametrize(
    ("setting", "method", "answer", "message"), FAULTS, ids=[f[3] for f in FAULTS]
)
def test_what_a_part_returns_is_checked(setting, method, answer, message):
    bases = {"estimator": mimodet.Estimator, "detectors": mimodet.Receiver}
    bases |= {"channel": mimodet.channels.Channel, "code": example("code", "Hamming")}
    # A channel that states its gain is not measured, so its first call is for the run's two draws.
    members = {method: lambda *_: answer, "mean_gain": lambda *_: 1.0}
    faulty = type("Faulty", (bases[setting],), members)
    with pytest.raises(ValueError, match=f"Faulty {message}"):
        simulate(**SLOTS | {"qam": 16, setting: faulty()})


def test_names_are_kept_apart():
    for base, name in (
        (mimodet.Receiver, "ep"),
        (mimodet.Detector, "joint"),
        (mimodet.Estimator, "ls"),
    ):
        with pytest.raises(ValueError, match="which a built-in"):
            mimodet.register(type("Mine", (base,), {"name": name}))
    with pytest.raises(ValueError, match="is no part"):
        mimodet.register(dict)


def test_an_option_may_be_an_array():
    @mimodet.register
    class Masked(mimodet.coding.LDPC):
        name = "masked"
        mask: np.ndarray | None = None

    assert Masked(mask=np.ones(3)) == Masked(mask=np.ones(3)) != Masked(mask=np.zeros(3))
    assert simulate(code=Masked(mask=np.ones(3)), vectors=256).rows


@pytest.mark.parametrize(
    "spec",
    [
        "joint:detector=ep:iterations=5;damping=0.8",
        "joint:detector=(ep:iterations=5,demapping=maxlog),estimator=adaptive:noise=white,passes=2",
        "joint:detector=auto:demapping=maxlog",
        "tracking:detector=(irsd:moves=2,splitting=jacobi),forgetting=0.5",
        "slots:detector=(outer:inner=(outer:inner=(ep:iterations=2,damping=0.1),sizes=1;2),note=(a,b))",
        "outer:inner=outer:sizes=1;2;limit=None",
    ],
)
def test_what_is_printed_reads_back(spec):
    @mimodet.register
    class Outer(mimodet.Detector):
        name = "outer"
        inner: mimodet.Detector = "ep"
        sizes: tuple[int, ...] = (3,)
        limit: int | None = 1
        note: str = ""

    part = choose(spec).part
    assert choose(str(part)).part == part != type(part)()
    assert ("maxlog" in spec) == ("maxlog" in str(part))


def test_every_built_in_part_reads_back(tmp_path):
    np.savez(tmp_path / "a.npz", a=np.ones((1, 2, 1, 1, 3, 1)), tau=np.zeros((1, 1, 3)))
    scipy.io.savemat(tmp_path / "a.mat", {"channels": np.array([{"p": np.zeros((8, 1))}] * 2)})
    files = {"paths": tmp_path / "a.npz", "deepmimo": tmp_path / "a.mat"}
    for kind in KINDS:
        for name, cls in kind.classes.items():
            part = cls(file=files[name]) if name in files else cls()
            assert kind.build(str(part)) == part
    tdl = mimodet.channels.TDL(model=("B100", "C300"), speed=(1, 2.5))
    assert mimodet.channels.channel(str(tdl)) == tdl != dataclasses.replace(tdl, speed=1)


@given(
    st.recursive(
        st.text("ab=:;, ", max_size=5),
        lambda inner: st.tuples(inner, inner).map(
            lambda pair: write("n", dict(zip("xy", pair, strict=True)))
        ),
    )
)
def test_any_value_survives_a_spec(value):
    assert parse(write("name", {"first": value, "second": 1})) == (
        "name",
        {"first": value, "second": "1"},
    )
