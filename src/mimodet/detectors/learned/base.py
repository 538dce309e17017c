"""The base of all learned detectors: their options and weights, and detecting with a module."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from mimodet.common.arrays import Numbers, Rows
from mimodet.common.extras import require
from mimodet.counting.watch import Watch
from mimodet.detectors.learned import domain, stock
from mimodet.engine import candidates
from mimodet.engine.base import Detector
from mimodet.engine.chunks import Chunk
from mimodet.engine.detection import Detection
from mimodet.engine.formulas import Formula, Steps
from mimodet.engine.loading import load_statistics
from mimodet.engine.problem import Problem, make_problem
from mimodet.engine.request import Request
from mimodet.files.weights import Weights, load_weights
from mimodet.inference.beliefs import measure_variance
from mimodet.lanes.batch import Batch, Needs
from mimodet.modulation.constellation import Constellation, Modulation
from mimodet.modulation.qam import QAM, square_qam
from mimodet.parts.kinds import is_built_in
from mimodet.parts.options import Count, annotations, convert, option_names
from mimodet.parts.revisions import Record
from mimodet.parts.source import digest
from mimodet.parts.specs import as_text, write

if TYPE_CHECKING:
    import torch

    from mimodet.detectors.learned.running import Running


@dataclass(frozen=True)
class Network(Detector):
    """A detector that is trained. To write one in PyTorch, subclass this and define `build`.

    Options:
        weights: a file from `mimodet train`. By default, those shipped for Rayleigh channels;
            kronecker names those shipped for correlated ones.
        layers: run only the first so many layers. For `mimodet train`, the network's depth.
    """

    any_size: ClassVar[bool] = False  # Whether weights serve sizes that they were not trained at.
    training: ClassVar[Mapping[str, Any]] = {}  # Its own steps, learning_rate and batch.

    _needs = Needs.ESTIMATE
    _authors_vectors: ClassVar[float] = 0  # What the published code trains on, where we know it.
    _stated: ClassVar[frozenset[str]]  # The options that an object was given.

    weights: str | None = None
    layers: Count | None = None
    _loaded: Weights | None = field(default=None, init=False, repr=False, compare=False)

    def build(self, rx: int, tx: int, qam: QAM) -> "torch.nn.Module":
        """An untrained module. It is called with complex y [batch, rx] and H [batch, rx, tx], and
        with noise_var [batch].

        It returns a mean, a tuple (mean, variance) or logits, or a list with one for each layer.
        """
        raise ValueError(f"{type(self).__name__} does not define build(rx, tx, qam)")

    def loss(self, outputs: list[Any], x: "torch.Tensor", qam: QAM) -> "torch.Tensor":
        """What training lowers, from each layer's output and the complex symbols [batch, tx].

        It is the layers' mean cross-entropy, or their squared error where there is only a mean.
        """
        from mimodet.detectors.learned.outputs import usual_loss

        return usual_loss(self, outputs, x, qam)

    def __new__(cls, *given: Any, **named: Any) -> Self:
        """A file's options replace the defaults, but not the same values if they were stated."""
        network = super().__new__(cls)
        vars(network)["_stated"] = frozenset([*option_names(cls)[: len(given)], *named])
        return network

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is None or stock.is_shipped_channel(self.weights):
            return
        loaded = vars(self)["_loaded"] = load_weights(self.weights)
        if loaded.about.detector != self.name:
            raise ValueError(f"{self.weights} holds weights for {loaded.about.detector}")
        for name in self.shaping().keys() & loaded.about.options.keys():
            given, trained = getattr(self, name), loaded.about.options[name]
            value = convert(name, trained, annotations(cast(type, type(self)))[name])
            if name in self._stated and given not in (None, value):
                raise ValueError(f"{name} is {given}, but {self.weights} was trained with {value}")
            vars(self)[name] = value
        if self.layers and "layers" not in self._stated:
            vars(self)["layers"] = loaded.about.layers

    def shaping(self) -> dict[str, Any]:
        """The options that weights are bound to."""
        own = (name for name in option_names(type(self)) if name not in option_names(Network))
        return {name: as_text(getattr(self, name)) for name in own}

    def architecture(self) -> str:
        """The spec that `mimodet train` takes for this network."""
        kept = "layers", *self.shaping()
        return write(self.name, {k: v for k, v in self.changed().items() if k in kept})

    def check_trainable(self, qam: Modulation) -> None:
        """Raise ValueError for a constellation that the network cannot be trained for."""
        square_qam(self.name, qam)

    def check(self, rx: int, tx: int, qam: Modulation) -> None:
        self.check_trainable(qam)
        self.weights_for(rx, tx, qam)
        self._is_scored(rx, tx, qam)  # A module that does not fit its weights fails here.

    def _stock(self, channel: str | None = None) -> list[Weights]:
        if self._loaded:
            return [self._loaded]
        kind = self.name, self.shaping(), channel or self.weights or stock.USUAL_CHANNEL
        return [
            weights
            for weights in stock.shipped_weights()
            if (weights.about.detector, weights.about.options, stock.channel_of(weights)) == kind
        ]

    def find_weights(self, rx: int, tx: int, qam: Modulation) -> Weights | None:
        deep_enough = [own for own in self._stock() if own.about.layers >= (self.layers or 0)]
        return stock.best_for(deep_enough, rx, tx, qam.order, self.any_size)

    def weights_for(self, rx: int, tx: int, qam: Modulation) -> Weights:
        if weights := self.find_weights(rx, tx, qam):
            return weights
        source = f"{self.weights} is for" if self._loaded else "shipped:"
        depth = f" with {self.layers} layers" if self.layers else ""
        flags, file = f"--rx {rx} --tx {tx} --qam {qam.order} --snr SNR", f"{self.name}.safetensors"
        flags += " --plugin FILE" * (not is_built_in(type(self)))
        raise ValueError(
            f"{self.name} has no weights for {rx}×{tx} {qam.order}-QAM{depth} ({source} "
            f"{stock.in_words(self._stock())}). Run `mimodet train {self.architecture()} {flags} "
            f"--out {file}`, then use {self.name}:weights={file}"
        )

    def _with_weights(self, weights: Weights) -> Self:
        network = copy.copy(self)
        vars(network)["_loaded"] = weights
        return network

    def module(self, rx: int, tx: int, qam: QAM) -> "torch.nn.Module":
        """The network with its weights, as a differentiable PyTorch module."""
        return copy.deepcopy(self._running(rx, tx, qam).module).requires_grad_()

    def _running(self, rx: int, tx: int, qam: Modulation, is_double: bool = False) -> "Running":
        require("torch", "train")
        from mimodet.detectors.learned.running import running

        weights = self.weights_for(rx, tx, qam)
        source = None if is_built_in(type(self)) else digest(type(self))
        return running(self, source, weights, rx, tx, square_qam(self.name, qam), is_double)

    def as_part(self) -> Record:
        """The weights are held, and go by their own digest wherever their file is."""
        part = super().as_part()
        options = {key: value for key, value in part.options.items() if key != "weights file"}
        return replace(part, options=options)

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
        with np.errstate(all="ignore"):
            snr = 10 * np.log10(
                H.shape[2] * np.mean(abs(H.astype(complex)) ** 2) / np.median(noise)
            )
        return self._far_from_training(H, [float(np.rint(snr))], qam)

    def _far_from_training(self, H: Numbers, snrs: list[float], qam: Modulation) -> list[str]:
        _, rx, tx = H.shape
        if (weights := self.find_weights(rx, tx, qam)) is None:
            return []
        rival = stock.best_for(self._stock("kronecker"), rx, tx, qam.order, False)
        return domain.caveats(weights.about, H, snrs, rival not in (None, weights))

    def _note(self, rx: int, tx: int, qam: Modulation) -> str:
        """For readers of its results, if shipped weights had less training than the authors'."""
        weights = None if self._loaded else self.find_weights(rx, tx, qam)
        if weights is None or not 0 < (seen := weights.about.vectors or 0) < self._authors_vectors:
            return ""
        return (
            f"its shipped weights were trained on {seen / 1e6:.2g} million vectors, and its "
            f"authors' on {self._authors_vectors / 1e6:g} million"
        )

    def _parameter_count(self, rx: int, tx: int, qam: Modulation) -> int | None:
        return sum(own.numel() for own in self._running(rx, tx, qam).module.parameters())

    def _watch(self, problem: Problem, watch: Watch) -> None:
        rx, tx = problem.H.shape[2:]
        self._running(rx, tx, problem.qam, problem.y.itemsize > 8).run(problem)

    def _llr_formula(self, request: Request) -> Formula:
        steps = Steps(request.rx, request.alphabet, request.soft)
        is_scored = self._is_scored(request.rx, request.tx, request.qam)
        return candidates.cost_of_llrs(steps, False) if is_scored else Formula(0, 0)

    def _is_scored(self, rx: int, tx: int, qam: Modulation) -> bool:
        """Whether it states no belief, so that its LLRs must come from the decision's cost."""
        return self._running(rx, tx, qam).kind == "mean"

    def _needs_for(self, request: Request) -> Needs:
        if not request.soft:
            return self._needs
        if self._is_scored(request.rx, request.tx, request.qam):
            return self._needs | Needs.STATISTICS | Needs.CANDIDATES
        return self._needs | self._soft_needs(request)

    def _soft_needs(self, request: Request) -> Needs:
        has_logits = self._running(request.rx, request.tx, request.qam).kind == "logits"
        return Needs.CANDIDATES if has_logits else Needs.NOTHING

    def _fill(self, batch: Batch, request: Request, chunk: Chunk) -> None:
        if Needs.STATISTICS in self._needs_for(request):
            load_statistics(batch, request, chunk)
        running = self._running(request.rx, request.tx, request.qam, request.dtype.itemsize > 8)
        running.fill(batch, make_problem(request, chunk))
        if request.soft and self._is_scored(request.rx, request.tx, request.qam):
            self._finish(batch, request)

    def _finish(self, batch: Batch, request: Request) -> None:
        """LLRs from the decision's cost, or else the estimate's variance from the beliefs."""
        if request.soft and self._is_scored(request.rx, request.tx, request.qam):
            batch.logits.values[...] = candidates.UNSEEN
            candidates.candidates_to_beliefs(batch)
        else:
            measure_variance(batch)
