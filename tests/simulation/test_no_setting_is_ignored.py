"""On every kind of link, a setting changes the outcome, is said to have no effect, or is refused.

A warning counts only if it says that of this very setting, and is true. A refusal counts only if it
is listed here, and names the setting.
"""

import inspect
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from support import normal, send_slots, simulate

import mimodet
from mimodet.cli.simulate import GROUPS
from mimodet.links.harq import Harq
from mimodet.parts.kinds import classes_of
from mimodet.parts.options import option_names
from mimodet.parts.specs import parse, write

BASE = {"rx": 4, "tx": 2, "qam": 4, "snr": "-2,2", "detectors": "ep", "channel": "rayleigh"}
LDPC = "ldpc:k=24,n=48"
LINKS = {
    "uncoded": {"vectors": 288},
    "coded": {"code": LDPC, "vectors": 288},
    "slots": {"grid": "12", "slots": 2},
    "coded slots": {"grid": "12", "slots": 2, "code": LDPC},
    "joint": {"grid": "12", "slots": 2, "code": LDPC, "detectors": "joint:detector=ep"},
    "bound": {"grid": "12", "slots": 2, "code": LDPC, "detectors": [], "bounds": "mf"},
    "harq": {"grid": "36", "slots": 6, "code": "tb:mcs=9", "harq": "2,length=2"},
    "blocks": {"code": LDPC, "pilot_blocks": 1, "data_blocks": 2, "trials": 1},
    "tracking": {"pilot_blocks": 1, "data_blocks": 2, "trials": 1, "detectors": "tracking"},
}
_FLAT = "estimator slots harq trials pilot_blocks data_blocks"
_SLOTS = "vectors vectors_per_channel csi_error csi_aware trials pilot_blocks data_blocks rare"
_SLOTS += " grid.streams"  # It can only repeat tx.
_BLOCKS = "grid estimator slots harq vectors vectors_per_channel turbo impair bounds rare"
REFUSED = {
    "uncoded": f"{_FLAT} turbo",
    "coded": f"{_FLAT} bounds rare",
    "slots": f"{_SLOTS} harq turbo",
    "coded slots": f"{_SLOTS} harq bounds",
    "joint": f"{_SLOTS} harq bounds",
    "bound": f"{_SLOTS} harq bounds",
    "harq": f"{_SLOTS} bounds qam code code.rv",
    "blocks": f"{_BLOCKS} code.layers",
    "tracking": _BLOCKS,
}

# Another value for each setting, and for each option of the parts below.
SETTINGS = {
    **{"rx": 5, "tx": 3, "channel": "kronecker", "qam": 16, "powers": "0,6", "grid": 24},
    **{"variable": "G", "axes": "tx,rx,draw", "normalize": "user", "pick": "draws=1:4"},
    **{"code": "ldpc:k=12,n=48", "vectors_per_channel": 2, "pilot_blocks": 2, "data_blocks": 3},
    **{"detectors": "zf", "bounds": "ml", "estimator": "known", "turbo": 1, "csi_error": 0.1},
    **{"csi_aware": mimodet.Experiment.csi_aware is False, "noise_error": 3, "precision": "double"},
    **{"snr": 1, "ebn0": 3, "sweep": "rx=3,4", "vectors": 576, "slots": 7, "trials": 2},
    **{"min_errors": 1, "max_vectors": 1, "stop_below": 0.9, "target": 0.1, "baseline": "lmmse"},
    **{"metric": "ver", "formats": "svg", "seed": 1, "harq": 3, "impair": "evm:db=-10"},
    **{"rare": True, "tolerance": 0.1, "max_ladders": 32},
}
OPTIONS = {
    **{"rx": 0.3, "tx": 0.3, "k": 20, "alpha": 0.5, "speed": 60, "min_speed": 0, "carrier": 2.8e10},
    **{"duration": 0.02, "delay_spread": 3e-7, "model": "D", "rows": 2, "columns": 2, "sector": 30},
    **{"row_spacing": 2, "angles": "0;30", "pattern": "omni", "radius": 900, "min_distance": 150},
    **{"height": 60, "indoor": 1, "power_control": "fast", "release": 19, "los": True},
    **{"subcarriers": 24, "symbols": 13, "prefix": 0.2, "streams": 3, "pilot_symbols": 3},
    **{"combs": 4, "cover": 2, "boost": 6, "pilots": "pilots.npy", "data": "data.npy"},
    **{"dmrs": 2, "ports": "0;2", "cdm_groups": 1, "polarization": "dual", "taps": "taps.csv"},
    **{"mcs": 4, "table": 3, "rate": 0.3, "scrambling_id": 7, "blocks": 1, "rv": 2},
    **{"rnti": 5, "layers": 2, "rule": "min-sum", "scale": 0.5, "offset": 1, "n": 72, "graph": 1},
    **{"iterations": 1, "bits_per_symbol": 2, "damping": 0.1, "start": "textbook"},
    **{"extrinsic": True, "demapping": "app", "detector": "mmse-pic", "estimator": "ls"},
    **{"passes": 1, "noise": "white", "threshold": 0, "forgetting": 0.1, "spacing": 2},
    **{"grid.spacing": 60e3, "tb.k": 480, "tb.n": 800, "tb.graph": "sionna"},
    **{"tb.bits_per_symbol": 4, "transmissions": 3, "interval": 2, "versions": "0", "length": 1},
}
CHANNELS = "kronecker", "rician", "gauss-markov", "tdl", "cdl:rows=2", "uma:rows=2"

_FILE = {"channel": "h.npz", "variable": "H", "axes": "rx,tx,draw", "rx": 2}
_MOVING = {"channel": "gauss-markov:speed=3,carrier=3e9,duration=1e-3"}
_BY_RATE = {"code": "tb:rate=0.4,bits_per_symbol=2", "qam": None}
# The settings without which a setting or option has no meaning. Both of its runs have them.
NEEDS = {
    **dict.fromkeys(("variable", "axes", "normalize", "pick"), _FILE),
    **dict.fromkeys([f"gauss-markov.{o}" for o in ("speed", "carrier", "duration")], _MOVING),
    **{f"{n}.layers": {"channel": f"{n}:polarization=dual"} for n in ("cdl", "uma")},
    **{f"ldpc.{o}": {"code": f"{LDPC},rule=min-sum"} for o in ("scale", "offset")},
    **{f"tb.{o}": {"code": "tb:mcs=9,rule=min-sum"} for o in ("scale", "offset")},
    **{f"grid.{o}": {"grid": "grid:subcarriers=12,dmrs=1"} for o in ("ports", "cdm_groups")},
    **dict.fromkeys(("tb.rate", "tb.bits_per_symbol"), _BY_RATE),
    "tb.graph": {"code": "tb:mcs=9", "grid": "18"},
    "csi_aware": {"csi_error": 0.1},
    "ebn0": {"snr": None, "ebn0": 1},
    "rare": {"vectors": None, "max_vectors": 512, "snr": 12, "detectors": "zf"},
    "tracking.threshold": {"snr": 15},
    "tracking.forgetting": {"pilot_blocks": 2},
}


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, grid = np.random.default_rng(0), mimodet.Grid(12, streams=2)
    np.savez("h.npz", H=normal(rng, 2, 2, 5), G=normal(rng, 2, 2, 5))
    np.save("pilots.npy", np.roll(grid.pilot_array, 1, 0))
    np.save("data.npy", grid.data_mask & (np.c_[:14] > 0))
    Path("taps.csv").write_text("delay_ns,power_db\n0,0\n100,-3")


def outcome(settings):
    """The numbers that a user would see, and the warnings; or None and the refusal."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            results = mimodet.simulate(mimodet.Experiment(**settings))
        except ValueError as error:
            return None, [str(error)]
    # A label repeats the options, whether or not they act.
    rows = [r | {"seconds_per_vector": 0, "detector": ""} for r in results.rows + results.summary()]
    return rows, [str(warning.message) for warning in caught]


def is_alike(rows, others):
    """But for rounding."""

    def roughly(value):
        return pytest.approx(value, rel=1e-4, nan_ok=True) if isinstance(value, float) else value

    return rows == [{key: roughly(value) for key, value in row.items()} for row in others]


def changes(base):
    """The path of each setting or option, and settings without and with another value for it."""
    for name, value in SETTINGS.items():
        before = base | NEEDS.get(name, {})
        yield name, before, before | {name: value}
    specs = [("channel", spec) for spec in CHANNELS]
    specs += [(setting, base.get(setting)) for setting in ("code", "detectors")]
    specs += [("grid", base.get("grid") and "grid:subcarriers=12")]
    specs += [("harq", base.get("harq") and "harq:transmissions=2,length=2")]
    for setting, spec in specs:
        if not spec:
            continue
        name = parse(spec)[0]
        classes = classes_of("-d" if setting == "detectors" else f"--{setting}")
        for option in option_names((classes | {"grid": mimodet.Grid, "harq": Harq})[name]):
            before = base | {setting: spec}
            if setting == "detectors":  # With QPSK, some of a detector's options act alike.
                before |= {"qam": 16} | ({"code": "tb:mcs=10"} if "harq" in base else {})
            if setting == "channel" and option in ("rows", "columns", "spacing"):
                before |= {"channel": name}
            before |= NEEDS.get(f"{name}.{option}", {})
            value = OPTIONS.get(f"{name}.{option}", OPTIONS[option])
            changed = write(name, parse(before[setting])[1] | {option: value})
            yield f"{setting}.{option}", before, before | {setting: changed}


def fault_of(path, old, new, messages):
    name = path.rpartition(".")[2]
    if new is None:
        is_named = re.search(rf"\b{name.removesuffix('s')}s?\b", messages[0])
        return None if is_named else "the refusal does not name it"
    if any(re.match(rf"{name}( of \S+|=\S+)? has no effect", text) for text in messages):
        return None if is_alike(new, old) else "it has an effect, against the warning"
    is_same = new == old if name == "precision" else is_alike(new, old)
    return "it is ignored" if is_same else None


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("link", LINKS)
def test_every_setting_on_every_link(link):
    base, seen, faults, refused = BASE | LINKS[link], {}, [], set()
    assert not any("has no effect" in text for text in outcome(base)[1])
    for path, before, after in changes(base):
        if before == after:
            continue
        new, messages = outcome(after)
        if new is None:
            refused.add(path)
        elif repr(before) not in seen:
            seen[repr(before)] = outcome(before)[0]
            assert seen[repr(before)], before
        if fault := fault_of(path, seen.get(repr(before)), new, messages):
            faults.append(f"{path}: {fault}: {after} {messages}")
    assert faults == []
    assert refused == set(REFUSED[link].split())


@pytest.mark.parametrize(
    ("new", "message", "fault"),
    [
        ([{"ber": 0.1}], "rnti has no effect on a grid", "it is ignored"),
        ([{"ber": 0.1}], "n is small", "it is ignored"),
        ([{"ber": 0.2}], "n of ldpc has no effect", "it has an effect, against the warning"),
        (None, "no such file", "the refusal does not name it"),
    ],
)
def test_what_counts_as_a_fault(new, message, fault):
    assert fault_of("code.n", [{"ber": 0.1}], new, [message]) == fault


def test_that_covers_every_setting_and_help_has_their_groups(command):
    assert {*SETTINGS, "threads", "scheduler"} == set(option_names(mimodet.Experiment))
    assert not set.intersection(*(set(names.split()) for names in REFUSED.values()))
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
