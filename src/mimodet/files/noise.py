"""A capture's noise: which array describes it, and in what sense."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mimodet.common.limits import check_memory
from mimodet.files.alignment import Alignment
from mimodet.files.choice import called, listing
from mimodet.files.noise_shapes import columns_first, line_up, matrices
from mimodet.files.sources import Sources
from mimodet.formats.errors import shape_text
from mimodet.formats.variables import Array, Variable, finite_complex, long_axes, typed

# In order of precedence. Each is also the name of a flag.
_KINDS = ("covariance", "noise_per_antenna", "noise_var")
_COVARIANCE_NAME = re.compile(
    r"(.*[./])?(covariance|noise_?cov(ar|ariance)?(_?mat(rix)?)?|cov(ariance)?_?noise"
    r"|(?-i:R)_?(nn?|ww|noise))(\{[\d:,]+\})*",
    re.IGNORECASE,
)


class Noise(NamedTuple):
    variance: Array | None = None  # Broadcasts over the leading axes.
    covariance: Array | None = None  # [..., rx, rx]
    origin: str = ""  # What was read, unless it is the plain variance that the user expects.
    warnings: tuple[str, ...] = ()


def read_noise(sources: Sources, alignment: Alignment, flags: Mapping[str, str | None]) -> Noise:
    """The noise that one of `flags` states, or else that of the capture or the files of y and H."""
    stated = _stated_kind(flags)
    home = sources.capture or sources.everything()
    present = {kind: _named(sources.unused(home), kind) for kind in _KINDS}
    kind = stated or next((kind for kind in _KINDS if present[kind]), None)
    if kind is None:
        return Noise(warnings=_ignored(sources, alignment.rx))
    text = flags.get(kind)
    variable = _find(sources, kind, text, present[kind] if text is None else home)
    if kind == "covariance":
        noise = _covariance(variable, alignment)
    elif kind == "noise_per_antenna":
        noise = _per_antenna(variable, alignment)
    else:
        noise = _variance(variable, alignment, stated=bool(stated))
    if noise.origin and not stated and (spare := sources.unused(present["noise_var"])):
        noise = noise._replace(origin=f"{noise.origin}, in place of {spare[0].address}")
    if stated == "covariance":
        return noise
    return noise._replace(warnings=noise.warnings + _ignored(sources, alignment.rx))


def read_slot_noise(sources: Sources, flags: Mapping[str, str | None]) -> tuple[Array, bool] | None:
    """The variances, if there are any, and whether they are one per antenna."""
    home, kind = sources.capture or sources.everything(), _stated_kind(flags)
    kind = kind or next((kind for kind in _KINDS if _named(sources.unused(home), kind)), None)
    if kind == "covariance":
        raise ValueError(
            "a covariance is not taken for slots; whiten y first, or give --noise-var and let "
            "--learn-noise find it"
        )
    if kind is None:
        return None
    return _variances(_find(sources, kind, flags[kind], home)), kind == "noise_per_antenna"


def _stated_kind(flags: Mapping[str, str | None]) -> str | None:
    stated = [kind for kind, text in flags.items() if text is not None]
    if len(stated) > 1:
        raise ValueError(f"{' and '.join(map(_flag, stated))} each give the noise; expected one")
    return next(iter(stated), None)


def _find(sources: Sources, kind: str, text: str | None, home: Sequence[Variable]) -> Variable:
    return _literal(kind, text) or sources.find(kind, _flag(kind), text, home, _named)


def _flag(kind: str) -> str:
    return "--" + kind.replace("_", "-")


def _named(variables: Sequence[Variable], kind: str) -> list[Variable]:
    """The variables that have a usual name for this kind of noise. MATLAB's [] stands for none."""
    found = called(variables, kind)
    if kind == "covariance" and not found:
        found = [variable for variable in variables if _COVARIANCE_NAME.fullmatch(variable.name)]
    return [variable for variable in found if kind == "noise_var" or 0 not in variable.shape]


def _literal(kind: str, text: str | None) -> Variable | None:
    """Numbers typed on the command line."""
    try:
        values = np.array([float(word) for word in re.split(r"[\s,]+", (text or "").strip("[] "))])
    except ValueError:
        return None
    if kind == "noise_var" and values.size > 1:
        raise ValueError(
            f"--noise-var is {text!r}; expected one number, with a decimal point. "
            "For one per antenna, use --noise-per-antenna"
        )
    return typed(_flag(kind), values.shape, values.dtype, lambda: values)


def _variances(variable: Variable) -> Array:
    values = finite_complex(variable.address, variable.load())
    if values.imag.any() or (values.real < 0).any():
        hint = f". {variable.doubt}" if variable.doubt else ""
        raise ValueError(
            f"{variable} has negative or complex values; expected variances, not dB, "
            f"or --covariance for a matrix{hint.replace('--variable ', variable.file + ':')}"
        )
    return values.real.copy()


def _variance(variable: Variable, alignment: Alignment, *, stated: bool) -> Noise:
    """Unless the flag has `stated` their meaning, the values may be one per antenna."""
    values, name = _variances(variable), variable.address
    plain = line_up(values, 0, alignment, variable.matlab)
    if plain is None:
        if not stated and long_axes(values.shape) == (alignment.rx,):
            return _per_antenna(variable, alignment)
        raise ValueError(
            f"{variable} does not fit the received vectors ({_batch(alignment)}); expected one "
            "value, one per channel or one per vector. Other noise goes in by "
            "--noise-per-antenna or --covariance"
        )
    if stated or alignment.rx == 1 or line_up(values, 1, alignment, variable.matlab) is None:
        return Noise(plain)
    doubt = (
        f"{variable} is read as one variance per channel or vector, but also fits as one per "
        f"antenna. Say which with --noise-var '{name}' or --noise-per-antenna '{name}'."
    )
    return Noise(plain, warnings=(doubt,))


def _per_antenna(variable: Variable, alignment: Alignment) -> Noise:
    rx, values = alignment.rx, line_up(_variances(variable), 1, alignment, variable.matlab)
    if values is None:
        raise ValueError(
            f"{variable} does not fit {rx} antennas and the received vectors "
            f"({_batch(alignment)}); expected {rx} variances in all, per channel or per vector"
        )
    if not values.all():
        raise ValueError(f"{variable} has a zero; expected a positive variance for each antenna")
    check_memory(f"{variable} as covariances", values.nbytes * rx)
    diagonal = values[..., None] * np.eye(rx, dtype=values.dtype)
    return Noise(covariance=diagonal, origin=f"{variable} as a variance per antenna")


def _covariance(variable: Variable, alignment: Alignment) -> Noise:
    rx = alignment.rx
    if math.prod(variable.shape) == 1:
        return Noise(_variances(variable).reshape(()), origin=f"{variable} as the variance")
    if long_axes(variable.shape) == (rx,):
        return _per_antenna(variable, alignment)
    if (values := matrices(variable, alignment)) is None:
        raise ValueError(
            f"{variable} does not fit the received vectors ({_batch(alignment)}); expected "
            f"one {rx}×{rx} covariance, one per channel or one per vector, with the axes of H. "
            "To do without it, pass --noise-var"
        )
    values = finite_complex(variable.address, values)
    warnings = []
    if columns_first(alignment) and values.imag.any():
        warnings.append(
            f"--axes has tx before rx, so {variable} is read transposed, as H is. "
            "If its rows come first, save its conjugate."
        )
    return Noise(None, values, f"{variable} as the covariance", tuple(warnings))


def _batch(alignment: Alignment) -> str:
    return shape_text(alignment.batch or (1,))


def _ignored(sources: Sources, rx: int) -> tuple[str, ...]:
    """A warning about the unused arrays that look like a covariance."""
    unused = sources.unused(sources.everything())
    alike = [variable for variable in unused if _looks_like_covariance(variable, rx)]
    if not alike:
        return ()
    return (
        f"not used, though it looks like a noise covariance: {listing(alike)}. "
        f"To use it, give the noise as --covariance '{alike[0].address}'.",
    )


def _looks_like_covariance(variable: Variable, rx: int) -> bool:
    """By its name, or by holding positive semidefinite rx×rx matrices."""
    shape = variable.shape
    if variable.read is None or 0 in shape:
        return False
    if _COVARIANCE_NAME.fullmatch(variable.name):
        return True
    starts = [start for start in range(len(shape)) if shape[start : start + 2] == (rx, rx)]
    if "cov" in variable.name.lower().replace("recov", "") and starts:
        return True
    if rx == 1 or not starts:
        return False
    try:
        values = variable.load()
    except ValueError:  # An array that nobody asked for may be damaged or too large.
        return False
    for start in starts:
        first = values[(0,) * start + (...,) + (0,) * (len(shape) - start - 2)].astype(complex)
        if np.isfinite(first).all() and (first.diagonal().real > 0).all():
            hermitian = abs(first - first.conj().T).max() <= 1e-4 * abs(first).max()
            if hermitian and np.linalg.eigvalsh(first)[0] > -1e-4 * abs(first).max():
                return True
    return False
