"""mimodet detect"""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mimodet.cli import common
from mimodet.cli.common import flag
from mimodet.progress import console

if TYPE_CHECKING:
    from mimodet.files.captures import Capture
    from mimodet.files.variables import Array


def _source(help: str, *names: str) -> Any:
    return flag(help, *names, metavar="SOURCE")


def detect(
    capture: Annotated[
        Path | None, typer.Argument(help="A file with y, H and perhaps noise_var or covariance.")
    ] = None,
    *,
    qam: Annotated[int, flag("Points in the constellation: 4, 16, ... 4096.")],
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
    soft: Annotated[bool, flag("Also write LLRs.", "--soft")] = False,
    axes: common.Axes = None,
    seed: Annotated[int, typer.Option(help="For random detectors.")] = 0,
    threads: common.Threads = None,
    plugins: common.Plugins = None,
) -> None:
    """Detect the symbols in a capture. Writes indices, symbols, bits and, with --soft, llr.

    A SOURCE is a variable of the capture, another file, or FILE:variable.

    \b
    Example:
      mimodet detect capture.npz --qam 16 --soft --out found.npz
    """
    import mimodet
    from mimodet.detectors import AmbiguityWarning
    from mimodet.engine.plausibility import find_contradictions
    from mimodet.files.captures import check_output, load_capture, save_arrays
    from mimodet.files.errors import as_path

    common.load_plugins(plugins)
    constellation, method = mimodet.QAM(qam), mimodet.detector(detector)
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
        problem = _with_white_noise(data)
        found = method(*problem, constellation, soft=soft, seed=seed)
        contradictions = find_contradictions(*problem, found)
    arrays = {
        name: getattr(found, name) for name in ("indices", "symbols", "bits", "llr", "cut_short")
    }
    save_arrays(out, {name: array for name, array in arrays.items() if array is not None})
    if data.noise.covariance is not None:
        contradictions = [text.replace("noise_var", "the covariance") for text in contradictions]
    # The reader has seen the shapes as saved, and words that warning in terms of the flags.
    messages = [str(w.message) for w in caught if w.category is not AmbiguityWarning]
    for message in messages + contradictions:
        console.print(f"Warning: {message}")
    if data.noise.origin:
        print(f"Noise: {data.noise.origin}")
    print(f"Wrote {out}: {found.indices.size:,} symbols of shape {found.indices.shape}")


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
