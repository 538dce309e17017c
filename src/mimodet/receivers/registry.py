"""What -d may name: a detector, or a receiver for slots or for blocks."""

import dataclasses
import warnings
from typing import Any, NamedTuple

from mimodet.engine.base import Detector
from mimodet.parts.kinds import Kind, build, classes_of, known_name
from mimodet.parts.options import option_names
from mimodet.parts.specs import parse, with_commas, write
from mimodet.receivers.base import Receiver
from mimodet.receivers.blocks.registry import METHODS  # noqa: F401 - Its names are for -d too.
from mimodet.receivers.estimate import ChannelEstimate
from mimodet.receivers.estimators.base import Estimator
from mimodet.receivers.estimators.registry import ESTIMATORS
from mimodet.receivers.joint import Joint
from mimodet.receivers.pipeline import Pipeline
from mimodet.receivers.slots import Slots

__all__ = ["RECEIVERS", "ChannelEstimate", "Choice", "Estimator", "Receiver", "Slots", "choose"]

RECEIVERS = Kind("receiver", "-d", Receiver, (Joint, Pipeline))


class Choice(NamedTuple):
    """A part for -d. On a grid, a detector also has the options estimator and passes."""

    part: Any
    around: dict[str, Any]  # Those two, as far as they are set.
    stated: frozenset[str]  # The paths of the options that the user set, such as detector.damping.
    is_spec: bool = True

    def takes(self, option: str) -> bool:
        is_receiver = isinstance(self.part, Receiver) and option in option_names(type(self.part))
        return is_receiver or isinstance(self.part, Detector)

    def but(self, option: str, value: Any) -> "Choice":
        """With this estimator or number of passes, or with a warning if a receiver cannot."""
        if isinstance(self.part, Detector):
            value = ESTIMATORS.build(value) if option == "estimator" else value
            return self._replace(around=self.around | {option: value})
        try:
            return self._replace(part=dataclasses.replace(self.part, **{option: value}))
        except ValueError as error:
            warnings.warn(f"{option}={value} has no effect on {self.part}: {error}", stacklevel=2)
            return self

    def for_slots(self, estimator: str) -> Receiver:
        """A detector gets this estimator, unless it has one."""
        around: dict[str, Any] = {"estimator": estimator} | self.around
        if not isinstance(self.part, Receiver | Detector):
            raise ValueError(f"{self.part} is no detector or receiver for OFDM slots")
        return self.part if isinstance(self.part, Receiver) else Pipeline(self.part, **around)


def choose(given: Any) -> Choice:
    if not isinstance(given, str):
        return Choice(
            given, {}, frozenset(given.changed() if isinstance(given, Receiver) else ()), False
        )
    classes, (name, options) = classes_of("-d"), parse(given)
    cls, around = classes[known_name("detector", name, classes)], {}
    if "estimator" in options.keys() - option_names(cls) and issubclass(cls, Detector):
        around["estimator"] = ESTIMATORS.build(with_commas(options.pop("estimator")))
    return Choice(build("detector", classes, write(name, options)), around, stated_paths(given))


def stated_paths(spec: str) -> frozenset[str]:
    options = parse(with_commas(spec))[1]
    nested = {key: value for key, value in options.items() if "=" in value.partition(":")[2]}
    return frozenset(
        [*options, *(f"{k}.{path}" for k in nested for path in stated_paths(nested[k]))]
    )
