"""The time of OFDM links and receivers beside Sionna's, in ms per slot."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from sionna.phy import config

import mimodet
from benchmarks.harness import fastest, race
from benchmarks.sionna_links import Uplink, Urban
from benchmarks.tables import ratio, row

config.seed = 1


def links():
    """From bits to counts, with least squares on both sides."""
    row("link", "Eb/N0, dB", "mimodet ms", "Sionna ms", "ratio", "mimodet BLER")
    path = Path(__file__).parents[1] / "examples" / "two-user-uplink.toml"
    uplink, urban = mimodet.Experiment.load(path, slots=64, ebn0=4), Urban(64, 16, 96)
    grid, code = urban.our_link()
    settings = {"channel": urban.MODEL, "grid": grid, "code": code, "slots": 32, "ebn0": 0}
    for name, experiment, peer, batches in (
        ("Two-user uplink, `lmmse`", replace(uplink, detectors="lmmse"), Uplink(), (1, 2, 4)),
        (
            "64×16 on UMa, 96 subcarriers, `ep`",
            mimodet.Experiment(rx=64, tx=16, detectors="ep", **settings),
            urban,
            (1, 2),
        ),
    ):
        (point,) = mimodet.simulate(experiment)
        theirs = fastest([(partial(peer.whole, n, point["ebn0_db"]), 1e3 * n) for n in batches])
        we, they = race((partial(mimodet.simulate, experiment), 1e3 * experiment.slots), theirs)
        row(name, f"{point['ebn0_db']:g}", we, they, ratio(they, we), f"{point['bler']:.2f}")


def pusch():
    """The same slots of the two-user uplink at 2 dB. Theirs is the default PUSCHReceiver."""
    row("receiver", "mimodet ms", "Sionna ms", "ratio", "BLER")
    link, specs = Uplink(), ("lmmse", "joint")
    bits, clean, _ = link.send(32)
    y, no = link.noisy(clean, 2.0)
    theirs = fastest([(partial(link.theirs, y[:n], no), 1e3 * n) for n in (1, 2, 4)])
    calls = [partial(link.ours(spec), y, no) for spec in specs]
    *times, they = race(*[(call, 1e3 * len(y)) for call in calls], theirs)
    for spec, call, we in zip(specs, calls, times, strict=True):
        row(
            f"`{spec}`", we, they, ratio(they, we), f"{(call() != bits).any(-1).numpy().mean():.2f}"
        )
