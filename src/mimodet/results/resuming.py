"""Which of a run directory's counts a new run may add to."""

import dataclasses
from typing import Any

from mimodet.parts.revisions import Record
from mimodet.results.entries import Entry
from mimodet.results.tables import Table

Parts = dict[str, Record]


class OtherExperiment(ValueError):
    def __init__(self, what: str, old: Any, new: Any) -> None:
        super().__init__(f"{what} is {old} there and {new} here")


def merge(stored: Table, fresh: Table) -> tuple[Table, list[str]]:
    """`fresh` with the stored counts that still hold, and a sentence on each curve set aside."""
    _check_same_link(stored, fresh)
    curves = {(entry.label, entry.value): entry.parts for entry in fresh.entries}
    kept, superseded, reasons = {}, [], {}
    for entry in stored.entries:
        parts = curves.get((entry.label, entry.value))
        if parts is not None:
            if entry.parts["link"] == parts["link"]:  # Or all starts again, whatever it was.
                _check_same_choice(entry, parts)
            reason = _change(entry.parts, parts)
        else:  # Not asked for now, but it must not be drawn beside curves from another link.
            reason = _change(stored.parts, fresh.parts)
        if reason is None:
            kept[_place(entry)] = entry
        else:
            superseded.append(entry)
            reasons[entry.label] = reason
    for entry in stored.superseded:  # A change may have been taken back.
        parts = curves.get((entry.label, entry.value))
        if parts and _place(entry) not in kept and _change(entry.parts, parts) is None:
            kept[_place(entry)] = entry
        else:
            superseded.append(entry)
    order = {_place(entry): None for entry in (*stored.entries, *fresh.entries)}
    available = {_place(entry): entry for entry in fresh.entries} | kept
    for entry in fresh.entries:
        available[_place(entry)].note, available[_place(entry)].parameters = (
            entry.note,
            entry.parameters,
        )
    entries = [available[place] for place in order | available if place in available]
    notes = [f"{label} starts again: {reason}" for label, reason in reasons.items()]
    return dataclasses.replace(fresh, entries=entries, superseded=superseded), notes


def _place(entry: Entry) -> tuple[Any, ...]:
    return entry.label, entry.value, entry.snr_db


def _change(old: Parts, new: Parts) -> str | None:
    if {role: part.name for role, part in old.items()} != {r: p.name for r, p in new.items()}:
        return "it is made of other parts"
    return next(filter(None, (new[role].change_from(old[role]) for role in new)), None)


def _check_same_link(stored: Table, fresh: Table) -> None:
    for key in {**stored.link, **fresh.link}:
        old, new = stored.link.get(key), fresh.link.get(key)
        roles = [key] if key in fresh.parts else [r for r in fresh.parts if r.startswith(f"{key} ")]
        if roles and all(role in stored.parts for role in roles):
            is_same = all(stored.parts[role].is_same_choice(fresh.parts[role]) for role in roles)
            is_same &= (
                not isinstance(old, list) or not isinstance(new, list) or len(old) == len(new)
            )
        else:
            is_same = old == new
        if not is_same:
            raise OtherExperiment(key, old, new)
    if stored.swept != fresh.swept:
        raise OtherExperiment("the swept option", stored.swept, fresh.swept)


def _check_same_choice(entry: Entry, parts: Parts) -> None:
    for role, old in entry.parts.items():
        if (
            role.startswith(("detector", "inner"))
            and role in parts
            and not old.is_same_choice(parts[role])
        ):
            raise OtherExperiment(f"the detector {entry.label!r}", old, parts[role])
