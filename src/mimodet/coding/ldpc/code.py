"""5G LDPC codes, from Sionna."""

import threading
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mimodet.coding.base import Bits, Code, Decoded
from mimodet.extras import SIONNA_SETTINGS, require, require_sionna, serial_torch
from mimodet.options import Count

_LIMIT = 20.0  # The decoder's own limit on LLRs.
_BITS_PER_CALL = 1 << 16  # Keeps the decoder's messages in the cache.

_lock = threading.Lock()


@dataclass(frozen=True)
class LDPC(Code):
    """The LDPC code of 3GPP TS 38.212, decoded by belief propagation. Needs the extra `sionna`.

    Options:
        k: bits in a message, 12 to 8448.
        n: bits in a codeword, for a rate from 1/5 to 0.95.
        iterations: of the decoder.
    """

    name = "ldpc"
    is_soft = True

    k: Count = 512
    n: Count = 1024
    iterations: Count = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        self._blocks()

    @property
    def message_bits(self) -> int:
        return self.k

    @property
    def coded_bits(self) -> int:
        return self.n

    def _blocks(self) -> tuple[Any, Any]:
        with _lock:
            return _build(self.k, self.n, self.iterations)

    def _encode(self, bits: Bits) -> Bits:
        return _apply(self._blocks()[0], bits, self.n).astype(np.int8)

    def _decode(self, llr: NDArray[Any]) -> Decoded:
        llr = llr.clip(-_LIMIT, _LIMIT)
        both = _apply(self._blocks()[1], llr, self.k + self.n)
        bits, posterior = (both[:, : self.k] > 0).astype(np.int8), both[:, self.k :]
        return Decoded(bits, (self._encode(bits) != (posterior > 0)).any(1), posterior - llr)


def _apply(block: Any, rows: NDArray[Any], width: int) -> NDArray[np.float32]:
    torch, out = require("torch", "sionna"), np.empty((len(rows), width), np.float32)
    step = max(1, _BITS_PER_CALL // width)
    with serial_torch(), torch.no_grad():
        for i in range(0, len(rows), step):
            out[i : i + step] = block(
                torch.from_numpy(rows[i : i + step].astype(np.float32))
            ).numpy()
    return out


@cache
def _build(k: int, n: int, iterations: int) -> tuple[Any, Any]:
    """The encoder, and a decoder that returns the LLRs of the message and then of the codeword."""
    ldpc, torch = require_sionna("sionna.phy.fec.ldpc"), require("torch", "sionna")
    encoder = ldpc.LDPC5GEncoder(k, n, **SIONNA_SETTINGS)
    settings = {"hard_out": False, "num_iter": iterations, "llr_max": _LIMIT, **SIONNA_SETTINGS}
    # The codeword's LLRs lack the message bits that are not sent, so the last iteration is run
    # twice from the same state, once for each output.
    of_message = ldpc.LDPC5GDecoder(encoder, return_state=True, **settings)
    of_codeword = ldpc.LDPC5GDecoder(encoder, return_infobits=False, **settings)

    def decode(llr: Any) -> Any:
        state = of_message(llr, num_iter=iterations - 1)[1]
        message = of_message(llr, num_iter=1, msg_v2c=state)[0]
        return torch.cat([message, of_codeword(llr, num_iter=1, msg_v2c=state)], 1)

    decode(encoder(torch.zeros(1, k)))  # Sionna builds at the first call: not from two threads.
    return encoder, decode
