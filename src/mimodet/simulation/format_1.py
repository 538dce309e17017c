"""Reading run.json of format 1, which names what decided its counts in short texts."""

import re
import tomllib
from functools import cache
from pathlib import Path
from typing import Any

from mimodet.revisions import Part


@cache
def _defaults() -> dict[str, dict[str, str]]:
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


def upgrade(results: dict[str, Any]) -> dict[str, Any]:
    """The same results in format 2."""
    link = results["link"] | {"csi_aware": False}
    kind = "blocks" if "data_blocks" in link else "coded" if "code" in link else "uncoded"
    shared = {role: _part(role, link[role]) for role in ("channel", "code") if role in link}
    shared["link"] = Part(f"the {kind} link", "1")
    entries = []
    for entry in results["entries"]:
        parts, swept = dict(shared), str(results["swept"])
        if swept.startswith("channel."):
            spec = f"{link['channel']}{',' if ':' in link['channel'] else ':'}"
            value = f"{swept.removeprefix('channel.')}={entry['value']}"
            parts["channel"] = _part("channel", spec + value)
        revision = "1.1" if link.get("code", "").startswith("ldpc") else "1"
        entries.append(entry | {"parts": parts | _detectors(entry["detector"], revision)})
    return results | {"link": link, "parts": shared, "entries": entries}


def _detectors(text: str, revision: str) -> dict[str, Part]:
    nested = re.fullmatch(r"(stale:|tracking:.*?)detector=(.*?)(?:,(forgetting=[^,]*))?", text)
    if nested:
        outer = _part("detector", nested[1] + (nested[3] or ""))
        return {"detector": outer, "inner detector": _part("detector", nested[2], revision)}
    is_receiver = text.partition(":")[0] in ("dycognet", "lcgnet+", "prlcgnet+")
    return {"detector": _part("detector", text, "1" if is_receiver else revision)}


def _part(role: str, text: str, revision: str = "1") -> Part:
    name, _, rest = text.partition(":")
    stated, usual = _options(rest), _options(_defaults()[role].get(name, ""))
    hashes = ("source", "weights") if role == "detector" else ()
    return Part(name, revision, usual | stated, [key for key in stated if key not in hashes])


def _options(text: str) -> dict[str, str]:
    """The values of a user's own options may hold commas."""
    return dict(re.findall(r"(\w+)=(.*?)(?=,\w+=|,?\Z)", text, re.DOTALL))
