"""Estimators by name."""

from mimodet.options import build
from mimodet.receivers.estimators.adaptive import Adaptive
from mimodet.receivers.estimators.base import Estimator, Known
from mimodet.receivers.estimators.least_squares import LeastSquares, Nearest
from mimodet.receivers.estimators.lmmse import LMMSE

CLASSES: dict[str, type[Estimator]] = {
    cls.name: cls for cls in (Known, LeastSquares, Nearest, LMMSE, Adaptive)
}


def as_estimator(given: str | Estimator) -> Estimator:
    return given if isinstance(given, Estimator) else build("estimator", CLASSES, given)
