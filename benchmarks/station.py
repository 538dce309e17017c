"""A base station's work beside the last release: a stream of slots, each with its own DMRS."""

import time
from collections import Counter
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np

import mimodet
from benchmarks import work
from benchmarks.harness import inputs
from benchmarks.release import VERSION_0_2, Side, in_turns
from benchmarks.tables import ratio, row, share
from mimodet.coding.multiplex import Multiplex
from mimodet.nr import carrier
from mimodet.receivers import pipeline
from mimodet.receivers.estimators.smooth import Smooth

SLOTS = 20
# Resource blocks, SNR, antennas, and each user's layers.
CASES = [(4, 24, 4, [1]), (106, 24, 4, [1]), (273, 24, 4, [1]), (273, 10, 4, [1])]
OTHERS = [(52, 24, 8, [2, 1, 1]), (24, 24, 2, [1]), (66, 20, 16, [2, 2])]


def _case(blocks, snr, rx, layers):
    rng, firsts = np.random.default_rng(26), np.cumsum([0, *layers]).tolist()
    options = [
        {"blocks": blocks, "mcs": 20, "layers": n, "rnti": 1 + t, "ports": list(range(t, t + n))}
        for t, n in zip(firsts, layers, strict=False)
    ]
    users, noise_var = [mimodet.nr.PUSCH(**own) for own in options], firsts[-1] / 10 ** (snr / 10)
    x = np.concatenate(
        [u.transmit(rng.integers(2, size=(SLOTS, u.message_bits))) for u in users], 3
    )
    return _received(x, users, "tdl:model=A30,speed=0", rx, noise_var, rng) | {"users": options}


def _received(x, users, model, rx, noise_var, rng):
    grid = mimodet.Grid(x.shape[2], streams=1)
    H = mimodet.channels.channel(model).draw_slots(len(x), grid, rx, x.shape[3], seed=26)
    y = np.vecdot(x.conj()[:, :, :, None], H)
    y += rng.normal(0, (noise_var / 2) ** 0.5, (*y.shape, 2)) @ [1, 1j]
    codes = [
        {name: getattr(u._code, name) for name in ("n", "k", "mcs", "rnti")}
        | ({"layers": u.layers} if u.layers > 1 else {})
        for u in users
    ]
    data, bits = users[0]._data_mask, sum(user.message_bits for user in users)
    return {
        "y": y,
        "pilots": x * ~data[..., None],
        "data": data,
        "codes": codes,
        "noise_var": noise_var,
        "bits": bits,
    }


def _name(blocks, snr, rx, layers):
    return f"{blocks} blocks, {snr} dB, {rx}×{'+'.join(map(str, layers))}"


def station():
    row(
        "slot",
        "`lmmse`, ms",
        "Mb/s",
        "ratio",
        "20 in a call",
        "`joint`, ms",
        "ratio",
        "its lost blocks",
        "new `Grid` over the same",
    )
    with Side() as ours, Side(VERSION_0_2) as release:
        for sizes in CASES + OTHERS:
            # The release knows no layers, so each is a user of its own there.
            case, apart = _case(*sizes), _case(*sizes[:3], [1] * sum(sizes[3]))
            jobs = {
                "plain": (ours, 1, "carrier", case, "lmmse"),
                "old": (release, 1, "slots", apart, "lmmse"),
                "together": (ours, 1, "carrier", case, "lmmse", True),
                "joint": (ours, 1, "carrier", case, "joint"),
                "old joint": (release, 1, "slots", apart, "joint"),
                "new": (ours, 1, "slots", case, "lmmse"),
                "same": (ours, 1, "slots", case, "lmmse", True),
            }
            seconds, lost = in_turns(jobs)
            row(
                _name(*sizes),
                1e3 * seconds["plain"] / SLOTS,
                1e-6 * case["bits"] * SLOTS / seconds["plain"],
                ratio(seconds["old"], seconds["plain"]),
                ratio(seconds["old"], seconds["together"]),
                1e3 * seconds["joint"] / SLOTS,
                ratio(seconds["old joint"], seconds["joint"]),
                f"{lost['joint']}; release {lost['old joint']}",
                ratio(seconds["new"], seconds["same"]),
            )


def steps():
    """Of `lmmse` behind `smooth`."""
    places = {
        "taking in": (carrier, "take_in"),
        "estimating": (Smooth, "estimate"),
        "detecting": (pipeline, "detect_slots"),
        "decoding": (Multiplex, "decode"),
    }
    row("slot", *places, "the rest", "2 cores over 1")
    for sizes in [*CASES, OTHERS[0], (273, 20, 16, [2, 2])]:
        call, spent = work.carrier(_case(*sizes), "lmmse"), Counter()
        call()
        times = []
        for threads in (1, None) * 3:
            work.CALLS[:] = [(threads, call)]
            times.append(work.timed(0)[0])
        with ExitStack() as stack:
            stack.enter_context(mimodet.threads(1))
            for name, (owner, attribute) in places.items():
                timed = _timed(getattr(owner, attribute), spent, name)
                stack.enter_context(patch.object(owner, attribute, timed))
            for _ in range(3):
                _timed(call, spent, "all")()
        whole = spent.pop("all")
        shares = (share(part, whole) for part in (*spent.values(), whole - spent.total()))
        row(_name(*sizes), *shares, ratio(min(times[::2]), min(times[1::2])))


def _timed(function, spent, name):
    def timed(*arguments, **keywords):
        start, answer = time.perf_counter(), function(*arguments, **keywords)
        spent[name] += time.perf_counter() - start
        return answer

    return timed


def massive():
    """A whole simulated slot on one thread. Its memory counts from that of a narrow slot."""
    row("`joint` at 64×16", "seconds", "release", "ratio", "MB", "release")
    link = {
        "rx": 64,
        "tx": 16,
        "channel": "uma:speed=1",
        "code": "tb",
        "detectors": ["joint"],
        "slots": 1,
    }
    seconds, memory = [], []
    for commit in (None, VERSION_0_2):
        with Side(commit) as side:
            side("time", side("prepare", 1, "sweep", link | {"snr": -5, "grid": "48"}), 0)
            before = side("peak")
            seconds.append(
                side("time", side("prepare", 1, "sweep", link | {"snr": 10, "grid": "3276"}), 0)[0]
            )
            memory.append(side("peak") - before)
    row("273 blocks, UMa, 10 dB", *seconds, ratio(*seconds[::-1]), *memory)


def small():
    row("work at 16×8", "µs per vector", "release", "ratio")
    data, count = inputs(16, 8, 100_000), 100_000
    settings = {
        "rx": 16,
        "tx": 8,
        "qam": 16,
        "snr": "10:2:14",
        "detectors": ["lmmse", "ep"],
        "vectors": count,
    }
    jobs = {
        "`ep`": (count, "vectors", "ep", data.y, data.H, data.noise_var),
        "A sweep of `lmmse` and `ep`": (3 * count, "sweep", settings),
    }
    with Side() as ours, Side(VERSION_0_2) as release:
        for name, (vectors, *job) in jobs.items():
            seconds = in_turns({side: (side, None, *job) for side in (ours, release)}, 7)[0]
            new, old = (1e6 * seconds[side] / vectors for side in (ours, release))
            row(name, new, old, ratio(old, new))
