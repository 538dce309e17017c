"""What a run directory records about how its counts came to be."""

import dataclasses
import platform
import re
from importlib.metadata import version
from typing import Any

import mimodet
from mimodet.channels.choice import channel_files
from mimodet.detectors.learned.base import Network
from mimodet.engine.base import Detector
from mimodet.files.constellations import identify
from mimodet.links.base import Link
from mimodet.links.bounds import Bound
from mimodet.links.slots import SlotLink
from mimodet.modulation.constellation import Constellation
from mimodet.parts.options import Options, option_names
from mimodet.parts.revisions import Algorithm, Record, hash_file
from mimodet.parts.source import record_of
from mimodet.simulation.experiment import Experiment
from mimodet.simulation.plan import Plan

_LONGEST_TITLE = 200  # Three lines over a plot. A longer one does not spell out each user.


def _plain(value: Any) -> Any:
    """As JSON can hold it."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, Constellation):
        return identify(value)
    return str(value) if isinstance(value, Options) else f"<{type(value).__name__}>"


def link_identity(link: Link) -> dict[str, Any]:
    """Counts may be added only where this is equal."""
    fields = {field.name: getattr(link, field.name) for field in dataclasses.fields(link)}
    if link.code is None:
        del fields["code"], fields["turbo"]
    if link.impair is None:
        del fields["impair"]
    return _plain(fields | {"qam": identify(link.qam)})


def _with_inner(role: str, algorithm: Algorithm, prefix: str) -> dict[str, Algorithm]:
    return {role: algorithm} | {f"{prefix} {path}": own for path, own in algorithm._inner().items()}


def _link_algorithms(link: Link) -> dict[str, Algorithm]:
    found: dict[str, Algorithm] = {}
    for field in dataclasses.fields(link):
        value = getattr(link, field.name)
        if isinstance(value, Algorithm):
            found |= _with_inner(field.name, value, f"{field.name}'s")
        elif isinstance(value, tuple) and isinstance(value[0], Algorithm):
            for number, own in enumerate(value, 1):
                found |= _with_inner(f"{field.name} {number}", own, f"{field.name}'s {number}")
    return found


def curve_algorithms(detector: Algorithm, link: Link) -> dict[str, Algorithm]:
    return _link_algorithms(link) | _with_inner("detector", detector, "inner")


def link_parts(link: Link) -> dict[str, Record]:
    parts = {role: record_of(own) for role, own in _link_algorithms(link).items()}
    return {"link": Record(f"the {link.name} link", str(link.revision))} | parts


def curve_parts(detector: Algorithm, link: Link) -> dict[str, Record]:
    """All that decides a curve's counts, beside the numbers in `link_identity`."""
    receiving = _with_inner("detector", detector, "inner")
    return link_parts(link) | {role: _detector_part(own, link) for role, own in receiving.items()}


def _detector_part(detector: Algorithm, link: Link) -> Record:
    part = record_of(detector)
    if isinstance(detector, Detector | Bound) and link.is_soft:
        part = dataclasses.replace(part, revision=f"{part.revision}.{detector.soft_revision}")
    if isinstance(detector, Network) and (
        weights := detector.find_weights(link.rx, link.tx, link.qam)
    ):
        part = dataclasses.replace(part, options=part.options | {"weights": weights.digest})
    return part


def title(experiment: Experiment, link: Link, swept: str | None) -> str:
    """What is swept is left out."""
    paths, given, keys = (
        channel_files(experiment.channel),
        experiment.channel,
        re.split("[,/]", swept or ""),
    )
    channel = given if isinstance(given, str) else link.channel.name
    if paths:
        channel = paths[0].name + f" and {len(paths) - 1} more" * (len(paths) > 1)
    codes = link.code if isinstance(link.code, tuple) else [link.code or ""]
    words = {
        "": "×".join(key if key in keys else str(getattr(link, key)) for key in ("rx", "tx")),
        "grid": f"{link.grid.subcarriers} subcarriers" if isinstance(link, SlotLink) else "",
        "qam": str(link.qam)
        * (experiment.qam is not None or not any(k.startswith("code") for k in keys)),
        "channel": channel,
        "code": ", ".join(dict.fromkeys(map(str, codes))),
        "harq": f"HARQ {getattr(link, 'harq', '')}" * hasattr(link, "harq"),
        "impair": ", ".join(own.name or str(own) for own in link.impair or ()),
        "csi_error": f"CSI error {link.csi_error:g}" * bool(link.csi_error),
        "csi_aware": "CSI-aware" * link.csi_aware,
        "powers": "unequal powers" * bool(link.powers),
    }
    varied = {
        key if key.startswith(("channel.", "impair.")) else key.partition(".")[0] for key in keys
    } - {""}
    if len(", ".join(words.values())) > _LONGEST_TITLE and len(codes) > 1:
        words |= {"qam": "", "code": f"{len(codes)} users"}
    return ", ".join(text for key, text in words.items() if text and key not in varied)


def record(experiment: Experiment, plan: Plan) -> dict[str, Any]:
    inputs = channel_files(experiment.channel)
    for curve in plan.curves:
        for algorithm in curve_algorithms(curve.receiver, curve.link).values():
            inputs += [path for paths in algorithm._input_files().values() for path in paths]
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba")}
    return {
        "experiment": {
            name: _plain(getattr(experiment, name)) for name in option_names(Experiment)
        },
        "versions": {"mimodet": mimodet.__version__, "python": platform.python_version()}
        | libraries,
        "sha256": {str(path): hash_file(path) for path in inputs},
    }
