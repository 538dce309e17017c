import numpy as np
import pytest

from mimodet.lanes import maths
from mimodet.lanes.memory import LaneArray, full_width
from mimodet.runtime.compile import kernel


@kernel
def _evaluate(x, out):
    for i in range(len(x)):
        out[0, i], out[1, i], out[2, i] = maths.exp(x[i]), maths.log(abs(x[i])), maths.tanh(x[i])


@pytest.mark.parametrize("dtype", [np.dtype(np.float32), np.dtype(np.float64)])
def test_functions_match_numpy(dtype):
    x, out = (LaneArray(shape, dtype, full_width(dtype)) for shape in ((200,), (3, 200)))
    x.values.flat = np.linspace(-30, 30, x.values.size)
    _evaluate(x, out)
    exact, eps = x.values.astype(float), np.finfo(dtype).eps
    np.testing.assert_allclose(out.values[0], np.exp(exact), rtol=50 * eps)
    np.testing.assert_allclose(out.values[1], np.log(abs(exact)), atol=10 * eps)
    np.testing.assert_allclose(out.values[2], np.tanh(exact), atol=10 * eps)
