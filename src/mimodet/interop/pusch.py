"""Our slot receivers in the place of Sionna's PUSCHReceiver."""

import reprlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from mimodet.coding.transport_block import TransportBlock
from mimodet.common.arrays import Numbers, as_numbers
from mimodet.common.extras import require
from mimodet.modulation.grid import Grid, cells_of
from mimodet.parts.uses import Use, offered
from mimodet.receivers.receive import choose_receiver, receive_slots


def for_sionna_pusch(
    transmitter: Any,
    receiver: Any = "joint",
    *,
    estimator: Any = None,
    return_tb_crc_status: bool = False,
    seed: int | None = None,
) -> Callable[..., Any]:
    """A callable like `sionna.phy.nr.PUSCHReceiver(transmitter)`, for one base station.

    `receiver` is joint, or any detector for a single pass. The callable maps `(y, no)` to the bits
    `[batch, users, tb_size]`, and if asked to the CRC status `[batch, users]` too. y is in the
    frequency domain. With `estimator="known"` it takes `(y, no, h)`.
    """
    torch, nr = require("torch", "sionna"), require("sionna.phy.nr", "sionna")
    if not isinstance(transmitter, nr.PUSCHTransmitter):
        raise ValueError(f"transmitter is {reprlib.repr(transmitter)}; expected a PUSCHTransmitter")
    if transmitter._output_domain != "freq":
        raise ValueError("the transmitter's output_domain is time; expected freq")

    def as_numpy(name: str, given: Any) -> Numbers:
        return as_numbers(name, given.numpy(force=True) if torch.is_tensor(given) else given)

    method, grid = choose_receiver(receiver, estimator), _grid(transmitter, as_numpy)
    blocks, size = _blocks(transmitter), int(transmitter._tb_size)
    if Use.PILOTS in (uses := offered([Use.PILOTS], method._inner().values())):
        cells_of(grid)  # Pilots that cannot separate the streams are refused now.
    if Use.MODEL in uses:
        raise ValueError("the estimator lmmse needs a channel model; use adaptive, which does not")
    precoder = transmitter._precoder and as_numpy("w", transmitter._precoder._w)

    def receive(y: Any, no: Any = None, h: Any = None) -> Any:
        device, y = getattr(y, "device", None), as_numpy("y", y)
        if y.ndim != 5 or y.shape[1] != 1 or y.shape[3:] != grid.data_mask.shape:
            raise ValueError(
                f"y has shape {y.shape}; expected [batch, 1, antennas, {grid.symbols}, "
                f"{grid.subcarriers}]: one base station, in the frequency domain"
            )
        noise = None if no is None else _noise(as_numpy("no", no), y.shape[:3])
        H = None
        if Use.GIVEN_H in uses:
            if h is None:
                raise ValueError("h is missing; the estimator known needs it")
            H = _effective(as_numpy("h", h), precoder, y.shape, transmitter)
        elif h is not None:
            warnings.warn(f"h has no effect without {Use.GIVEN_H.value}", stacklevel=2)
        received = np.moveaxis(y[:, 0], 1, 3)
        got = receive_slots(received, grid, noise, detector=method, code=blocks, H=H, seed=seed)
        bits = torch.from_numpy(np.asarray(got.messages)[..., :size]).to(device, transmitter.dtype)
        status = torch.from_numpy(~np.asarray(got.failed)).to(device)
        return (bits, status) if return_tb_crc_status else bits

    return receive


def _grid(transmitter: Any, as_numpy: Callable[[str, Any], Numbers]) -> Grid:
    """A user's layers are neighbouring streams. Pilots pass the precoder as the data do."""
    pattern, theirs = transmitter.pilot_pattern, transmitter.resource_grid
    mask = as_numpy("mask", pattern.mask + 0) != 0
    if (mask != mask[0, 0]).any():
        raise ValueError("the users reserve different elements for pilots; expected the same ones")
    pilots = np.zeros(mask.shape, np.complex64)
    pilots[mask] = as_numpy("pilots", pattern.pilots).ravel()
    return Grid(
        spacing=float(theirs.subcarrier_spacing),
        cover=2,  # That of the DMRS in frequency.
        pilots=np.moveaxis(pilots.reshape(-1, *mask.shape[2:]), 0, 2),
        data=~mask[0, 0],
    )


def _blocks(transmitter: Any) -> list[TransportBlock]:
    encoder = transmitter._tb_encoder
    return [
        TransportBlock(
            n=int(encoder.n),
            k=int(encoder.tb_size),
            rate=float(transmitter._target_coderate),
            bits_per_symbol=int(transmitter._num_bits_per_symbol),
            layers=int(transmitter._num_layers),
            rnti=int(rnti),
            scrambling_id=int(cell),
            graph="sionna",
        )
        for rnti, cell in zip(transmitter._n_rnti, transmitter._n_id, strict=True)
    ]


def _noise(no: Numbers, shape: tuple[int, ...]) -> Numbers:
    """Sionna leaves out the last axes, where NumPy would leave out the first."""
    try:
        return np.broadcast_to(no.reshape(no.shape + (1,) * (3 - no.ndim)), shape)[:, 0]
    except ValueError:
        raise ValueError(f"no has shape {no.shape}; expected {shape} or its first axes") from None


def _effective(
    h: Numbers, precoder: Numbers | None, shape: tuple[int, ...], transmitter: Any
) -> Numbers:
    """From the users' antennas to their layers, `[batch, symbols, subcarriers, rx, tx]`."""
    ports = transmitter._num_layers if precoder is None else precoder.shape[1]
    expected = (*shape[:3], transmitter._num_tx, ports, *shape[3:])
    if h.shape != expected:
        raise ValueError(f"h has shape {h.shape}; expected {expected}")
    H = h[:, 0] if precoder is None else np.einsum("brupsf,upl->brulsf", h[:, 0], precoder)
    return H.reshape(len(H), shape[2], -1, *shape[3:]).transpose(0, 3, 4, 1, 2)
