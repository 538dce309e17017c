"""mimodet detect --allocations"""

from pathlib import Path
from typing import Any

import numpy as np

from mimodet.cli.common import print_table
from mimodet.files.captures import save_arrays
from mimodet.files.slot_captures import Carrier
from mimodet.nr.carrier import Block
from mimodet.nr.schedule import read_rows, receive_rows

_FIGURES = {
    "snr_db": "SNR (dB)",
    "delay": "delay (µs)",
    "frequency_offset": "offset (Hz)",
}


def detect_carrier(
    carrier: Carrier,
    table: Path,
    frame: int | None,
    first: int | None,
    keywords: dict[str, Any],
    out: Path,
) -> None:
    rows = read_rows(table, frame)
    slots, blocks = zip(
        *receive_rows(carrier.y, rows, first, noise_var=carrier.noise_var, **keywords), strict=True
    )
    arrays = {
        name: np.array([getattr(block, name) for block in blocks]) for name in ("failed", *_FIGURES)
    }
    arrays |= {"slot": np.array(slots), "rnti": np.array([block.user.rnti for block in blocks])}
    arrays["size"] = sizes = np.array([len(block.message) for block in blocks])
    arrays["messages"] = np.array(
        [np.pad(b.message, (0, sizes.max() - len(b.message))) for b in blocks]
    )
    save_arrays(out, arrays)
    cells = [_cells(slot, block) for slot, block in zip(slots, blocks, strict=True)]
    title = f"Decoded {(~arrays['failed']).sum():,} of {len(blocks):,} blocks"
    print_table(title, ["slot", "rnti", "bits", "CRC", *_FIGURES.values()], cells)
    print(f"Wrote {out}")


def _cells(slot: int, block: Block) -> list[str]:
    facts = slot, block.user.rnti, len(block.message), "fails" if block.failed else "holds"
    figures = f"{block.snr_db:z.1f}", f"{1e6 * block.delay:z.2f}", f"{block.frequency_offset:z.0f}"
    return [*map(str, facts), *figures]
