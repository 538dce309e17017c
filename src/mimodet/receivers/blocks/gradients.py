"""The loss of LcgNet on a block, and its gradients, without PyTorch.

Equation numbers are those of Olutayo and Champagne, "Dynamic Conjugate Gradient Unfolding for
Symbol Detection in Time-Varying Massive MIMO", 2024. θ is [2, layers, n]: α, then β.
"""

from typing import NamedTuple

import numpy as np

from mimodet.common.arrays import Numbers
from mimodet.detectors.learned.lcgnet import LcgNet
from mimodet.detectors.learned.system import System
from mimodet.runtime.compile import kernel


class Block(NamedTuple):
    """The network is linear in b = Hᵀy, so eq. 32 sees a block's T vectors only through Σbbᵀ and
    Σbxᵀ. At most n stand-in vectors have the same two correlations, and take their place."""

    A: Numbers  # [n, n]
    scale: Numbers  # [n] M⁻¹
    inputs: Numbers  # [rows, n]
    targets: Numbers  # [rows, n]

    def astype(self, dtype: type) -> "Block":
        return Block(*(np.ascontiguousarray(array, dtype) for array in self))


def compress(network: LcgNet, system: System, x: Numbers) -> Block:
    """From a System of one channel and its symbols [T, tx]."""
    basis, inputs = np.linalg.qr(system.matched[0])
    A = system.gram[0] + system.noise_var[0, 0] * np.eye(system.n)
    scale = network.preconditioning(system)(np.ones(system.n))[0, 0]
    targets, mean = basis.T @ system.real_vector(x), len(x) ** -0.5
    return Block(A, scale, mean * inputs, mean * targets).astype(A.dtype.type)


@kernel
def gradient(theta: Numbers, block: Block) -> Numbers:
    """Of eq. 32, by running Algorithm 1 and then its adjoint."""
    (alpha, beta), (A, scale, inputs, targets) = (theta[0], theta[1]), block
    layers, (rows, n) = len(alpha), inputs.shape
    directions, products = (
        np.empty((layers, rows, n), A.dtype),
        np.empty((layers, rows, n), A.dtype),
    )
    residual, error = inputs.copy(), -targets
    for row in range(rows):
        for i in range(n):
            directions[0, row, i] = scale[i] * inputs[row, i]
    for layer in range(layers):
        a, b, d, p = alpha[layer], beta[layer], directions[layer], products[layer]
        for row in range(rows):
            for i in range(n):
                error[row, i] += a[i] * d[row, i]
        if layer + 1 < layers:
            np.dot(d, A, p)
            following = directions[layer + 1]
            for row in range(rows):
                for i in range(n):
                    residual[row, i] -= a[i] * p[row, i]
                    following[row, i] = scale[i] * residual[row, i] + b[i] * d[row, i]

    # on_… is the loss's derivative by that quantity.
    result, on_output = np.zeros_like(theta), error + error
    on_direction, on_residual = np.zeros_like(inputs), np.zeros_like(inputs)
    on_product, through_A = np.zeros_like(inputs), np.zeros_like(inputs)
    products[layers - 1] = 0
    for layer in range(layers - 1, -1, -1):
        a, b, d, p = alpha[layer], beta[layer], directions[layer], products[layer]
        on_a, on_b = result[0, layer], result[1, layer]
        for row in range(rows):
            for i in range(n):
                later = on_direction[row, i] + through_A[row, i]
                on_residual[row, i] += scale[i] * later
                on_direction[row, i] = b[i] * later + a[i] * on_output[row, i]
                on_b[i] += later * d[row, i]
            for i in range(n):
                on_a[i] += on_output[row, i] * d[row, i] - on_residual[row, i] * p[row, i]
                on_product[row, i] = -a[i] * on_residual[row, i]
        if 0 < layer < layers - 1:
            np.dot(on_product, A, through_A)
    return result


@kernel
def meta_gradient(eta: Numbers, support: Block, query: Block, delta: float) -> Numbers:
    """Of one term of eq. 36, through the inner step of eq. 35: (I − δ∇²L_support)·∇L_query.

    The Hessian's product is a central difference of exact gradients, good to 5 digits in single
    precision. That costs less than differentiating the adjoint.
    """
    outer = gradient(_moved(eta, -delta, gradient(eta, support)), query)
    largest = 1e-20
    for value in outer.flat:
        largest = max(abs(value), largest)
    step = 0.3 * np.finfo(eta.dtype).eps ** (1 / 3) / largest
    ahead, behind = (
        gradient(_moved(eta, step, outer), support),
        gradient(_moved(eta, -step, outer), support),
    )
    return _moved(outer, -delta / (2 * step), _moved(ahead, -1.0, behind))


@kernel
def _moved(theta: Numbers, step: float, direction: Numbers) -> Numbers:
    """θ + step·direction, in the precision of θ."""
    result = np.empty_like(theta)
    for i in range(theta.size):
        result.flat[i] = theta.flat[i] + step * direction.flat[i]
    return result
