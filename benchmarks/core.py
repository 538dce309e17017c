"""The main job: 16-QAM in complex64, a new channel per vector, hard decisions, all cores."""

import torch
from sionna.phy.mapping import QAMSource
from sionna.phy.utils import complex_normal

import mimodet
from benchmarks import peers
from benchmarks.harness import best_batch, fastest, inputs, on_one_thread, race
from benchmarks.sgemm import for_ep, for_lmmse, of_sgemm, per_microsecond
from benchmarks.tables import ratio, row
from mimodet.runtime.threads import thread_count

# Vectors in our batch, and the batch sizes from which a peer gets its best.
SIZES = {
    (16, 8): (65536, (1024, 4096, 16384)),
    (64, 32): (8192, (64, 256, 1024)),
    (128, 64): (2048, (16, 64, 256)),
    (1024, 240): (128, (2, 8, 32)),
}


def ours(detector, data, **keywords):
    return lambda: data.run(detector, **keywords), len(data)


def ep():
    row("rx×tx", "mimodet µs", "Sionna µs", "ratio", "of sgemm", "same symbols")
    for (rx, tx), (count, batches) in SIZES.items():
        data, detector = inputs(rx, tx, count), mimodet.detector("ep", iterations=10)
        peer = best_batch(peers.sionna(peers.ep(4)), data, batches)
        we, they = race(ours(detector, data), peer)
        same = (data.run(detector).indices[: peer[1]] == peer[0]().numpy()).mean()
        row(f"{rx}×{tx}", we, they, ratio(they, we), of_sgemm(for_ep(rx, tx), we), f"{same:.2%}")


def lmmse():
    row("rx×tx", "mimodet µs", "PyTorch µs", "Sionna µs", "ratio to the faster", "of sgemm")
    for (rx, tx), (count, batches) in SIZES.items():
        data, detector = inputs(rx, tx, count), mimodet.detector("lmmse")
        plain = best_batch(peers.torch_lmmse, data, batches)
        sionna = best_batch(peers.sionna(peers.lmmse(4)), data, batches)
        we, *they = race(ours(detector, data), plain, sionna)
        row(f"{rx}×{tx}", we, *they, ratio(min(they), we), of_sgemm(for_lmmse(rx, tx), we))


def _sionna_sweep(rx, tx, snrs, batch):
    source, detectors = QAMSource(4, return_indices=True), (peers.lmmse(4), peers.ep(4))

    def call():
        errors = []
        for snr in snrs:
            noise_var = tx / 10 ** (snr / 10)
            x, sent = source([batch, tx])
            H = complex_normal([batch, rx, tx])
            y = (H @ x[..., None])[..., 0] + complex_normal([batch, rx]) * noise_var**0.5
            s = noise_var * torch.eye(rx, dtype=H.dtype)
            errors += [int((detector(y, H, s) != sent).sum()) for detector in detectors]
        return errors

    return call, batch * len(snrs)


def sweep():
    row("rx×tx", "mimodet µs", "Sionna µs", "ratio", "of sgemm")
    snrs = (8, 12, 16)
    for (rx, tx), (count, batches) in list(SIZES.items())[:3]:
        experiment = mimodet.Experiment(
            rx=rx, tx=tx, qam=16, snr=snrs, detectors=["lmmse", "ep"], vectors=count
        )
        peer = fastest([_sionna_sweep(rx, tx, snrs, batch) for batch in batches])
        we, they = race((lambda e=experiment: mimodet.simulate(e), count * len(snrs)), peer)
        row(
            f"{rx}×{tx}",
            we,
            they,
            ratio(they, we),
            of_sgemm(for_lmmse(rx, tx) + for_ep(rx, tx), we),
        )


def shapes():
    row("call at 64×32", "detector", "mimodet µs", "fastest peer µs", "ratio", "of sgemm")
    calls = {"one vector": inputs(64, 32, 1), "shared channel": inputs(64, 32, 8192, shared=True)}
    rivals = {"lmmse": (peers.torch_lmmse, for_lmmse), "ep": (peers.sionna(peers.ep(4)), for_ep)}
    for kind, data in calls.items():
        for name, (prepare, operations) in rivals.items():
            peer = best_batch(prepare, data, (256, 1024, 8192) if name == "lmmse" else (64, 256))
            we, they = race(ours(mimodet.detector(name), data), peer)
            used = of_sgemm(operations(64, 32, shared=len(data) > 1), we)
            row(kind, f"`{name}`", we, they, ratio(they, we), used)


def cpu():
    row("sgemm GFLOP/s, all cores", f"`ep` at 64×32, from 1 to {thread_count()} cores")
    call = ours(mimodet.detector("ep"), inputs(64, 32, 8192))
    together, alone = race(call, on_one_thread(*call))
    row(per_microsecond() / 1e3, ratio(alone, together))
