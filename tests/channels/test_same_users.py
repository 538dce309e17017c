"""A retransmission comes from the same user, and an interferer is another."""

import numpy as np
import pytest
import scipy.io
from support import assert_rate, counts, normal, simulate

from mimodet import Grid
from mimodet.channels import DeepMIMO, Paths, Recorded, Rician, UMa
from mimodet.channels.base import Draws, Turn
from mimodet.channels.turns import slot_in_turn
from mimodet.impairments.base import Air, Cell
from mimodet.impairments.chain import send
from mimodet.impairments.interference import Interference

GRID = Grid(1, 2)


def paths_file(folder, gains):
    """From [draws, rx, users, steps], with one path each."""
    a = np.asarray(gains, complex)[:, None, :, :, None, None]
    np.savez(folder / "paths.npz", a=a, tau=np.zeros((len(a), 1, a.shape[3], 1)))
    return folder / "paths.npz"


def deepmimo_file(folder, gains, azimuths=0):
    """Each user has one path, with this amplitude and this azimuth at the array."""
    users = np.broadcast(20 * np.log10(gains), azimuths)
    tables = [np.c_[[0, 0, power, 0, 90, azimuth, 90, 0]] for power, azimuth in users]
    scipy.io.savemat(folder / "rays.mat", {"channels": np.array([{"p": p} for p in tables])})
    return folder / "rays.mat"


def run_of_slots(model, rx=1, tx=1, interval=1):
    """[slots, draws, rx, tx] at each slot's first element."""
    draws, pause = Draws((0,), 0, 200, rx, tx), interval * GRID.symbols * GRID.symbol_time
    slots = [slot_in_turn(model, draws, GRID, Turn(n, 3, pause)) for n in range(3)]
    return np.array([slot.whole()[:, 0, 0] for slot in slots])


@pytest.mark.parametrize("kind", ["paths", "deepmimo", "recorded"])
def test_a_user_out_of_reach_stays_so_however_often_it_repeats(tmp_path, kind):
    gains = np.repeat([1, 1e-3], 5)
    channel = {
        "paths": lambda: paths_file(tmp_path, gains.reshape(1, 1, -1, 1)),
        "deepmimo": lambda: deepmimo_file(tmp_path, gains),
        "recorded": lambda: gains.reshape(-1, 1, 1, 1, 1).repeat(12, 2),
    }[kind]()
    link = {"rx": 1, "tx": 1, "qam": None, "grid": 12, "code": "tb:mcs=4", "estimator": "known"}
    (row,) = simulate(**link, channel=channel, harq="3,length=1", slots=600)
    assert_rate(row, "bler", 0.5)


def test_steps_in_time_move_on_by_the_interval_and_wrap_around(tmp_path):
    gains = 100 * np.c_[1:4] + np.arange(21)  # A user's hundred, and the step.
    model = Paths(file=paths_file(tmp_path, gains[None, None]), normalize="none")
    users, steps = np.divmod(run_of_slots(model, interval=3)[..., 0, 0].real.round(), 100)
    assert (users == users[0]).all()
    assert set(users[0]) == {1, 2, 3}
    assert (np.diff(steps, axis=0) % 20 == 3 * GRID.symbols).all()


def test_rician_users_keep_their_angles_and_fade_anew():
    direct = run_of_slots(Rician(k=1e9), rx=2)
    steering = direct[:, :, 1, 0] / direct[:, :, 0, 0]
    np.testing.assert_allclose(steering, [steering[0]] * 3, atol=1e-3)
    assert steering[0].std() > 0.5
    first, second, _ = run_of_slots(Rician(k=0), rx=16)
    assert abs(np.mean(first * second.conj())) < 0.06


@pytest.mark.parametrize("base", [UMa, Paths, DeepMIMO, Recorded])
def test_the_users_also_stay_behind_a_subclass(tmp_path, base):
    class Doubled(base):
        def sample_slots(self, draws, grid):
            return 2 * super().sample_slots(draws, grid)

    gains = normal(np.random.default_rng(0), 1, 1, 9, 1)
    options = {
        UMa: {},
        Paths: {"file": paths_file(tmp_path, gains)},
        DeepMIMO: {"file": deepmimo_file(tmp_path, abs(gains.ravel()))},
        Recorded: {"matrices": gains.reshape(9, 1, 1)},
    }[base]
    first = run_of_slots(base(**options))[0]
    np.testing.assert_allclose(run_of_slots(Doubled(**options)), [2 * first] * 3, atol=1e-5)


def served_and_interfering(model, rx, tx, count, grid):
    """[draws, rx, tx] the served users' channels, and [draws, rx, 16] what the others add."""
    draws, cell = Draws((0,), 5, 600, rx, tx), Cell(rx, (1,) * tx, np.ones(tx), tx, model, grid)
    H = slot_in_turn(model, draws, grid, Turn(1, 2)) if grid else model._flat(draws)
    x = np.zeros((600, *((1, 16) if grid else (16,)), tx), "F")
    air = Air(cell, draws, H, np.float32(0), 1.0, Turn(1, 2))
    y = send(x, air, [Interference(users=count, qam=None)]).y
    return H.whole()[:, 0, 0] if grid else H, y.reshape(600, 16, rx).mT


@pytest.mark.parametrize("grid", [None, Grid(16, 1)])
@pytest.mark.parametrize(("antennas", "users", "count"), [(1, 1, 1), (1, 2, 3), (2, 2, 2)])
def test_interferers_are_other_users_of_the_same_draw(tmp_path, grid, antennas, users, count):
    """Each user of each of the file's two draws reaches one antenna alone. One has no path."""
    a = np.eye(12).reshape(2, 6, 12).swapaxes(1, 2)[:, None, :, :, None, None, None] + 0j
    a[0, :, :, 2] = 0
    np.savez(tmp_path / "p.npz", a=a.repeat(antennas, 4), tau=np.zeros((2, 1, 6, 1)))
    model = Paths(file=tmp_path / "p.npz")
    H, y = served_and_interfering(model, 12, users * antennas, count, grid)
    served, interfering = H.any(2).reshape(-1, 2, 6), y.any(2).reshape(-1, 2, 6)
    assert not (served & interfering).any()
    assert (interfering.sum(2) == count * served.any(2)).all()
    shares = interfering.sum(0) / interfering.sum((0, 2))[:, None]
    np.testing.assert_allclose(shares, [[0.2, 0.2, 0, 0.2, 0.2, 0.2], [1 / 6] * 6], atol=0.06)


@pytest.mark.parametrize("grid", [None, Grid(16, 1)])
@pytest.mark.parametrize("kind", ["deepmimo", "rician"])
def test_no_interferer_arrives_from_a_served_user_s_direction(tmp_path, grid, kind):
    model = Rician(k=1e9, angles=(-30, 30))
    if kind == "deepmimo":
        model = DeepMIMO(file=deepmimo_file(tmp_path, [1] * 3, azimuths=(-30, 0, 30)), rows=1)
    H, y = served_and_interfering(model, 8, 2, 1, grid)
    first = y[..., :1] / np.linalg.norm(y[..., :1], axis=1, keepdims=True)
    assert np.mean(abs(H.conj().mT @ first).max(1) > 0.999 * 8**0.5) < 0.03


@pytest.mark.parametrize("kind", ["paths", "recorded"])
def test_a_file_without_other_users_gives_way_to_a_model(tmp_path, kind):
    H = normal(np.random.default_rng(0), 1, 4, 2)
    link = {"tx": 2, "vectors": 500}
    link["channel"] = paths_file(tmp_path, H[..., None]) if kind == "paths" else H
    with pytest.warns(UserWarning, match="too few users besides those who are served"):
        found = simulate(**link, impair="interference")
    assert counts(found) == counts(simulate(**link, impair="interference:channel=tdl"))
