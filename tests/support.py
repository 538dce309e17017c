"""Problems and small tools that many tests share."""

import csv
import signal
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

import mimodet
from mimodet.channels.registry import CHANNELS
from mimodet.modulation.constellation import as_modulation
from mimodet.parts.options import option_names

ROOT = Path(__file__).parents[1]


# The channels that need no file.
MODELS = [name for name, cls in CHANNELS.classes.items() if "file" not in option_names(cls)]

# Each example of a user's own part, and the flags that use it.
OWN_PARTS = {
    "estimator": "--grid 24 --channel tdl --code tb:mcs=4 -d ep -d joint --estimator delays",
    "receiver": "--grid 24 --code tb:mcs=4 -d combining:estimator=adaptive",
    "channel": "--grid 24 --qam 4 --channel echo:delay=1e-7 -d ep --estimator lmmse",
    "impairment": "--grid 24 --qam 16 -d ep --impair phase-noise:linewidth=300 --impair adc",
    "code": "--grid 24 --qam 4 --code hamming -d ep --turbo 1",
}


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the public test data {name} is not beside the checkout")
    return path


def normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


@dataclass(frozen=True)
class Case:
    y: np.ndarray
    H: np.ndarray
    noise_var: float
    qam: mimodet.QAM
    sent: np.ndarray

    def run(self, detector, **keywords):
        detector = mimodet.detector(detector) if isinstance(detector, str) else detector
        return detector(self.y, self.H, self.noise_var, self.qam, **{"seed": 1, **keywords})

    def but(self, **changes):
        return replace(self, **changes)

    def ser(self, detector, **keywords):
        return np.mean(self.run(detector, **keywords).indices != self.sent)

    def cost(self, symbols):
        return (abs(self.y - (self.H @ symbols[..., None])[..., 0]) ** 2).sum(-1)

    def each(self):
        return zip(self.y, self.H, strict=True)

    def prior(self, strength=2.0):
        """Consistent Gaussian LLRs, as a decoder would give."""
        signs = 2.0 * as_modulation(self.qam).to_bits(self.sent) - 1
        noise = np.random.default_rng(5).standard_normal(signs.shape)
        return strength * signs + np.sqrt(2 * strength) * noise


def case(rx, tx, count, snr, order=16, dtype=np.complex64, seed=0, vectors=None):
    """Rayleigh problems from NumPy's generator. With `vectors`, that many share each channel.

    `order` is that of a QAM, a constellation, or a list of them.
    """
    rng, qam = np.random.default_rng(seed), mimodet.QAM(order) if type(order) is int else order
    sets = qam if isinstance(qam, list) else [qam] * tx
    noise_var = sum(own.energy for own in sets) / 10 ** (snr / 10)
    leading = (count,) if vectors is None else (count, vectors)
    H = normal(rng, count, *[1] * (len(leading) - 1), rx, tx)
    sent = rng.integers(max(own.order for own in sets), size=(*leading, tx))
    sent %= [own.order for own in sets]
    x = np.stack([own.points[sent[..., i]] for i, own in enumerate(sets)], -1)
    y = (H @ x[..., None])[..., 0] + normal(rng, *leading, rx) * noise_var**0.5
    return Case(y.astype(dtype), H.astype(dtype), noise_var, qam, sent)


def simulate(out=None, **settings):
    defaults = {"rx": 4, "tx": 4, "qam": 16, "snr": 10, "detectors": ["lmmse"]}
    if "ebn0" in settings:
        del defaults["snr"]
    return mimodet.simulate(mimodet.Experiment(**defaults | settings), out)


def counts(rows):
    """What must repeat exactly."""
    keys = ("vectors", "bit_errors", "symbol_errors")
    return {(r["detector"], float(r["snr_db"])): [int(r[key]) for key in keys] for r in rows}


def read_csv(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assert_rate(row, name, expected, error=0.0):
    """Within 3.5 standard errors, ours and the reference's together."""
    ours = (row[f"{name}_high"] - row[f"{name}_low"]) / 3.92
    assert abs(row[name] - expected) <= 3.5 * np.hypot(ours, error), (row, expected)
    assert ours < 0.2 * expected, "too few errors to tell"


def wait_for(condition, seconds=120):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "it did not happen"
        time.sleep(0.02)


def heed():
    """A shell's background jobs ignore Ctrl-C, and their children inherit that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@dataclass(frozen=True)
class Sent:
    """OFDM slots that NumPy put together."""

    grid: mimodet.Grid
    code: mimodet.coding.TransportBlock
    messages: np.ndarray  # [slots, tx, bits]
    x: np.ndarray
    H: np.ndarray
    noise: np.ndarray
    noise_var: float

    def but(self, **changes):
        return replace(self, **changes)

    def off(self, seconds=0.0, hertz=0.0):
        """With each stream so late, and so far off in frequency."""
        grid = self.grid
        times = grid.symbol_time * np.arange(grid.symbols)[:, None, None, None]
        frequencies = grid.spacing * np.arange(grid.subcarriers)[:, None, None]
        return self.but(H=self.H * np.exp(2j * np.pi * (times * hertz - frequencies * seconds)))

    @property
    def y(self):
        return (self.H @ self.x[..., None])[..., 0] + self.noise * self.noise_var**0.5

    def receive(self, detector="joint", **keywords):
        keywords = {"noise_var": self.noise_var, "code": self.code} | keywords
        return mimodet.receive_slots(self.y, self.grid, detector=detector, **keywords)

    def lost(self, got):
        """The blocks with errors, which must be those whose CRC fails."""
        wrong = (got.messages != self.messages).any(-1)
        np.testing.assert_array_equal(got.failed, wrong)
        assert all(np.isfinite(a).all() for a in (got.found.llr, got.H, got.H_variance))
        return wrong

    def nmse(self, got):
        return 10 * np.log10(np.sum(abs(got.H - self.H) ** 2) / np.sum(abs(self.H) ** 2))


def send_slots(count, rx, tx, noise_var, channel="tdl:speed=10", mcs=14, seed=0, **options):
    rng, grid = np.random.default_rng(seed), mimodet.Grid(streams=tx, **options)
    width = mimodet.coding.TransportBlock(mcs=mcs).symbol_bits
    code = mimodet.coding.TransportBlock(n=width * grid.data_elements, mcs=mcs)
    messages, qam = rng.integers(2, size=(count, tx, code.message_bits)), mimodet.QAM(2**width)
    x = qam.points[qam.to_indices(code.encode(messages).reshape(count, tx, -1, width))]
    H = mimodet.channels.channel(channel).draw_slots(count, grid, rx, tx, seed=seed)
    return Sent(grid, code, messages, grid.place(x.mT), H, normal(rng, *H.shape[:-1]), noise_var)
