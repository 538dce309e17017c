"""What a network's module may return, read as a belief about each real coordinate."""

import itertools
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import torch

from mimodet.detectors.learned.system import Tensor
from mimodet.engine.real_model import level_logits, level_moments, real_vector
from mimodet.modulation.qam import QAM


class Belief(NamedTuple):
    kind: Literal["mean", "gaussian", "logits"]
    levels: Tensor
    mean: Tensor = None  # [batch, n]
    variance: Tensor = None  # Broadcasts to that.
    given_logits: Tensor = None  # [batch, n, levels]

    @property
    def logits(self) -> Tensor:
        if self.kind == "logits":
            return self.given_logits
        return level_logits(self.mean, self.variance, self.levels)

    @property
    def estimate(self) -> Tensor:
        return self.mean if self.kind == "mean" else level_moments(self.logits, self.levels)[0]


def first_outputs(network: Any, returned: Any, count: int | None) -> list[Any]:
    """Those of the first so many layers. A module that yields them does not run the others."""
    layers = returned if isinstance(returned, list | Iterator) else [returned]
    outputs = list(itertools.islice(layers, count))
    if len(outputs) < (count or 1):
        raise ValueError(
            f"the module of {network.name} returned {len(outputs)} of {count or 1} layers; "
            "expected a list with an output for each"
        )
    return outputs


def read(network: Any, output: Any, like: Tensor, qam: QAM) -> Belief:
    """One layer's output, for complex symbols of the shape and precision of `like`."""
    (batch, tx), real = like.shape, like.real.dtype
    levels = torch.tensor(qam.levels, dtype=real, device=like.device)
    mean, variance = output if isinstance(output, tuple) and len(output) == 2 else (output, None)
    who = f"the module of {network.name} returned"
    form = (mean.is_complex(), *mean.shape) if isinstance(mean, torch.Tensor) else None
    if variance is None and form == (False, batch, 2 * tx, len(levels)):
        return Belief("logits", levels, given_logits=mean.to(real))
    if form not in ((True, batch, tx), (False, batch, 2 * tx)):
        came = f"{mean.dtype} {list(mean.shape)}" if form else f"a {type(mean).__name__}"
        raise ValueError(
            f"{who} {came}; expected a complex mean [{batch}, {tx}] or a real one [{batch}, "
            f"{2 * tx}], a tuple of that and its variance, or logits [{batch}, {2 * tx}, "
            f"{len(levels)}]"
        )
    coordinates = (real_vector(torch, mean) if mean.is_complex() else mean).to(real)
    if variance is None:
        return Belief("mean", levels, coordinates)
    variance = torch.as_tensor(variance, device=like.device)
    is_ambiguous = variance.ndim == 1 and variance.numel() > 1
    fits = all(a in (1, b) for a, b in zip(variance.shape, mean.shape, strict=False))
    if variance.is_complex() or variance.ndim > 2 or is_ambiguous or not fits:
        came = f"{variance.dtype} {list(variance.shape)}"
        raise ValueError(f"{who} a variance of {came}; expected real {list(mean.shape)} or [.., 1]")
    variance = variance.to(real).expand(mean.shape)
    if mean.is_complex():
        variance = variance.repeat_interleave(2, -1) / 2
    return Belief("gaussian", levels, coordinates, variance)


def check_signs(network: Any, belief: Belief) -> Belief:
    if belief.kind == "gaussian" and (belief.variance < 0).any():
        raise ValueError(f"the module of {network.name} returned a negative variance")
    return belief


def usual_loss(network: Any, outputs: list[Any], x: Tensor, qam: QAM) -> Tensor:
    beliefs, sent = (
        [check_signs(network, read(network, own, x, qam)) for own in outputs],
        real_vector(torch, x),
    )
    is_sent = (sent[..., None] - beliefs[0].levels).abs() < 1e-3
    losses = [
        (own.mean - sent).square() if own.kind == "mean" else -own.logits.log_softmax(-1)[is_sent]
        for own in beliefs
    ]
    return sum(loss.mean() for loss in losses) / len(losses)
