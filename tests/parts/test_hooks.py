"""Every built-in part, crossed with every documented method that a subclass may define."""

import warnings

import numpy as np
import pytest
import scipy.io
from support import counts, send_slots, simulate

import mimodet
from mimodet.channels.registry import CHANNELS
from mimodet.coding.registry import CODES
from mimodet.impairments.registry import IMPAIRMENTS
from mimodet.parts.kinds import built_in_base
from mimodet.receivers.estimators.registry import ESTIMATORS
from mimodet.receivers.registry import RECEIVERS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SIZE = {"rx": 2, "tx": 2, "qam": 4, "snr": 25}
SLOTS = SIZE | {"grid": 12, "slots": 2, "code": "tb:mcs=4"}
LINKS = {
    "flat": SIZE | {"vectors": 64},
    "series": SIZE | {"pilot_blocks": 1, "data_blocks": 2, "trials": 1, "code": "ldpc:k=24,n=48"},
    "slots": SLOTS,
    "harq": SLOTS | {"harq": "2,length=1"},
}
CHANNEL_HOOKS = "sample", "sample_series", "sample_slots"


def subclass(base, change, *hooks):
    """Its hooks pass what super() returns through `change`."""

    def overriding(hook):
        return lambda self, *arguments: change(getattr(super(cls, self), hook)(*arguments))

    # An impairment's name sets its random numbers, which the tests compare with its base's.
    name = base.name if issubclass(base, mimodet.Impairment) else "mine"
    cls = type("Mine", (base,), {hook: overriding(hook) for hook in hooks} | {"name": name})
    return cls


@pytest.fixture(scope="module")
def channel_options(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("paths"), np.random.default_rng(0)
    gains = rng.normal(size=(1, 2, 2, 1, 3, 1)) + 0j
    np.savez(folder / "a.npz", a=gains, tau=np.zeros((1, 2, 3)))
    users = [{"p": np.c_[[0, 1e-8, -80, angle, 90, angle, 90, 1]]} for angle in (-30.0, 40.0)]
    scipy.io.savemat(folder / "a.mat", {"channels": np.array(users)})
    return {
        "paths": {"file": folder / "a.npz"},
        "deepmimo": {"file": folder / "a.mat"},
        "recorded": {"matrices": rng.normal(size=(9, 2, 2))},
    }


MODELS = CHANNELS.classes | {"recorded": mimodet.channels.Recorded}


@pytest.mark.parametrize("hook", CHANNEL_HOOKS)
@pytest.mark.parametrize("name", MODELS)
def test_channels_on_every_link(channel_options, name, hook):
    cls = subclass(MODELS[name], lambda H: 1e-3 * H, hook)
    cls.mean_gain = lambda *_: 1.0  # The SNR is counted against the gain before the fade.
    channel = cls(**channel_options.get(name, {}))
    for link, settings in LINKS.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            (row,) = simulate(**settings, channel=channel)
        said = " ".join(str(warning.message) for warning in caught)
        if hook == "sample_slots" and "grid" not in settings:
            assert f"without a grid it is plain {name}" in said
        else:
            assert row["ber"] > 0.35, link


@pytest.mark.parametrize("name", ["gauss-markov", "tdl", "paths", "recorded"])
def test_one_method_of_a_channel_does_not_pass_through_another(channel_options, name):
    options = channel_options.get(name, {})
    plain = MODELS[name](**options)
    doubled = subclass(MODELS[name], lambda H: 2 * H, "sample", "sample_series")(**options)
    np.testing.assert_allclose(doubled.draw(3, 2, 2), 2 * plain.draw(3, 2, 2))
    np.testing.assert_allclose(doubled.draw_series(3, 4, 2, 2), 2 * plain.draw_series(3, 4, 2, 2))


@pytest.mark.parametrize(
    ("name", "link", "message"),
    [
        ("tdl", "slots", "defines sample but not sample_slots, so it is constant over a slot"),
        ("gauss-markov", "series", "not sample_series, so it does not move as gauss-markov does"),
        ("gauss-markov", "harq", "not sample_series, so it does not move as gauss-markov does"),
        ("gauss-markov", "slots", None),
        ("rayleigh", "harq", None),
        ("tdl", "flat", None),
    ],
)
def test_a_channel_says_what_it_loses_of_its_base(name, link, message):
    channel = subclass(MODELS[name], lambda H: H, "sample")()
    with warnings.catch_warnings(record=True, action="always") as caught:
        simulate(**LINKS[link], channel=channel)
    said = [str(warning.message) for warning in caught if "Mine" in str(warning.message)]
    assert [message in text for text in said] == [True] * bool(message)


def test_the_formula_for_rayleigh_refuses_a_subclass():
    channel = subclass(MODELS["rayleigh"], lambda H: H, "sample")()
    with pytest.raises(ValueError, match="large-system is for flat Rayleigh"):
        simulate(**LINKS["flat"], channel=channel, bounds="large-system")


CODE_OPTIONS = {"ldpc": {"k": 24, "n": 48}, "tb": {"n": 288, "mcs": 4}, "rs": {"m": 6}}


@pytest.mark.parametrize("name", CODES.classes)
def test_codes(name):
    base, options = CODES.classes[name], CODE_OPTIONS[name]
    for link in ({"vectors": {"ldpc": 48, "tb": 288, "rs": 228}[name]}, {"grid": 12, "slots": 2}):
        same = subclass(base, lambda answer: answer, "encode_words", "decode_words")(**options)
        noisy = SIZE | link | {"snr": 5, "detectors": "ep"} | ({"turbo": 1} if base.is_soft else {})
        rows = [simulate(**noisy, code=code).rows[0] for code in (same, base(**options))]
        assert counts(rows[:1]) == counts(rows[1:])
        assert rows[0]["bler"] == rows[1]["bler"]
        for hook, change in (
            ("encode_words", lambda bits: 0 * bits),
            ("decode_words", lambda answer: (1 - answer[0], *answer[1:])),
        ):
            (row,) = simulate(**SIZE | link, code=subclass(base, change, hook)(**options))
            assert row["bler"] == 1


@pytest.mark.parametrize("name", CODES.classes)
def test_a_code_may_have_other_sizes_than_its_base(name):
    class Twice(CODES.classes[name]):
        coded_bits = property(lambda self: 2 * super().coded_bits)

        def encode_words(self, bits):
            return np.tile(super().encode_words(bits), 2)

        def decode_words(self, llr):
            return super().decode_words(sum(np.split(llr, 2, 1)))[:2]

    code = Twice(**CODE_OPTIONS[name])
    messages = np.random.default_rng(0).integers(2, size=(3, code.message_bits))
    llr = 8.0 * code.encode(messages) - 4
    llr[:, : code.coded_bits // 2] = 0
    np.testing.assert_array_equal(code.decode(llr).bits, messages)


def test_harq_refuses_a_decoder_that_it_would_bypass():
    base, options = CODES.classes["tb"], CODE_OPTIONS["tb"]
    with pytest.raises(ValueError, match="Mine defines decode_words, which harq would bypass"):
        simulate(**LINKS["harq"] | {"code": subclass(base, tuple, "decode_words")(**options)})
    silent = subclass(base, lambda bits: 0 * bits, "encode_words")(**options)
    assert simulate(**LINKS["harq"] | {"code": silent}).rows[0]["bler"] == 1


@pytest.mark.parametrize("hook", ["at_users", "at_antennas"])
@pytest.mark.parametrize("name", IMPAIRMENTS.classes)
def test_impairments(name, hook):
    def negated(answer):
        return (-answer[0], answer[1]) if isinstance(answer, tuple) else -answer

    base = IMPAIRMENTS.classes[name]
    for link in [SLOTS | {"estimator": "known"}] + [LINKS["flat"]] * (name != "offset"):
        plain = simulate(**link, impair=base())
        assert counts(simulate(**link, impair=subclass(base, lambda a: a, hook)())) == counts(plain)
        (row,) = simulate(**link, impair=subclass(base, negated, hook)())
        assert row["ber"] == pytest.approx(1 - plain.rows[0]["ber"], abs=0.15)


@pytest.fixture(scope="module")
def sent():
    return send_slots(1, 4, 2, 0.01, mcs=4, subcarriers=12)


def receive_with(sent, estimator, detector="lmmse"):
    needed = {"known": {"H": sent.H}, "lmmse": {"channel": "tdl"}}.get(
        built_in_base(type(estimator)).name, {}
    )
    return sent.receive(detector, estimator=estimator, **needed)


def refuse(_):
    raise ValueError("it was called")


@pytest.mark.parametrize("name", ESTIMATORS.classes)
def test_estimators(sent, name):
    def negated(estimate):
        return mimodet.ChannelEstimate(-estimate.H, estimate.variance)

    base = ESTIMATORS.classes[name]
    plain = receive_with(sent, base())
    same = receive_with(sent, subclass(base, lambda estimate: estimate, "estimate")())
    np.testing.assert_array_equal(same.found.llr, plain.found.llr)
    got = receive_with(sent, subclass(base, negated, "estimate")())
    np.testing.assert_allclose(got.H, -plain.H, atol=1e-5)
    assert got.failed.all()
    for hook in ("check", "refine"):
        with pytest.raises(ValueError, match="it was called"):
            receive_with(sent.but(noise_var=30), subclass(base, refuse, hook)(), "joint")


@pytest.mark.parametrize("name", ESTIMATORS.classes)
@pytest.mark.parametrize("attribute", ["H", "variance", "noise_var"])
def test_an_estimator_may_change_the_estimate_that_it_inherits(sent, name, attribute):
    def changed(estimate):
        if attribute == "H":
            estimate.H *= -1
        else:
            setattr(estimate, attribute, 0.5)
        return estimate

    def rebuilt(estimate):
        estimate = changed(estimate)
        return mimodet.ChannelEstimate(estimate.H, estimate.variance, estimate.noise_var)

    got, expected = (
        receive_with(sent, subclass(ESTIMATORS.classes[name], change, "estimate")())
        for change in (changed, rebuilt)
    )
    np.testing.assert_allclose(got.found.llr, expected.found.llr, rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("name", RECEIVERS.classes)
def test_receivers(sent, name):
    base = RECEIVERS.classes[name]
    plain = sent.receive(base())
    got = sent.receive(subclass(base, lambda answer: (-answer[0], answer[1]), "receive")())
    np.testing.assert_array_equal(got.found.llr, -plain.found.llr)
    np.testing.assert_array_equal(got.H, plain.H)
    assert got.failed.all()
    assert not plain.failed.any()
    with pytest.raises(ValueError, match="it was called"):
        sent.receive(subclass(base, refuse, "check")())


def test_a_receiver_inherits_llrs_on_a_link_without_a_code():
    cls = subclass(RECEIVERS.classes["slots"], lambda answer: -answer[0], "receive")
    assert simulate(**SLOTS | {"code": None}, detectors=cls()).rows[0]["ber"] > 0.9


NETWORKS = {
    name: cls
    for name, cls in mimodet.detectors.DETECTORS.classes.items()
    if issubclass(cls, mimodet.Network)
}


@pytest.mark.parametrize("name", NETWORKS)
def test_the_loss_of_a_network(tmp_path, name):
    network = subclass(NETWORKS[name], refuse, "loss")(layers=2)
    channel = {"channel": np.eye(2)[None]} if name == "mmnet" else {"rx": 2, "tx": 2}
    with pytest.raises(ValueError, match="it was called"):
        mimodet.train(network, out=tmp_path / "w.safetensors", qam=4, snr=9, batch=1, **channel)
    if name != "gepnet":  # It does not train on pilots.
        message = "defines loss, which" if name == "mmnet" else "it was called"
        with pytest.raises(ValueError, match=message):
            simulate(**LINKS["series"], detectors=network)


@pytest.mark.parametrize("name", NETWORKS)
def test_the_module_of_a_network(tmp_path, name):
    cls, message = subclass(NETWORKS[name], refuse, "build"), "defines build, but its base"
    with pytest.raises(ValueError, match="it was called" if name == "gepnet" else message):
        mimodet.train(cls(), out=tmp_path / "w.safetensors", rx=2, tx=2, qam=4, snr=9)
