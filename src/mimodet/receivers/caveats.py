"""What may mislead in slots that a user brought, though nothing failed outright."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mimodet.channels.slots import SlotChannel
from mimodet.common.arrays import Numbers
from mimodet.detectors.learned.base import Network
from mimodet.engine.detection import Detection
from mimodet.engine.plausibility import find_contradictions
from mimodet.modulation.constellation import Modulation
from mimodet.modulation.grid import Grid, cells_of
from mimodet.parts.uses import Use
from mimodet.receivers.base import Outcome, Receiver
from mimodet.receivers.estimators.base import completed
from mimodet.receivers.estimators.least_squares import LeastSquares
from mimodet.receivers.slots import Slots

# The search for mix-ups looks at elements that carry so many message bits. A block that decodes
# then stands some 16 standard deviations out of the noise.
_BITS = 200
# So many wrong pilots pass this coherence one time in seven, and twice as many one time in fifty.
_ENOUGH_PILOTS, _COHERENT = 12, 0.4

PHASE_ADVICE = (
    "If y comes from a 5G radio, the phase that TS 38.211 §5.4 gives each OFDM symbol must have "
    "been removed."
)

MixUp = tuple[int, int, int]  # The slot, the user whose block passed, and the one who sent it.


class Kept(NamedTuple):
    """Of the estimate for some slots, which were divided by `scale`."""

    channel: SlotChannel
    scale: Numbers  # [slots, rx]
    noise_var: Numbers  # [slots, symbols, subcarriers] with what the estimate's error adds


def unused(receiver: Receiver, H: Any = None, channel: Any = None) -> list[str]:
    """A sentence on each of a call's settings that has no effect."""
    uses, sentences = receiver._in_a_call
    needs = ("H", H, Use.GIVEN_H), ("channel", channel, Use.MODEL)
    return sentences + [
        f"{name} has no effect without {use.value}"
        for name, value, use in needs
        if value is not None and use not in uses
    ]


def network_caveats(
    receiver: Receiver, kept: Kept | None, grid: Grid, qam: Modulation
) -> list[str]:
    if kept is None or not isinstance(network := getattr(receiver, "detector", None), Network):
        return []
    at = np.arange(len(kept.scale)) * grid.data_mask.size + grid.data_places[0]
    return network._caveats(kept.channel.at(at), kept.noise_var.flat[at], qam)


def find_slot_contradictions(
    y: Numbers, grid: Grid, found: Detection, kept: Sequence[Kept], has_pilots: bool
) -> list[str]:
    """Whether slots fit their pilots, noise and constellation."""
    y, parts, first = y.reshape(-1, grid.data_mask.size, y.shape[-1]), [], 0
    if has_pilots and (streams := _incoherent_streams(y, grid)):
        return [
            f"neighbouring pilots of the streams {streams} (counted from 1) show unrelated "
            "channels: the pilots are others or too sparse, or the noise drowns them."
        ]
    indices = found.indices.reshape(len(y), grid.data_elements, -1)
    count = max(min(4096, (1 << 21) // (y.shape[-1] * indices.shape[-1])) // len(kept), 1)
    for channel, scale, noise in kept:
        sample = np.linspace(0, len(scale) * grid.data_elements - 1, count).astype(int)
        slot, element = np.divmod(np.unique(sample), grid.data_elements)
        place = grid.data_places[element]
        at = slot * grid.data_mask.size + place
        seen = y[first + slot, place] / scale[slot]
        parts.append((seen, channel.at(at), noise.flat[at], indices[first + slot, element]))
        first += len(scale)
    y, H, noise, indices = map(np.concatenate, zip(*parts, strict=True))
    found = Detection(found.qam, indices, found.qam.to_symbols(indices))
    return find_contradictions(y, H, noise, found, is_estimated=True)


def _incoherent_streams(y: Numbers, grid: Grid) -> list[int]:
    """From y [slots, elements, rx]. Right pilots give a coherence of SNR / (1 + SNR)."""
    sample, streams = y[:: -(-len(y) // 16)].astype(complex), []
    for stream, cells in enumerate(cells_of(grid), 1):
        h = np.stack([cells.weights @ own for own in sample])
        likeness = abs(np.einsum("scr,scr->s", h[:, 1:], h[:, :-1].conj())).sum()
        if h.shape[1] >= _ENOUGH_PILOTS and likeness <= _COHERENT * np.sum(abs(h) ** 2):
            streams.append(stream)
    return streams


def mix_up_caveats(parts: Sequence[list[MixUp]]) -> list[str]:
    if not (mix_ups := [mix_up for part in parts for mix_up in part]):
        return []
    slot, user, other = min(mix_ups)
    return [
        f"{len({own[:2] for own in mix_ups})} of the blocks that pass hold another user's "
        f"message: in slot {slot}, user {user} has that of user {other} (all counted from 0). "
        "They share a scrambler; send and receive each with an rnti of its own"
    ]


def find_mix_ups(slots: Slots, outcome: Outcome) -> list[MixUp]:
    """Blocks that passed as one user's, but fit the channel of another with the same scrambler."""
    multiplex, (_, decoded, estimate), grid = slots._context.multiplex, outcome, slots.grid
    if not (multiplex and decoded and (twins := multiplex.twins)):
        return []
    (messages, failed), found = multiplex.by_user(decoded), []
    for slot, users in itertools.product(range(len(failed)), twins):
        distinct = {messages[slot, user].tobytes() for user in users if not failed[slot, user]}
        if not 0 < len(distinct) < len(users):  # Two users cannot each drown the other.
            continue
        rate = multiplex.frames[users[0]].rate * multiplex.frames[users[0]].qam.bits_per_symbol
        coded = np.flatnonzero(multiplex.is_coded[:, multiplex.streams[users[0]][0]])
        elements = coded[:: max(1, int(len(coded) * rate / _BITS))]
        x = multiplex.qam.to_symbols(multiplex.encode(decoded.bits[[slot]])[0, elements])
        if estimate is None:
            told = (
                replace(slots, noise_var=np.zeros(len(slots.y)))
                if slots.noise_var is None
                else slots
            )
            estimate = completed(LeastSquares().estimate(told), told, LeastSquares())
        seen = estimate.seen.at(slot * grid.data_mask.size + grid.data_places[elements])
        matched, gram = _whitened_statistics(*seen, (abs(x) ** 2).mean(0))
        for user, other in itertools.permutations(users, 2):
            own, theirs = multiplex.streams[user], multiplex.streams[other]
            sent = np.zeros((3, *x.shape), complex)  # By this user, by the other, or by both.
            sent[::2, :, own] = sent[1:, :, theirs] = x[:, own]
            fits = np.vecdot(sent, 2 * matched - (gram @ sent[..., None])[..., 0]).real.sum(1)
            if not failed[slot, user] and fits.argmax() == 1:
                found.append((slots._context.first_slot + slot, user, other))
    return found


def _whitened_statistics(
    y: Numbers, H: Numbers, noise: Numbers, energies: Numbers
) -> tuple[Numbers, Numbers]:
    """HᴴR⁻¹y and HᴴR⁻¹H, where R is y's covariance, so that strong users do not drown weak ones."""
    H = H.astype(complex)
    gram, matched = H.conj().mT @ H, H.conj().mT @ y[..., None]
    loading = noise + 1e-9 * abs(gram * energies).max() + 1e-30
    system = gram * energies + loading[:, None, None] * np.eye(len(energies))
    return np.linalg.solve(system, matched)[..., 0], np.linalg.solve(system, gram)
