"""The eigenvalues and eigenvectors of a Hermitian matrix, from its tridiagonal form."""

from mimodet.algebra.lu import swap_where
from mimodet.algebra.tridiagonal import turn
from mimodet.lanes.arrays import Array, fill
from mimodet.lanes.maths import (
    any_lane,
    broadcast,
    conj,
    epsilon,
    make_complex,
    maximum,
    sqrt,
    squared,
)
from mimodet.lanes.simd import Mask, where
from mimodet.runtime.compile import helper, inline

_MOST_STEPS = 30  # For one eigenvalue, as in LAPACK. Two or three are usual.


@helper
def diagonalise(reduced: Array, above: Array, values: Array, vectors: Array, room: Array) -> None:
    """From what `tridiagonalise` wrote. The values rise, and row k of `vectors` goes with value k.

    `room` is real, [n + 1, n].
    """
    n, size = len(values), broadcast(0.0, values[0])
    beside, real_vectors = room[n], room
    fill(room, 0.0)
    for k in range(n):
        values[k], real_vectors[k, k] = reduced[k, k].real, 1.0
        beside[k] = sqrt(squared(above[k])) if k else 0.0
        size = maximum(size, abs(values[k]) + beside[k])

    # Phases make the tridiagonal matrix real. The vectors get them back at the end.
    fill(vectors[0], 1.0)
    for k in range(1, n):
        one = make_complex(1.0, 0.0 * size)
        phase = where(beside[k] > 0.0, conj(above[k]) * (1.0 / beside[k]), one)
        vectors[0, k] = vectors[0, k - 1] * phase

    for last in range(n - 1, 0, -1):
        for _ in range(_MOST_STEPS):
            going = abs(beside[last]) > epsilon(size) * size
            if not any_lane(going):
                break
            _shifted_qr_step(values, beside, real_vectors, last, going)
    for k in range(n):
        for i in range(k + 1, n):
            is_lower = values[i] < values[k]
            here, there = values[k], values[i]
            values[k], values[i] = where(is_lower, there, here), where(is_lower, here, there)
            swap_where(is_lower, real_vectors[k], real_vectors[i])
    for k in range(n - 1, -1, -1):
        for i in range(n):
            vectors[k, i] = vectors[0, i] * real_vectors[k, i]
        turn(reduced, vectors[k], True)


@inline
def _shifted_qr_step(values: Array, beside: Array, vectors: Array, last: int, going: Mask) -> None:
    """On the rows up to `last`, with Wilkinson's shift. Only lanes that are `going` change.

    `beside[k]` joins rows k − 1 and k. The shift is explicit, so zeros among these do no harm.
    """
    half = 0.5 * (values[last - 1] - values[last])
    radius = sqrt(half * half + beside[last] * beside[last])
    shift = values[last] - beside[last] * beside[last] / (half + where(half < 0.0, -radius, radius))
    cosine, sine, pivot = broadcast(1.0, half), broadcast(0.0, half), values[0] - shift
    for k in range(1, last + 1):
        length = sqrt(pivot * pivot + beside[k] * beside[k])
        diagonal, across, kept = values[k] - shift, cosine * beside[k], cosine * pivot
        beside[k - 1] = where(going, sine * length, beside[k - 1])
        turns = going & (length > 0.0)
        cosine, sine = where(turns, pivot / length, 1.0), where(turns, beside[k] / length, 0.0)
        pivot = cosine * diagonal - sine * across
        rotated = kept + sine * (cosine * across + sine * diagonal)
        values[k - 1] = where(going, rotated + shift, values[k - 1])
        upper, lower = vectors[k - 1], vectors[k]
        for i in range(len(upper)):
            top, bottom = upper[i], lower[i]
            upper[i], lower[i] = cosine * top + sine * bottom, cosine * bottom - sine * top
    beside[last] = where(going, sine * pivot, beside[last])
    values[last] = where(going, cosine * pivot + shift, values[last])
