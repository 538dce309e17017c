"""Curves that show how much is left to gain."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.detectors.auto import Auto, Effort
from mimodet.detectors.linear.mf import MF
from mimodet.engine.base import Demapping
from mimodet.engine.detection import Detection, Response
from mimodet.engine.request import Placement
from mimodet.links.transmission import LinkRequest, Transmission
from mimodet.modulation.constellation import by_stream
from mimodet.parts.kinds import Kind
from mimodet.parts.revisions import Algorithm
from mimodet.parts.uses import Use
from mimodet.receivers.base import Outcome
from mimodet.receivers.pieces import in_pieces, piece_size
from mimodet.receivers.slots import Slots


@dataclass(frozen=True)
class Bound(Algorithm):
    """A curve that no detector can pass, because it knows what was sent.

    Options:
        demapping: maxlog or app, as for a detector.
    """

    soft_revision: ClassVar[int] = 1
    takes_prior: ClassVar[bool] = False
    _word: ClassVar[str] = "bound"  # It ends the curve's label.
    _ignores = frozenset([Use.GIVEN_H, Use.GIVEN_NOISE, Use.PILOTS, Use.IMPAIRED])

    demapping: Demapping = field(default="maxlog", kw_only=True, repr=False)

    def detect(self, sent: Transmission, soft: bool) -> Detection:
        raise NotImplementedError

    def check(self, *_: object) -> None:
        pass

    def serve(self, request: LinkRequest) -> Response:
        """As a detector does."""
        return Response(self.detect(request.sent, request.soft), 0.0)

    def receive(self, slots: Slots) -> Outcome:
        """As a receiver of slots does."""
        context, (*_, rx, tx) = slots._context, slots._shape
        truth, size = context.truth, piece_size(rx, tx)
        assert truth is not None
        sent = np.asarray(truth.indices).reshape(-1, 1, tx)

        def detect(elements: Numbers, part: slice) -> Detection:
            H = truth.channel.at(elements)[:, None].astype(context.dtype, copy=False)
            y = slots.y.reshape(-1, 1, rx)[elements]
            x, noise_var = slots.qam.to_symbols(sent[part], H.dtype), truth.noise_var
            arrays = sent[part], x, H, y - x @ H[:, 0].mT, y, noise_var, H, noise_var
            whole = Transmission(slots.qam, *arrays, context.seed, Placement(0, size))
            found = self.detect(whole, context.soft)
            llr = None if found.llr is None else found.llr[:, 0]
            return Detection(found.qam, found.indices[:, 0], found.estimate[:, 0], llr)

        return Outcome(in_pieces(detect, slots.grid, np.arange(len(slots.y)), size))


@dataclass(frozen=True)
class MatchedFilterBound(Bound):
    """Each stream with the true channel and with all interference removed."""

    name = "mf"

    def detect(self, sent: Transmission, soft: bool) -> Detection:
        H = sent.H[:, 0]
        norm = np.sqrt(_column_power(H))
        # Combining leaves a 1×1 link for each stream, with the gain ‖h‖ and the same noise level.
        y = norm * sent.x + (sent.noise.conj() @ H).conj() / np.where(norm > 0, norm, 1)
        detector, shape = MF(demapping=self.demapping), y.shape
        indices, estimate = np.empty(shape, np.int32), np.empty_like(y)
        llr = np.zeros((*shape, sent.qam.bits_per_symbol), norm.dtype) if soft else None
        for qam, streams in by_stream(sent.qam, shape[-1]).groups.items():
            links = y[..., streams, None], norm[..., streams, None, None]
            found = detector(*links, sent.noise_var, qam, soft=soft)
            indices[..., streams] = found.indices[..., 0]
            estimate[..., streams] = found.estimate[..., 0]
            if llr is not None and found.llr is not None:
                llr[..., streams, : qam.bits_per_symbol] = found.llr[..., 0, :]
        return Detection(sent.qam, indices, estimate, llr)


@dataclass(frozen=True)
class MLBound(Bound):
    """A lower bound on ML's errors: a vector counts only if another one fits y better than it.

    The rivals are auto's answer and the sent vector's best change of one symbol. The bound is
    strict for the vector error rate. Bit and symbol errors are the rival's, in place of ML's.

    Options:
        effort: auto's.
    """

    name = "ml"
    revision = 4

    effort: Effort = 4.0

    def detect(self, sent: Transmission, soft: bool) -> Detection:
        if soft:
            raise ValueError("the ml bound has no LLRs, so it cannot be used with a code")
        qam, H = sent.qam, sent.H[:, 0]
        truthful = replace(sent, known_H=sent.H, known_noise_var=sent.noise_var)
        found = Auto(effort=self.effort).serve(truthful.request()).found
        # Costs relative to the sent vector's, which keeps their digits.
        shift = (sent.x - found.symbols) @ H.mT
        by_search = ((shift + 2 * sent.noise) * shift.conj()).real.sum(-1)

        power = _column_power(H)
        offset = sent.noise @ H.conj() / np.where(power > 0, power, 1)
        moved = qam.to_symbols(qam.nearest(sent.x + offset), sent.x.dtype)
        changes = power * (abs(moved - sent.x - offset) ** 2 - abs(offset) ** 2)
        stepped = np.where(np.arange(H.shape[-1]) == changes.argmin(-1)[..., None], moved, sent.x)

        winner = np.argmin([0 * by_search, by_search, changes.min(-1)], 0)[..., None]
        best = np.choose(winner, [sent.x, found.symbols, stepped])
        return Detection(qam, qam.nearest(best), best)


@dataclass(frozen=True)
class LargeSystem(Bound):
    """The optimal detector's rates as both sizes grow, for Rayleigh channels and square QAM.

    It is a limit and no bound: at a finite size a detector may lie on either side. Guo and Verdú,
    "Randomly Spread CDMA: Asymptotics via Statistical Physics", 2005.
    """

    name = "large-system"
    _word = "limit"


def _column_power(H: Numbers) -> Numbers:
    """[C, 1, tx]"""
    parts = H.view(H.real.dtype)
    power = np.einsum("crt,crt->ct", parts, parts)
    return power[:, None, ::2] + power[:, None, 1::2]


BOUNDS = Kind("bound", "--bound", Bound, (MatchedFilterBound, MLBound, LargeSystem))
