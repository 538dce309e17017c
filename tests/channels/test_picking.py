"""A pick of matrices equals a file that holds just those."""

import numpy as np
import pytest
from support import counts, normal, shared, simulate

H = normal(np.random.default_rng(0), 6, 4, 5, 30)  # [draws, rx, users, subcarriers]
AXES = "draw,rx,tx,subcarrier"


def run(folder, array, **settings):
    np.save(folder / "H.npy", array)
    return simulate(
        **{"rx": None, "tx": None, "channel": folder / "H.npy", "axes": AXES} | settings
    )


@pytest.mark.parametrize("link", [{"vectors": 500}, {"grid": 12, "slots": 9, "estimator": "known"}])
def test_users_subcarriers_and_draws(tmp_path, link):
    picked = run(tmp_path, H, **link, pick="users=5;1:2,subcarriers=3:2:25,draws=2:4")
    assert counts(picked) == counts(run(tmp_path, H[1:4, :, [4, 0, 1], 2:25:2], **link))


@pytest.mark.parametrize("link", [{"vectors": 500}, {"grid": 30, "slots": 9, "estimator": "known"}])
@pytest.mark.parametrize("pick", [None, "silent=skip", "draws=1:6"])
def test_silent_users_are_left_out(tmp_path, link, pick):
    holed = H.copy()
    holed[:, :, 1] = holed[2, :, 3] = 0
    with pytest.warns(UserWarning, match=r"users \[2, 4\] .* draws of 4 users are left"):
        skipping = run(tmp_path, holed, **link, pick=pick)
    kept = np.delete(np.delete(H, 1, 2), 2, 0)
    assert counts(skipping) == counts(run(tmp_path, kept, **link))


@pytest.mark.filterwarnings("ignore:the channel is all zeros")
def test_silent_users_are_named_where_too_few_are_left(tmp_path):
    with pytest.raises(ValueError, match="are 4×4 without the users whom no path reaches"):
        run(tmp_path, H * np.c_[[1, 0, 1, 1, 1]], tx=5)
    with pytest.raises(ValueError, match="in 180 of 180 draws; pick fewer users"):
        run(tmp_path, H * (np.c_[:6] % 5 != np.arange(5))[:, None, :, None])


def test_a_pick_can_be_swept(tmp_path):
    swept = run(tmp_path, H, pick="draws=1", sweep="pick.users=1;2,(1:4)", vectors=500).rows
    assert [row["pick.users"] for row in swept] == ["1;2", "1:4"]
    assert counts(swept[1:]) == counts(run(tmp_path, H[:1, :, :4], vectors=500))


def test_a_public_file_gives_part_of_its_band(command):
    line = "simulate --axes sionna --qam 4 --snr 0 -d ep --grid 24 --slots 2 --channel"
    path = shared("channel-files/sionna_h_freq.npy")
    assert command(line, path, "--pick", "users=1;3,subcarriers=9:32")[0].startswith("64×2")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pick": "draws=7"}, "draws reaches 7, but the channels have 6"),
        ({"pick": "users=3:1"}, "is empty"),
        ({"pick": "user=1"}, "Did you mean 'users'"),
        ({"pick": "subcarriers=1", "axes": "draw,rx,tx,draw"}, "no axis is called subcarrier"),
        ({"pick": "users=1:3", "tx": 2}, "the channels are 4×3"),
        ({"pick": "users=1", "channel": "tdl", "axes": None}, "pick is for a channel file"),
    ],
)
def test_refusals(tmp_path, settings, message):
    with pytest.raises(ValueError, match=message):
        run(tmp_path, H, **settings)
