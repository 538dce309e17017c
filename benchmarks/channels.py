"""Drawing channels: a new drop of users per draw, complex64, all cores."""

import tracemalloc

import numpy as np
import torch
from sionna.phy.channel.tr38901 import PanelArray, UMa

import mimodet
from benchmarks.harness import fastest, race
from benchmarks.tables import ratio, row

# Draws in our batch, and the batch sizes from which Sionna gets its best.
SIZES = {(64, 32): (256, (1, 4, 16)), (1024, 240): (16, (1,))}


def sionna_uma(model, rx, tx, batch):
    """A function that places new users, and returns Sionna's model."""
    handset = PanelArray(1, 1, "single", "V", "omni", model.carrier)
    array = PanelArray(*model.shape(rx), "single", "V", "38.901", model.carrier)
    peer = UMa(
        model.carrier,
        "low",
        handset,
        array,
        "uplink",
        enable_pathloss=False,
        enable_shadow_fading=False,
        spec_version="16.1",
    )
    rng, shape = np.random.default_rng(0), (batch, tx)

    def call():
        distance = np.sqrt(rng.uniform(model.min_distance**2, model.radius**2, shape))
        place = distance * np.exp(1j * np.radians(model.sector) * rng.uniform(-0.5, 0.5, shape))
        users = np.stack([place.real, place.imag, np.full(shape, 1.5)], -1)
        heading = model.speed * np.exp(2j * np.pi * rng.random(shape))
        velocities = np.stack([heading.real, heading.imag, np.zeros(shape)], -1)
        peer.set_topology(
            ut_loc=torch.tensor(users, dtype=torch.float32),
            bs_loc=torch.tensor([0, 0, model.height]).repeat(batch, 1, 1),
            ut_orientations=torch.zeros(batch, tx, 3),
            bs_orientations=torch.zeros(batch, 1, 3),
            ut_velocities=torch.tensor(velocities, dtype=torch.float32),
            in_state=torch.zeros(shape, dtype=torch.bool),
            los=False,
        )
        return peer

    return call


def _peak_megabytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def uma():
    row("rx×tx", "mimodet ms", "Sionna ms", "ratio", "mimodet's peak allocation, MB")
    model = mimodet.channels.UMa()
    for (rx, tx), (count, batches) in SIZES.items():
        drops = {batch: sionna_uma(model, rx, tx, batch) for batch in batches}
        peers = [(lambda d=drop: d()(1, 1.0)[0].sum(5), batch) for batch, drop in drops.items()]
        peer = fastest(peers) if len(peers) > 1 else peers[0]

        def ours(shape=(count, rx, tx)):
            return model.draw(*shape)

        we, they = race((ours, count), peer, rounds=1 if rx > 64 else 3)
        row(f"{rx}×{tx}", we / 1e3, they / 1e3, ratio(they, we), _peak_megabytes(ours))
