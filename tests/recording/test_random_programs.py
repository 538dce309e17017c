"""Random programs, replayed on lanes and run by NumPy itself."""

import random
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from support import case

import mimodet
from mimodet.engine.chunks import Chunk
from mimodet.engine.loading import borrow_batch
from mimodet.engine.replaying import Replay, form_of
from mimodet.engine.request import make_request

# A line makes a new value, or changes one. Capitals are matrices, and other letters vectors. M and
# N are square, v and w fit them, r is real, s is a scalar, and k is an index from the data.
LINES = Path(__file__).with_name("lines.txt").read_text(encoding="utf-8").splitlines()

START = """
def detect(self, y, H, noise_var, qam):
    v, w, r, s = H.conj().T @ y / 3, y[: H.shape[1]] / 2, H[0].real.copy(), noise_var
    M, N, k = H[-H.shape[1] :].copy(), H[: H.shape[1]].T, np.argmax(H[1].imag)
    weights = np.linspace(1, 2, len(v))
"""
# Before each line, P becomes positive definite. After it, some results take the others' places.
POSITIVE = "P = M.conj().T @ M + np.eye(len(v))"
END = "return mimodet.Estimate(v + 0.7 * w + 0.3j * r + s + k + (M + 0.6 * N) @ weights)"


def detector_of(lines):
    body = [piece for line in lines for piece in (POSITIVE, line)]
    source = START + "".join(f"    {line}\n" for line in [*body, END])
    scope = {"np": np, "scipy": scipy, "mimodet": mimodet}
    exec(source, scope)
    return type("Program", (mimodet.Detector,), {"detect": scope["detect"]})()


def assert_replays_as_numpy_runs(lines, rx, tx, dtype=complex, shares_channel=False):
    """Without the checks and fallbacks of a call, which would hide a fault."""
    detector, problem = detector_of(lines), case(rx, tx, 8, 10, dtype=dtype, seed=len(lines))
    H = problem.H / np.sqrt((abs(problem.H) ** 2).mean((1, 2), keepdims=True))
    request = make_request(problem.y, H, 0.7, problem.qam)
    form = form_of(request)._replace(shares_channel=shares_channel)
    method = Replay(detector, request, object(), form)
    lanes = np.arange(form.width) % (1 if shares_channel else 8)
    with borrow_batch(
        request, chunk := Chunk(lanes[None], lanes[None, None]), method.needs
    ) as batch:
        method.fill(batch, chunk)
        found, is_sure = (
            batch.mean.values[0, 0].T.copy().view(dtype),
            batch.unsure.values[0, 0] == 0,
        )
    expected = [
        detector.detect(
            problem.y[lane].astype(complex), H[lane].astype(complex), 0.7, problem.qam
        ).mean
        for lane in lanes
    ]
    tolerance = 1e-7 if dtype is complex else 2e-3
    assert is_sure.mean() > 0.5, lines
    np.testing.assert_allclose(
        found[is_sure], np.array(expected)[is_sure], tolerance, tolerance, err_msg="\n".join(lines)
    )


@pytest.mark.parametrize(
    ("rx", "tx", "dtype", "shares"),
    [(9, 7, complex, False), (4, 2, complex, False), (11, 6, np.complex64, True)],
)
def test_each_line(rx, tx, dtype, shares):
    for line in LINES:
        assert_replays_as_numpy_runs([line], rx, tx, dtype, shares)


@pytest.mark.parametrize("seed", range(6))
def test_random_programs(seed):
    rng = random.Random(seed)
    for _ in range(20):
        lines = []
        for line in rng.choices(LINES, k=rng.randint(2, 9)):
            lines += [line, *rng.choices(["v, w = w, v", "M, N = N, M", "pass"])]
        tx = rng.choice([2, 3, 5, 6, 8])
        assert_replays_as_numpy_runs(
            lines, tx + rng.randint(2, 5), tx, shares_channel=rng.random() < 0.3
        )
