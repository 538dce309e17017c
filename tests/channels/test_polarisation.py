"""Two polarisations beside Sionna's. Each statistic is a mean over a drop."""

import numpy as np
import pytest
from support import counts, simulate
from test_uma_against_sionna import disagreements, phy, sionna_uma, tr38901

from mimodet import Grid
from mimodet.channels import CDL, UMa, channel, uma_tables
from mimodet.channels.cdl import _XPR

DUAL = {"polarization": "dual", "rows": 2}


def statistics(H):
    """From [drops, 2 slants, 2 columns, 2 rows, users, antennas]."""
    H = H / np.sqrt(np.mean(abs(H) ** 2, (1, 2, 3, 5), keepdims=True))
    pairs = {
        "slants": H[:, 0, ..., 0] * H[:, 1, ..., 0].conj(),
        "slants from the horizontal antenna": H[:, 0, ..., 1] * H[:, 1, ..., 1].conj(),
        "columns": H[:, 0, 0] * H[:, 0, 1].conj(),
        "rows": H[:, 1, :, 0] * H[:, 1, :, 1].conj(),
        "vertical power": abs(H[:, 0] + H[:, 1])[..., 0] ** 2,
    }
    pairs = {name: own.reshape(len(H), -1, *own.shape[3:]) for name, own in pairs.items()}
    found = {name: own.reshape(len(H), -1).mean(1).real for name, own in pairs.items()}
    by_user = np.moveaxis(H.reshape(len(H), 8, *H.shape[-2:]), 2, 1)
    gram = by_user.conj().mT @ by_user / 8
    for other in range(1, H.shape[-1]):
        found[f"antennas 0 and {other}"] = abs(gram[..., 0, other]).mean(1)
        found[f"antennas 0 and {other}, real"] = gram[..., 0, other].real.mean(1)
    found["balance"] = abs(np.log(gram[..., 0, 0].real / gram[..., 1, 1].real)).mean(1)
    found["least eigenvalue"] = np.log(np.linalg.eigvalsh(gram)[..., 0]).mean(1)
    return found


def ours(model, drops, users):
    H = model.draw(drops, 8, users * model.layers)
    return statistics(H.reshape(drops, 2, 2, 2, users, model.layers).astype(complex))


def theirs(gains):
    H = gains.sum(5)[:, 0, ..., 0].numpy().astype(complex)  # [drops, rx, users, antennas]
    H = H.reshape(*H.shape[:3], 2, -1).swapaxes(3, 4)  # Sionna numbers all of one slant first.
    return statistics(H.reshape(len(H), 2, 2, 2, H.shape[2], -1))


@pytest.mark.parametrize(
    "options",
    [{"layers": 2}, {"layers": 4}, {"layers": 2, "los": True}, {"layers": 2, "indoor": 1}],
)
def test_uma_has_sionna_s_statistics(options, monkeypatch):
    model = UMa(**DUAL, **options)
    expected = theirs(sionna_uma(model, 150, 4, 2, 2)(1, 1.0)[0])
    assert not disagreements(ours(model, 600, 4), expected)
    coupling = UMa._coupling

    def with_3_db_more(self, draws, chosen, xpr, *rest):
        return coupling(self, draws, chosen, xpr + 3, *rest)

    monkeypatch.setattr(UMa, "_coupling", with_3_db_more)
    assert disagreements(ours(model, 600, 4), expected)


@pytest.mark.parametrize("name", ["B", "C", "D"])
def test_cdl_has_sionna_s_statistics(name):
    phy.config.seed = 1
    mast = tr38901.PanelArray(2, 2, "dual", "cross", "omni", 3.5e9)
    handset = tr38901.PanelArray(1, 1, "dual", "VH", "omni", 3.5e9)
    expected = theirs(tr38901.CDL(name, 1e-7, 3.5e9, handset, mast, "uplink")(1000, 1, 1.0)[0])
    assert not disagreements(ours(CDL(model=name, **DUAL, layers=2, sector=0), 3000, 1), expected)
    assert disagreements(ours(CDL(model="A", **DUAL, layers=2, sector=0), 3000, 1), expected)


@pytest.mark.parametrize("version", ["16.1", "19.2"])
def test_the_cross_polarisation_ratios_are_sionna_s(version):
    def table(name):
        return tr38901.models.load_json(tr38901.models.parameter_file(f"{name}.json", version))

    assert {name: table(f"CDL-{name}")["xpr"] for name in "ABCDE"} == _XPR
    release = int(float(version))
    columns = uma_tables.outdoor(release, 4e9), uma_tables.in_sight(release, 4e9)
    for name, own in zip(
        ("NLoS", "LoS", "O2I"), (*columns, uma_tables.indoor(release)), strict=True
    ):
        assert own.xpr == (table(f"UMa_{name}")["muXPR"], table(f"UMa_{name}")["sigmaXPR"])


@pytest.mark.parametrize("spec", ["cdl:model=A;D;C", "uma:los=random", "uma:power_control=fast"])
def test_each_stream_and_slant_has_unit_gain(spec):
    model = channel(spec, polarization="dual", layers="2;1;3", speed="0;30;5")
    H = model.draw_slots(1500, Grid(3, 2, 2e6), 4, 6)
    np.testing.assert_allclose(np.mean(abs(H) ** 2, (0, 1, 2)), 1, atol=0.13)


@pytest.mark.parametrize("name", ["cdl", "uma"])
def test_a_user_s_layers_share_its_place_and_speed(name):
    model = channel(name, polarization="dual", layers="2;1;2", speed="0;0;30", rows=1)
    H = model.draw_slots(200, Grid(16, 14, 5e5), 64, 5)
    assert (abs(H[:, 0] - H[:, -1]).max((0, 1, 2)) > 1e-4).tolist() == [0, 0, 0, 1, 1]
    beams = np.sum(abs(np.fft.fft(H[:, 0].reshape(200, 16, 2, 32, 5), axis=3)) ** 2, (1, 2))
    alike = np.mean([np.corrcoef(own.T) for own in beams], 0)
    assert min(alike[0, 1], alike[3, 4]) > 0.5 > 0.3 > max(alike[1, 2], alike[2, 3])


def test_an_experiment_takes_the_layers_from_its_codes():
    link = {"rx": 8, "tx": 3, "qam": None, "grid": 24, "code": ["tb", "tb:layers=2"], "slots": 3}
    link |= {"impair": "interference:users=3", "estimator": "lmmse"}
    spec = "uma:polarization=dual,speed=1;9"
    assert counts(simulate(**link, channel=spec)) == counts(
        simulate(**link, channel=f"{spec},layers=1;2")
    )
    with pytest.raises(ValueError, match=r"the codes have \(1, 2\)"):
        simulate(**link, channel=f"{spec},layers=2;1")


@pytest.mark.parametrize(
    ("spec", "rx", "message"),
    [
        ("cdl:polarization=dual", 5, "come in pairs"),
        ("uma:polarization=dual,rows=4,columns=2", 8, "8 pairs, but rx is 8, or 4 pairs"),
        ("uma:polarization=dual,layers=2", 8, "add up to 2; expected tx = 3"),
        ("uma:polarization=dual,layers=2;1,speed=1;2;3", 8, "or 2, one for each user"),
        ("uma:layers=2;1", 8, "needs polarization=dual"),
    ],
)
def test_refusals(spec, rx, message):
    with pytest.raises(ValueError, match=message):
        channel(spec).draw(1, rx, 3)
