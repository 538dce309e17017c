"""Running `detect` as it is written, on plain arrays in double precision, a vector at a time."""

import copy
import inspect
from dataclasses import replace
from typing import Any

import numpy as np

from mimodet.common.arrays import Numbers, as_numbers
from mimodet.counting.watch import Watch
from mimodet.engine import ledger
from mimodet.engine.chunks import Chunk
from mimodet.engine.estimate import as_batch, possible_answers
from mimodet.engine.methods import DOUBLE, Method, check_numbers
from mimodet.engine.problem import Problem, make_problem, prior_llrs
from mimodet.engine.randomness import Drawn, Random
from mimodet.engine.request import Request
from mimodet.lanes.batch import Batch, Needs
from mimodet.modulation.constellation import Constellation, Modulation
from mimodet.recording.copies import Copier
from mimodet.runtime.stopping import check_wanted

# The arrays of a Batch that an answer may fill, beside the mean and the precision.
OPTIONAL = {"work": Needs.WORK, "llr": Needs.LLR, "estimate": Needs.ESTIMATE}


def named_extras(detector: Any) -> list[str]:
    """Which of `prior` and `rng` the `detect` of a detector, or of its class, asks for."""
    parameters = inspect.signature(detector.detect).parameters
    return [name for name in ("prior", "rng") if name in parameters]


def for_streams(qam: Modulation, tx: int) -> Modulation:
    """A constellation that knows tx, so that `posterior` can tell real symbols from coordinates."""
    if isinstance(qam, Constellation):
        vars(qam := copy.copy(qam))["_streams"] = tx
    return qam


class Plain(Method):
    def __init__(self, detector: Any, request: Request, needs: Needs = Needs.NOTHING) -> None:
        """`needs` has the optional arrays that the answers fill."""
        super().__init__(detector, request, needs)
        self._qam, self._extras = for_streams(request.qam, request.tx), named_extras(detector)

    def answers(self, chunk: Chunk) -> dict[int, dict[str, Numbers]]:
        """By each vector's position, its entries in the arrays of a Batch."""
        by_lane = chunk.one_wide().positions[..., 0]
        request, prepared = self._prepared(chunk)
        problem = make_problem(replace(request, prior=None, dtype=DOUBLE), prepared.one_wide())
        if request.prior is not None:
            problem = replace(problem, prior=prior_llrs(request, by_lane).astype(float))
        key, numbers, found = self.request.random_key, self.request.random_positions(by_lane), {}
        # Detectors that it calls report to this ledger, and not to the run's.
        with ledger.Ledger(), np.errstate(all="ignore"):
            for at, position in np.ndenumerate(by_lane):
                if position not in found:
                    check_wanted()
                    rng = Random(Drawn(key, int(numbers[at])), np.asarray)
                    vector = self._vector(problem, at)
                    returned = self._detect(self.detector, self._qam, vector, rng)
                    answer = next(possible_answers(self.detector, returned))
                    found[position] = as_batch(self.detector, answer, self.request, _as_array)
        return found

    def _vector(self, problem: Problem, at: tuple[int, ...]) -> list[Numbers]:
        """Its own y, H, noise and prior."""
        no_prior = np.zeros((self.request.tx, self._qam.bits_per_symbol))
        prior = no_prior if problem.prior is None else problem.prior[at].copy()
        return [problem.y[at].copy(), problem.H[at[0], 0].copy(), problem.noise_var[at], prior]

    def _detect(self, detector: Any, qam: Any, vector: list[Any], rng: Random) -> Any:
        extras = {"prior": vector[3], "rng": rng}
        return detector.detect(*vector[:3], qam, **{name: extras[name] for name in self._extras})

    def fill(self, batch: Batch, chunk: Chunk) -> None:
        found = self.answers(chunk)
        for name in {name for answer in found.values() for name in answer}:
            target = np.moveaxis(getattr(batch, name).values, -1, 2)
            if not len(target) or any(name not in answer for answer in found.values()):
                raise ValueError(f"{self.detector} returned {name} for some vectors only")
            rows = np.array([found[position][name] for position in chunk.positions.flat])
            target[...] = rows.reshape(target.shape)
        batch.unsure.values[...] = 0
        self._finish(batch)

    def _finish(self, batch: Batch) -> None:
        check_numbers(self.detector, batch.mean.values, batch.precision.values)

    def watch(self, problem: Problem, watch: Watch) -> None:
        """Each vector does all of the work again."""
        detector, qam = Copier(watch).instance(self.detector), watch.free(self._qam)
        draw = Drawn((0, 0, 0), 0)
        rng = Random(lambda kind, count: watch.wrap(draw(kind, count)), watch.as_array)
        for at in np.ndindex(problem.noise_var.shape):
            returned = self._detect(detector, qam, watch.wrap(self._vector(problem, at)), rng)
            for answer in possible_answers(detector, returned):
                if answer.done:
                    break


def _as_array(value: Any) -> Numbers:
    is_truth = isinstance(value, bool | np.bool_)
    return as_numbers("what detect returned", int(value) if is_truth else value)
