"""The best MCS at each SNR, from a sweep over them: link adaptation that knows the mean SNR."""

import re

from mimodet.results.tables import Row, Table

BIT_RATES = "throughput", "throughput_mbps"  # The metrics by which one MCS is better than another.


def mcs_columns(run: Table) -> list[str]:
    """Those of a run on slots whose sweeps move nothing but an MCS."""
    pattern = re.compile(r"(code(\.\d+)?\.mcs/?)+")
    return [own for own in run.swept_columns if pattern.fullmatch(own) and "grid" in run.link]


def best_mcs(run: Table, rows: list[Row]) -> list[Row]:
    """Of these rows, that with the most throughput for each detector, point and other sweep."""
    if not (columns := mcs_columns(run)):
        return []
    keys = ["detector", *(own for own in run.swept_columns if own not in columns), run.axis]
    rivals: dict[tuple[object, ...], list[Row]] = {}
    for row in rows:
        rivals.setdefault(tuple(row[key] for key in keys), []).append(row)
    return [max(own, key=lambda row: row["throughput"]) for own in rivals.values()]
