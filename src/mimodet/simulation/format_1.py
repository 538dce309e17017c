"""Reading experiments of format 1, where detectors are by default not told of csi_error."""

import re
from collections.abc import Mapping
from typing import Any


def upgrade(settings: Mapping[str, Any], *changes: Any) -> dict[str, Any]:
    """The same experiment in format 2. `changes` are the tables that a study applies to it."""
    names = _names([settings, *changes])
    is_untold = "csi_error" in names and "csi_aware" not in names
    return {**settings, "csi_aware": False} if is_untold else dict(settings)


def _names(given: Any) -> set[str]:
    """Of all that is set or swept."""
    if isinstance(given, list):
        return set().union(*map(_names, given))
    if not isinstance(given, dict):
        return set()
    swept = re.findall(r"[\w-]+", str(given.get("sweep", "")))
    return {name.replace("-", "_") for name in (*given, *swept)} | _names(given.get("full"))
