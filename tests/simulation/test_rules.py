"""Stopping rules, and what counts may depend on."""

import tracemalloc

import pytest
from support import counts, simulate

import mimodet
from mimodet.parts.ranges import expand
from mimodet.simulation.plan import make_plan

SWEEP = {"rx": 8, "snr": "6:4:18", "max_vectors": 30_000}


def test_counts_depend_on_the_seed_alone():
    one, three = (counts(simulate(**SWEEP, detectors=["lmmse", "ep"], threads=n)) for n in (1, 3))
    assert one == three
    assert one != counts(simulate(**SWEEP, detectors=["lmmse", "ep"], seed=1))


def test_other_detectors_and_points_change_nothing():
    alone = counts(simulate(**SWEEP | {"snr": 14}, detectors="ep"))
    assert alone.items() <= counts(simulate(**SWEEP, detectors=["zf", "ep"], bounds="mf")).items()


def test_detectors_see_the_same_data():
    rows = simulate(detectors=["lmmse", "ep:iterations=1,start=textbook"], vectors=3000).rows
    assert rows[0]["bit_errors"] == rows[1]["bit_errors"]


def test_vectors_is_exact():
    assert [row["vectors"] for row in simulate(snr=[0, 40], vectors=4099)] == [4099, 4099]


def test_a_point_ends_at_enough_errors_or_at_the_budget():
    low, middle, high = simulate(rx=8, snr=[0, 17, 40], min_errors=300, max_vectors=50_000)
    assert low["vectors"] == 2048
    assert 300 <= middle["vector_errors"] < 400
    assert (high["vectors"], high["bit_errors"], high["ber_low"]) == (50_000, 0, 0)
    assert high["ber_high"] > 0


@pytest.mark.parametrize(
    ("link", "expected"),
    [
        ({}, 1_000_000),
        ({"vectors_per_channel": 100}, 10_000),
        ({"vectors_per_channel": 100_000}, 100),
        ({"grid": 3276}, 100),
        ({"grid": 3276, "qam": None, "code": "tb", "harq": 4}, 100),
        ({"pilot_blocks": 1, "data_blocks": 500}, 100),
        ({"vectors_per_channel": 100_000, "max_vectors": 1_000_000}, 10),
        ({"grid": 3276, "slots": 3}, 3),
    ],
)
def test_the_default_budget_has_enough_draws_and_a_stated_one_is_kept(link, expected):
    experiment = mimodet.Experiment(**{"rx": 1, "tx": 1, "qam": 4} | link, snr=0, detectors="zf")
    assert experiment.most_draws(make_plan(experiment).link.vectors_per_draw) == expected


def test_a_block_experiment_follows_the_stopping_rules():
    (entry,) = simulate(rx=1, tx=1, snr=-10, pilot_blocks=1, data_blocks=1, code="rs:m=6").entries
    assert entry.tally.deciding.hit == 100


def test_stop_below_ends_each_curve_by_itself():
    results = simulate(rx=8, snr="5:5:25", detectors=["mf", "ep"], stop_below=0.01, threads=3)
    rates = {name: [r["ber"] for r in results if r["detector"] == name] for name in ("mf", "ep")}
    assert len(rates["mf"]) == 5
    assert len(rates["ep"]) < 5
    assert rates["ep"][-1] < 0.01 <= rates["ep"][-2]


def test_memory_does_not_grow_with_the_run(monkeypatch):
    # Tasks grow with the run up to this limit, which the shorter run must reach too.
    monkeypatch.setattr("mimodet.simulation.schedule._MOST_BLOCKS", 1)

    def peak(vectors):
        tracemalloc.start()
        simulate(vectors=vectors, threads=1)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    peak(400_000)  # This leaves the batches that a thread keeps, and fills free lists.
    assert peak(400_000) < 1.2 * peak(40_000)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0:0.1:0.3", [0, 0.1, 0.2, 0.3]),
        ("4:-3:-4", [4, 1, -2]),
        ("-5, 1e1", [-5, 10]),
        ("3:1:3", [3]),
    ],
)
def test_ranges(text, values):
    assert [float(value) for value in expand("snr", text)] == values


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"snr": "0:10"}, "start:step:stop"),
        ({"snr": "0:0:10"}, "start:step:stop"),
        ({"snr": "10:1:0"}, "leads from start to stop"),
        ({"snr": "0:nan:1"}, "start:step:stop"),
        ({"snr": "0:1e-30:10"}, "too many"),
        ({"snr": "nan"}, "snr is 'nan'"),
        ({"snr": []}, "snr is empty"),
        ({"snr": 3, "ebn0": 3, "qam": None}, "qam is missing"),
        ({"rx": None}, "rx is missing"),
        ({"rx": 10**6}, "rx is 1000000"),
        ({"detectors": []}, "no detector"),
        ({"detectors": ["ep", "ep"]}, "twice"),
        ({"detectors": "zf", "tx": 5}, "zf needs"),
        ({"vectors": 0}, "vectors is 0"),
        ({"vectors": 10, "vectors_per_channel": 4}, "multiple of 4"),
        ({"axes": "rx,tx"}, "axes is for a channel file"),
        ({"channel": "absent.mat"}, "absent.mat"),
        ({"bounds": "genie"}, "unknown bound"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        simulate(**settings)


def test_a_warning_points_at_the_caller():
    experiment = mimodet.Experiment(
        rx=2, tx=2, qam=4, snr=30, detectors="zf", csi_error=1, csi_aware=False, vectors=1
    )
    with pytest.warns(UserWarning, match="outweighs the noise") as caught:
        mimodet.simulate(experiment)
    assert caught[0].filename == __file__
