"""Picks one of a file's variables, by the user's word or where only one is plausible."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

from mimodet.formats.errors import shape_text
from mimodet.formats.variables import Variable, long_axes
from mimodet.parts.options import unknown

_LISTED = 20
_ALIKE = 8  # Variables whose names differ only in their numbers, that are still listed one by one.
_CHANNEL_NAME = re.compile(r"(^|[./_])h(?![a-z]{4})|chan|coef|csi|cfr|cir\b", re.IGNORECASE)


def overview(variables: Sequence[Variable]) -> list[tuple[str, str, str]]:
    """Names, shapes and types. The many elements of a cell or struct array share one entry."""
    families: dict[str, list[Variable]] = {}
    for variable in variables:
        if not variable.hidden:
            families.setdefault(re.sub(r"\d+", "", variable.name), []).append(variable)
    rows = []
    for family in families.values():
        if len(family) <= _ALIKE:
            rows += [(v.name, shape_text(v.shape), v.type) for v in family]
            continue
        shapes = sorted({v.shape for v in family}, key=math.prod)
        span = " to ".join(dict.fromkeys(map(shape_text, (shapes[0], shapes[-1]))))
        types = " or ".join(dict.fromkeys(v.type for v in family))
        rows.append((f"{family[0].name} to {family[-1].name}", span, types))
    return rows


def listing(variables: Sequence[Variable]) -> str:
    shown = [f"{name} ({shape} {kind})" for name, shape, kind in overview(variables)]
    more = f" and {len(shown) - _LISTED:,} more" if len(shown) > _LISTED else ""
    return ", ".join(shown[:_LISTED]) + more


def called(variables: Sequence[Variable], name: str) -> list[Variable]:
    """The best matches for `name`: exact, then inside a struct or group, then in any case."""
    shown = [variable for variable in variables if not variable.hidden]
    nested = rf"(.*[./])?{re.escape(name)}(\{{[\d:,]+\}})*"
    for pattern in (re.escape(name), nested, f"(?i){nested}"):
        if matches := [variable for variable in shown if re.fullmatch(pattern, variable.name)]:
            return matches
    return []


def addressed(variables: Sequence[Variable], name: str) -> list[Variable]:
    """The variable that a user means by `name`, or those inside it. Hidden ones come last."""
    path = _plain(name)
    revealed = [replace(variable, hidden=False) for variable in variables]
    if exact := [variable for variable in revealed if _plain(variable.name) == path]:
        return [next((variable for variable in exact if variable.name == name), exact[0])]
    inside = (f"{path}.", f"{path}{{", f"{path}(")
    for pool in ([variable for variable in variables if not variable.hidden], revealed):
        if found := [v for v in pool if _plain(v.name).startswith(inside)] or called(pool, name):
            return found
    return []


def unknown_variable(variables: Sequence[Variable], name: str) -> ValueError:
    names = [variable.name for variable in variables if not variable.hidden]
    error = unknown("variable", name, names)
    return ValueError(f"{error} The file holds {listing(variables)}")


def choose_channel(variables: Sequence[Variable], name: str | None) -> Variable:
    if name is None:
        shown = [variable for variable in variables if not variable.hidden]
    elif not isinstance(name, str):
        raise ValueError(f"variable is {name!r}; expected a name")
    elif not (shown := addressed(variables, name)):
        raise unknown_variable(variables, name)
    arrays = [variable for variable in shown if variable.read and math.prod(variable.shape) > 1]
    matrices = [variable for variable in arrays if len(long_axes(variable.shape)) > 1]
    # A scalar h is more often a height than a channel.
    named = [v for v in called(shown, "H") if v.name == "H" or v in arrays or not v.read]
    # A complex list beside one real table, of positions say, leaves the choice open.
    rivals = [v for v in arrays if v in matrices or v.type.startswith("complex")]
    candidates = named or rivals or arrays or shown
    is_of_paths = any(map(is_table_of_paths, shown)) and not named
    if is_of_paths and not any(v.type.startswith("complex") for v in shown):
        raise ValueError(
            f"holds {listing(shown)}: DeepMIMO's tables of paths, with phases, delays, powers and "
            "angles, and no channel matrix. simulate and train lay them on an array, as in "
            "--channel deepmimo:file=FILE,rows=4"
        )
    if len(candidates) == 1:
        return candidates[0]
    if not any(variable.read for variable in shown):
        raise ValueError(f"holds no array of numbers, only {listing(shown)}")
    likeliest = max(candidates, key=_channel_likeness)
    raise ValueError(
        f"holds {listing(shown)}. Say which is the channel with --variable, "
        f"as in --variable '{likeliest.name}'"
    )


def is_table_of_paths(variable: Variable) -> bool:
    """A column for each path, and 8 rows, or 10 with Doppler shifts."""
    is_named = re.fullmatch(r"channels\{[\d:,]+\}\.p", variable.name)
    return bool(is_named) and variable.shape[-2:-1] in ((8,), (10,))


def _channel_likeness(variable: Variable) -> tuple[bool, ...]:
    """Ranks the variables for an example in a message. Nothing is read on its strength."""
    return (
        variable.read is not None,
        variable.type.startswith("complex"),
        len(long_axes(variable.shape)) > 1,
        bool(_CHANNEL_NAME.search(variable.name)),
    )


def _plain(name: str) -> str:
    """MATLAB's a.b and HDF5's /a/b are the same path."""
    return name.strip().strip("/").replace("/", ".")
