from pathlib import Path

import numpy as np
import pytest
from support import counts, normal, read_csv, simulate

H = normal(np.random.default_rng(0), 12, 5, 11)


@pytest.mark.parametrize(
    ("parts", "flags"),
    [
        (H.transpose(2, 0, 1), "--axes draw,rx"),
        (H.transpose(2, 1, 0), "--rx 5 --tx 11"),
        (np.split(H, [4], 2), "--axes draw,rx,tx --tx 11"),
        (np.split(H, [2, 9]), "--axes draw,rx,tx"),
        (H, ""),
    ],
)
def test_users_or_batches_join_into_one_set(command, parts, flags):
    names = [f"part{number}.npy" for number in range(len(parts))]
    for name, part in zip(names, parts, strict=True):
        np.save(name, part)
    expected = counts(simulate(rx=None, tx=None, channel=H, vectors=200))
    for out, channel in enumerate(["part*.npy", ",".join(names), " --channel ".join(names)]):
        line = f"simulate --qam 16 --snr 10 -d lmmse --vectors 200 {flags} --channel {channel}"
        command(line, "--out", out)
        assert counts(read_csv(Path(str(out), "results.csv"))) == expected


def test_files_that_do_not_fit_together_are_refused(command):
    np.save("a.npy", H)
    np.save("b.npy", H[:, :4])
    line = "simulate --qam 4 --snr 0 -d mf --axes draw,rx,tx --channel a.npy,b.npy"
    assert "b.npy 12 draws of 4×11" in " ".join(command(line, code=2)[1].split())
