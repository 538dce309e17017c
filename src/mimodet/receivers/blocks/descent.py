"""A block's whole training as one kernel, so that trials on other threads run meanwhile.

Equation numbers are those of gradients.py.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.receivers.blocks.gradients import Block, gradient, meta_gradient
from mimodet.runtime.compile import inline, kernel
from mimodet.runtime.stopping import check_wanted, is_set, stop_flag


class Rule(NamedTuple):
    steps: int
    rate: float
    is_adam: bool


def descend(theta: Numbers, block: Block, rule: Rule) -> Numbers:
    """Eq. 34."""
    return _attempt(theta, [block], rule, 0.0)


def meta_descend(
    eta: Numbers, pairs: Sequence[tuple[Block, Block]], rule: Rule, delta: float
) -> Numbers:
    """Eq. 38, over pairs of a support and a query block."""
    return _attempt(eta, [block for pair in pairs for block in pair], rule, delta)


def _attempt(theta: Numbers, blocks: list[Block], rule: Rule, delta: float) -> Numbers:
    """One that diverges is dropped."""
    moved = theta.copy()
    _descend(moved, Block(*map(_stacked, zip(*blocks, strict=True))), *rule, delta, stop_flag())
    check_wanted()
    return moved if np.isfinite(moved).all() else theta


def _stacked(arrays: Sequence[Numbers]) -> Numbers:
    """Short blocks get rows of zeros, which add nothing to the loss."""
    stack = np.zeros((len(arrays), *max(array.shape for array in arrays)), arrays[0].dtype)
    for room, array in zip(stack, arrays, strict=True):
        room[: len(array)] = array
    return stack


@inline
def _one(stack: Block, k: int) -> Block:
    return Block(stack.A[k], stack.scale[k], stack.inputs[k], stack.targets[k])


@kernel
def _descend(
    theta: Numbers, stack: Block, steps: int, rate: float, is_adam: bool, delta: float, stop: int
) -> None:
    """On one block's loss, or on the sum of eq. 36 if the stack holds pairs."""
    values = theta.reshape(theta.size)
    mean, power = np.zeros_like(values), np.zeros_like(values)
    for step in range(1, steps + 1):
        if is_set(stop):
            return
        slope = gradient(theta, _one(stack, 0)) if len(stack.A) == 1 else np.zeros_like(theta)
        for k in range(1, len(stack.A), 2):
            term = meta_gradient(theta, _one(stack, k - 1), _one(stack, k), delta)
            for i in range(len(values)):
                slope.flat[i] += term.flat[i]
        unbiasing = (1 - 0.999**step) ** 0.5 / (1 - 0.9**step)
        for i in range(len(values)):
            direction = slope.flat[i]
            if is_adam:
                mean[i] += 0.1 * (direction - mean[i])
                power[i] += 0.001 * (direction * direction - power[i])
                direction = unbiasing * mean[i] / (np.sqrt(power[i]) + 1e-10)
            values[i] -= rate * direction
