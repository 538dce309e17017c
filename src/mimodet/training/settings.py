"""What to train on, and the data that follow from it."""

import shlex
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from mimodet.channels.base import Channel, Draws
from mimodet.channels.choice import ChannelChoice, channel_files, open_channel, size_of
from mimodet.channels.gain import noise_factor, with_measured_gain
from mimodet.common.arrays import Numbers
from mimodet.common.limits import MAX_TX
from mimodet.files.constellations import choose_modulation
from mimodet.lanes.random import make_key
from mimodet.modulation.qam import QAM, square_qam
from mimodet.parts.options import Count, Decibels, Positive, Seed, Setting, convert, option_names
from mimodet.parts.ranges import expand
from mimodet.runtime.threads import ThreadCount

Snrs = str | float | Iterable[float]  # dB: one, "low:high" for any between, or a list to draw from.
Streams = str | int | Iterable[int] | None  # Likewise.


def _as_qam(name: str, given: int | str | QAM) -> QAM:
    return square_qam("training", choose_modulation(given))


def _as_streams(name: str, given: Streams) -> tuple[int, ...]:
    if given is None or given == ():
        return ()
    if not isinstance(given, str) or given.count(":") != 1 or "," in given:
        return tuple(convert(name, count, Count) for count in expand(name, given))
    low, high = (convert(name, end, Count) for end in given.split(":"))
    if not low <= high <= MAX_TX:
        raise ValueError(f"{name} is {given}; expected low:high, rising and up to {MAX_TX}")
    return tuple(range(low, high + 1))


@dataclass(frozen=True, kw_only=True)
class Settings(ChannelChoice):
    """The flags of `mimodet train`. Those left as None come from the detector's recipe."""

    tx: Setting[Streams, tuple[int, ...]] = Setting(_as_streams, None)  # type: ignore[assignment]
    qam: Setting[int | str | QAM, QAM] = Setting(_as_qam, 4)
    snr: Setting[Snrs, Snrs] = Setting(lambda _, given: given, 0.0)
    steps: Count | None = None
    learning_rate: Positive | None = None
    batch: Count | None = None  # Channels in a step.
    incremental: bool | None = None
    mixed_precision: bool | None = None
    seed: Seed = 0
    device: str = "cpu"
    threads: ThreadCount | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._snrs()

    def _snrs(self) -> tuple[list[float], bool]:
        """The values, and whether they are the ends of a range."""
        is_range = isinstance(self.snr, str) and self.snr.count(":") == 1 and "," not in self.snr
        values = str(self.snr).split(":") if is_range else expand("snr", self.snr)
        return [convert("snr", value, Decibels) for value in values], is_range

    @cached_property
    def _largest(self) -> ChannelChoice:
        given = {name: getattr(self, name) for name in option_names(ChannelChoice)}
        given["tx"] = max(self.tx, default=None)
        return ChannelChoice(**given)

    @cached_property
    def model(self) -> Channel:
        return open_channel(self._largest)

    @cached_property
    def size(self) -> tuple[int, int]:
        """With the most streams."""
        size = size_of(self._largest, self.model)
        self.model.check(*size)
        return size

    @cached_property
    def _gain(self) -> float:
        """That which the SNR is counted against, as in a simulation."""
        measured = with_measured_gain(self.model, *self.size)
        return measured.mean_gain(*self.size) * noise_factor(measured)

    @property
    def streams(self) -> tuple[int, ...]:
        return self.tx or self.size[1:]

    def streams_in(self, purpose: str, batch: int) -> int:
        return self.streams[make_key(self.seed, purpose, batch, "streams")[0] % len(self.streams)]

    def data(
        self, purpose: str, start: int, count: int, vectors: int, tx: int
    ) -> tuple[Numbers, ...]:
        """y, H, noise_var and x. No simulation draws the same numbers, whatever its seed.

        Fewer streams than the most are neighbours among those.
        """
        (rx, most), (snrs, is_range) = self.size, self._snrs()
        draws = Draws((self.seed, purpose), start, count, rx, most)
        first = int(draws.integers("first stream", most - tx + 1)[0])
        share = draws.uniform("snr", 1)
        snr = (
            np.interp(share, [0, 1], snrs)
            if is_range
            else np.take(snrs, (share * len(snrs)).astype(int))
        )
        noise_var = (tx * self._gain * 10 ** (-snr / 10)).astype(np.float32)
        H = self.model._flat(draws)[..., first : first + tx].astype(np.complex64)
        x = self.qam.points.astype(H.dtype)[draws.integers("symbols", self.qam.order, vectors, tx)]
        y = x @ H.mT + np.sqrt(noise_var[..., None]) * draws.normal("noise", vectors, rx)
        return y, H, noise_var, x

    def command(self, spec: str, out: Path) -> str:
        """The command that repeats this training. Files go by their names alone."""
        snrs, is_range = self._snrs()
        flags = {"rx": self.size[0], "tx": None} | self.changed() | {"qam": self.qam.order}
        flags["tx"] = list(map(str, self.streams))
        flags["snr"] = (":" if is_range else ",").join(f"{value:g}" for value in snrs)
        if "channel" in flags:
            flags["channel"] = [path.name for path in channel_files(self.channel)] or self.model
        words = ["mimodet", "train", spec]
        for name, value in flags.items():
            if name == "incremental":
                words.append("--incremental" if value else "--all-layers")
            elif name == "mixed_precision":
                words += ["--mixed-precision"] * bool(value)
            elif name not in ("threads", "device"):
                text = ",".join(value) if isinstance(value, list) else str(value)
                words += [f"--{name.replace('_', '-')}", text]
        return shlex.join([*words, "--out", out.name])
