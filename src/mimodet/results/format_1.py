"""Reading run.json of format 1, which names what decided its counts in short texts."""

import dataclasses
import re
import tomllib
from functools import cache
from pathlib import Path
from typing import Any

from mimodet.parts.revisions import Record


@cache
def _defaults() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


def upgrade(results: dict[str, Any]) -> dict[str, Any]:
    """The same results in format 2."""
    link = results["link"] | {"csi_aware": False}
    kind = "blocks" if "data_blocks" in link else "coded" if "code" in link else "uncoded"
    shared = {role: _part(role, link[role]) for role in ("channel", "code") if role in link}
    shared["link"] = Record(f"the {kind} link", "1")
    entries = []
    for entry in results["entries"]:
        parts, swept = dict(shared), str(results["swept"])
        if swept.startswith("channel."):
            spec = f"{link['channel']}{',' if ':' in link['channel'] else ':'}"
            value = f"{swept.removeprefix('channel.')}={entry['value']}"
            parts["channel"] = _part("channel", spec + value)
        revision = "1.1" if link.get("code", "").startswith("ldpc") else "1"
        detectors = _detectors(entry["detector"], revision)
        at_point = link | {swept: entry["value"] or link.get(swept)}
        for role, part in detectors.items():
            if _lost_digits(part.name, at_point, parts["channel"], entry["snr_db"]):
                detectors[role] = dataclasses.replace(part, revision="0")
        entries.append(entry | {"parts": parts | detectors})
    return results | {"link": link, "parts": shared, "entries": entries}


def _lost_digits(detector: str, link: dict[str, Any], channel: Record, snr_db: float) -> bool:
    """Whether a stream can have been so far above the noise that rounding spoilt the counts.

    Format 1 kept such vectors in single precision, and had one floor for all of EP's variances.
    Where there were none, its counts are those of revision 1.
    """
    rx, tx = link["rx"], link["tx"]
    if channel.name in ("awgn", "rayleigh"):
        strongest = rx + 8 * rx**0.5 + 20  # ‖h‖², passed once in 1e12 draws.
    elif channel.name in _defaults()["channel"] and channel.options.get("power_control") != "none":
        strongest = 30 * rx
    else:
        strongest = 1000 * rx * tx
    above_noise = strongest * 10 ** (snr_db / 10) / tx
    if link["precision"] == "single" or "data_blocks" in link:
        return detector in _defaults()["on_gram_matrix"] and tx > 1 and above_noise > 1e4
    return detector in ("ep", "auto", "ml") and above_noise > 1e10


def _detectors(text: str, revision: str) -> dict[str, Record]:
    nested = re.fullmatch(r"(stale:|tracking:.*?)detector=(.*?)(?:,(forgetting=[^,]*))?", text)
    if nested:
        outer = _part("detector", nested[1] + (nested[3] or ""))
        return {"detector": outer, "inner detector": _part("detector", nested[2], revision)}
    is_receiver = text.partition(":")[0] in ("dycognet", "lcgnet+", "prlcgnet+")
    return {"detector": _part("detector", text, "1" if is_receiver else revision)}


def _part(role: str, text: str, revision: str = "1") -> Record:
    name, _, rest = text.partition(":")
    stated, usual = _options(rest), _options(_defaults()[role].get(name, ""))
    hashes = ("source", "weights") if role == "detector" else ()
    return Record(name, revision, usual | stated, [key for key in stated if key not in hashes])


def _options(text: str) -> dict[str, str]:
    """The values of a user's own options may hold commas."""
    return dict(re.findall(r"(\w+)=(.*?)(?=,\w+=|,?\Z)", text, re.DOTALL))
