"""Orthogonal pilots for any number of streams."""

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.lanes.random import draw_words, make_key

_CLOSE = 8  # Subcarriers. Pilots so far apart always serve, as those of `usual_symbols` do.


def usual_symbols(symbols: int, subcarriers: int, streams: int) -> tuple[int, ...]:
    """Two runs of pilot symbols, near the slot's ends. Short slots get one.

    A run grows past one symbol if pilots would be over 8 subcarriers apart, and then for over 16.
    """
    run = 1
    while -(-streams // run) > min(subcarriers, 8 if run == 1 else 16):
        run *= 2
    if symbols >= 2 * run + 6:
        return (*range(2, 2 + run), *range(symbols - 2 - run, symbols - 2))
    run = max(1, min(run, symbols // 2))
    return tuple(range((symbols - run) // 2, (symbols + run) // 2))


def runs_of(symbols: Numbers) -> list[Numbers]:
    """Rising numbers, cut where they are not neighbours."""
    return np.split(symbols, np.flatnonzero(np.diff(symbols) > 1) + 1)


def orthogonal_pilots(
    shape: tuple[int, int, int],
    symbols: tuple[int, ...],
    combs: int | None,
    cover: int,
    boost: float | None,
) -> Numbers:
    """Streams take a comb each, then a cover code in frequency, then one over a run of symbols."""
    _, subcarriers, streams = shape
    runs = runs_of(np.array(symbols))
    shortest = min(map(len, runs))
    combs = combs or -(-streams // (cover * shortest))
    if streams > combs * cover * shortest or combs * cover > subcarriers:
        raise ValueError(
            f"the pilots cannot separate {streams} streams: combs × cover is {combs} × {cover} on "
            f"{subcarriers} subcarriers, and the shortest run of pilot symbols has {shortest}. "
            "Expected combs × cover × run to reach the streams, and combs × cover to fit the "
            "subcarriers"
        )
    stream, (place, comb) = np.arange(streams), np.divmod(np.c_[:subcarriers], combs)
    amplitude = combs**0.5 if boost is None else 10 ** (boost / 20)
    quarters = draw_words(make_key("pilots"), 0, (shape[0], subcarriers, 1)) >> 30
    pilots = np.zeros(shape, np.complex64)
    for run in runs:
        for step, symbol in enumerate(run):
            turns = place * (stream // combs) / cover + step * (stream // (combs * cover)) / len(
                run
            )
            phasors = np.exp(2j * np.pi * (turns + quarters[symbol] / 4 + 1 / 8))
            pilots[symbol] = amplitude * phasors * (comb == stream % combs)
    return pilots


def coverage(sends: Numbers) -> Numbers:
    """[symbols, subcarriers]: where a symbol's pilots lie close enough to stand for the channel.

    `sends` is a stream's mask. Gaps over twice those of the subcarrier's best symbol are too
    wide, as between phase-tracking pilots, or beyond a hop.
    """
    (_, width), gaps = sends.shape, np.full(sends.shape, np.inf)
    wanted = np.arange(width)
    for symbol in np.flatnonzero(sends.any(1)):
        places = np.flatnonzero(sends[symbol])
        steps = np.diff(places) if len(places) > 1 else np.array([width])
        sides = (places.searchsorted(wanted, side) - 1 for side in ("left", "right"))
        inside = np.minimum(*(steps[side.clip(0, len(steps) - 1)] for side in sides))
        beyond = np.maximum(places[0] - wanted, wanted - places[-1])
        gaps[symbol] = np.where(beyond < inside, inside, 2 * beyond + _CLOSE)
    return gaps <= np.maximum(2 * gaps.min(0), _CLOSE)


def regions(covers: Numbers) -> list[tuple[Numbers, Numbers]]:
    """Masks of the rows of a `coverage` that serve together, and of the subcarriers they serve."""
    return [(used, (used == covers.T).all(1)) for used in np.unique(covers, axis=1).T]


def without_sparse_ones(pilots: Numbers) -> Numbers:
    """Pilots [symbols, subcarriers, tx], on the elements where they cover for some stream."""
    sends = pilots != 0
    covers = np.stack([coverage(sends[..., t]) for t in range(sends.shape[2])], -1)
    return pilots * (sends & covers).any(2, keepdims=True)
