"""On every kind of link, a setting changes the outcome, is named in a warning, or is refused."""

import inspect
import warnings

import pytest
from support import send_slots, simulate

import mimodet
from mimodet.cli.simulate import GROUPS
from mimodet.parts.kinds import classes_of
from mimodet.parts.options import option_names
from mimodet.parts.specs import parse, write

BASE = {"rx": 4, "tx": 2, "qam": 4, "snr": "-2,2", "detectors": "ep", "channel": "rayleigh"}
LDPC = "ldpc:k=24,n=48"
LINKS = {
    "uncoded": {"vectors": 48},
    "coded": {"code": LDPC, "vectors": 96},
    "slots": {"grid": "12", "slots": 2},
    "coded slots": {"grid": "12", "slots": 2, "code": LDPC},
    "joint": {"grid": "12", "slots": 2, "code": LDPC, "detectors": "joint:detector=ep"},
    "bound": {"grid": "12", "slots": 2, "code": LDPC, "detectors": [], "bounds": "mf"},
    "harq": {"grid": "36", "slots": 6, "code": "tb:mcs=9", "harq": "2,length=2"},
    "blocks": {"code": LDPC, "pilot_blocks": 1, "data_blocks": 2, "trials": 1},
    "tracking": {"pilot_blocks": 1, "data_blocks": 2, "trials": 1, "detectors": "tracking"},
}
# Another value for each setting, and for each option of the parts below.
SETTINGS = {
    **{
        "rx": 5,
        "tx": 3,
        "channel": "kronecker",
        "variable": "H",
        "axes": "rx,tx",
        "normalize": "user",
    },
    **{"qam": 16, "code": "ldpc:k=12,n=48", "powers": "0,6", "vectors_per_channel": 2, "grid": 24},
    **{
        "pilot_blocks": 2,
        "data_blocks": 3,
        "detectors": "zf",
        "bounds": "ml",
        "estimator": "known",
    },
    **{"turbo": 1, "csi_error": 0.1, "csi_aware": True, "noise_error": 3, "precision": "double"},
    **{"snr": 1, "ebn0": 1, "sweep": "rx=3,4", "vectors": 288, "slots": 3, "trials": 2},
    **{"min_errors": 1, "max_vectors": 1, "stop_below": 0.9, "target": 0.1, "baseline": "lmmse"},
    **{"metric": "ver", "formats": "svg", "seed": 1},
    **{"rare": True, "tolerance": 0.1, "max_ladders": 32},
    **{"harq": 3, "impair": "evm:db=-10", "pick": "users=1"},
}
OPTIONS = {
    **{"rx": 0.3, "tx": 0.3, "k": 20, "alpha": 0.5, "speed": 60, "min_speed": 0, "carrier": 2.8e10},
    **{"duration": 0.02, "delay_spread": 3e-7, "model": "D", "rows": 2, "columns": 2, "sector": 30},
    **{"row_spacing": 2, "angles": "0;30", "pattern": "omni", "radius": 900, "min_distance": 150},
    **{"height": 60, "indoor": 1, "power_control": "fast", "release": 19, "los": True},
    **{"subcarriers": 24, "symbols": 13, "prefix": 0.2, "streams": 3, "pilot_symbols": 3},
    **{"combs": 4, "cover": 2, "boost": 6, "pilots": "no.npy", "data": "no.npy"},
    **{"dmrs": 2, "ports": "0;2", "cdm_groups": 1, "polarization": "dual", "taps": "no.csv"},
    **{"mcs": 4, "table": 3, "rate": 0.3, "scrambling_id": 7, "blocks": 1, "rv": 2},
    **{"rnti": 5, "layers": 2, "rule": "min-sum", "scale": 0.5, "offset": 1, "n": 72, "graph": 1},
    **{
        "iterations": 1,
        "bits_per_symbol": 2,
        "damping": 0.1,
        "start": "textbook",
        "extrinsic": True,
    },
    **{
        "demapping": "app",
        "detector": "mmse-pic",
        "estimator": "ls",
        "passes": 1,
        "noise": "white",
    },
    **{"threshold": 1, "forgetting": 0.1},
}
CHANNELS = "kronecker", "rician", "gauss-markov", "tdl", "cdl:rows=2", "uma:rows=2"


def outcome(settings):
    """All that a user would see, and the warnings; or the refusal."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            results = mimodet.simulate(mimodet.Experiment(**settings))
        except ValueError as error:
            return None, str(error)
    rows = [row | {"seconds_per_vector": 0} for row in (*results.rows, *results.summary())]
    return rows, " ".join(str(warning.message) for warning in caught)


def changes(base):
    """The name of each setting or option, and settings without and with another value for it."""
    for name, value in SETTINGS.items():
        yield name, base, base | {name: value}
    specs = [("channel", spec) for spec in CHANNELS] + [
        (k, base.get(k)) for k in ("code", "detectors")
    ]
    for setting, spec in [*specs, ("grid", base.get("grid") and "grid:subcarriers=12")]:
        if spec:
            name, options = parse(spec)
            flag = "-d" if setting == "detectors" else f"--{setting}"
            plain = base | {setting: spec}
            if setting == "detectors":
                plain |= {"qam": 16} | ({"code": "tb:mcs=10"} if "harq" in base else {})
            for option in option_names(classes_of(flag).get(name, mimodet.Grid)):
                value = (60e3 if name == "grid" else 2) if option == "spacing" else OPTIONS[option]
                stated = (
                    {}
                    if option in ("rows", "columns", "spacing") and setting == "channel"
                    else options
                )
                before = plain if stated else plain | {setting: name}
                yield option, before, plain | {setting: write(name, stated | {option: value})}


@pytest.mark.parametrize("link", LINKS)
def test_every_setting_on_every_link(link):
    seen, ignored = {}, []
    for name, before, after in changes(BASE | LINKS[link]):
        if before == after:
            continue
        if repr(before) not in seen:
            seen[repr(before)] = outcome(before)
        (old, complaint), (new, said) = seen[repr(before)], outcome(after)
        assert old, complaint
        assert "has no effect" not in complaint
        if new == old and name not in said:
            ignored.append({k: v for k, v in after.items() if before.get(k) != v})
    assert ignored == []


def test_that_covers_every_setting_and_help_has_their_groups(command):
    assert {*SETTINGS, "threads", "scheduler"} == set(option_names(mimodet.Experiment))
    groups = [set(inspect.get_annotations(base)) for base in mimodet.Experiment.__bases__[::-1]]
    assert [set(names.split()) for names in GROUPS.values()] == [
        own - {"_only_with"} for own in groups
    ]
    assert all(f"\n{title}:\n" in command("simulate --help")[0] for title in GROUPS)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"detectors": "ep:estimator=ls", "estimator": "bogus"}, "estimator has no effect"),
        (
            {"detectors": "joint:noise=white", "estimator": "ls"},
            "estimator=ls has no effect on joint",
        ),
        ({"detectors": "joint:passes=2", "turbo": 5}, "turbo has no effect on joint:passes=2"),
        ({"detectors": "joint:noise=white", "noise_error": 3}, "noise_error has no effect"),
        ({"detectors": {"mf-bound": "zf"}, "bounds": "mf"}, r"one becomes 'mf-bound \(zf\)'"),
        ({"noise_error": 1, "sweep": "noise_error=2,3"}, "overrules the noise_error"),
        ({"channel": "tdl:speed=3", "sweep": "channel.speed=2,3"}, "overrules the channel.speed"),
    ],
)
def test_settings_that_meet(settings, message):
    with pytest.warns(UserWarning, match=message):
        simulate(**BASE | LINKS["coded slots"] | settings)


def test_joint_keeps_a_stated_demapping():
    sent = send_slots(1, 4, 2, 0.3)
    exact, rough = (
        sent.receive(f"joint:passes=1,detector=ep{own}") for own in ("", ":demapping=maxlog")
    )
    assert (exact.found.llr == sent.receive("ep:demapping=app,estimator=adaptive").found.llr).all()
    assert (rough.found.llr == sent.receive("ep:estimator=adaptive").found.llr).all()


def test_arguments_of_receive_slots():
    sent = send_slots(1, 4, 2, 0.03)
    for detector, keywords, message in (
        ("ep", {"channel": "tdl"}, "channel has no effect without the estimator lmmse"),
        ("ep", {"H": sent.H, "estimator": "ls"}, "H has no effect"),
        ("joint:estimator=ls", {"H": sent.H}, "H has no effect"),
        ("joint:estimator=known", {"estimator": "ls"}, "estimator=ls overrules"),
    ):
        with pytest.warns(UserWarning, match=message):
            assert (sent.receive(detector, **keywords).H == sent.receive("ep").H).all()
