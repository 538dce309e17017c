"""mimodet detect"""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mimodet.cli import common
from mimodet.cli.common import flag
from mimodet.common.progress import console

if TYPE_CHECKING:
    from mimodet.engine.detection import Detection
    from mimodet.files.captures import Capture
    from mimodet.files.slot_captures import SlotCapture
    from mimodet.formats.variables import Array
    from mimodet.modulation.constellation import Modulation


def _source(help: str, *names: str) -> Any:
    return flag(help, *names, metavar="SOURCE")


def detect(
    capture: Annotated[
        Path | None, typer.Argument(help="A file with y, H and perhaps noise_var or covariance.")
    ] = None,
    *,
    out: Annotated[Path, flag("The .npz or .mat file to write.")],
    qam: Annotated[str | None, flag(common.QAM_HELP)] = None,
    detector: Annotated[
        str | None,
        flag("name or name:key=value,... Default: auto; for a carrier joint.", "-d", "--detector"),
    ] = None,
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
    grid: Annotated[
        str | None, flag("y holds OFDM slots, as in streams=2. See `list grid`.")
    ] = None,
    pilots: Annotated[str | None, _source("y holds OFDM slots, with these pilots.")] = None,
    data: Annotated[str | None, _source("The mask of a slot's data. Default: the rest.")] = None,
    estimator: Annotated[str | None, flag("For slots: ls, smooth, adaptive, ...")] = None,
    code: Annotated[
        list[str] | None, flag("Decode slots, as in tb:mcs=14. Once, or once for each user.")
    ] = None,
    learn_noise: Annotated[
        bool, flag("Learn its covariance from the residuals.", "--learn-noise")
    ] = False,
    allocations: Annotated[
        Path | None, flag("y is a 5G carrier, with the users in this table.")
    ] = None,
    frame: Annotated[int | None, flag("The frame of y's first slot. Default: the table's.")] = None,
    slot: Annotated[int | None, flag("The number of y's first slot. Default: the table's.")] = None,
    spacing: Annotated[
        float | None, flag("Of a carrier's subcarriers, in Hz. Default: 30e3.")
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

    A SOURCE is a variable of the capture, another file, or FILE:variable. With --pilots or --grid,
    y is [..., symbols, subcarriers, rx], and the channel is estimated. With --allocations, it is
    a whole 5G carrier, and each user's block is decoded.

    \b
    Example:
      mimodet detect capture.npz --qam 16 --soft --out found.npz
      mimodet detect slots.npz --pilots pilots --code tb:mcs=14 -d joint --out found.npz
      mimodet detect carrier.npz --allocations users.csv --out found.npz
    """
    import mimodet
    from mimodet.files.captures import check_output, load_capture, save_arrays
    from mimodet.files.constellations import choose_modulation
    from mimodet.files.slot_captures import load_carrier, load_slots
    from mimodet.modulation.qam import Labels
    from mimodet.parts.options import convert

    common.load_plugins(plugins)
    check_output(out)
    sources = {"y": y, "H": H, "noise_var": noise_var, "noise_per_antenna": noise_per_antenna}
    sources["covariance"] = covariance
    if allocations is not None:
        from mimodet.cli.carrier import detect_carrier

        others: dict[str, Any] = {
            "qam": qam,
            "H": H,
            "grid": grid,
            "pilots": pilots,
            "data": data,
            "code": code,
        }
        others |= {"soft": soft, "unnormalized": unnormalized, "labels": labels != "3gpp"}
        if clash := [name for name, value in others.items() if value]:
            raise ValueError(f"--{clash[0]} is not for a carrier, whose table says what was sent")
        receiver = _slot_receiver(detector or "joint", estimator, learn_noise, False, "smooth")
        keywords = {
            "detector": receiver,
            "seed": seed,
            "spacing": 30e3 if spacing is None else spacing,
        }
        carrier = load_carrier(capture, axes, sources)
        _protect((*carrier.files, allocations), capture, out)
        with mimodet.threads(threads):
            return detect_carrier(carrier, allocations, frame, slot, keywords, out)
    if (frame, slot, spacing) != (None, None, None):
        raise ValueError("--frame, --slot and --spacing are for a carrier; add --allocations")
    if qam is None and not code:
        raise ValueError("--qam is missing; expected the constellation, such as 16")
    modulation: Any = qam and choose_modulation(qam, convert("labels", labels.lower(), Labels))
    with mimodet.threads(threads):
        if grid is None and pilots is None:
            if data or estimator or code:
                raise ValueError("--data, --estimator and --code are for slots; add --pilots")
            method = mimodet.detector(detector or "auto")
            vectors = load_capture(capture, axes, **sources)
            _protect(vectors.files, capture, out)
            arrays = _in_vectors(vectors, method, modulation, unnormalized, soft, seed, learn_noise)
        else:
            if unnormalized:
                raise ValueError("--unnormalized is not for slots; scale the pilots, as the data")
            slots = load_slots(capture, grid, axes, sources | {"pilots": pilots, "data": data})
            _protect(slots.files, capture, out)
            codes = code[0] if code and len(code) == 1 else code or None
            receiver = _slot_receiver(
                detector or "auto", estimator, learn_noise, slots.H is not None, "ls"
            )
            keywords = {"detector": receiver, "code": codes, "seed": seed}
            arrays = _in_slots(slots, modulation, soft, keywords)
    save_arrays(out, arrays)
    print(f"Wrote {out}: {arrays['indices'].size:,} symbols of shape {arrays['indices'].shape}")


def _protect(inputs: tuple[Path, ...], capture: Path | None, out: Path) -> None:
    from mimodet.formats.errors import as_path

    for file in inputs:
        if as_path(out).exists() and as_path(out).samefile(file):
            what = "the capture itself" if capture and file == as_path(capture) else "an input"
            raise ValueError(f"--out is {what}, {file}; expected another file")


def _in_vectors(
    data: "Capture",
    method: Any,
    qam: "Modulation",
    unnormalized: bool,
    soft: bool,
    seed: int,
    learns: bool,
) -> "dict[str, Array]":
    from mimodet.detectors import AmbiguityWarning
    from mimodet.engine.whitening import whiten
    from mimodet.receivers.residuals import check_fit, learn_noise

    for message in data.noise.warnings:
        console.print(f"Warning: {message}")
    with warnings.catch_warnings(record=True) as caught:
        received, channels, noise = _with_white_noise(data, learns)
        scale = _scales(qam, channels) if unnormalized else 1
        problem = received, channels * scale if unnormalized else channels, noise
        if learns:
            problem = *whiten(*problem[:2], learn_noise(*problem, qam)), 1.0
        found = method(*problem, qam, soft=soft, seed=seed)
        contradictions = check_fit(*problem, found)
    if data.noise.covariance is not None:
        contradictions = [text.replace("noise_var", "the covariance") for text in contradictions]
    # The reader has seen the shapes as saved, and words that warning in terms of the flags.
    messages = [str(w.message) for w in caught if w.category is not AmbiguityWarning]
    for message in messages + contradictions:
        console.print(f"Warning: {message}")
    if learns or data.noise.origin:
        print(f"Noise: {'learnt from the residuals' if learns else data.noise.origin}")
    return _outputs(found, scale)


def _slot_receiver(
    detector: str, estimator: str | None, learns: bool, has_H: bool, default: str
) -> Any:
    from mimodet.receivers.receive import choose_receiver

    receiver = choose_receiver(detector, estimator, has_H, "smooth" if learns else default)
    return receiver._learning_noise() if learns else receiver


def _in_slots(
    slots: "SlotCapture", qam: "Modulation | None", soft: bool, keywords: dict[str, Any]
) -> "dict[str, Array]":
    from mimodet.receivers.caveats import PHASE_ADVICE, find_slot_contradictions
    from mimodet.receivers.receive import receive_slots

    got = receive_slots(slots.y, slots.grid, slots.noise_var, qam, H=slots.H, **keywords)
    if got.H_variance is not None and (got.failed is None or got.failed.any()):
        checked = slots.y, slots.grid, got.found, got._channels, slots.H is None
        for message in find_slot_contradictions(*checked):
            console.print(f"Warning: {message}")
    arrays = _outputs(got.found if soft else replace(got.found, llr=None), 1)
    if got.messages is not None and got.failed is not None:
        print(f"Decoded {(~got.failed).sum():,} of {got.failed.size:,} blocks")
        if got.failed.all():
            print(PHASE_ADVICE)
        arrays |= {"messages": got.messages, "failed": got.failed}
    return arrays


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


def _with_white_noise(data: "Capture", may_lack: bool) -> "tuple[Array, Array, Array | float]":
    """y, H and the noise variance, as a detector takes them."""
    import mimodet

    if data.noise.covariance is not None:
        try:
            return *mimodet.whiten(data.y, data.H, data.noise.covariance), 1.0
        except ValueError as error:
            raise ValueError(f"cannot use {data.noise.origin}: {error}") from None
    if data.noise_var is None and may_lack:
        return data.y, data.H, 0.0
    if data.noise_var is None:
        raise ValueError(
            f"{', '.join(map(str, data.files))} has no noise_var or covariance; "
            "give the noise with --noise-var, --noise-per-antenna or --covariance"
        )
    return data.y, data.H, data.noise_var
