"""Error rate beside time: `auto`, and a plot of many detectors."""

from pathlib import Path

from matplotlib.figure import Figure

import mimodet
from benchmarks import peers
from benchmarks.core import ours
from benchmarks.harness import best_batch, inputs, race
from benchmarks.sgemm import for_ep, of_sgemm
from benchmarks.tables import rate, ratio, row
from mimodet.detectors.auto import ep_iterations
from mimodet.results.comparisons import point_needed

# rx, tx, QAM order, SNR, and the vectors to simulate.
CASES = [
    (8, 8, 16, 20, 400_000),
    (32, 32, 16, 20, 60_000),
    (32, 32, 64, 27, 60_000),
    (32, 50, 4, 20, 60_000),
]
AGAINST_EP = [
    (64, 32, 16, 16, 30_000, None),
    (128, 32, 16, 12, 16_000, None),
    (256, 64, 16, 12, 4000, None),
    (128, 128, 16, 19, 1000, None),
    (96, 150, 4, 14, 512, None),
    (4, 2, 16, 5, 256_000, "ldpc"),
    (4, 4, 16, 11, 128_000, "ldpc"),
    (4, 4, 16, 15, 128_000, "ldpc:k=768"),
    (8, 8, 16, 11.5, 64_000, "ldpc"),
    (8, 8, 64, 18, 64_000, "ldpc:k=600,n=1200"),
]
PLOT = Path("runs/error-rate-and-time.png")


def auto():
    rates = "`ep` SER", "`auto` SER", "95% interval", "ML bound"
    row("case", *rates, "µs", "Sionna EP µs", "ratio", "of sgemm")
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
        used = of_sgemm(for_ep(rx, tx, ep_iterations(tx)), we)
        row(f"{rx}×{tx}, {order}-QAM, {snr} dB", *rates, we, they, ratio(they, we), used)


def effort():
    """`auto` beside our own `ep`. With a code, both give LLRs, and the errors are lost blocks."""
    row("case", "errors", "`ep`", "`auto`", "`ep` µs", "`auto` µs", "share of `ep`'s time")
    for rx, tx, order, snr, vectors, code in AGAINST_EP:
        link = {"rx": rx, "tx": tx, "qam": order, "snr": snr, "vectors": vectors, "code": code}
        found = mimodet.simulate(mimodet.Experiment(**link, detectors=["ep", "auto"]))
        data = inputs(rx, tx, min(vectors, 65536, (1 << 25) // (rx * tx)), snr, order)
        calls = [ours(mimodet.detector(name), data, soft=bool(code)) for name in ("ep", "auto")]
        ep, we = race(*calls)
        metric = "bler" if code else "ser"
        case = f"{rx}×{tx}, {order}-QAM, {snr} dB" + (f", `{code}`" if code else "")
        row(case, metric.upper(), *[rate(point[metric]) for point in found], ep, we, ratio(we, ep))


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


_CORRELATED = "kronecker:rx=0.6,tx=0.6"
# The SNRs around each one's crossing, and the vectors at each.
_BASELINES = {
    "auto": ("16:1:18", 20_000),
    "langevin": ("16:1:20", 2000),
    "ep": ("17:1:20", 20_000),
    "vamp": ("17:1:24", 20_000),
    "oampnet2:weights=kronecker": ("17:1:23", 10_000),
    "oampnet:weights=kronecker": ("19:1:24", 10_000),
    "lmmse": ("22:1:26", 20_000),
    "mmnet-iid:weights=kronecker": ("20:5:30", 2000),
    "gepnet": ("17,18.5", 1536),
}


def correlated():
    row("detector", "SNR for an SER of 1e-3, dB", "95% interval", "least SER")
    for spec, (snr, vectors) in _BASELINES.items():
        link = {"rx": 64, "tx": 32, "qam": 16, "channel": _CORRELATED, "snr": snr, "seed": 1}
        found = mimodet.simulate(mimodet.Experiment(**link, detectors=spec, vectors=vectors))
        curve = [entry.read("ser", entry.snr_db) for entry in found.entries]
        value, low, high, _ = point_needed(curve, 1e-3)
        least = rate(min(reading.span.value for reading in curve))
        row(f"`{spec}`", f"{value:.1f}", f"{low:.1f} to {high:.1f}", least)


def correlated_times():
    """At 19 dB."""
    row("detector", "µs")
    data = inputs(64, 32, 2048, 19, channel=_CORRELATED)
    for spec in _BASELINES:
        part = data.head(32 if spec in ("langevin", "gepnet") else len(data))
        row(f"`{spec}`", *race(ours(mimodet.detector(spec), part), rounds=1))
