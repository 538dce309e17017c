"""Sionna's UMa is the reference. Each statistic is a mean over a drop, so drops are independent."""

from functools import cache

import numpy as np
import pytest

from mimodet import Grid
from mimodet.channels import UMa, uma_tables

torch = pytest.importorskip("torch")
phy = pytest.importorskip("sionna.phy")
tr38901 = pytest.importorskip("sionna.phy.channel.tr38901")

ROWS, COLUMNS, USERS, DROPS = 4, 4, 8, 100
VERSIONS = {16: "16.1", 19: "19.2"}
MODELS = {
    "default": UMa(rows=ROWS),
    "release 19": UMa(rows=ROWS, release=19, pattern="omni", row_spacing=2, power_control="fast"),
    "indoor": UMa(rows=ROWS, indoor=0.7, carrier=28e9, radius=100, power_control="none"),
    "in sight": UMa(rows=ROWS, los=True),
}


def sionna_uma(model, drops, users, rows=1, columns=1, seed=1):
    """Sionna's model, with users placed as ours describes."""
    rng, shape = np.random.default_rng(seed), (drops, users)
    distance = np.sqrt(rng.uniform(model.min_distance**2, model.radius**2, shape))
    place = distance * np.exp(1j * np.radians(model.sector) * rng.uniform(-0.5, 0.5, shape))
    indoor = rng.random(shape) < model.indoor
    height = 1.5 + 3 * indoor * rng.integers(rng.integers(4, 9, shape))
    heading = rng.uniform(0, 2 * np.pi, shape)
    velocity = model.speed * np.stack([np.cos(heading), np.sin(heading), 0 * heading], -1)
    phy.config.seed = seed
    array = tr38901.PanelArray(
        rows,
        columns,
        model.polarization,
        "cross" if model.layers else "V",
        "omni" if model.pattern == "omni" else "38.901",
        model.carrier,
        element_vertical_spacing=model.row_spacing or model.spacing,
    )
    handset = tr38901.PanelArray(1, 1, "single", "V", "omni", model.carrier)
    facing = np.zeros((*shape, 3))
    if model.layers:
        handset = tr38901.PanelArray(1, model.layers // 2, "dual", "VH", "omni", model.carrier)
        facing[..., 0] = rng.uniform(0, 2 * np.pi, shape)
    peer = tr38901.UMa(
        model.carrier, "low", handset, array, "uplink", spec_version=VERSIONS[model.release]
    )
    peer.set_topology(
        ut_loc=torch.tensor(np.stack([place.real, place.imag, height], -1), dtype=torch.float32),
        bs_loc=torch.tensor([0, 0, model.height]).repeat(drops, 1, 1),
        ut_orientations=torch.tensor(facing, dtype=torch.float32),
        bs_orientations=torch.zeros(drops, 1, 3),
        ut_velocities=torch.tensor(velocity, dtype=torch.float32),
        in_state=torch.tensor(indoor),
        los=None if model.los == "random" else model.los,
    )
    return peer


def flat(peer):
    return peer(1, 1.0)[0].sum(5)[:, 0, :, :, 0, 0].numpy().astype(complex)


@cache
def reference(name):
    return flat(sionna_uma(MODELS[name], DROPS, USERS, ROWS, COLUMNS))


def statistics(H):
    H = H / np.linalg.norm(H, axis=1, keepdims=True)
    gram = H.conj().mT @ H
    eigenvalues = np.log10(np.linalg.eigvalsh(gram))
    between_users = abs(gram[:, *np.triu_indices(USERS, 1)])
    found = {
        "eigenvalue spread": eigenvalues[:, -1] - eigenvalues[:, 0],
        "median eigenvalue": eigenvalues[:, USERS // 2],
        "largest eigenvalue": eigenvalues[:, -1],
        "between users": between_users.mean(1),
        "closest users": between_users.max(1),
    }
    grid = H.reshape(-1, COLUMNS, ROWS, USERS)
    for across, down in ((1, 0), (3, 0), (0, 1), (0, 3), (1, 1)):
        pairs = grid[:, across:, down:] * grid[:, : COLUMNS - across, : ROWS - down].conj()
        correlation = pairs.mean((1, 2)) * ROWS * COLUMNS
        for part in (np.real, np.imag, np.abs):
            found[f"antennas {across}, {down} {part.__name__}"] = part(correlation).mean(1)
    return found


def disagreements(ours, theirs):
    """The statistics that lie over 3.5 standard errors apart."""
    scores = {
        key: (a.mean() - b.mean()) / np.sqrt(a.var() / len(a) + b.var() / len(b))
        for (key, a), b in zip(ours.items(), theirs.values(), strict=True)
    }
    return {key: score for key, score in scores.items() if not abs(score) < 3.5}


def compare(model, name):
    ours = model.draw(5 * DROPS, ROWS * COLUMNS, USERS).astype(complex)
    return disagreements(statistics(ours), statistics(reference(name)))


@pytest.mark.parametrize("name", MODELS)
def test_eigenvalues_and_correlations_match(name):
    assert not compare(MODELS[name], name)


@pytest.mark.parametrize(
    "change", [{"release": 19}, {"pattern": "omni"}, {"radius": 300}, {"sector": 90}]
)
def test_the_comparison_notices_another_model(change):
    assert compare(UMa(rows=ROWS, **change), "default")


@pytest.mark.parametrize(("carrier", "indoor"), [(4.8e9, 0.5), (28e9, 0.5)])
def test_gains_without_power_control_match(carrier, indoor):
    def gains(H):
        decibels = 20 * np.log10(abs(H[:, 0]))
        return {"spread": decibels.std(1), "lead": decibels.max(1) - np.median(decibels, 1)}

    model = UMa(carrier=carrier, indoor=indoor, power_control="none")
    theirs = flat(sionna_uma(model, 40, 16))
    assert not disagreements(gains(model.draw(600, 1, 16)), gains(theirs))


@pytest.mark.parametrize("options", [{}, {"los": "random"}, {"los": True}, {"indoor": 1}], ids=str)
def test_correlations_over_a_slot_match(options):
    def over_slot(H):
        H = H / np.linalg.norm(H, axis=(1, 2), keepdims=True)
        pairs = {f"{n} symbols": H[:, n:] * H[:, :-n].conj() for n in (3, 13)}
        pairs |= {f"{n} subcarriers": H[:, :, n:] * H[:, :, :-n].conj() for n in (2, 12, 40)}
        return {
            f"{name} {part.__name__}": part(values.sum((1, 2))).mean(1)
            for name, values in pairs.items()
            for part in (np.real, np.imag, np.abs)
        }

    model, grid = UMa(speed=30, **options), Grid(48)
    frequencies = phy.channel.subcarrier_frequencies(48, grid.spacing)
    taps = sionna_uma(model, DROPS, 4)(14, 1 / grid.symbol_time)
    theirs = phy.channel.cir_to_ofdm_channel(frequencies, *taps)[:, 0, 0, :, 0].numpy()
    theirs = over_slot(np.moveaxis(theirs, 1, 3))
    assert not disagreements(over_slot(model.draw_slots(500, grid, 1, 4)[..., 0, :]), theirs)
    slower = UMa(speed=25, **options).draw_slots(500, grid, 1, 4)[..., 0, :]
    assert disagreements(over_slot(slower), theirs)


@pytest.mark.parametrize("release", VERSIONS)
@pytest.mark.parametrize("column", ["NLoS", "LoS", "O2I"])
def test_tables_match(release, column):
    files, names = tr38901.models, ["SF", "DS", "ASD", "ASA", "ZSD", "ZSA", "K"]
    theirs = files.load_json(files.parameter_file(f"UMa_{column}.json", VERSIONS[release]))
    outdoors = {"NLoS": uma_tables.outdoor, "LoS": uma_tables.in_sight}.get(column)
    ours = outdoors(release, 10e9) if outdoors else uma_tables.indoor(release)
    for name in ("DS", "ASD", "ASA", "ZSA"):  # At 10 GHz, lg f is 1.
        found = ours.means[names.index(name)], ours.deviations[names.index(name)]
        expected = [theirs[f"{kind}{name}a"] + theirs[f"{kind}{name}c"] for kind in ("mu", "sigma")]
        assert found == pytest.approx(expected), name
    keys = ["cASD", "cASA", "cZSA", "numClusters", "rTau", "zeta", "CPhiNLoS", "CThetaNLoS"]
    assert [*ours.cluster_spreads[1:], *list(vars(ours).values())[-5:]] == [theirs[k] for k in keys]
    names = names[: len(ours.cross_correlation) + 1]
    assert ours.correlation_distances[: len(names)] == tuple(theirs[f"corrDist{a}"] for a in names)
    for a, row in zip(names[1:], ours.cross_correlation, strict=True):
        cross = [theirs.get(f"corr{a}vs{b}", theirs.get(f"corr{b}vs{a}")) for b in names]
        assert list(row) == cross[: len(row)], a
