"""Channels from paths, beside Sionna's conversion and plain sums over the paths."""

import itertools
import pickle

import h5py
import numpy as np
import pytest
import scipy.io
from support import counts, normal, shared, simulate

import mimodet
from mimodet import Grid
from mimodet.channels import DeepMIMO, Paths, channel
from mimodet.channels.base import Draws

GRID = Grid(12, 3, 1e6)
FREQUENCIES = GRID.spacing * np.arange(-6, 6)
RAW = {"normalize": "none", "align": False}
RNG = np.random.default_rng(0)


def numbers_of(found, expected):
    """Which of the expected each one found is."""
    distances = np.array([[abs(one - other).max() for other in expected] for one in found])
    assert distances.min(1).max() < 2e-5 * abs(np.array(expected)).max()
    return distances.argmin(1)


def cells(*values):
    array = np.empty(len(values), object)
    array[:] = [np.asarray(own) for own in values]
    return array


@pytest.mark.parametrize("per_antenna", [False, True])
def test_sionna_s_paths_give_sionna_s_channel(save, named_kind, per_antenna):
    torch, phy = pytest.importorskip("torch"), pytest.importorskip("sionna.phy")
    a = normal(RNG, 2, 1, 4, 3, 2, 5, 3)
    tau = RNG.uniform(0, 1e-6, a.shape[:-1] if per_antenna else (2, 1, 3, 5))
    a[..., -1, :], tau[..., -1] = 0, -1  # As the ray tracer fills its arrays.
    given = map(torch.tensor, (FREQUENCIES, a, tau))
    expected = phy.channel.cir_to_ofdm_channel(*given).numpy().reshape(2, 4, 6, 3, 12)
    model = Paths(file=save(named_kind, a=a, tau=tau), **RAW)
    found = model.draw_slots(12, GRID, 4, 6)
    assert set(numbers_of(found, expected.transpose(0, 3, 4, 1, 2))) == {0, 1}
    flat = np.moveaxis(a.sum(5).reshape(2, 4, 6, 3), 3, 1)
    assert len(set(numbers_of(model.draw(60, 4, 6), flat.reshape(6, 4, 6)))) == 6
    numbers_of(model.draw_series(9, 2, 4, 6), [*flat[:, :2], *flat[:, 1:]])


@pytest.mark.parametrize("axes", [None, "complex,receiver,rx,user,tx,path,time"])
def test_the_ray_tracer_s_real_and_imaginary_parts(save, named_kind, axes):
    a, tau = normal(RNG, 1, 4, 3, 2, 5, 1), RNG.uniform(0, 1e-6, (1, 3, 5))
    model = Paths(file=save(named_kind, a=np.array([a.real, a.imag]), tau=tau), axes=axes, **RAW)
    expected = spectrum(a.reshape(4, 6, 5), tau[0].repeat(2, 0))
    numbers_of(model.draw_slots(2, GRID, 4, 6)[:, 0], [expected])


def test_a_downlink_gets_the_axes_that_turn_it_round(save):
    a, tau = normal(RNG, 3, 2, 1, 8, 5, 1), RNG.uniform(0, 1e-6, (3, 1, 5))
    path = save("npz", a=a, tau=tau)
    with pytest.warns(UserWarning, match="each user has 8 antennas, and the receiver 2") as caught:
        Paths(file=path)
    model = Paths(file=path, axes=str(caught[0].message).rpartition(" ")[2], **RAW)
    expected = spectrum(a.reshape(6, 8, 5), tau.repeat(2, 0)).mT
    numbers_of(model.draw_slots(2, GRID, 8, 6)[:, 0], [expected])


def spectrum(coeff, delay):
    """[subcarriers, rx, tx] from [rx, tx, paths]."""
    return (coeff * np.exp(-2j * np.pi * FREQUENCIES[:, None, None, None] * delay)).sum(3)


@pytest.mark.parametrize("delays", [(4, 2, 5, 3), (5, 3)])
def test_quadriga_s_coefficients_with_either_end_as_the_base_station(save, matlab_kind, delays):
    coeff, delay = normal(RNG, 4, 2, 5, 3), RNG.uniform(0, 1e-6, delays)
    path = save(matlab_kind, coeff=coeff, delay=delay)
    expected = np.array([spectrum(coeff[..., n], delay[..., n]) for n in range(3)])
    up = Paths(file=path, **RAW).draw_slots(20, GRID, 4, 2)
    down = Paths(file=path, axes="tx,rx,path,snapshot", **RAW).draw_slots(20, GRID, 2, 4)
    assert len(set(numbers_of(up[:, 0], expected))) == 3
    numbers_of(down[:, 2].mT, expected)


def links(*paths):
    """For each link and snapshot, gains and delays [rx, tx, paths]."""
    return [[(normal(RNG, 4, 2, n), RNG.uniform(0, 1e-6, (4, 2, n))) for n in own] for own in paths]


def spectra(*users):
    return [
        np.concatenate([spectrum(*own) for own in each], 2) for each in zip(*users, strict=True)
    ]


def archive(path, users, order):
    """Laid out as quadriga-lib 0.12 writes it, which leaves out what has no path."""
    with h5py.File(path, "w") as file:
        file["ChannelDims"], file["Order"] = [len(order), 1, 1, 1], order
        for link, snapshots in enumerate(users, 1):
            for number, (coeff, delay) in enumerate(snapshots):
                group = f"channel_{link}/" + f"Snap_{number}/" * (len(snapshots) > 1)
                arrays = {"coeff_re": coeff.real, "coeff_im": coeff.imag, "delay": delay}
                file.update({group + name: own.T for name, own in arrays.items() if own.size})
    return path


@pytest.mark.parametrize("paths", [[(5, 3), (1, 1), (2, 4)], [(5,), (2,), (4,)]])
def test_quadriga_lib_s_archive(tmp_path, paths):
    users = links(*paths)
    path = archive(tmp_path / "links.h5", users, [3, 0, 1])  # The second link was replaced.
    found = Paths(file=path, **RAW).draw_slots(20, GRID, 4, 4)[:, 0]
    assert len(set(numbers_of(found, spectra(users[2], users[0])))) == len(paths[0])
    alone = Paths(file=path, variable="channel_3", **RAW)
    numbers_of(alone.draw_slots(5, GRID, 4, 2)[:, 0], spectra(users[2]))
    assert simulate(rx=None, tx=None, channel=path, vectors=9).link["tx"] == 4


def test_what_has_no_path_keeps_its_place_in_an_archive(tmp_path):
    users = links((5, 0, 2), (0, 0, 0), (1, 2, 0))
    path = archive(tmp_path / "links.h5", users, [1, 2, 3])
    with pytest.warns(UserWarning, match="no path reaches 55.6%"):
        found = Paths(file=path, silent="keep", **RAW).draw_slots(30, GRID, 4, 6)[:, 0]
    assert len(set(numbers_of(found, spectra(*users)))) == 3
    with h5py.File(path, "a") as file:
        del file["channel_3/Snap_1/delay"]
    with pytest.raises(ValueError, match="channel_3 lacks gains or delays"):
        Paths(file=path)


def test_the_archive_of_quadriga_s_mat_save(save, matlab_kind):
    users, held = links((5, 5), (3, 3)), {"ChannelDims": np.array([2, 1, 1, 1])}
    for link, snapshots in enumerate(users, 1):
        for name, own in zip(("Coeffs", "Delays"), zip(*snapshots, strict=True), strict=True):
            held[f"channel_{link:05}_{name}"] = np.stack(own, 3)
    path = save(matlab_kind, Order=np.array([1, 2, 0, 0], np.uint16), **held)
    found = Paths(file=path, **RAW).draw_slots(20, GRID, 4, 4)[:, 0]
    assert len(set(numbers_of(found, spectra(*users)))) == 2
    link = {"rx": 4, "tx": 2, "channel": path, "axes": "rx,tx,path,snapshot", "vectors": 9}
    assert "recorded" in simulate(**link, variable="channel_00001_Coeffs").link["channel"]


@pytest.mark.parametrize("as_structs", [False, True])
def test_cells_of_users_may_differ_in_their_paths(save, as_structs):
    coeffs = [normal(RNG, 4, 1, count) for count in (2, 0, 6)]
    delays = [RNG.uniform(1e-6, 2e-6, own.shape[2]) for own in coeffs]
    pairs = [{"coeff": c, "delay": d} for c, d in zip(coeffs, delays, strict=True)]
    held = (
        {"c": np.array(pairs)} if as_structs else {"coeff": cells(*coeffs), "delay": cells(*delays)}
    )
    found = Paths(file=save("mat", **held), silent="skip", normalize="user").draw_slots(
        1, GRID, 4, 2
    )
    for user, (c, d) in enumerate(zip(coeffs[::2], delays[::2], strict=True)):
        expected = spectrum(c, d - d.min()) / np.sqrt(np.sum(abs(c) ** 2) / 4)
        np.testing.assert_allclose(found[0, 0, ..., user, None], expected, atol=1e-5)


@pytest.fixture
def numbered(save):
    """Three draws of five users, whose gain is 10·draw + user, both from 1. Two have no path."""
    a = 10.0 * np.c_[1:4] + np.arange(1, 6)
    a[:, 3] = a[0, 1] = 0
    return save("npz", a=a.reshape(3, 1, 1, 5, 1, 1, 1), tau=np.zeros((3, 1, 5, 1)))


def test_users_are_drawn_evenly_without_replacement(numbered):
    H = Paths(file=numbered, silent="skip", draws=2, **RAW).draw(12_000, 1, 3)[:, 0].real
    kinds, times = np.unique(H, axis=0, return_counts=True)
    assert kinds.tolist() == list(map(list, itertools.permutations([21, 22, 23, 25], 3)))
    assert abs(times - 500).max() < 80


def test_picking_and_skipping(numbered):
    def seen(tx, **options):
        H = Paths(file=numbered, **RAW | options).draw(200, 1, tx)[:, 0].real
        return np.unique(H, axis=0).tolist()

    assert seen(2, users=[5, 1], draws="1:2:3") == [[15, 11], [35, 31]]
    assert seen(4, silent="skip") == [[21, 22, 23, 25], [31, 32, 33, 35]]
    assert seen(1, silent="skip", draws=1) == [[11], [13], [15]]
    assert np.mean(np.square(seen(2, silent="skip", normalize="draw")), 1) == pytest.approx(1)
    assert np.mean(np.square(seen(1, silent="skip", normalize="mean"))) == pytest.approx(1)
    with pytest.warns(UserWarning, match="no path reaches 26.7% .* They are kept"):
        assert seen(5, silent="keep")[0] == [11, 0, 13, 0, 15]


def test_a_draw_depends_on_its_number_alone_and_needs_no_file(numbered):
    model = pickle.dumps(Paths(file=numbered, silent="skip"))
    parts = pickle.loads(model).as_part()
    numbered.unlink()
    model = pickle.loads(model)
    assert model.as_part() == parts
    whole, part = (model.sample(Draws((1,), start, 9 - start, 1, 2)) for start in (0, 4))
    np.testing.assert_array_equal(whole[4:], part)


def test_a_file_of_paths_is_a_channel_by_itself(command, save):
    path = save("npz", a=normal(RNG, 1, 4, 6, 1, 3, 1), tau=RNG.uniform(0, 1e-7, (1, 6, 3)))
    line = f"simulate --qam 4 --snr 9 -d ep --grid 24 --slots 6 --channel {path}"
    assert command(line)[0].startswith("4×6")
    assert command(f"{line} --pick users=2:3 --out run --normalize user")[0].startswith("4×2")
    spec = f"paths:file={path},normalize=user"
    link = {"rx": None, "tx": 2, "qam": 4, "snr": 9, "detectors": "ep", "grid": 24, "slots": 6}
    swept = simulate(**link, channel=spec, sweep="channel.users=1;4,(2:3)")
    assert counts(swept.rows[1:]) == counts(mimodet.Results.load("run"))
    assert "holds paths" in command(f"inspect {path}")[0]
    np.savez(path, a=normal(RNG, 1, 4, 6, 1, 3, 1), tau=np.zeros((1, 6, 3)))
    again = command(f"{line} --pick users=2:3 --out run --normalize user")
    assert "file file of paths has changed" in again[1]
    line = "train oampnet --qam 4 --snr 9 --steps 2 --pick users=1:2 --out w.safetensors"
    command(line, "--channel", path)


def plain_deepmimo(table, rows, columns, bearing):
    """[subcarriers, rx]. Antennas lie in the y-z plane, and are numbered down each column."""
    H = np.zeros((12, rows * columns), complex)
    for phase, delay, power, _, _, azimuth, zenith, *_ in table.T.astype(float):
        azimuth, zenith = np.radians([azimuth - bearing, zenith])
        for number, (column, row) in enumerate(np.ndindex(columns, rows)):
            nearer = (column * np.sin(zenith) * np.sin(azimuth) - row * np.cos(zenith)) / 2
            turns = phase / 360 + nearer - FREQUENCIES * (delay - table[1].min())
            H[:, number] += 10 ** (power / 20) * np.exp(2j * np.pi * turns)
    return H


def made_up_tables(folder):
    low, high = [-180, 0, -130, -180, 60, -180, 80, 0], [180, 1e-6, -90, 180, 120, 180, 130, 0]
    tables = [RNG.uniform(low, high, (count, 8)).T for count in (3, 0, 1, 7)]
    scipy.io.savemat(folder / "a.mat", {"channels": np.array([{"p": own} for own in tables])})
    return folder / "a.mat"


@pytest.mark.parametrize("is_public", [False, True])
def test_deepmimo_s_paths_reach_the_array(tmp_path, is_public):
    path = shared("channel-files/deepmimo_paths.mat") if is_public else made_up_tables(tmp_path)
    tables = [own["p"][0, 0] for own in scipy.io.loadmat(path)["channels"].ravel()]
    users = [n for n, own in enumerate(tables, 1) if own.size][:: 500 if is_public else 1]
    model = DeepMIMO(file=path, users=users, rows=2, bearing=30, normalize="none")
    (found,) = model.draw_slots(1, GRID, 6, len(users))
    for H, user in zip(np.moveaxis(found, 3, 0), users, strict=True):
        expected = plain_deepmimo(tables[user - 1], 2, 3, 30)
        np.testing.assert_allclose(H, [expected] * 3, atol=1e-4 * abs(expected).max())
    link = {"rx": 32, "tx": 2, "qam": 4, "channel": path, "grid": 24, "slots": 20}
    (row,) = simulate(**link, normalize="user", estimator="lmmse")
    assert row["ber"] < 0.01
    with pytest.warns(UserWarning, match=f"no path reaches {46.2 if is_public else 25.0}%"):
        simulate(**link, pick="silent=keep")


def test_deepmimo_s_users_move(tmp_path):
    from scipy import special

    path = made_up_tables(tmp_path)
    model = channel(f"deepmimo:file={path},users=3,speed=10,carrier=2.998e9,duration=1e-3")
    H = model.draw_series(4000, 5, 1, 1)[..., 0, 0]
    zenith = np.radians(scipy.io.loadmat(path)["channels"][0, 2]["p"][0, 0][4, 0])
    expected = special.j0(2 * np.pi * 0.1 * np.sin(zenith) * np.arange(5))
    np.testing.assert_allclose(np.mean(H * H[:, :1].conj(), 0), expected, atol=0.04)


def test_of_a_dual_polarised_scenario_the_vertical_paths_are_read(command, tmp_path):
    single = made_up_tables(tmp_path)
    vertical = scipy.io.loadmat(single)["channels"]
    others = {f"channels_{ends}": vertical[:, ::-1] for ends in ("HH", "HV", "VH")}
    scipy.io.savemat("dual.mat", {**others, "channels_VV": vertical, "rx_locs": np.ones((4, 5))})
    with pytest.warns(UserWarning, match="only channels_VV is read"):
        found = DeepMIMO(file="dual.mat", users="1;3").draw(1, 4, 2)
    np.testing.assert_array_equal(found, DeepMIMO(file=single, users="1;3").draw(1, 4, 2))
    assert "--channel deepmimo:file=" in command("inspect dual.mat")[0]
    for variable in (None, "channels_HH", "channels_HH{1}.p"):
        with pytest.raises(ValueError, match="DeepMIMO 3's tables of paths"):
            mimodet.load_channels("dual.mat", variable)


def test_other_versions_of_deepmimo_are_refused(save):
    with pytest.raises(ValueError, match="only the files of version 3 are read"):
        DeepMIMO(file=save("mat", CIR_array_full=np.ones((1, 64))))


A, TAU = np.ones((1, 4, 2, 1, 3, 1)), np.zeros((1, 2, 3))


@pytest.mark.parametrize(
    ("held", "settings", "message"),
    [
        ({"tau": TAU + 120}, {}, "delay of 120; expected seconds"),
        ({"tau": TAU * np.nan}, {}, "delay of nan"),
        ({"tau": np.zeros(5)}, {}, "tau .* does not fit a"),
        ({"a": A * np.inf}, {}, "NaN or infinity"),
        ({"a": 0 * A}, {}, "no path reaches any"),
        ({"a": A[0, ..., 0]}, {}, "no usual layout"),
        ({"a": 1j * A[..., 0]}, {}, "paths.a lacks the carrier's phase"),
        ({"a": np.array([A, A])[..., 0]}, {}, "paths.a lacks the carrier's phase"),
        ({"coeff": A[0, ..., 0], "delay": TAU}, {}, "several sets of paths"),
        ({"a": A.repeat(5, 5)}, {"grid": 12}, "5 steps in time, and 14 are needed"),
        ({}, {"rx": 2}, "give --axes user,tx,transmitter,rx,path,time$"),
        ({}, {"tx": 3}, "up to 2 users with 1 antenna each"),
        ({}, {"pick": "users=3"}, "users reaches 3, but the channels have 2"),
        ({}, {"pick": "users=0"}, "counted from 1"),
        ({}, {"pick": "users=1;1"}, "names one twice"),
        ({}, {"pick": "subcarriers=1"}, "the grid sets them"),
        ({}, {"axes": "rx,tx,path,user"}, "does not fit the axes"),
        ({}, {"rare": True}, "as files"),
    ],
)
def test_refusals(save, held, settings, message):
    path = save("npz", **{"a": A, "tau": TAU} | held)
    with pytest.raises(ValueError, match=message):
        simulate(**{"rx": None, "tx": None, "channel": path} | settings)


def test_coefficients_that_are_named_stay_matrices(save):
    path = save("mat", coeff=normal(RNG, 4, 2, 5, 3), delay=np.zeros((5, 3)))
    link = {"rx": 4, "tx": 2, "channel": path, "vectors": 9}
    assert (
        "recorded" in simulate(**link, variable="coeff", axes="rx,tx,path,snapshot").link["channel"]
    )
