"""Picks one of a file's variables, by the user's word or where only one is plausible."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

from mimodet.files.quantities import (
    DEEPMIMO_VERSIONS,
    HOW_TO_BRING_PATHS,
    columns_of_quantities,
    is_other_quantity,
    is_table_of_paths,
    last_name,
)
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
            f"holds {listing(shown)}: DeepMIMO 3's tables of paths, with phases, delays, powers "
            "and angles, and no channel matrix. simulate and train lay them on an array of "
            "vertical elements, as in --channel deepmimo:file=FILE,rows=4"
        )
    is_stated = name is not None and _names_one_array(name, shown)
    if len(candidates) == 1 and (is_stated or not is_other_quantity(candidates[0])):
        return candidates[0]
    if not any(variable.read for variable in shown):
        raise ValueError(f"holds no array of numbers, only {listing(shown)}")
    if example := likeliest_signal(candidates):
        raise ValueError(
            f"holds {listing(shown)}. Say which is the channel with --variable, "
            f"as in --variable '{example.name}'"
            + f". {HOW_TO_BRING_PATHS}"
            * any(map(is_other_quantity, candidates))
        )
    heading = columns_of_quantities(shown[0])
    columns = f" under {heading}" if heading else ""
    raise ValueError(
        f"holds {listing(shown)}{columns}, and nothing that looks like a channel matrix. If there "
        f"is one, name it with --variable. {HOW_TO_BRING_PATHS}. {DEEPMIMO_VERSIONS}"
    )


def _names_one_array(name: str, found: Sequence[Variable]) -> bool:
    """Whether `name` is that of the array itself, and not of a struct or group around it."""
    return len(found) == 1 and (_plain(name) == _plain(found[0].name) or bool(called(found, name)))


def likeliest_signal(variables: Sequence[Variable]) -> Variable | None:
    """An example for a message: complex values, or real ones that are named like a channel."""

    def likeness(variable: Variable) -> tuple[bool, bool, bool]:
        is_named = bool(_CHANNEL_NAME.search(last_name(variable)))
        return variable.type.startswith("complex"), len(long_axes(variable.shape)) > 1, is_named

    plausible = [
        variable
        for variable in variables
        if variable.read and not is_other_quantity(variable)
        if variable.type.startswith("complex") or _CHANNEL_NAME.search(last_name(variable))
    ]
    return max(plausible, key=likeness, default=None)


def _plain(name: str) -> str:
    """MATLAB's a.b and HDF5's /a/b are the same path."""
    return name.strip().strip("/").replace("/", ".")
