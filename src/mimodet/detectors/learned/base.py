"""The base of the learned detectors: finding and checking weights, and running the layers."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mimodet.arrays import Numbers, Rows
from mimodet.detectors.learned import domain
from mimodet.engine.base import Detector
from mimodet.engine.detection import Detection
from mimodet.files.weights import Weights, load_weights
from mimodet.kernels.batch import Needs
from mimodet.modulation.constellation import Constellation, Modulation
from mimodet.modulation.qam import square_qam
from mimodet.options import Count
from mimodet.revisions import Record
from mimodet.specs import write

if TYPE_CHECKING:
    pass


SHIPPED = Path(__file__).parent / "weights"


@cache
def shipped_weights() -> list[Weights]:
    return [load_weights(path) for path in sorted(SHIPPED.glob("*.safetensors"))]


@dataclass(frozen=True)
class Network(Detector):
    """An unfolded network.

    Options:
        weights: a file from `mimodet train`. By default, the shipped weights for this size.
        layers: run only the first so many layers. For `mimodet train`, the network's depth.
    """

    _needs = Needs.ESTIMATE
    # The options that shape the network, and the values that they take without weights.
    _shaping: ClassVar[Mapping[str, Any]] = {}

    weights: str | None = None
    layers: Count | None = None
    _loaded: Weights | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        usual = self._shaping
        if self.weights is not None:
            loaded = load_weights(self.weights)
            object.__setattr__(self, "_loaded", loaded)
            if loaded.about.detector != self.name:
                raise ValueError(f"{self.weights} holds weights for {loaded.about.detector}")
            usual = loaded.about.options
        for name in self._shaping:
            given, value = getattr(self, name), usual.get(name)
            if given is None:
                object.__setattr__(self, name, value)
            elif self.weights is not None and given != value:
                raise ValueError(f"{name} is {given}, but {self.weights} was trained with {value}")
        super().__post_init__()

    def as_part(self) -> Record:
        """The weights are held, and go by their own digest wherever their file is."""
        part = super().as_part()
        return replace(part, options={k: v for k, v in part.options.items() if k != "weights file"})

    def __call__(
        self,
        y: ArrayLike,
        H: ArrayLike,
        noise_var: ArrayLike,
        qam: Constellation | Sequence[Constellation],
        *,
        soft: bool = False,
        prior: ArrayLike | None = None,
        seed: int | None = None,
    ) -> Detection:
        found = super().__call__(y, H, noise_var, qam, soft=soft, prior=prior, seed=seed)
        channels, noise = Rows(np.asarray(H), 2), np.asarray(noise_var)
        if found.indices.size:
            count, wanted = channels.array[..., 0, 0].size, domain.sample_size(*np.shape(H)[-2:])
            sample = channels.take(np.arange(0, count, -(-count // wanted)))
            for caveat in self._caveats(sample, noise.flat[:: -(-noise.size // 64)], found.qam):
                warnings.warn(caveat, stacklevel=2)
        return found

    def _caveats(self, H: Numbers, noise: Numbers, qam: Modulation) -> list[str]:
        """For a sample of channels [count, rx, tx] and of noise variances."""
        _, rx, tx = H.shape
        if (weights := self.find_weights(rx, tx, qam)) is None:
            return []
        with np.errstate(all="ignore"):
            snr = 10 * np.log10(tx * np.mean(abs(H.astype(complex)) ** 2) / np.median(noise))
        caveats = domain.snr_caveats(weights.about, [float(np.rint(snr))])
        return caveats + domain.channel_caveats(weights.about, H)

    def check_trainable(self, qam: Modulation) -> None:
        """Raise ValueError for a constellation that the network cannot be trained for."""
        square_qam(self.name, qam)

    def shaping(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._shaping}

    def check(self, rx: int, tx: int, qam: Modulation) -> None:
        self.check_trainable(qam)
        self.weights_for(rx, tx, qam)

    def _candidates(self) -> list[Weights]:
        kind = self.name, self.shaping()
        stock = [self._loaded] if self._loaded else shipped_weights()
        return [
            weights for weights in stock if (weights.about.detector, weights.about.options) == kind
        ]

    def find_weights(self, rx: int, tx: int, qam: Modulation) -> Weights | None:
        for weights in self._candidates():
            about = weights.about
            deep_enough = about.layers >= (self.layers or 0)
            if deep_enough and (about.rx, about.tx, about.qam) == (rx, tx, qam.order):
                return weights
        return None

    def architecture(self) -> str:
        """The spec that `mimodet train` takes for this network."""
        given = {name: getattr(self, name) for name in ("layers", *self._shaping)}
        return write(self.name, {k: v for k, v in given.items() if v != self._shaping.get(k)})

    def weights_for(self, rx: int, tx: int, qam: Modulation) -> Weights:
        if weights := self.find_weights(rx, tx, qam):
            return weights
        held = " and ".join(
            f"{w.about.rx}×{w.about.tx} {w.about.qam}-QAM ({w.about.layers} layers)"
            for w in self._candidates()
        )
        have = f"shipped: {held or 'none'}"
        if self._loaded:
            have = f"{self.weights} is for {held}"
        depth = f" with {self.layers} layers" if self.layers else ""
        flags, file = f"--rx {rx} --tx {tx} --qam {qam.order} --snr SNR", f"{self.name}.safetensors"
        raise ValueError(
            f"{self.name} has no weights for {rx}×{tx} {qam.order}-QAM{depth} ({have}). Run "
            f"`mimodet train {self.architecture()} {flags} --out {file}`, "
            f"then use {self.name}:weights={file}"
        )
