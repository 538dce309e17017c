import numpy as np
import pytest

from mimodet.files.captures import load_capture
from mimodet.files.channels import load_channels

REAL, COMPLEX = np.ones((2, 3, 3)), np.full((2, 3, 3), 1j)


@pytest.mark.parametrize(
    ("variables", "suggested"),
    [
        ({"a/delay": REAL, "a/taps_re": REAL, "a/taps_im": REAL, "b/delay": REAL}, "a/taps"),
        ({"angles": REAL, "gains": COMPLEX}, "gains"),
        ({"beam": COMPLEX[0, 0], "gains": COMPLEX}, "gains"),
        ({"Data": COMPLEX, "Hest": COMPLEX}, "Hest"),
        ({"angles": REAL, "coefficients": REAL}, "coefficients"),
    ],
)
def test_the_likeliest_channel_is_suggested(save, variables, suggested):
    with pytest.raises(ValueError, match=f"as in --variable '{suggested}'"):
        load_channels(save("h5", **variables))


def row_of(*items, fields=None):
    row = np.empty((1, len(items)), [(field, object) for field in fields] if fields else object)
    for index, item in enumerate(items):
        row[0, index] = (item,) * len(fields) if fields else item
    return row


SMALL, LARGE = np.ones((4, 2)), np.ones((8, 2))


@pytest.mark.parametrize(
    ("value", "variable", "cause"),
    [
        (row_of(SMALL, LARGE), "H{:}", r"shapes differ.*H\{1\} \(4×2.*H\{2\} \(8×2.*'H\{1\}'"),
        (row_of(SMALL, "none"), "H{:}", "not all numbers"),
        (row_of(SMALL, {"gain": SMALL}), "H{:}", "only 1 of 2 elements"),
        ({"G": row_of(SMALL, LARGE)}, "G{:}", "shapes differ"),
        (row_of(SMALL, LARGE, fields=["G"]), "H(:).G", "shapes differ"),
        (row_of(SMALL, LARGE, fields=["G"]), "H(:)", "shapes differ"),
        (row_of(SMALL, LARGE, fields=["G_re", "G_im"]), "H(:).G", "shapes differ"),
    ],
)
def test_elements_that_do_not_stack_say_why(save, matlab_kind, value, variable, cause):
    with pytest.raises(ValueError, match=cause):
        load_channels(save(matlab_kind, H=value), variable)


def test_one_element_of_a_stack_is_known(save, matlab_kind):
    path = save(matlab_kind, user=row_of(SMALL, 2 * SMALL, fields=["G"]))
    assert (load_channels(path, "user(2)") == 2).all()


@pytest.mark.parametrize(
    "variables",
    [
        {"rays": {"cell_index": np.ones((9, 2), "u1"), "gain_db": LARGE, "azimuth": LARGE}},
        {"rays": {"cell_index": np.ones((9, 2), "u1"), "delay": np.ones(9)}},
        {"pathDelays": LARGE, "channelPowers": LARGE},
        {"first": LARGE, "second": LARGE},
        {"channel": {"rx_pos": LARGE, "order": LARGE}},
        {"H_mag": LARGE, "H_phase": LARGE},
        # DeepMIMO 2 and 4 have a file for each quantity.
        {"CIR_array_full": np.ones((1, 64))},
        {"PL_array_full": LARGE},
        *({name: LARGE} for name in ("power", "phase", "delay", "aoa_az", "inter", "rx_pos")),
    ],
)
def test_other_quantities_are_neither_read_nor_offered(save, variables):
    path = save("mat", **variables)
    for group in (None, *(name for name, value in variables.items() if isinstance(value, dict))):
        with pytest.raises(ValueError, match=r"To bring paths.* version 3") as caught:
            load_channels(path, group)
        assert "--variable '" not in str(caught.value)


def test_an_array_that_is_named_is_read_whatever_its_name(save):
    for name in ("run.phase_2", "phase_2"):
        assert load_channels(save("mat", run={"phase_2": LARGE}), name).shape == (1, 8, 2)


def test_a_capture_s_tables_are_not_offered_as_its_channel(save):
    with pytest.raises(ValueError, match=r"Name it with --H$"):
        load_capture(save("npz", y=np.ones(8)), H=str(save("npz", delay=LARGE, power=LARGE)))


@pytest.mark.parametrize(
    "heading",
    ["delay_ns,power_db", "My site\nTap,Delay (ns),Power [dB]", "# aoa,aod,gain\ndeg,deg,"],
)
def test_a_text_table_of_paths_is_no_channel(tmp_path, heading):
    width = heading.split("\n")[-1].count(",") + 1
    np.savetxt(tmp_path / "a.csv", np.ones((4, width)), "%.1f", ",", header=heading, comments="")
    with pytest.raises(ValueError, match=r"under .*To bring paths"):
        load_channels(tmp_path / "a.csv")


def test_a_title_is_no_name_of_a_column(tmp_path):
    (tmp_path / "H.txt").write_text("# Channel at position 3\nPhase 2\n1 2\n3 4\n")
    assert load_channels(tmp_path / "H.txt", axes="rx").tolist() == [[[1 + 2j], [3 + 4j]]]
