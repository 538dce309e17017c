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
