"""mimodet detect --allocations"""

from pathlib import Path
from typing import Any

import numpy as np

from mimodet.cli.common import print_table
from mimodet.files.captures import save_arrays
from mimodet.files.slot_captures import Carrier
from mimodet.nr.carrier import Block
from mimodet.nr.processes import receive_table
from mimodet.nr.schedule import read_rows
from mimodet.nr.timeline import transmissions
from mimodet.receivers.caveats import PHASE_ADVICE

_FIGURES = {
    "snr_db": "SNR (dB)",
    "delay": "delay (µs)",
    "frequency_offset": "offset (Hz)",
}
_ADVICE = (
    "Where a CRC fails at far too low an SNR, check the slot's number, dmrs_id and ports. At a "
    f"high SNR, check rnti, scrambling_id, mcs and rv. {PHASE_ADVICE}"
)


def detect_carrier(
    carrier: Carrier,
    table: Path,
    frame: int | None,
    slot: int | None,
    keywords: dict[str, Any],
    out: Path,
) -> None:
    planned = transmissions(read_rows(table), len(carrier.y), frame, slot, keywords["spacing"])
    sent, blocks = zip(
        *receive_table(carrier.y, carrier.noise_var, planned, **keywords), strict=True
    )
    places = ["slot"] if sent[0].frame is None else ["frame", "slot"]
    arrays = {
        name: np.array([getattr(block, name) for block in blocks]) for name in ("failed", *_FIGURES)
    }
    arrays |= {name: np.array([getattr(each, name) for each in sent]) for name in places}
    arrays["rnti"] = np.array([block.user.rnti for block in blocks])
    arrays["size"] = sizes = np.array([len(block.message) for block in blocks])
    arrays["messages"] = np.array(
        [np.pad(b.message, (0, sizes.max() - len(b.message))) for b in blocks]
    )
    save_arrays(out, arrays)
    cells = [[str(arrays[name][n]) for name in places] + _cells(b) for n, b in enumerate(blocks)]
    title = f"Decoded {(~arrays['failed']).sum():,} of {len(blocks):,} blocks"
    print_table(title, [*places, "rnti", "bits", "CRC", *_FIGURES.values()], cells)
    if arrays["failed"].any():
        print(_ADVICE)
    print(f"Wrote {out}")


def _cells(block: Block) -> list[str]:
    facts = block.user.rnti, len(block.message), "fails" if block.failed else "holds"
    figures = f"{block.snr_db:z.1f}", f"{1e6 * block.delay:z.2f}", f"{block.frequency_offset:z.0f}"
    return [*map(str, facts), *figures]
