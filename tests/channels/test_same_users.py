"""A retransmission comes from the same user."""

import numpy as np
import pytest
import scipy.io
from support import assert_rate, normal, simulate

from mimodet import Grid
from mimodet.channels import DeepMIMO, Paths, Recorded, Rician, UMa
from mimodet.channels.base import Draws, Turn
from mimodet.channels.turns import slot_in_turn

GRID = Grid(1, 2)


def paths_file(folder, gains):
    """From [draws, rx, users, steps], with one path each."""
    a = np.asarray(gains, complex)[:, None, :, :, None, None]
    np.savez(folder / "paths.npz", a=a, tau=np.zeros((len(a), 1, a.shape[3], 1)))
    return folder / "paths.npz"


def deepmimo_file(folder, gains):
    """Each user has one path, with this amplitude."""
    tables = [np.c_[[0, 0, 20 * np.log10(gain), 0, 90, 0, 90, 0]] for gain in gains]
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
            return 2 * super().sample_slots(draws, grid).whole()

    gains = normal(np.random.default_rng(0), 1, 1, 9, 1)
    options = {
        UMa: {},
        Paths: {"file": paths_file(tmp_path, gains)},
        DeepMIMO: {"file": deepmimo_file(tmp_path, abs(gains.ravel()))},
        Recorded: {"matrices": gains.reshape(9, 1, 1)},
    }[base]
    first = run_of_slots(base(**options))[0]
    np.testing.assert_allclose(run_of_slots(Doubled(**options)), [2 * first] * 3, atol=1e-5)
