"""Where the rows of a scheduler's table lie among the slots of a capture."""

from operator import attrgetter
from typing import NamedTuple

from mimodet.nr.frame import FRAMES, slot_numbers, slots_per_frame
from mimodet.nr.schedule import Row


class Transmission(NamedTuple):
    row: Row
    offset: int  # Its slot in y. It is negative for one that came before.
    frame: int | None
    slot: int  # The number in that frame.

    @property
    def start(self) -> tuple[int, int]:
        return self.offset, self.row.user.first_symbol


def transmissions(
    rows: list[Row], count: int, frame: int | None, slot: int | None, spacing: float
) -> list[Transmission]:
    """Those in `count` slots from this `frame` and `slot` on, and in one frame's time before them.

    They are in the order of time. By default the slots start with the table's earliest row.
    """
    per_frame = slots_per_frame(spacing)
    if rows[0].frame is None and frame is not None:
        raise ValueError(f"--frame is {frame}, but the table has no column frame")
    frames = sorted({row.frame or 0 for row in rows})
    # A counter of frames that does not wrap may pass the last system frame number.
    period = FRAMES if frames[-1] < FRAMES else 2 * frames[-1]
    first_frame = _earliest(frames, period) if frame is None else frame
    chosen = [row for row in rows if (row.frame or 0) == first_frame]
    if not chosen and (slot is None or rows[0].slot is None):
        held = ", ".join(map(str, frames[:10]))
        raise ValueError(f"the table has the frames {held}; frame {frame} is not among them")
    if rows[0].slot is None and frame is None and len(frames) > 1:
        raise ValueError("the table has several frames; add a column slot, or give --frame")
    if rows[0].slot is None and slot is None:
        raise ValueError("the slot's number is missing; give --slot, or a column slot")
    first_slot = min(row.slot or 0 for row in chosen) if slot is None else slot
    slot_numbers(first_slot, count, spacing)  # It checks the number.

    def at(row: Row, offset: int) -> Transmission:
        later, number = divmod(first_slot + offset, per_frame)
        in_frame = None if row.frame is None else (first_frame + later) % period
        return Transmission(row, offset, in_frame, number)

    if rows[0].slot is None:
        found = [at(row, offset) for row in chosen for offset in range(count)]
        return sorted(found, key=attrgetter("start"))
    if rows[0].frame is None and count > per_frame:
        _check_slots_rise(rows)
    found = []
    for row in rows:
        later = ((row.frame or 0) - first_frame + 1) % period - 1  # The frame before is −1.
        offset = later * per_frame + (row.slot or 0) - first_slot
        # Rows may lie outside y only where the flags say that they do. Otherwise y is misplaced.
        if not 0 <= offset < count and (frame is None or (slot is None and not later)):
            raise ValueError(_outside(row, count, first_frame, first_slot))
        if -per_frame <= offset < count:
            found.append(at(row, offset))
    if all(sent.offset < 0 for sent in found):
        raise ValueError(
            f"the table has no row for y's {count} slots from slot {first_slot} of frame {frame} on"
        )
    return sorted(found, key=attrgetter("start"))


def _earliest(frames: list[int], period: int) -> int:
    """Frame numbers wrap, so a log starts after the longest gap between its sorted `frames`."""
    pairs = zip(frames, frames[-1:] + frames[:-1], strict=True)
    return max(pairs, key=lambda pair: (pair[0] - pair[1]) % period)[0]


def _check_slots_rise(rows: list[Row]) -> None:
    last: dict[int, int] = {}  # By RNTI.
    for row in rows:
        if (slot := row.slot or 0) < last.get(row.user.rnti, 0):
            raise ValueError(
                f"line {row.line} of the table goes back to slot {slot}, and y is longer than a "
                "frame; add a column frame"
            )
        last[row.user.rnti] = slot


def _outside(row: Row, count: int, frame: int, slot: int) -> str:
    if row.frame is None:
        return (
            f"the table has slot {row.slot}, but y holds {count} from slot {slot} on; leave that "
            "row out, correct --slot, or add a column frame if y goes past the end of a frame"
        )
    return (
        f"the table has slot {row.slot} of frame {row.frame}, but y holds {count} from slot {slot} "
        f"of frame {frame} on; say where y starts with --frame and --slot, or leave that row out"
    )
