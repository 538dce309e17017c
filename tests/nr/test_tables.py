"""The command pairs a table's rows by user, HARQ process and new-data indicator."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import shared
from test_retransmissions import CLEAN, NOISY, USER, message_of, received

LINE = "detect y.npz --allocations t.csv -d lmmse --out found.npz"
MESSAGES = {name: message_of(USER, seed) for seed, name in enumerate("ABC")}


@pytest.fixture
def detect(command):
    """Each row of `table` is one slot of y, and all rows are allocations like USER.

    `sent` names each one's message, in lower case if it is too noisy to pass alone. The result
    names the messages that were found, with - where the CRC fails.
    """

    def run(sent, table, flags="", code=0):
        header, *rows = table.split()
        y = []
        for name, row in zip(sent, rows, strict=True):
            cells = dict(zip(header.split(","), row.split(","), strict=True))
            user = replace(USER, rv=cells.get("rv", 0), rnti=cells.get("rnti", 1))
            noise_var, slot = CLEAN if name.isupper() else NOISY, int(cells.get("slot", 0)) % 20
            y.append(received(user, MESSAGES[name.upper()], noise_var, slot))
        np.savez("y.npz", y=y)
        Path("t.csv").write_text("\n".join([f"{header},blocks,mcs", *(f"{r},8,9" for r in rows)]))
        err = command(f"{LINE} {flags}", code=code)[1]
        return " ".join(err.split()) if code else names_found()

    return run


def names_found():
    found, names = np.load("found.npz"), {m.astype("b").tobytes(): k for k, m in MESSAGES.items()}
    pairs = zip(found["messages"], found["failed"], strict=True)
    return "".join("-" if failed else names[message.tobytes()] for message, failed in pairs)


@pytest.mark.parametrize(
    ("sent", "table", "expected"),
    [
        ("aBa", "slot,harq,rv 0,0,0 1,1,0 2,0,2", "-BA"),
        ("abab", "slot,rnti,rv 0,5,0 1,6,0 2,5,2 3,6,2", "--AB"),
        ("abab", "slot,rnti,harq,ndi 0,5,0,1 1,6,0,0 2,5,0,1 3,6,0,0", "--AB"),
        ("aaa", "slot,harq,new_data 0,0,1 1,0,0 2,0,0", "-AA"),
        ("aa", "slot,new_data 0,True 1,False", "-A"),
        ("aabb", "slot,harq,ndi 0,3,1 1,3,1 2,3,0 3,3,0", "-A-B"),
        ("abb", "slot,harq,ndi 0,3,0 1,3,1 2,3,1", "--B"),
        ("abb", "slot,harq,new_data 0,3,1 1,3,1 2,3,0", "--B"),
        # The log lacks B's first transmission.
        ("AB", "slot,harq,rv 0,0,0 1,0,3", "AB"),
        ("AB", "slot,harq,rv 0,0,0 1,0,2", "A-"),
        ("aB", "slot,harq,new_data,rv 0,0,1,0 1,0,0,3", "-B"),
        ("abb", "slot,harq,ndi,new_data 0,0,0,1 1,0,1,0 2,0,1,0", "--B"),
        # Across the end of a frame, and of the frames' numbers.
        ("ABA", "frame,slot 7,18 7,19 8,0", "ABA"),
        ("aBa", "frame,slot,harq,ndi 1023,18,0,0 1023,19,1,0 0,0,0,0", "-BA"),
        ("aa", "frame,slot,rv 2047,19,0 2048,0,2", "-A"),
        ("aa", "slot,rv 19,0 20,2", "-A"),
    ],
)
def test_rows_are_paired(detect, sent, table, expected):
    assert detect(sent, table) == expected


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        ("slot,rv 0,0 1,0 2,2", "", "line 4 of the table may repeat any of 2 blocks of rnti 1"),
        ("slot,new_data 0,1 1,1 2,0", "", "add a column harq"),
        ("slot,ndi 0,0 1,1 2,0", "", "add a column harq"),
        ("harq,rv 0,2 1,2", "--slot 0", "add a column rnti"),
        ("slot 19 0", "", "add a column frame"),
        ("frame,slot 7,3 9,4", "", "say where y starts with --frame and --slot"),
        ("frame,slot 7,3 7,9", "--frame 7", "the table has slot 9 of frame 7"),
        ("frame,slot 7,3 7,4", "--frame 8", "frame 8 is not among them"),
        ("frame,slot 7,3 7,4", "--frame 7 --slot 5", "the table has no row"),
        ("frame 7 8", "--slot 0", "add a column slot, or give --frame"),
        ("slot 3", "--frame 7", "no column frame"),
        ("slot,ndi 0,2", "", "line 2: ndi is '2'"),
    ],
)
def test_tables_that_leave_something_open_are_refused(detect, table, flags, message):
    assert message in detect("A" * table.count(" "), table, flags, code=2)


@pytest.mark.parametrize(
    ("table", "column"), [("blocks,mcs,rv 8,9,3", "slot"), ("blocks,mcs,slot 8,9,9 8,9,0", "frame")]
)
def test_a_long_capture_needs_each_row_s_time(command, table, column):
    np.savez("y.npz", y=np.ones((21, 14, 96, 2)))
    Path("t.csv").write_text(table.replace(" ", "\n"))
    assert f"add a column {column}" in " ".join(command(f"{LINE} --slot 0", code=2)[1].split())


def test_failures_get_advice(detect, command):
    assert detect("aa", "slot,harq 0,0 1,0") == "--"
    out, err = (" ".join(text.split()) for text in command(LINE))
    assert "TS 38.211 §5.4" in out
    assert "line 3 of the table has rv 0, and was taken for a new block" in err
    assert detect("AB", "slot,harq 0,0 1,0") == "AB"
    out, err = command(LINE)
    assert "§5.4" not in out
    assert not err


def test_a_log_may_be_longer_than_the_capture_and_in_any_order(command):
    """The first transmission came before y, and its row gives the size."""
    again = replace(USER, mcs=16, rv=3, size=USER.message_bits)
    y = received(again, MESSAGES["A"], CLEAN, 0), received(USER, MESSAGES["B"], CLEAN, 1)
    np.savez("y.npz", y=y)
    rows = "frame,slot,harq,rv,mcs 0,1,0,0,9 0,7,0,2,9 0,0,0,3,16 1023,12,0,0,9 500,0,0,0,9"
    Path("t.csv").write_text("blocks," + rows.replace(" ", "\n8,"))
    command(f"{LINE} --frame 0 --slot 0")
    found = np.load("found.npz")
    assert (names_found(), found["frame"].tolist(), found["slot"].tolist()) == (
        "AB",
        [0, 0],
        [0, 1],
    )


def test_a_block_may_be_repeated_within_a_slot(command):
    first = replace(USER, symbols=7, dmrs_symbols=2)
    second, message = replace(first, first_symbol=7, dmrs_symbols=9, rv=2), message_of(first, 0)
    halves = received(first, message, NOISY)[:7], received(second, message, NOISY)[7:]
    np.savez("y.npz", y=np.concatenate(halves))
    header = "slot,blocks,mcs,symbols,first_symbol,dmrs_symbols,rv"
    Path("t.csv").write_text(f"{header}\n0,8,9,7,7,9,2\n0,8,9,7,0,2,0\n")
    command(LINE)
    found = np.load("found.npz")
    assert found["failed"].tolist() == [False, True]
    assert np.array_equal(found["messages"][0], message)


def test_another_size_is_another_block(command):
    other = replace(USER, mcs=4, rv=3)
    y = received(USER, MESSAGES["A"], NOISY), received(other, message_of(other, 1), CLEAN, 1)
    np.savez("y.npz", y=y)
    rows = f"0,0,8,9,0,\n1,0,8,4,3,{other.message_bits}\n"
    Path("t.csv").write_text("slot,harq,blocks,mcs,rv,size\n" + rows)
    command(LINE)
    assert np.load("found.npz")["failed"].tolist() == [True, False]


def test_the_table_of_the_public_captures(command):
    capture, table = shared("captures/aerial_frame493_cell51.npz"), shared("captures/aerial.csv")
    line = "detect -d lmmse --out found.npz", capture, "--allocations", table
    assert "Decoded 5 of 5 blocks" in command(*line, "--frame", 493)[0]
    assert "--frame" in command(*line, code=2)[1]
