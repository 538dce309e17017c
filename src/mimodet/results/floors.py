"""What the counted errors of a curve say about its ladders, which can miss an error floor."""

from dataclasses import replace

from mimodet.results.counts import FLOOR, SPLITTING, Tally
from mimodet.results.entries import RATES, Entry

FLOOR_LIMIT = "_floor_limit"  # Follows an error rate's name in the name of a column.
# A contradiction at this risk has consequences for a curve's other points too.
SURE = 1e-3


def has_missed_errors(entry: Entry) -> bool:
    """Whether errors were counted at this point that its ladders surely cannot explain."""
    tally, ladders = entry.tally, entry.ladders
    return tally.contradicts(ladders, SURE) and tally.deciding.mean > ladders.deciding.mean


def without_overruled_ladders(curve: list[Entry]) -> list[Entry]:
    """The points of one curve, less the ladders that lie below errors counted at another point.

    Ladders that have missed errors at one point miss them at the others too. A point keeps its
    ladders if floor ladders have measured what they miss there.
    """

    def overrules(counted: Entry, entry: Entry) -> bool:
        lies_beyond = counted.snr_db > entry.snr_db and not counted.ladders.draws
        if not counted.tally.deciding.total or not (lies_beyond or has_missed_errors(counted)):
            return False
        return counted.tally.interval("bit", SURE)[0] > entry.ladders.interval("bit", SURE)[1]

    def is_overruled(entry: Entry) -> bool:
        is_alone = entry.shown.method == SPLITTING and not entry.floor.draws
        return is_alone and any(overrules(counted, entry) for counted in curve)

    return [replace(entry, ladders=Tally()) if is_overruled(entry) else entry for entry in curve]


def floor_limits(entry: Entry, curve: list[Entry]) -> dict[str, float]:
    """For a point that ladders serve, the rates above which plain sampling rules out a floor.

    A floor lies below the whole curve, and so below the least upper end of any count.
    """
    if entry.shown.method not in (SPLITTING, FLOOR):
        return {}
    counts = [other.tally for other in curve if other.tally.draws]
    return {
        column + FLOOR_LIMIT: min((tally.interval(name)[1] for tally in counts), default=1.0)
        for column, name in RATES.items()
        if name in entry.shown.sums
    }


def floor_note(curve: list[Entry], axis: str) -> str:
    if overruled := [entry for entry in curve if has_missed_errors(entry)]:
        point = getattr(overruled[-1], axis)
        return f"the errors counted at {point:g} dB overrule the ladders, which miss a floor"
    if by_ladders := [entry for entry in curve if entry.shown.method == SPLITTING]:
        limit = floor_limits(by_ladders[0], curve)["ber" + FLOOR_LIMIT]
        return f"plain sampling rules out a floor only above a BER of {limit:.1e}"
    return ""
