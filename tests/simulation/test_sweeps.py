from pathlib import Path
from typing import Annotated

import pytest
from pydantic import BeforeValidator
from support import counts, read_csv, simulate

import mimodet
from mimodet.parts.specs import as_items


def test_a_convergence_study(command):
    flags = "--rx 16 --tx 8 --qam 16 --snr 14 --vectors 1000 --out run"
    command(f"simulate {flags} -d cg -d irsd -d lmmse --sweep iterations/moves=1:3:10")
    rows = read_csv("run/results.csv")
    assert [row["iterations/moves"] for row in rows] == [*["1", "4", "7", "10"] * 2, ""]
    alone = simulate(rx=16, tx=8, snr=14, vectors=1000, detectors={"cg": "cg:iterations=4"})
    assert counts(rows[1:2]) == counts(alone)
    assert rows[3]["bit_errors"] == rows[-1]["bit_errors"]
    assert mimodet.Results.load("run").plot().axes[0].get_xlabel() == "iterations/moves"
    assert Path("run/curves.png").exists()


@pytest.mark.parametrize(
    ("sweep", "second"),
    [
        ("rx=4,6", {"rx": 6}),
        ("csi_error=0,0.1", {"csi_error": 0.1}),
        ("channel.tx=0,0.9", {"channel": "kronecker:tx=0.9"}),
    ],
)
def test_sweeping_the_link(sweep, second):
    settings = {"channel": "kronecker", "vectors": 500}
    rows = simulate(sweep=sweep, **settings).rows
    assert counts(rows[1:]) == counts(simulate(**settings | second)) != counts(rows[:1])


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ("iteration=1,2", "Did you mean 'iterations'"),
        ("iterations", "expected key=values"),
        ("iterations=0,1", "iterations is '0'"),
        ("damping=0.1,0.2", "which the sweep sets too"),
    ],
)
def test_bad_sweeps(sweep, message):
    with pytest.raises(ValueError, match=message):
        simulate(sweep=sweep, detectors="ep:damping=0.5")


@pytest.mark.parametrize(
    ("detector", "sweep", "link"),
    [
        ("joint", "estimator=ls,known", {"grid": 12, "slots": 2, "code": "tb"}),
        ("joint", "detector=ep,auto", {"grid": 12, "slots": 2, "code": "tb"}),
        ("tracking", "detector=ep,zf", {"pilot_blocks": 1, "data_blocks": 1, "trials": 1}),
        ("own", "shape=1;2,3;4", {"vectors": 10}),
        ("own", "table=a.npy,b.npy", {"vectors": 10}),
        ("own", "work=1j,2", {"vectors": 10}),
    ],
)
def test_any_swept_value_is_stored_plotted_and_resumed(tmp_path, detector, sweep, link):
    @mimodet.register
    class Own(mimodet.detectors.MF):
        name = "own"
        shape: Annotated[tuple[int, ...], BeforeValidator(as_items)] = (0,)
        table: Path | None = None
        work: complex = 0

    settings = {"detectors": detector, "sweep": sweep, "snr": "4,8", **link}
    rows = simulate(tmp_path, **settings).rows
    assert [row["detector"] for row in rows] == [detector] * 4
    assert mimodet.Results.load(tmp_path).rows == rows == simulate(tmp_path, **settings).rows
    assert len(mimodet.Results.load(tmp_path).plot().axes[0].get_legend().texts) >= 2


SLOTS = {"tx": 2, "qam": None, "grid": 12, "slots": 3, "code": "tb", "channel": "tdl", "snr": 4}


@pytest.mark.parametrize(
    ("first", "sweep", "second"),
    [
        ({}, "code.mcs=4,20", {"code": "tb:mcs=20"}),
        ({}, "code.2.mcs=4,20", {"code": ["tb", "tb:mcs=20"]}),
        ({}, "channel.rx/channel.tx=0,0.5", {"channel": "tdl:rx=0.5,tx=0.5"}),
        ({}, "rx/tx=4/2,6/3", {"rx": 6, "tx": 3}),
        ({}, "channel=tdl,(tdl:model=C,speed=30)", {"channel": "tdl:model=C,speed=30"}),
        ({}, "estimator=ls,known", {"estimator": "known"}),
        ({}, "powers=(0,0),(0,9)", {"powers": "0,9"}),
        (
            {"estimator": "adaptive"},
            "estimator.noise=given,white",
            {"estimator": "adaptive:noise=white"},
        ),
        ({"detectors": "ep"}, "detector.iterations=9,1", {"detectors": "ep:iterations=1"}),
        (
            {"detectors": "joint"},
            "detector.effort=1,0",
            {"detectors": "joint:detector=auto:effort=0"},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_path_reaches_any_part(first, sweep, second):
    swept, (alone,) = (
        simulate(**SLOTS | first, sweep=sweep).rows,
        simulate(**SLOTS | first | second),
    )
    assert swept[0]["nmse_db"] != swept[1]["nmse_db"] == alone["nmse_db"]
    assert swept[1]["bler"] == alone["bler"]


def test_several_sweeps_multiply(command):
    line = "simulate --rx 4 --tx 2 --grid 12 --code tb --snr 4 -d ep --baseline lmmse --out run"
    line += " --sweep code.mcs=4,9,14 --sweep iterations=1,5"
    command(f"{line} --slots 2")
    assert "starts again" not in command(f"{line} --slots 3")[1]
    results = mimodet.Results.load("run")
    expected = [(m, i) for m in (4, 9, 14) for i in (1, 5)] + [(m, None) for m in (4, 9, 14)]
    assert [(row["code.mcs"], row["iterations"]) for row in results] == expected
    alone = simulate(**SLOTS | {"channel": "rayleigh", "detectors": "ep:iterations=5"})
    assert results.rows[5]["bit_errors"] == alone.rows[0]["bit_errors"]
    assert all("bler_ratio" in row for row in results.rows[:6])
    axes = results.plot("ser").axes[0]
    assert axes.get_xlabel() == "code.mcs"
    assert [t.get_text() for t in axes.get_legend().texts][:3] == [
        "ep, iterations=1",
        "ep, iterations=5",
        "lmmse",
    ]
    assert "iterations is swept twice" in command(line, "--sweep", "iterations=2", code=2)[1]


def test_an_option_that_a_label_fixes_is_refused_behind_several_estimators():
    with pytest.raises(ValueError, match="which the sweep sets too"):
        simulate(
            **SLOTS, detectors="ep:iterations=1", estimator=["ls", "known"], sweep="iterations=5,9"
        )


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("adc.bits", "has no adc; give --impair adc"),
        ("harq.interval", "has no harq; give --harq"),
        ("code.mcs", "has no code; give --code"),
        ("evm.bd", "unknown option to sweep .* evm.db"),
    ],
)
def test_a_path_into_a_missing_part(path, message):
    with pytest.raises(ValueError, match=message):
        simulate(impair="evm", sweep=f"{path}=1,2")


def test_a_name_with_a_hyphen():
    @mimodet.register
    class Turned(mimodet.Impairment):
        name = "phase-turn"
        in_radians: float = 0.0

        def at_users(self, x, scene):
            return x * 1j ** (self.in_radians / 1.5708)

    alone = simulate(impair="phase-turn:in_radians=1", vectors=100)
    for path in ("phase-turn.in-radians", "impair.phase_turn.in_radians"):
        rows = simulate(impair="phase-turn", sweep=f"{path}=0,1", vectors=100).rows
        assert counts(rows[1:]) == counts(alone) != counts(rows[:1])
    assert [row["impair.phase-turn.in_radians"] for row in rows] == [0, 1]
    with pytest.raises(ValueError, match="give --impair phase-turn"):
        simulate(sweep="phase-turn.in_radians=0,1")


@pytest.mark.parametrize(
    ("settings", "part", "option", "last"),
    [
        ({}, "channel=tdl,cdl", "channel.speed=1,90", {"channel": "cdl:speed=90"}),
        (
            {"channel": "awgn", "rx": 2},
            "channel=cdl,tdl",
            "channel.rx=0,0.9",
            {"channel": "tdl:rx=0.9"},
        ),
        (
            {},
            "impair=evm,(adc:oversampling=2)",
            "adc.bits=6,1",
            {"impair": "adc:oversampling=2,bits=1"},
        ),
        (
            {"impair": ["adc", "evm"]},
            "impair.told=true,false",
            "evm.told=false,true",
            {"impair": ["adc:told=false", "evm"]},
        ),
        (
            {"estimator": "smooth"},
            "estimator=smooth,adaptive",
            "estimator.noise=given,white",
            {"estimator": "adaptive:noise=white"},
        ),
        (
            {"detectors": "joint"},
            "detector=vamp,ep",
            "detector.iterations=2,1",
            {"detectors": "joint:detector=ep:iterations=1"},
        ),
        ({}, "grid=12,24", "grid.boost=0,6", {"grid": "24,boost=6"}),
        ({}, "code=tb,(tb:table=2)", "code.mcs=4,9", {"code": "tb:table=2,mcs=9"}),
        ({}, "code.mcs=4,9", "code.2.mcs=4,20", {"code": ["tb:mcs=9", "tb:mcs=20"]}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore:the sweep overrules")
def test_the_order_of_sweeps_changes_no_row(settings, part, option, last):
    def numbers(row):
        return row["bit_errors"], row["nmse_db"], row["bler"]

    keys, found = [sweep.partition("=")[0] for sweep in (part, option)], []
    for sweeps in ([part, option], [option, part]):
        rows = simulate(**SLOTS | settings, sweep=sweeps).rows
        found.append({tuple(row[key] for key in keys): numbers(row) for row in rows})
    assert found[0] == found[1]
    assert numbers(rows[-1]) == numbers(simulate(**SLOTS | settings | last).rows[0])
    options = [row[keys[1]] for row in rows]
    assert options == sorted(options, key=options.index)  # The first sweep is the slowest.


@pytest.mark.parametrize(
    ("sweeps", "message"),
    [
        (["adc.bits=1,2", "impair.bits=3,4"], "set the same option"),
        (["adc.bits=1,2", "impair.1.bits=3,4"], "set the same option"),
        (["iterations=1,2", "detector.iterations=3,4"], "drop one"),
        (["channel.speed=1,2", "channel=cdl,(tdl:speed=3)"], "sets speed, which the sweep"),
        (["adc.bits=1,2", "impair=evm,(adc:bits=3)"], "sets bits, which the sweep"),
        (["grid.subcarriers=12,24", "grid=36,48"], "sets subcarriers, which the sweep"),
        (["grid.boost=1,2", "grid=12,(24,boost=3)"], "sets boost, which the sweep"),
    ],
)
@pytest.mark.filterwarnings("ignore:the sweep overrules")
def test_sweeps_that_would_overwrite_each_other(sweeps, message):
    for sweep in (sweeps, sweeps[::-1]):
        with pytest.raises(ValueError, match=message):
            simulate(**SLOTS, detectors="ep", impair="adc", sweep=sweep)
