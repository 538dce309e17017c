"""Recording a detector's `detect` for one form of request."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.engine.estimate import Array, as_batch, possible_answers
from mimodet.engine.plain import OPTIONAL, for_streams, named_extras
from mimodet.engine.randomness import KINDS, Random
from mimodet.engine.request import Request
from mimodet.lanes.batch import Needs
from mimodet.recording import inverses, operations, products
from mimodet.recording.arithmetic import real_if_possible
from mimodet.recording.constellations import SeenModulation
from mimodet.recording.copies import Copier
from mimodet.recording.program import Multiplications, Program, count
from mimodet.recording.recorder import Recorder
from mimodet.recording.tape import (
    CHANNEL,
    NOISE,
    PARAMETER,
    REAL,
    VECTOR,
    Step,
    Tape,
    joined,
    key_of,
)


class Form(NamedTuple):
    """How a recording is replayed."""

    width: int
    shares_channel: bool = False  # Whether all lanes have the same channel and noise.
    is_definite: bool = True  # Whether Hermitian matrices are taken to be positive definite.
    most_answers: int = 64  # A long loop is recorded only as far as its vectors need.


@dataclass(eq=False)
class Recording:
    program: Program
    multiplications: Multiplications
    outputs: tuple[str, ...]
    draws: dict[str, int]  # How many random numbers of each kind a vector takes.
    has_fallen_short: bool = False  # Whether a vector has needed more answers than it has.

    @cached_property
    def needs(self) -> Needs:
        """The arrays of a Batch that it reads and writes. Hᴴy alone comes cheaply along with H."""
        arrays = self.program.arrays
        optional = OPTIONAL | {"spent": Needs.SPENT, "unsure": Needs.UNSURE}
        needs = Needs(sum(need.value for name, need in optional.items() if name in self.outputs))
        if "gram" in arrays or ("matched" in arrays and "H" not in arrays):
            needs |= Needs.STATISTICS
        return needs | Needs.RANDOMNESS if any(self.draws.values()) else needs


def record(
    detector: Any,
    request: Request,
    form: Form,
    shapes: Mapping[str, tuple[int, ...]],
    is_users: bool,
) -> Recording:
    """`shapes` are those of a network's parameters, which the replay is given apart."""
    trace = _Trace(request, form, {})
    outputs = trace.run(detector, shapes, is_users)
    if hindsight := inverses.often_shifted(trace.tape):
        trace = _Trace(request, form, hindsight)
        trace.run(detector, shapes, is_users)
    # Without LLRs, the variances only go into the result's `variance`, and are not counted.
    counted = outputs if request.soft or request.prior is not None else ["mean", "unsure"]
    program, multiplications = Program(trace.tape, outputs), count(trace.tape, counted)
    return Recording(program, multiplications, tuple(outputs), trace.draws)


class _Trace:
    """One run of `detect` on stand-ins."""

    def __init__(self, request: Request, form: Form, hindsight: dict[Any, Any]) -> None:
        self.request, self._most_answers = request, form.most_answers
        self.tape = Tape(form.width, form.shares_channel, form.is_definite)
        self.recorder = Recorder(self.tape, request.dtype)
        self.tape.known |= hindsight
        self.draws = dict.fromkeys(KINDS, 0)

    def run(
        self, detector: Any, shapes: Mapping[str, tuple[int, ...]], is_users: bool
    ) -> list[str]:
        """Returns the names of the arrays that the answers are stored in."""
        recorder, request = self.recorder, self.request
        extras: dict[str, Any] = {"parameters": self._parameters(shapes)} if shapes else {}
        if "prior" in named_extras(detector):
            extras["prior"] = self._prior()
        if "rng" in named_extras(detector):
            extras["rng"] = Random(self._draw, recorder.as_array)
        y, H = map(recorder.stand_in, self._signal())
        noise_var = recorder.stand_in(self._load("noise", 1, NOISE).astype(REAL)[0])
        qam = SeenModulation(for_streams(request.qam, request.tx), recorder)
        seen = Copier(recorder).instance(detector) if is_users else detector
        endings: list[list[str]] = []
        with np.errstate(all="ignore"):
            for answer in possible_answers(detector, seen.detect(y, H, noise_var, qam, **extras)):
                arrays = as_batch(detector, answer, request, recorder.as_array)
                if endings or answer.done is not True:
                    arrays["spent"] = np.array([len(endings)])  # The answer's number, at first.
                endings.append(list(arrays))
                self._store(len(endings) > self._most_answers or answer.done, arrays)
                if len(endings) > self._most_answers:
                    break
        if any(names != endings[0] for names in endings):
            raise ValueError(f"{detector} gave llr or work with some of its answers only")
        return [*endings[0], "unsure"]

    def _parameters(self, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
        found = {}
        for name, shape in shapes.items():
            first = self.tape.new(int(np.prod(shape)), PARAMETER)
            ids = np.arange(first, self.tape.size, dtype=REAL)
            found[name] = self.recorder.stand_in(ids.reshape(shape))
        return found

    def _load(self, name: str, length: int, stage: int, cost: Any = None) -> Numbers:
        """The ids of an outside array's numbers. `cost` is what the engine has spent on each."""
        outside = self.tape.array(name, length, stage)
        if cost is not None:
            self.tape.append(Step(None, outside[:, None], 1, 0, stage, cost))
        return self.tape.each(operations.load, outside)

    def _signal(self) -> tuple[Numbers, Numbers]:
        """y and H. HᴴH and Hᴴy are inputs too, since the engine forms them faster."""
        tape, rx, tx = self.tape, self.request.rx, self.request.tx
        H = joined(self._load("H", 2 * rx * tx, CHANNEL).reshape(rx, tx, 2))
        y = joined(self._load("y", 2 * rx, VECTOR).reshape(rx, 2))
        tape.is_packed_at(tape.outside["H"][0], H)

        size = tx + tx % 2
        is_computed = np.stack([products.padded(np.tri(tx, k=k), size, size) for k in (0, -1)], -1)
        lower = self._load("gram", is_computed.size, CHANNEL, 2 * rx * is_computed.ravel())
        gram = products.mirrored(joined(lower.reshape(size, size, 2))[:tx, :tx])
        products.note_gram(tape, gram, tape.outside["gram"][0])
        matched = joined(self._load("matched", 2 * tx, VECTOR, 2 * rx).reshape(tx, 1, 2))
        for right, result in ((H, gram), (y[:, None], matched)):
            result = real_if_possible(result)
            tape.known["product", key_of(H.conj().T), key_of(right)] = result
            tape.known["product", key_of(H.T), key_of(right.conj())] = result.conj()
        return y, H

    def _prior(self) -> Array:
        shape = self.request.tx, self.request.qam.bits_per_symbol
        if self.request.prior is None:
            return self.recorder.stand_in(np.zeros(shape))
        ids = self._load("prior", shape[0] * shape[1], VECTOR)
        return self.recorder.stand_in(ids.astype(REAL).reshape(shape))

    def _draw(self, kind: str, length: int) -> Array:
        """Each draw is a piece of the array of all numbers of its kind."""
        ids = self._load(kind, length, VECTOR) if length else np.zeros(0)
        self.draws[kind] += length
        return self.recorder.stand_in(ids.astype(REAL))

    def _store(self, done: Array, arrays: dict[str, Array]) -> None:
        """All is worked out first, since a replay skips what follows `finish` if no lane ends."""
        tape = self.tape
        condition = tape.positive(self.recorder.ids(done).reshape(1))
        sources = {
            name: tape.positive(self.recorder.ids(values)) for name, values in arrays.items()
        }
        tape.append(Step(operations.finish, np.array([[condition[0], 0]]), 0, 1, VECTOR))
        for name, ids in sources.items():
            store = operations.store_positive if name == "precision" else operations.store
            row = np.append(self._target(name, len(ids)), ids)
            tape.append(Step(store, row[None], 1, len(ids), VECTOR))
        tape.append(Step(operations.resume, np.array([[self._target("unsure", 1)]]), 1, 0, VECTOR))

    def _target(self, name: str, length: int) -> int:
        if name not in self.tape.outside:
            self.tape.array(name, length, VECTOR)
        return self.tape.outside[name][0].first
