"""mimodet detect"""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mimodet.cli import common
from mimodet.cli.common import flag
from mimodet.progress import console

if TYPE_CHECKING:
    from mimodet.engine.detection import Detection
    from mimodet.files.captures import Capture
    from mimodet.files.variables import Array
    from mimodet.modulation.constellation import Modulation


def _source(help: str, *names: str) -> Any:
    return flag(help, *names, metavar="SOURCE")


def detect(
    capture: Annotated[
        Path | None, typer.Argument(help="A file with y, H and perhaps noise_var or covariance.")
    ] = None,
    *,
    qam: Annotated[str, flag(common.QAM_HELP)],
    out: Annotated[Path, flag("The .npz or .mat file to write.")],
    detector: Annotated[
        str, typer.Option("-d", "--detector", help="name or name:key=value,...")
    ] = "auto",
    y: Annotated[str | None, _source("The received vectors. Default: y.", "--y")] = None,
    H: Annotated[str | None, _source("The channels. Default: H.", "--H", "--channel")] = None,
    noise_var: Annotated[
        str | None,
        _source("Complex noise variance at every antenna: a number, or one per channel or vector."),
    ] = None,
    noise_per_antenna: Annotated[
        str | None, _source("A variance for each antenna, also as a list such as 0.1,0.1,2,2.")
    ] = None,
    covariance: Annotated[
        str | None, _source("The noise covariance: one matrix, or one per channel or vector.")
    ] = None,
    labels: Annotated[str, typer.Option(help="3gpp, or matlab as in qammod.")] = "3gpp",
    unnormalized: Annotated[
        bool,
        flag("QAM's levels are ±1, ±3, ..., as in qammod.", "--unnormalized", "--unnormalised"),
    ] = False,
    soft: Annotated[bool, flag("Also write llr, estimate and variance.", "--soft")] = False,
    axes: common.Axes = None,
    seed: Annotated[int, typer.Option(help="For random detectors.")] = 0,
    threads: common.Threads = None,
    plugins: common.Plugins = None,
) -> None:
    """Detect the symbols in a capture. Writes indices, symbols and bits.

    A SOURCE is a variable of the capture, another file, or FILE:variable.

    \b
    Example:
      mimodet detect capture.npz --qam 16 --soft --out found.npz
    """
    import mimodet
    from mimodet.detectors import AmbiguityWarning
    from mimodet.engine.plausibility import find_contradictions
    from mimodet.files.captures import check_output, load_capture, save_arrays
    from mimodet.files.constellations import choose_modulation
    from mimodet.files.errors import as_path
    from mimodet.modulation.qam import Labels
    from mimodet.options import convert

    common.load_plugins(plugins)
    modulation = choose_modulation(qam, convert("labels", labels.lower(), Labels))
    method = mimodet.detector(detector)
    check_output(out)
    data = load_capture(
        capture,
        axes,
        y=y,
        H=H,
        noise_var=noise_var,
        noise_per_antenna=noise_per_antenna,
        covariance=covariance,
    )
    for file in data.files:
        if as_path(out).exists() and as_path(out).samefile(file):
            what = "the capture itself" if capture and file == as_path(capture) else "an input"
            raise ValueError(f"--out is {what}, {file}; expected another file")
    for message in data.noise.warnings:
        console.print(f"Warning: {message}")
    with mimodet.threads(threads), warnings.catch_warnings(record=True) as caught:
        received, channels, noise = _with_white_noise(data)
        scale = _scales(modulation, channels) if unnormalized else 1
        problem = received, channels * scale if unnormalized else channels, noise
        found = method(*problem, modulation, soft=soft, seed=seed)
        contradictions = find_contradictions(*problem, found)
    save_arrays(out, _outputs(found, scale))
    if data.noise.covariance is not None:
        contradictions = [text.replace("noise_var", "the covariance") for text in contradictions]
    # The reader has seen the shapes as saved, and words that warning in terms of the flags.
    messages = [str(w.message) for w in caught if w.category is not AmbiguityWarning]
    for message in messages + contradictions:
        console.print(f"Warning: {message}")
    if data.noise.origin:
        print(f"Noise: {data.noise.origin}")
    print(f"Wrote {out}: {found.indices.size:,} symbols of shape {found.indices.shape}")


def _scales(modulation: "Modulation", H: "Array") -> "Array":
    """What brings each stream's QAM to whole levels. H takes it over, so any detector serves."""
    import numpy as np

    from mimodet.modulation.constellation import as_modulation, by_stream
    from mimodet.modulation.qam import QAM

    streams = by_stream(as_modulation(modulation, H.shape[-1]), H.shape[-1])
    scales = [2 / (q.levels[1] - q.levels[0]) if isinstance(q, QAM) else 1 for q in streams]
    return np.array(scales, H.real.dtype)


def _outputs(found: "Detection", scale: "Array | int") -> "dict[str, Array]":
    arrays = {name: getattr(found, name) for name in ("indices", "bits", "llr", "cut_short")}
    arrays["symbols"] = found.symbols * scale
    if found.llr is not None and found.variance is not None:
        arrays |= {"estimate": found.estimate * scale, "variance": found.variance * scale**2}
    return {name: array for name, array in arrays.items() if array is not None}


def _with_white_noise(data: "Capture") -> "tuple[Array, Array, Array | float]":
    """y, H and the noise variance, as a detector takes them."""
    import mimodet

    if data.noise.covariance is not None:
        try:
            return *mimodet.whiten(data.y, data.H, data.noise.covariance), 1.0
        except ValueError as error:
            raise ValueError(f"cannot use {data.noise.origin}: {error}") from None
    if data.noise_var is None:
        raise ValueError(
            f"{', '.join(map(str, data.files))} has no noise_var or covariance; "
            "give the noise with --noise-var, --noise-per-antenna or --covariance"
        )
    return data.y, data.H, data.noise_var
