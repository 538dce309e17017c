"""What a detector in NumPy returns, and how that becomes the arrays of a Batch."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mimodet.engine.request import Request
from mimodet.recording.stand_ins import StandIn

Array = Any  # NumPy's, a stand-in, or a plain number.


@dataclass(frozen=True)
class Estimate:
    """x, seen through Gaussian noise. mimodet slices it, adds the prior and works out LLRs.

    The shapes are those for `detect`. For `estimate(problem)`, each has the leading axes [C, V].
    """

    mean: Array  # Complex [tx], or real [2·tx] in the order re x₀, im x₀, re x₁, ...
    variance: Array = None  # Of the error in each entry of `mean`. LLRs need it.
    work: Array = None  # Iterations spent, if they vary.
    llr: Array = None  # [tx, bits_per_symbol], in place of the LLRs that would follow.
    done: Array = False  # Where it holds, `detect` ends with this answer.


@dataclass(frozen=True)
class Denoised(Estimate):
    """For our detectors whose `Detection.estimate` is not the mean of their belief."""

    symbols: Array = None  # That estimate, as complex or real numbers.
    error: Array = None  # The variance of its error, if the detector knows it.


def check_type(detector: Any, answer: Any) -> Estimate:
    if not isinstance(answer, Estimate):
        raise ValueError(f"{detector} returned {type(answer).__name__}; expected an Estimate")
    return answer


def possible_answers(detector: Any, returned: Any) -> Iterator[Estimate]:
    """Of what `detect` returns or yields, each answer that a vector may end with."""

    def all_answers() -> Iterator[Any]:
        final = (yield from returned) if isinstance(returned, Generator) else returned
        if final is not None:
            yield final

    last = None
    for answer in all_answers():
        fields = vars(check_type(detector, answer)).items()
        # The code may go on to change these arrays.
        copies = {k: v.copy() for k, v in fields if isinstance(v, StandIn | np.ndarray)}
        last = replace(answer, **copies)
        if np.ndim(last.done):
            raise ValueError(
                f"{detector} gave a `done` of shape {last.done.shape}; expected one truth value"
            )
        if isinstance(last.done, StandIn):
            yield last
        elif last.done:
            break
    yield replace(check_type(detector, last), done=True)


def as_batch(detector: Any, answer: Estimate, request: Request, as_array: Any) -> dict[str, Array]:
    """One vector's entries in the arrays of a Batch, by their names."""
    tx, scale, mean = request.tx, request.alphabet.scale, as_array(answer.mean)
    is_streams = mean.shape in ((tx,), (tx, 1))
    is_complex = np.iscomplexobj(mean)
    is_coordinates = not is_complex and mean.shape in ((2 * tx,), (2 * tx, 1))
    is_symbols = is_streams and (is_complex or request.alphabet.real_streams == tx)
    if not (is_symbols or is_coordinates):
        kind = "complex" if is_complex else "real"
        raise ValueError(
            f"{detector} returned a {kind} mean of shape {mean.shape}; "
            f"expected complex ({tx},) or real ({2 * tx},)"
        )
    needs_variance = request.soft or request.prior is not None
    if needs_variance and answer.variance is None and answer.llr is None:
        raise ValueError(f"{detector} returned no variance, which soft=True and priors need")
    variance = as_array(np.inf if answer.variance is None else answer.variance).real
    if variance.size not in (1, mean.size):
        raise ValueError(
            f"{detector} returned a variance of shape {variance.shape}; "
            f"expected one number, or {mean.shape}"
        )

    mean, precision = mean.ravel(), (2 if is_complex else 1) / variance.ravel()
    precision = np.broadcast_to(precision, mean.shape)
    if is_streams:
        mean, precision = _coordinates(mean + 0j), np.repeat(precision, 2)
    if scale is not None:  # Beliefs are about the constellations' standard form.
        mean = _coordinates((mean[::2] + 1j * mean[1::2]) / scale)
        if not is_streams and scale.imag.any():
            precision = np.repeat(2 / (1 / precision[::2] + 1 / precision[1::2]), 2)
        precision = precision * np.repeat(abs(scale) ** 2, 2)
    found = {"mean": mean, "precision": precision}

    if answer.work is not None:
        found["work"] = _shaped(detector, "work", as_array(answer.work), ())
    if answer.llr is not None and request.soft:
        shape = tx, request.qam.bits_per_symbol
        found["llr"] = _shaped(detector, "llr", as_array(answer.llr), shape)
    if isinstance(answer, Denoised):
        found["estimate"] = _coordinates(answer.symbols)
        if (error := answer.error) is not None:  # Only the sum over a stream's two parts is read.
            found["variance"] = error if len(error) > tx else _coordinates(error + 0j)
    return found


def _coordinates(values: Array) -> Array:
    return np.stack([values.real, values.imag], -1).ravel() if np.iscomplexobj(values) else values


def _shaped(detector: Any, name: str, values: Array, shape: tuple[int, ...]) -> Array:
    if values.shape != shape or np.iscomplexobj(values):
        came = f"{'complex ' * np.iscomplexobj(values)}{name} of shape {values.shape}"
        raise ValueError(f"{detector} returned {came}; expected real {shape}")
    return values.ravel()
