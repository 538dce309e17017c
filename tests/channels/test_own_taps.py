"""A table of one's own taps for tdl."""

import numpy as np
import pytest
from support import simulate

from mimodet import Grid
from mimodet.channels import TDL
from mimodet.channels.profiles import _rows

GRID = Grid(8, 2, 1e6)


@pytest.fixture
def table(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "taps.csv").write_text(text, encoding)
        return tmp_path / "taps.csv"

    return write


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("delay_ns,power_db\n0,0\n150.5,-3\n400,-10\n", "utf-8"),
        ("My site\n\nTap #;Power [dB];Delay (µs)\n1;0;0\n2;-3,0;0,1505\n;;\n3;-10;0,4\n", "cp1252"),
        ("# delay_s power_db\n4e-7 −10\n0 0\n1.505E-07 −3\n", "utf-16"),
        ("delay_ns\tpower_linear\r\n0\t2\r\n150.5\t1.002\r\n400\t.2\r\n", "utf-8-sig"),
    ],
)
def test_the_correlation_over_frequency_is_the_table_s_transform(table, text, encoding):
    H = TDL(taps=table(text, encoding)).draw_slots(3000, GRID, 4, 1)[:, 0, ..., 0]
    power = 10 ** (np.array([0, -3, -10]) / 10)
    waves = np.exp(-2j * np.pi * np.outer(np.arange(8) * 1e6, [0, 150.5e-9, 400e-9]))
    found = np.mean(H * H[:, :1].conj(), (0, 2))
    np.testing.assert_allclose(found, waves @ power / power.sum(), atol=0.03)


def test_the_standard_s_table_gives_its_model(table):
    rows = "".join(f"{delay},{power}\n" for delay, power in _rows("tdl", "C"))
    own = TDL(taps=table(f"Normalized delay,Power in [dB]\n{rows}"), delay_spread=3e-7, speed=9)
    theirs = TDL(model="C", delay_spread=3e-7, speed=9)
    np.testing.assert_array_equal(*(model.draw_slots(3, GRID, 2, 2) for model in (own, theirs)))


def test_a_line_of_sight_does_not_fade(table):
    H = TDL(taps=table("delay_ns,power_db,fading\n0,-6,Rayleigh\n0,0,LOS")).draw(40_000, 1, 1)
    assert np.sqrt(2 - np.mean(abs(H) ** 4)) == pytest.approx(1 / (1 + 10**-0.6), abs=0.02)
    H = TDL(taps=table("delay_ns,power_db,fading\n50,0,LOS")).draw_slots(9, GRID, 1, 1)
    np.testing.assert_allclose(abs(H), 1, atol=1e-5)


def test_an_edited_table_starts_a_run_again(table, tmp_path):
    link = {
        "channel": f"tdl:taps={table('delay_ns,power_db' + chr(10) + '0,0')}",
        "grid": 12,
        "slots": 2,
    }
    simulate(tmp_path / "run", **link)
    table("delay_ns,power_db\n0,0\n9000,0")
    with pytest.warns(UserWarning, match="taps file of tdl has changed|4.5 µs") as caught:
        simulate(tmp_path / "run", **link)
    assert "has changed" in str(caught[-1].message)
    assert "past the cyclic prefix" in str(caught[0].message)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("delay,power\n0,0", {}, r"no header with the columns delay_s \(or delay_us, delay_ns"),
        ("0,0\n30,-1", {}, "no header"),
        ("delay_s,power_db\n30,0", {}, "line 2: delay_s is 30; expected 0 to 0.001"),
        ("delay_ns,power_db\n0,0\n-5,0", {}, "line 3: delay_ns is -5"),
        ("delay_ns,power_db\n0,\n", {}, "power_db is ''"),
        ("delay_ns,power_db\n0,nan\n", {}, "expected a number"),
        ("delay_ns;power_db\n1,090;0", {}, "line 2 has 1,090; expected one decimal mark"),
        ("delay_ns;power_db\n0;-3,5\n1.090;0", {}, "line 2 has -3,5 and line 3 has 1.090"),
        ("delay_ns,power_linear\n0,-3", {}, "expected a positive number"),
        ("delay_ns,delay_us,power_db\n0,0,0", {}, "delay_us and delay_ns; expected one"),
        ("delay_ns,power_db,fading\n0,0,Rice", {}, "expected Rayleigh or LOS"),
        ("delay_ns,power_db,fading\n0,0,LOS\n1,0,LOS", {}, "second LOS tap"),
        ("delay_ns,power_db\n0,0", {"model": "B"}, "one of model and taps"),
        ("delay_ns,power_db\n0,0", {"delay_spread": 1e-6}, "whose delays are fixed"),
    ],
)
def test_refusals(table, text, options, message):
    with pytest.raises(ValueError, match=message):
        TDL(taps=table(text), **options)
