import numpy as np
import pytest
import scipy.io
from support import send_slots

SENT = send_slots(3, 4, 2, 0.01, subcarriers=24)


@pytest.fixture(autouse=True)
def _captures(command):
    pilots = SENT.grid.pilot_array
    np.savez(
        "slots.npz", y=SENT.y, pilots=pilots, data=SENT.grid.data_mask, noise_var=0.01, H=SENT.H
    )
    np.save("y.npy", SENT.y)
    scipy.io.savemat(
        "slots.mat",
        {
            "rx": SENT.y.transpose(2, 1, 3, 0),
            "dmrs": pilots.swapaxes(0, 1),
            "data": SENT.grid.data_mask.T,
        },
    )


@pytest.mark.parametrize(
    "flags",
    [
        "slots.npz --pilots pilots",
        "slots.npz --pilots pilots --H H -d ep --code tb:mcs=14",
        "--y y.npy --grid streams=2 --noise-per-antenna 0.01,0.01,0.01,0.02",
        "slots.mat --y rx --pilots dmrs --axes subcarrier,symbol,rx,slot -d joint",
    ],
)
def test_slots_are_decoded(command, flags):
    out, _ = command(f"detect {flags} --code tb:mcs=14 --out found.npz")
    assert "Decoded 6 of 6 blocks" in out
    np.testing.assert_array_equal(np.load("found.npz")["messages"], SENT.messages)


def test_without_a_code_there_are_llrs(command):
    command("detect slots.npz --pilots pilots --qam 16 --soft --estimator adaptive --out found.npz")
    llr = np.load("found.npz")["llr"].swapaxes(1, 2).reshape(3, 2, -1)
    np.testing.assert_array_equal(SENT.code.decode(llr).bits, SENT.messages)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("slots.npz --qam 16 --estimator ls", "add --pilots"),
        ("slots.npz --pilots pilots", "--qam is missing"),
        ("slots.mat --y rx --pilots dmrs --qam 16 --noise-var 1", "pilots has shape"),
        ("slots.npz --pilots pilots --qam 16 --axes slot,rx", "each of symbol, subcarrier and rx"),
        ("--y y.npy --grid streams=2 --qam 16", "is missing"),
        ("--y y.npy --grid 48,streams=2 --qam 16 --noise-var 1", "y has shape"),
    ],
)
def test_refusals(command, flags, message):
    assert message in " ".join(command(f"detect {flags} --out found.npz", code=2)[1].split())
