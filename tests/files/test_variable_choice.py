import numpy as np
import pytest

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
