"""A benchmark prints its rows as JSON, and those of several processes become one table."""

import json
import statistics


def row(*cells):
    """The first row is the header. A float is a measurement, which may vary between processes."""
    print(json.dumps(cells), flush=True)


def ratio(peer, ours):
    return {"ratio": peer / ours}


def share(part, whole):
    return {"share": part / whole}


def rate(value):
    return f"{value:.1e}".replace("e-0", "e-") if value else "0"


def _figure(value):
    return f"{value:,.0f}" if value >= 99.95 else f"{value:.3g}"


def _cell(values):
    if isinstance(values[0], float):
        return _figure(statistics.median(values))
    if not isinstance(values[0], dict):
        return str(statistics.mode(values))
    numbers = [number for value in values for number in value.values()]
    if "share" in values[0]:
        return f"{statistics.median(numbers):.0%}" if statistics.median(numbers) >= 0.01 else "<1%"
    middle, low, high = (_figure(pick(numbers)) for pick in (statistics.median, min, max))
    return f"{middle}×" + f" ({low} to {high})" * (len(numbers) > 1)


def combine(outputs):
    """Medians, and the range of each ratio."""
    runs = [[json.loads(line) for line in output.splitlines()] for output in outputs]
    header, *body = [
        "| " + " | ".join(map(_cell, zip(*rows, strict=True))) + " |"
        for rows in zip(*runs, strict=True)
    ]
    return "\n".join([header, "|" + "---|" * len(runs[0][0]), *body])
