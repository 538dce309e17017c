"""A receiver's errors, for each independent unit of a link."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mimodet.arrays import Numbers
from mimodet.engine.detection import Response


class PerUnit(NamedTuple):
    totals: Numbers  # [units] such as the bit errors on each channel draw
    trials: int  # In one unit.


@dataclass(frozen=True)
class Scores:
    units: int
    seconds: float  # The receiver's CPU time.
    measures: dict[str, PerUnit]

    def adding(self, more: dict[str, PerUnit]) -> "Scores":
        return replace(self, measures=self.measures | more)


def per_unit(values: Numbers, units: int, trials_per_value: int = 1) -> PerUnit:
    """The values divide evenly among so many independent units, in order."""
    by_unit = values.reshape(units, -1)
    totals = np.einsum("ij->i", by_unit, dtype=np.float64 if values.dtype.kind == "f" else int)
    return PerUnit(totals, by_unit.shape[1] * trials_per_value)


def score_symbols(sent: Numbers, response: Response, units: int) -> Scores:
    """Against the indices that were `sent`."""
    found = response.found
    wrong = found.indices ^ sent
    error = (found.estimate - found.qam.points.astype(found.estimate.dtype).take(sent)).ravel()
    measures = {
        "bit": per_unit(np.bitwise_count(wrong), units, found.qam.bits_per_symbol),
        "symbol": per_unit(wrong != 0, units),
        "vector": per_unit(np.einsum("...i->...", wrong) != 0, units),
        "squared_error": per_unit(error.real**2 + error.imag**2, units),
    }
    for name, values in (("work", found.work), ("cut_short", found.cut_short)):
        if values is not None:
            measures[name] = per_unit(values, units)
    return Scores(units, response.seconds, measures)


def score_messages(sent: Numbers, decoded: Numbers, units: int) -> dict[str, PerUnit]:
    wrong = sent != decoded
    return {"coded_bit": per_unit(wrong, units), "block": per_unit(wrong.any(-1), units)}
