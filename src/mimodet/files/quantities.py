"""Tells tables of indices, angles, delays, powers and positions from channels, by their names."""

import re

from mimodet.formats.variables import Variable

_QUANTITY = re.compile(
    r"""(?<![a-z])(
        index|indices|idx|id|inter
        |angle|azimuth|zenith|elevation|az|el|aoa|aod|zoa|zod|doa|dod|theta|phi|phase
        |delay|tau|toa|doppler
        |power|pwr|db|dbm|rsrp|pathloss|loss|magnitude|mag|abs|amplitude
        |position|pos|location|loc|distance|dist|vertices
    )s?(?![a-z])""",
    re.VERBOSE,
)
_DEEPMIMO_3 = re.compile(r"channels(_[VH][VH])?\{[\d:,]+\}\.p")
_DEEPMIMO_2 = re.compile(r"\w+_array_full\w*")  # As in CIR_array_full.

HOW_TO_BRING_PATHS = (
    "To bring paths, save their complex gains as a and their delays in seconds as tau, and name "
    "the axes of a, as in --axes user,rx,tx,path"
)
DEEPMIMO_VERSIONS = (
    "Of DeepMIMO's scenarios, only the files of version 3 are read, such as BS1_UE_0-1000.mat. "
    "For any other, save the channel that DeepMIMO's generator computes, and pass --axes deepmimo"
)


def is_table_of_paths(variable: Variable) -> bool:
    """DeepMIMO 3 has a column for each path, and 8 rows, or 10 with Doppler shifts."""
    return bool(_DEEPMIMO_3.fullmatch(variable.name)) and variable.shape[-2:-1] in ((8,), (10,))


def is_other_quantity(variable: Variable) -> bool:
    """Whether its name, or those of most of its columns, say that it is no channel or signal."""
    if columns_of_quantities(variable):
        return True
    if variable.type.startswith("complex"):
        return False
    is_deepmimo = _DEEPMIMO_3.fullmatch(variable.name) or _DEEPMIMO_2.fullmatch(variable.name)
    return bool(is_deepmimo) or _names_a_quantity(last_name(variable))


def columns_of_quantities(variable: Variable) -> str:
    """The heading of a text table, if most of its columns are named for such quantities."""
    for names in variable.headings:
        if 2 * sum(map(_names_a_quantity, names)) > len(names):
            return ", ".join(names)[:80]
    return ""


def last_name(variable: Variable) -> str:
    """The name without the structs or groups around it."""
    return re.split("[./]", variable.name)[-1]


def _names_a_quantity(name: str) -> bool:
    with_words_apart = re.sub("(?<=[a-z])(?=[A-Z][a-z]|dB)", "_", name)  # As in pathDelays.
    return bool(_QUANTITY.search(with_words_apart.lower()))
