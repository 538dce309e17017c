"""Receiving a whole carrier, from Python and from the command."""

import csv
import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import normal, shared

import mimodet
from mimodet import nr

USERS = [
    nr.PUSCH(8, 16, rnti=1, layers=2),
    nr.PUSCH(8, 9, rnti=2, ports=2, dmrs_id=7),
    nr.PUSCH(4, 5, 8, table=2, rnti=3, symbols=7, dmrs_symbols=(0, 5), dmrs_type=2, cdm_groups=1),
    nr.PUSCH(4, 4, 8, rnti=4, first_symbol=7, symbols=7, dmrs_symbols=7, dmrs_length=2, ports=5),
]
OFFSETS = [(1e-6, 900), (-5e-7, -1200), (2e-6, 300), (0, 0)]  # In seconds and Hz.


def send(users, slots=1, noise_var=0.01, slot=19, messages=None, seed=0):
    """y, and each user's messages. Every link has a gain of 1."""
    rng, blocks = np.random.default_rng(seed), 14
    y = noise_var**0.5 * normal(rng, slots, 14, 12 * blocks, 4)
    messages = messages or [rng.integers(2, size=(slots, user.message_bits)) for user in users]
    for user, own, (delay, shift) in zip(users, messages, OFFSETS, strict=False):
        turns = shift * np.c_[:14] * (1 + 144 / 2048) / 30e3 - delay * 30e3 * np.arange(12 * blocks)
        x = user.transmit(own, slot, blocks)
        H = np.exp(2j * np.pi * rng.random((slots, 1, user.layers, 4)))
        y += x @ H * np.exp(2j * np.pi * turns)[..., None]
    return y, messages


@pytest.mark.parametrize("detector", ["joint", "lmmse", "ep:estimator=adaptive"])
def test_users_of_every_kind_are_decoded_and_measured(detector):
    y, messages = send(USERS, 2)
    got = nr.receive(1e-5 * y, USERS, 19, detector=detector)
    for block, user, sent, (delay, shift) in zip(got, USERS, messages, OFFSETS, strict=True):
        assert not block.failed.any()
        assert np.array_equal(block.message, sent)
        np.testing.assert_allclose(block.snr_db, 20 + 10 * np.log10(user.layers), atol=1.5)
        np.testing.assert_allclose(block.delay, delay, atol=5e-8)
        np.testing.assert_allclose(block.frequency_offset, shift, atol=30)
    second = nr.receive(y[1], USERS, 0, 0.01, detector=detector)
    assert [block.failed for block in second] == [False] * 4
    assert np.array_equal(second[0].message, messages[0][1])


@pytest.mark.parametrize(("spacing", "last"), [(15e3, 9), (30e3, 19), (120e3, 79)])
def test_slots_are_numbered_anew_in_each_frame(spacing, last):
    user = USERS[1]
    messages = np.ones((2, user.message_bits))
    x = user.transmit(messages, last, spacing=spacing)
    assert np.array_equal(x[1], user.transmit(messages[1], 0))
    assert not nr.receive(x, [user], last, spacing=spacing)[0].failed.any()
    with pytest.raises(ValueError, match=f"has 0 to {last}"):
        user.transmit(messages, last + 1, spacing=spacing)


def test_least_squares_needs_no_noise_and_a_wrong_slot_shows_in_the_snr():
    y, user = send(USERS, slot=5)[0], USERS[3:]
    (right,), (wrong,) = (
        nr.receive(y[0], user, slot, detector="lmmse", estimator="ls") for slot in (5, 6)
    )
    assert (right.failed, wrong.failed) == (False, True)
    assert wrong.snr_db < 0 < 18 < right.snr_db


def test_a_block_that_was_decoded_stays_so_in_a_poor_retransmission():
    user = nr.PUSCH(14, 20)
    y, messages = send([user], 2)
    again = [replace(user, rv=2)]
    later = send(again, 2, 2.0, 5, messages, seed=1)[0]
    (got,) = nr.receive(later, again, 5, earlier=nr.receive(y, [user], 19))
    assert not got.failed.any()
    assert np.array_equal(got.message, messages[0])


def test_a_faint_slot_decodes_and_a_silent_one_has_no_snr():
    y, users = send(USERS[3:])[0][0], USERS[3:]
    (faint,), (silent,) = (nr.receive((gain * y).astype("F"), users, 19) for gain in (1e-42, 0))
    assert (faint.failed, silent.failed, silent.snr_db) == (False, True, -300)


def test_users_whose_sequences_differ_may_share_a_cdm_group():
    users = [nr.PUSCH(14, 4, rnti=1), nr.PUSCH(14, 4, rnti=2, n_scid=1)]
    assert not np.any([block.failed for block in nr.receive(send(users, 2, 1e-3)[0], users, 19)])


@pytest.mark.parametrize("detector", ["joint", "lmmse"])
@pytest.mark.parametrize("again", [{"rv": 2}, {"rv": 0}, {"rv": 3, "blocks": 10, "mcs": 18}])
def test_retransmissions_combine(detector, again):
    first = nr.PUSCH(14, 20, rnti=9)
    second = replace(first, **again, size=first.message_bits)
    y, messages = send([first], 4, 0.36)
    later = send([second], 4, 0.36, 5, messages, seed=1)[0]
    (got,) = nr.receive(y, [first], 19, detector=detector)
    assert got.failed.all()
    assert nr.receive(later, [second], 5, detector=detector)[0].failed.all()
    (both,) = nr.receive(later, [replace(second, size=None)], 5, detector=detector, earlier=[got])
    assert not both.failed.any()
    assert np.array_equal(both.message, messages[0])


def test_four_transmissions_add_up():
    user, got, failed, messages = nr.PUSCH(6, 16), None, [], None
    for number, rv in enumerate((0, 2, 3, 1)):
        y, messages = send([replace(user, rv=rv)], 1, 2.9, messages=messages, seed=number)
        (got,) = nr.receive(y[0], [replace(user, rv=rv)], 19, earlier=[got])
        failed.append(got.failed)
    assert failed[:2] + failed[3:] == [True, True, False]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"users": USERS[0]}, "expected a list"),
        ({"users": [USERS[0], nr.PUSCH(4, 4, 6)]}, "overlap in part"),
        ({"users": [USERS[0], nr.PUSCH(8, 4, ports=1)]}, "the DMRS port 1"),
        ({"users": [USERS[0], nr.PUSCH(8, 4, ports=2, dmrs_symbols=2)]}, "the same dmrs_symbols"),
        ({"users": [nr.PUSCH(8, 4, 8)]}, "ends at resource block 16, but y has 14"),
        ({"y": np.ones((12, 168, 4))}, "extended cyclic prefix"),
        ({"y": np.full((14, 168, 4), np.nan)}, "y contains NaN"),
        ({"slot": 20}, "has 0 to 19"),
        ({"spacing": 30}, "one of 5G's in Hz"),
        ({"earlier": "x"}, "expected a list of results"),
        ({"estimator": "known"}, "needs the true channel"),
        ({"noise_var": [1, 2, 3]}, "noise_var has shape"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        nr.receive(**{"y": np.ones((14, 168, 4)), "users": USERS} | change)


def test_an_empty_carrier_fails_with_finite_figures():
    (got,) = nr.receive(np.zeros((14, 96, 2)), USERS[:1])
    assert got.failed
    assert np.isfinite([got.snr_db, got.delay, got.frequency_offset]).all()
    with pytest.raises(ValueError, match="a block of rnti 1"):
        nr.receive(np.zeros((14, 96, 2)), USERS[1:2], earlier=[got])


TABLE = "slot,rnti,blocks,mcs,rv,dmrs_symbols\n3,9,14,20,0,2;11\n4,9,14,20,2,2;11\n"


def test_the_command_follows_a_table_over_slots(command):
    user = nr.PUSCH(14, 20, rnti=9)
    first, messages = send([user], 1, 0.36, 3)
    np.savez("c.npz", y=np.r_[first, send([replace(user, rv=2)], 1, 0.36, 4, messages, 1)[0]].T)
    Path("t.csv").write_text(TABLE)
    line = "detect c.npz --axes rx,subcarrier,symbol,slot --allocations t.csv --out o.npz"
    for more in "", "-d lmmse --learn-noise", "--noise-var 0.36 --slot 3":
        assert "Decoded 1 of 2 blocks" in command(f"{line} {more}")[0]
        out = np.load("o.npz")
        assert (out["failed"].tolist(), out["slot"].tolist()) == ([True, False], [3, 4])
        assert np.array_equal(out["messages"][1], messages[0][0])
        np.testing.assert_allclose(out["frequency_offset"], 900, atol=100)
    assert "the table has slot 3" in command(f"{line} --slot 4", code=2)[1]
    assert "--qam is not for a carrier" in command(f"{line} --qam 4", code=2)[1]
    assert "add --allocations" in command("detect c.npz --qam 4 --slot 1 --out o.npz", code=2)[1]


@pytest.mark.parametrize(
    "text",
    [
        "rnti,blocks,mcs,dmrs_symbols\n4660,14,20,2;11\n",
        "\ufeffUplink log\r\n\r\nRNTI; Blocks; MCS; DMRS symbols;\r\n"
        '0x1234; 14; 20.0; "2;11";\r\n;;;;\r\n',
        "# rnti\tblocks\tmcs\tdmrs-symbols\tbytes\n4660\t14\t20\t[2, 11]\t848\n",
        "rnti  blocks mcs  dmrs_symbols hopping\n4660  14     20   2,11         off\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, text):
    (tmp_path / "t.csv").write_bytes(text.encode())
    (user,) = nr.allocations(tmp_path / "t.csv")
    assert replace(user, size=None) == nr.PUSCH(14, 20, rnti=4660)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rnti,mcs\n1,2\n", "no header with the columns blocks and mcs"),
        ("blocks,mcs\n", "no rows"),
        ("blocks,mcs,dmrs_symbols\n4,9,2,11\n", "line 2 has 4 cells"),
        ("blocks,mcs,rnti\n4,9\n", "line 2 has 2 cells"),
        ("blocks,mcs,rnti\n4,9,\n", "line 2: rnti is empty"),
        ("blocks,mcs\n4,9\n#REF!,9\n", "line 3: blocks is '#REF!'"),
        ("blocks,mcs\n4,9\n4,x\n", "line 3: mcs is 'x'"),
        (
            "blocks,mcs,transform_precoding\n4,9,1\n",
            "transform_precoding is on, which is not served",
        ),
        ("frame,blocks,mcs\n1,4,9\n2,4,9\n", "has the frames 1, 2; say which"),
    ],
)
def test_bad_tables(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        nr.allocations(tmp_path / "t.csv")


RECEIVERS = [{"detector": "lmmse"}, {"detector": "lmmse", "estimator": "adaptive"}, {}]


@pytest.mark.parametrize("keywords", RECEIVERS, ids=["smooth", "adaptive", "joint"])
def test_the_public_captures(keywords):
    table = shared("captures/aerial.csv")
    for frame, cell in (391, 51), (493, 51), (493, 41):
        with pytest.warns(UserWarning, match="not read: sha256"):
            users = nr.allocations(table, frame=frame)
        y = np.load(shared(f"captures/aerial_frame{frame}_cell{cell}.npz"))["y"]
        got = mimodet.nr.receive(y, users, slot=4, **keywords)
        rows = [
            row
            for row in csv.DictReader(table.read_text().splitlines())
            if int(row["frame"]) == frame
        ]
        hashes = [hashlib.sha256(np.packbits(block.message)).hexdigest()[:16] for block in got]
        assert hashes == [row["sha256"] for row in rows]
        assert all(0.6e-6 < block.delay < 1e-6 and not block.failed for block in got)
    real = np.load(shared("captures/srsran_offset.npz"))
    user = nr.PUSCH(24, 16, rnti=4660, scrambling_id=0, dmrs_id=0)
    (got,) = nr.receive(real["y"], [user], **keywords)
    assert np.array_equal(got.message, real["messages"])
    np.testing.assert_allclose(got.frequency_offset, 1500, atol=20)
    np.testing.assert_allclose(
        user.transmit(got.message)[:, [2, 11]], real["pilots"][:, [2, 11]], atol=1e-6
    )
