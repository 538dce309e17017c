"""LcgNet and PrLcgNet trained online, and DyCoGNet.

Equation numbers are those of Olutayo and Champagne, "Dynamic Conjugate Gradient Unfolding for
Symbol Detection in Time-Varying Massive MIMO", 2024.
"""

import itertools
from collections import deque
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from mimodet.common.arrays import Numbers
from mimodet.detectors.learned.lcgnet import LcgNet, PrLcgNet
from mimodet.detectors.learned.system import System
from mimodet.engine.detection import Detection
from mimodet.modulation.constellation import Constellation
from mimodet.modulation.qam import square_qam
from mimodet.parts.options import Count, Positive
from mimodet.receivers.blocks.base import LabelledBlock, Learner, Method
from mimodet.receivers.blocks.descent import Rule, descend, meta_descend
from mimodet.receivers.blocks.gradients import Block, compress
from mimodet.runtime.blas_threads import serial_blas


@dataclass(frozen=True)
class PrLcgNetPlus(Method):
    """PrLcgNet that goes on training, with labels from the decoder (eqs. 32 to 34).

    Olutayo and Champagne, "Dynamic Conjugate Gradient Unfolding for Symbol Detection in
    Time-Varying Massive MIMO", 2024. It keeps the last pilot block's channel.

    Options:
        layers: of the network.
        steps: of training on each block.
        learning_rate: μ.
        optimiser: adam, or sgd for the plain steps of eq. 34.
        data: false stops training when the pilots end.
    """

    name = "prlcgnet+"

    layers: Annotated[int, Field(ge=1, le=1000)] = 10
    steps: Count = 100
    learning_rate: Positive = 1e-3
    optimiser: Literal["adam", "sgd"] = "adam"
    data: bool = True

    def network(self) -> LcgNet:
        return PrLcgNet()

    def check(self, rx: int, tx: int, qam: Constellation) -> None:
        square_qam(self.name, qam)

    def learner(self, rx: int, tx: int, qam: Constellation, noise_var: float, seed: int) -> Learner:
        return Online(self, qam, noise_var)


@dataclass(frozen=True)
class LcgNetPlus(PrLcgNetPlus):
    """LcgNet that goes on training, with labels from the decoder."""

    name = "lcgnet+"

    def network(self) -> LcgNet:
        return LcgNet()


@dataclass(frozen=True)
class DyCoGNet(PrLcgNetPlus):
    """prlcgnet+ that starts each block's training from a meta-learned point (Algorithm 2).

    Olutayo and Champagne, "Dynamic Conjugate Gradient Unfolding for Symbol Detection in
    Time-Varying Massive MIMO", 2024.

    Options:
        interval: F, the blocks from one round of meta-learning to the next.
        buffer: how many of the last accepted blocks are kept for it.
        meta_steps: in each round.
        meta_rate: ν of eq. 38. The paper has 0.001. The default is F times that, so that the
            starting point can follow the channel as fast as prlcgnet+ does.
        inner_rate: δ of eq. 35.
    """

    name = "dycognet"

    interval: Count = 5
    buffer: Annotated[int, Field(ge=2, le=1000)] = 5
    meta_steps: Count = 100
    meta_rate: Positive = 5e-3
    inner_rate: Positive = 1e-3

    def learner(self, rx: int, tx: int, qam: Constellation, noise_var: float, seed: int) -> Learner:
        return Meta(self, qam, noise_var)


class Online:
    def __init__(self, method: PrLcgNetPlus, qam: Constellation, noise_var: float) -> None:
        self.method, self._network = method, method.network()
        self._qam, self._noise_var = square_qam(method.name, qam), noise_var
        self._H: Numbers = np.empty((0, 0), np.complex64)
        self.theta: Numbers = np.empty(0, np.float32)

    def detect(self, y: Numbers, soft: bool) -> Detection:
        parameters, (rx, tx) = {"alpha": self.theta[0], "beta": self.theta[1]}, self._H.shape
        network = self._network.holding(parameters, rx, tx, self._qam)
        return network(y, self._H, self._noise_var, self._qam, soft=soft)

    def _block(self, labelled: LabelledBlock) -> Block:
        self._H = self._H if labelled.H is None else labelled.H
        gain = float(np.mean(abs(self._H) ** 2)) or 1.0
        noise = np.full((1, 1, 1), max(self._noise_var / gain, 1e-12), np.float32)
        system = System(
            np, labelled.y[None] * gain**-0.5, self._H[None] * gain**-0.5, noise, self._qam
        )
        block = compress(self._network, system, labelled.x).astype(np.float32)
        if not self.theta.size:
            start = self._network.stable_steps(system)
            shape = 2, self.method.layers, system.n
            self.theta = np.broadcast_to(np.reshape(start, (2, 1, 1)), shape).astype(
                np.float32, "C"
            )
        return block

    def _train(self, start: Numbers, block: Block) -> None:
        self.theta = descend(start, block, self._rule(self.method.steps, self.method.learning_rate))

    def _rule(self, steps: int, rate: float) -> Rule:
        return Rule(steps, float(rate), self.method.optimiser == "adam")

    def learn(self, labelled: LabelledBlock | None) -> None:
        with serial_blas():
            wanted = labelled is not None and (self.method.data or labelled.H is not None)
            self._learn(self._block(labelled) if labelled is not None and wanted else None)

    def _learn(self, block: Block | None) -> None:
        if block is not None:
            self._train(self.theta, block)


class Meta(Online):
    method: DyCoGNet

    def __init__(self, method: DyCoGNet, qam: Constellation, noise_var: float) -> None:
        super().__init__(method, qam, noise_var)
        self.buffer: deque[tuple[int, Block]] = deque(maxlen=method.buffer)
        self.eta, self._index = self.theta, 0

    def _learn(self, block: Block | None) -> None:
        method, self._index = self.method, self._index + 1
        if not self.eta.size:
            self.eta = self.theta
        if block is not None:
            self.buffer.append((self._index, block))
        pairs = [(a, b) for (i, a), (j, b) in itertools.pairwise(self.buffer) if j == i + 1]  # Λ
        if pairs and self._index % method.interval == 0:
            rule = self._rule(method.meta_steps, method.meta_rate)
            self.eta = meta_descend(self.eta, pairs, rule, float(method.inner_rate))
        if block is not None:
            self._train(self.eta, block)
