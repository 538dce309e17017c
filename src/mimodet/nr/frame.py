"""The numbers of the slots in a frame of 10 ms."""

from mimodet.parts.options import Positive, Whole, convert

_SPACINGS = 15e3, 30e3, 60e3, 120e3, 480e3, 960e3
FRAMES = 1024  # System frame numbers start again after so many.


def slots_per_frame(spacing: float) -> int:
    if (spacing := convert("spacing", spacing, Positive)) not in _SPACINGS:
        raise ValueError(f"spacing is {spacing:g}; expected one of 5G's in Hz, such as 30e3")
    return round(spacing / 1500)


def slot_numbers(first: int, count: int, spacing: float) -> list[int]:
    """Of so many slots in a row, which start again with each frame."""
    in_frame = slots_per_frame(spacing)
    if (first := convert("slot", first, Whole)) >= in_frame:
        raise ValueError(
            f"slot is {first}, but a frame at {1500 * in_frame} Hz has 0 to {in_frame - 1}"
        )
    return [(first + number) % in_frame for number in range(count)]
