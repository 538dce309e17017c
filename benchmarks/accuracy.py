"""Error rate beside time: `auto`, and a plot of many detectors."""

from pathlib import Path

from matplotlib.figure import Figure

import mimodet
from benchmarks import peers
from benchmarks.core import ours
from benchmarks.harness import best_batch, inputs, race
from benchmarks.tables import rate, ratio, row

# rx, tx, QAM order, SNR, and the vectors to simulate.
CASES = [
    (8, 8, 16, 20, 400_000),
    (32, 32, 16, 20, 60_000),
    (32, 32, 64, 27, 60_000),
    (32, 50, 4, 20, 60_000),
]
PLOT = Path("runs/error-rate-and-time.png")


def auto():
    row("case", "`ep` SER", "`auto` SER", "95% interval", "ML bound", "µs", "Sionna EP µs", "ratio")
    for rx, tx, order, snr, vectors in CASES:
        link = {"rx": rx, "tx": tx, "qam": order, "snr": snr, "vectors": vectors}
        experiment = mimodet.Experiment(**link, detectors=["ep", "auto"], bounds="ml")
        ep, found, bound = mimodet.simulate(experiment)
        data = inputs(rx, tx, vectors // 8, snr, order)
        sionna = peers.sionna(peers.ep(data.qam.bits_per_symbol))
        peer = best_batch(sionna, data, (64, 256, 1024, 4096))
        we, they = race(ours(mimodet.detector("auto"), data), peer)
        interval = f"{rate(found['ser_low'])} to {rate(found['ser_high'])}"
        rates = rate(ep["ser"]), rate(found["ser"]), interval, rate(bound["ser"])
        row(f"{rx}×{tx}, {order}-QAM, {snr} dB", *rates, we, they, ratio(they, we))


def tradeoff():
    data, points = inputs(32, 32, 20_000, 19), {}
    row("detector", "µs", "SER")
    specs = ["lmmse", "amp", "mmse-pic", "ep", "kbest", "mgs", "smgs", "auto"]
    for spec in specs:
        detector, part = mimodet.detector(spec), data.head(1024 if "mgs" in spec else len(data))
        points[spec] = *race(ours(detector, part)), part.ser(part.run(detector).indices)
    theirs = {"LMMSE": peers.lmmse(4), "EP": peers.ep(4), "K-best": peers.kbest(32, 4)}
    for name, detector in theirs.items():
        peer = best_batch(peers.sionna(detector), data, (64, 256, 1024))
        answers = peers.answers(peers.sionna(detector), data.head(4096), peer[1])
        points[f"Sionna {name}"] = *race(peer), data.ser(answers)

    ax = Figure(figsize=(6, 4.2), layout="constrained").add_subplot(xscale="log", yscale="log")
    for name, (time, ser) in points.items():
        row(name, time, rate(ser))
        style = ("#D55E00", "s") if "Sionna" in name else ("#0072B2", "o")
        ax.plot(time, ser, color=style[0], marker=style[1])
        ax.annotate(name, (time, ser), (0, 6), textcoords="offset points", ha="center", size=8)
    ax.set(xlabel="Time per vector (µs)", ylabel="Symbol error rate", title="32×32, 16-QAM, 19 dB")
    ax.margins(0.12)
    ax.grid(alpha=0.4)
    PLOT.parent.mkdir(exist_ok=True)
    ax.figure.savefig(PLOT, dpi=130)
