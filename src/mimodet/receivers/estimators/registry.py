"""Estimators by name."""

from mimodet.parts.kinds import Kind
from mimodet.receivers.estimators.adaptive import Adaptive
from mimodet.receivers.estimators.base import Estimator, Known
from mimodet.receivers.estimators.least_squares import LeastSquares, Nearest
from mimodet.receivers.estimators.lmmse import LMMSE
from mimodet.receivers.estimators.smooth import Smooth

ESTIMATORS = Kind(
    "estimator", "--estimator", Estimator, (Known, LeastSquares, Nearest, Smooth, LMMSE, Adaptive)
)
