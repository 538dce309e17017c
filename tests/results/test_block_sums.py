"""Sums of blocks, against the definitions, and however the blocks are cut into tasks."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from support import simulate

from mimodet.links.scores import ByStream, PerUnit, Scores
from mimodet.results.blocks import Blocks, joined
from mimodet.results.counts import Sums, Tally
from mimodet.simulation.counting import Counting


def tally_of(errors, squared, cuts, task):
    """`errors` is [tx, units]. The measure `late` is missing from the first block."""
    blocks = []
    for start, stop in itertools.pairwise(cuts):
        part = errors[:, start:stop]
        measures = {"bit": PerUnit(part.sum(0), 12), "vector": PerUnit(part.any(0) * 1, 1)}
        measures["squared_error"] = PerUnit(squared[start:stop], 3)
        measures |= {"late": PerUnit(part[0], 4)} if start else {}
        streams = {"bit": ByStream(part.astype(float), np.full(3, 4))}
        blocks.append(Blocks.of(Scores(stop - start, 0.1, measures, streams), start))
    tally = Tally()
    for first in range(0, len(blocks), task):
        for run in joined(blocks[first : first + task]):
            tally = run[:1].added_to(tally)
            tally = run[1:].added_to(tally) if len(run) > 1 else tally
    return tally


@pytest.mark.parametrize("cuts", [[0, 1, 2, 5], [0, 70, 71, 200, 333, 640, 1000]])
def test_a_tally_is_the_same_for_any_tasks(cuts):
    rng, units = np.random.default_rng(0), cuts[-1]
    errors, squared = rng.binomial(4, 0.1, (3, units)), rng.lognormal(0, 5, units)
    tally, *others = (tally_of(errors, squared, cuts, task) for task in (1, 2, 4, 9))
    assert others == [tally] * 3
    assert (tally.draws, tally.vectors) == (units, units)
    assert tally.sums["bit"] == Sums.of(errors.sum(0), 12)
    assert tally.sums["late"] == Sums.of(errors[0, cuts[1] :], 4)
    for name, value in vars(Sums.of(squared, 3)).items():
        assert getattr(tally.sums["squared_error"], name) == pytest.approx(value, rel=1e-12)
    for sums, row in zip(tally.streams["bit"].each(), errors, strict=True):
        assert vars(sums) == vars(Sums.of(row, 4)) | {"groups": ()}


@pytest.mark.parametrize(
    "settings", [{}, {"rx": 12, "tx": 8, "csi_error": 0.01}, {"vectors_per_channel": 3}]
)
def test_joining_blocks_changes_no_bit(monkeypatch, settings):
    def run():
        results = simulate(detectors=detectors, snr=[10, 50], threads=1, **budget | settings)
        return [replace(entry.tally, seconds=0) for entry in results.entries]

    detectors = ["mf", "zf", "lmmse", "sic", "mmse-pic", "ep"]
    budget = {"min_errors": 15_000, "max_vectors": 90_000 if settings.get("tx") is None else 30_000}
    counts, of = [], Blocks.of
    monkeypatch.setattr("mimodet.simulation.local._ON_A_THREAD", 100)
    monkeypatch.setattr(Blocks, "of", lambda *given: counts.append(given[2]) or of(*given))
    joined_tallies = run()
    assert max(counts) > 1
    monkeypatch.setattr(Counting, "_most_joined", lambda *_: 1)
    assert run() == joined_tallies
