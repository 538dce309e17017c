import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from mimodet.files.channels import load_channels
from mimodet.formats import text as text_module
from mimodet.formats.text import read_text

MATRIX = [[0.5 + 2j, -1.25 - 0.5j], [3 - 0.001j, 0.25 + 4j]]
quick = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **options):
        (tmp_path / "H.txt").write_bytes(text.encode(encoding))
        return load_channels(tmp_path / "H.txt", **options)

    return load


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [("", "cp1252"), ("", "utf-8")]
    + [("\ufeff", code) for code in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le")],
)
def test_editors_give_the_same_text(tmp_path, mark, encoding, newline):
    """Short texts that look nothing like prose are the hard ones for a detector of encodings."""
    for text in (
        "# Messung – 64×32, café\nrx = 64\n",
        'name="µ"',
        "# 30°\n1,2\n",
        "# “x” … €\nrx=1\n",
        'file="Données/ÄÖÜ.mat"\n',
        "–1\xa02\n",
        "É\n1;2;;\n;;;\n",
        "# coding: cp1252, für\n",
        "1",
        "",
        "0.5 -1\n" * 1000 + "# 30°",
    ):
        (tmp_path / "run.toml").write_bytes((mark + text.replace("\n", newline)).encode(encoding))
        assert read_text(tmp_path / "run.toml") == text


@pytest.mark.parametrize("text", ["1 −1", "0,5+2i\t−1,25−0,5i\n", "σ² ≤ 1 → 😀", "信道", "Łódź"])
def test_valid_utf_8_is_never_read_as_anything_else(tmp_path, text):
    (tmp_path / "run.toml").write_bytes(text.encode())
    assert read_text(tmp_path / "run.toml") == text


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.arange(9.0).tobytes(), "binary"),
        (b"a = 1\n" * 1000 + bytes(9), "binary"),
        ("rx = 64".encode("utf-16")[:-1], "damaged text"),
        ("rx = 64".encode("utf-16-le"), "UTF-16 with a byte-order mark"),
        ("0.5\n".encode("utf-8-sig") + "1 # 30°".encode("cp1252"), "damaged text"),
        (b"\x81\x8d", "binary"),
        (b"a = 1\n" * 2000, "limit for text"),
    ],
    ids=["numbers", "zeroed tail", "cut", "no mark", "mixed", "no encoding", "long"],
)
def test_what_is_not_text_is_refused(tmp_path, monkeypatch, data, cause):
    monkeypatch.setattr(text_module, "MAX_TEXT_BYTES", 10_000)
    (tmp_path / "run.toml").write_bytes(data)
    with pytest.raises(ValueError, match=rf"run\.toml: .*{cause}"):
        read_text(tmp_path / "run.toml")


@pytest.mark.parametrize(
    "text",
    [
        "0.5+2i,-1.25-0.5i\n3-0.001i,0.25+4i",
        "0.5+2j -1.25-.5j\n3-1e-3j 0.25+4J\n",
        " (0.5+2j)  (-1.25-0.5j)\n (3-1e-03j)  (0.25+4j)\n",
        "(0.5,2) (-1.25,-0.5)\n(3,-1e-3) (0.25,4)\n",
        "(0.5, 2),(-1.25, -0.5)\n(3, -1D-3),(0.25, 4)\n",
        "   0.5 + 2.0i  -1.25 - 0.5i\n   3.0 - 0.001i   0.25 + 4.0i\n",
        "0.5 +2i -1.25 -0.5i\n3 -0.001i 0.25 4i\n",
        "0.5 +2i, -1.25 -0.5i\n3 -0.001i, 0.25 +4i\n",
        "0.5+2i, -1.25+-0.5i;\n3+-0.001i, 0.25+4*i;\n",
        "sep=;\r\n0,5+2i;-1,25-0,5i;;\r\n;;;\r\n3-0,001i;0,25+4i;;\r\n",
        "0,5+2i\t−1,25−0,5i\n3−0,001i\t0,25+4i\n",
        '"0,5+2i","-1,25-0,5i"\n"3-0,001i","0,25+4i"\n',
        "2x2 channel, 3.5 GHz\n\ntx1,tx2\n0.5+2i,-1.25-0.5i\n\n3-0.001i,0.25+4i\n\n",
        "Channel 1\n0.5+2i -1.25-0.5i % first\n# second\n3-0.001i 0.25+4i\n",
        "re1,im1,re2,im2\n0.5,2,-1.25,-0.5\n3,-0.001,0.25,4\n",
        "imag_a imag_b real_a real_b\n2 -0.5 0.5 -1.25\n-0.001 4 3 0.25\n",
    ],
)
def test_spellings_of_one_matrix(load, text):
    assert_array_equal(load(text), [MATRIX])
    assert_array_equal(load(text, "utf-16"), [MATRIX])


@pytest.mark.parametrize(
    "text",
    [
        "0.5 2\n-1.25 -0.5\n3 -0.001\n0.25 4\n",
        "Re;Im\n0,5;2\n-1,25;-0,5\n3;-0,001\n0,25;4\n",
        "im,re\n2,0.5\n-0.5,-1.25\n-0.001,3\n4,0.25\n",
        "0.5+2i\n-1.25-0.5i\n3-0.001i\n0.25+4i\n",
    ],
)
def test_flat_lists_need_their_shape(load, text):
    with pytest.raises(ValueError, match=r"flat list of 4 values.*--axes rx=2,tx=2"):
        load(text)
    with pytest.raises(ValueError, match="flat list"):
        load(text, axes="rx,tx")
    assert_array_equal(load(text, axes="rx=2,tx=2"), [MATRIX])
    assert_array_equal(load(text, rx=2, tx=2), [MATRIX])
    assert_array_equal(load(text, axes="tx=2,rx"), [np.transpose(MATRIX)])


def test_two_real_columns_can_be_a_matrix(load):
    with pytest.raises(ValueError, match="--variable columns"):
        load("1 2\n3 4\n5 6\n", rx=3, tx=2)
    assert_array_equal(load("1 2\n3 4\n5 6\n", variable="columns"), [[[1, 2], [3, 4], [5, 6]]])


def test_interleaved_parts_without_a_heading(load):
    text = "0.5 2 -1.25 -0.5\n3 -0.001 0.25 4\n"
    assert_array_equal(load(text, axes="rx,tx=2,complex"), [MATRIX])


def test_equal_blocks_may_be_draws(load):
    text = "1+1i 2\n3 4\n\n5 6\n7 8\n"
    with pytest.raises(ValueError, match="2 blocks of 2 rows: pass --axes draw,rx=2,tx=2"):
        load(text)
    assert_array_equal(load(text, axes="draw,rx=2,tx=2")[1], [[5, 6], [7, 8]])
    assert load(text, axes="rx,tx").shape == (1, 4, 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (" \n\n", "is empty"),
        ("nothing here\n", "no rows of numbers"),
        ("1 2 3\n4 5\n", "line 2 has 2 values; expected 3"),
        ("1,2,3\n4,,6\n", "line 2 has an empty cell"),
        ("1 2 3\n4 NaN 6\n", "line 2 has 'NaN'"),
        ("Inf 2 3\n4 5 6\n", "line 1 has 'Inf'"),
        ("1 2 3\n4 1e999 6\n", "line 2 has '1e999'"),
        ("oops 2.5 3.5\n4 5 6\n", "line 1 has 'oops'"),
        ("1;2;3\n#DIV/0!;5;6\n7;8;9\n", "line 2 has '#DIV/0!'"),
        ("re,im\n#DIV/0!,2\n1.5,3\n", "line 2 has '#DIV/0!'"),
        ("re,im\nbroken,2\n1.5,3\n", "line 2 has 'broken'"),
        ("about 0.5,2\n1.5,3\n", "line 1 has 'about 0.5'"),
        ("n/a 2\n1.5 3\n", "line 1 has 'n/a'"),
        ("#VALUE!\n1+2i\n", "line 1 has '#VALUE!'"),
        ("1 2 3\n4 5 6\ntotal 7 9\n", "line 3 has 'total'"),
        ("1.234;5,5;1\n1;2;3\n", "one decimal mark"),
        ("0,5\n-1,25\n", "one number or two"),
        ("0,1,2\n0.5,1.5,2.5\n", "column numbers"),
        ("index,re,im\n1,0.5,2\n2,1.5,3\n", "3 columns of values under index, re, im"),
        ("re,im\n0.5,\n1.5,\n", "an imaginary part for each value"),
        ("1,(2.5),3\n4,5,6\n", r"line 1 has '\(2.5\)'"),
        ("1.5,2.5,3.5,checked\n4,5,6\n", "line 1 has 'checked'"),
    ],
)
def test_doubtful_tables_are_refused(load, text, cause):
    with pytest.raises(ValueError, match=rf"H\.txt: .*{cause}"):
        load(text)


@quick
@given(
    st.lists(st.complex_numbers(allow_nan=False, allow_infinity=False), min_size=6, max_size=6),
    st.sampled_from([" ", "\t", ",", ", ", ";"]),
    st.sampled_from("ij"),
)
def test_any_values_survive(load, values, delimiter, unit):
    cells = [f"{value.real!r}{value.imag:+}{unit}" for value in values]
    text = delimiter.join(cells[:3]) + "\n" + delimiter.join(cells[3:])
    text = text.replace(".", ",") if delimiter == ";" else text
    assert_array_equal(load(text).ravel(), values)


@quick
@given(st.text('0123456789+-.,; \t\nije()"#x', max_size=30))
def test_any_text_gives_finite_values_or_names_the_file(load, text):
    try:
        outcome = bool(np.isfinite(load(text)).all())
    except ValueError as error:
        outcome = "H.txt: " in str(error)
    assert outcome


PARTS = "0.5,2,-1.25,-0.5\n3,-0.001,0.25,4\n"


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    "heading",
    [
        "re1,im1,re2,im2\nV,V,V,V",
        "[µV],[µV],[µV],[µV]\nre1,im1,re2,im2",
        "Real and imaginary parts\n\ntx1,tx1,tx2,tx2\nre,im,re,im\n-,-,-,-\n",
        "re1 (V),im1 (V),re2 (V),im2 (V)",
        "re1 [V / m],im1 [V / m],re2,im2",
        "re1/V,im1/V,re2/V,im2/V",
        "Real part 1,Imag part 1,Real part 2,Imag part 2",
        "Re #1,Im #1,Re #2,Im #2",
        '"Re(h1)","Im(h1)","Re(h2)","Im(h2)"',
        "# re1,im1,re2,im2\n# V,V,V,V",
        "ReH1,ImH1,ReH2,ImH2",
        "Hre1,Him1,Hre2,Him2",
        "I,Q,I,Q\nV,V,V,V",
        "rx1_r,rx1_i,rx2_r,rx2_i",
        "In-phase,Quadrature,In-phase,Quadrature",
    ],
)
def test_names_of_parts_among_units_and_titles(load, heading, delimiter):
    text = f"{heading}\n{PARTS}".replace(",", delimiter)
    assert_array_equal(load(text), [MATRIX])
    assert_array_equal(load(text, axes="rx,tx=2,complex"), [MATRIX])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("im,re\nV,V\n2,0.5\n", [0.5 + 2j]),
        ("Q I\n2 0.5\n", [0.5 + 2j]),
        ("# imag follows the real\n0.5 2\n", [0.5 + 2j]),
        ("# phase calibrated\n0.5 2\n", [0.5 + 2j]),
        ("re1 re2 im2 im1\n1 2 3 4\n", [1 + 4j, 2 + 3j]),
        ("re1, im1, re2, im2\n1 2 3 4\n", [1 + 2j, 3 + 4j]),
        ("tx1,tx2,tx3,tx4\nV,V,V,V\n1,2,3,4\n", [1, 2, 3, 4]),
    ],
)
def test_the_names_decide_the_pairs(load, text, expected):
    assert_array_equal(load(text, axes="rx=1,tx").ravel(), expected)


@pytest.mark.parametrize(
    ("heading", "cause"),
    [
        ("index,time,re,im\n-,s,V,V", "under index, time, re, im"),
        ("index,time,I,Q", "under index, time, I, Q"),
        ("real,,imag,\ntx1,tx2,tx1,tx2", "speaks of real and imaginary parts"),
        ("mag1,phase1,mag2,phase2", "under mag1, phase1"),
        ("h1,h1,h2,h2\ndB,deg,dB,deg", "under dB, deg"),
        ("re,im,re,im\nim,re,im,re", "different orders"),
        ("# real and imaginary parts in turn", "--axes rx,tx=2,complex"),
    ],
)
def test_parts_that_do_not_pair_up_are_refused(load, heading, cause):
    with pytest.raises(ValueError, match=cause):
        load(f"{heading}\n{PARTS}", rx=2)
    assert load(f"{heading}\n{PARTS}", variable="columns").shape == (1, 2, 4)
