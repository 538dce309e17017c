"""Setting the options that a sweep names by their paths, such as `code.mcs` or `iterations`."""

import dataclasses
import itertools
import re
from collections.abc import Collection, Container, Sequence
from typing import Any, NamedTuple

from mimodet.channels.picking import Pick
from mimodet.channels.recorded import Recorded
from mimodet.coding.registry import CODES
from mimodet.engine.base import Detector
from mimodet.files.constellations import identify
from mimodet.impairments.registry import IMPAIRMENTS
from mimodet.links.base import Link
from mimodet.links.harq import Harq
from mimodet.parts.options import option_names, unknown
from mimodet.parts.ranges import expand
from mimodet.parts.revisions import Algorithm
from mimodet.parts.specs import as_text, parse, write
from mimodet.receivers.estimators.registry import ESTIMATORS
from mimodet.receivers.registry import Choice, stated_paths
from mimodet.simulation.experiment import Experiment

Value = float | int | str | None

_SETTINGS = "rx tx qam csi_error csi_aware noise_error vectors_per_channel turbo"
# These can be swept too, but a receiver's option of the same name comes first.
_RARER_SETTINGS = "channel code grid harq impair powers pilot_blocks data_blocks precision seed"
_REQUIRED = (
    "rx",
    "tx",
    "qam",
    "code",
    "grid",
    "harq",
    "pilot_blocks",
    "data_blocks",
)  # Even if swept.


class Sweep(NamedTuple):
    key: str
    paths: list[str]  # They move together.
    steps: list[dict[str, str]]  # A value for each path.

    @classmethod
    def of(cls, text: str) -> "Sweep":
        key, equals, values = (part.strip() for part in text.partition("="))
        if not (key and equals):
            raise ValueError(f"sweep is {text!r}; expected key=values: iterations=1:1:10")
        paths = [path.strip() for path in key.replace("-", "_").split("/")]
        several = re.compile(rf"[-+.\de]+(/[-+.\de]+){{{len(paths) - 1}}}")  # As in rx/tx=8/4,16/8.
        steps = [
            v.split("/") if several.fullmatch(v) else [v] * len(paths)
            for v in expand("sweep", values)
        ]
        key = "/".join(map(_as_shown, paths))
        return cls(key, paths, [dict(zip(paths, step, strict=True)) for step in steps])


def _in_a_path(name: str) -> str:
    return name.replace("-", "_")


def _as_shown(path: str) -> str:
    """An impairment's name keeps its hyphens, as in phase-noise.linewidth."""
    names = {_in_a_path(name): name for name in IMPAIRMENTS.classes}
    *owners, option = path.split(".")
    return ".".join([*(names.get(owner, owner) for owner in owners), option])


def as_value(options: list[Any]) -> Value:
    """What one step has set, as tables and run.json hold it."""
    values = [own if isinstance(own, float | int | None) else as_text(own) for own in options]
    return "/".join(map(as_text, values)) if len(set(values)) > 1 else next(iter(values), None)


def paths_of(part: Algorithm, prefix: str = "") -> list[str]:
    parts = {"": part} | {f"{path} ".replace(" ", "."): own for path, own in part._inner().items()}
    return [prefix + path + name for path, own in parts.items() for name in option_names(type(own))]


def value_at(part: Any, path: str) -> Any:
    name, _, rest = path.partition(".")
    return value_at(getattr(part, name), rest) if rest else getattr(part, name)


def with_value(part: Any, path: str, value: Any) -> Any:
    name, _, rest = path.partition(".")
    value = with_value(getattr(part, name), rest, value) if rest else value
    return dataclasses.replace(part, **{name: value})


def link_paths(settings: Experiment, link: Link, of_receivers: Container[str]) -> list[str]:
    paths = _SETTINGS.split() + [
        name for name in _RARER_SETTINGS.split() if name not in of_receivers
    ]
    for name in ("channel", "grid", "harq"):
        if (part := getattr(link, name, None)) and not isinstance(part, Recorded):
            paths += paths_of(part, f"{name}.")
    if settings.pick:
        paths += [f"pick.{name}" for name in option_names(Pick)]
    return list(dict.fromkeys([*paths, *_listed(link)]))


def check_distinct(paths: list[str], link: Link, choice: Choice) -> None:
    """In the order that they are applied. Later ones must not overwrite all that a path has set."""
    listed, alias = _listed(link), "detector." if isinstance(choice.part, Detector) else ""
    targets = {
        path: {(each.setting, each.place, each.option) for each in listed.get(path, ())}
        or {("", 0, path.removeprefix(alias))}
        for path in paths
    }
    for place, path in enumerate(paths):
        rivals = [later for later in paths[place + 1 :] if targets[later] & targets[path]]
        if rivals and targets[path] <= set().union(*(targets[rival] for rival in rivals)):
            raise ValueError(f"the sweeps {path} and {rivals[0]} set the same option; drop one")


def unknown_path(path: str, known: Collection[str]) -> ValueError:
    """The nearest names would mislead where the part itself is missing."""
    is_absent = "." in path and not any(p.startswith(path.partition(".")[0] + ".") for p in known)
    path = _as_shown(path)
    owner = path.partition(".")[0]
    if is_absent and owner in (*IMPAIRMENTS.classes, "code", "grid", "harq", "impair", "pick"):
        flag = f"--impair {owner}" if owner in IMPAIRMENTS.classes else f"--{owner}"
        return ValueError(f"the sweep sets {path}, but the experiment has no {owner}; give {flag}")
    return unknown("option to sweep", path, known)


class _Listed(NamedTuple):
    """An option of a part that stands in a list."""

    setting: str
    place: int
    part: Algorithm
    option: str


def _listed(link: Link) -> dict[str, list[_Listed]]:
    """By path. code.mcs reaches all users, code.2.mcs the second, and adc.bits each ADC."""
    codes = [frame.code for frame in link.frames]
    lists: dict[str, Sequence[Algorithm]] = {"code": codes, "impair": link.impair or ()}
    found: dict[str, list[_Listed]] = {}
    for setting, parts in lists.items():
        for place, part in enumerate(parts):
            starts = [setting, f"{setting}.{place + 1}"]
            name = _in_a_path(part.name)
            starts += [name, f"{setting}.{name}"] * (setting == "impair")
            for start, option in itertools.product(starts, paths_of(part)):
                own = _Listed(setting, place, part, option)
                found.setdefault(f"{start}.{option}", []).append(own)
    return found


def is_stated(experiment: Experiment, link: Link, path: str) -> bool:
    for own in _listed(link).get(path, ()):
        if own.setting == "impair" and own.option in own.part.changed():
            return True
    owner, _, rest = path.partition(".")
    if not rest:
        return path in experiment.changed() and path not in _REQUIRED
    if isinstance(given := getattr(experiment, owner, None), Harq | Pick):
        return rest in given.changed() and rest != "transmissions"
    return isinstance(given, str) and rest in stated_paths(given)


def with_link_values(settings: Experiment, link: Link, values: dict[str, str]) -> Experiment:
    listed = _listed(link)
    for path, value in values.items():
        if path == "harq" and settings.harq and value.isdigit():  # Its other options stay.
            path = "harq.transmissions"
        if path not in listed:
            settings = with_value(settings, path, value)
            continue
        setting = listed[path][0].setting
        given = getattr(settings, setting) or "rs"
        parts = list(given) if isinstance(given, tuple) else [given] * len(link.frames)
        for own in listed[path]:
            parts[own.place] = _with_option(parts[own.place], own.option, value)
        is_shared = setting == "code" and len(set(map(str, parts))) == 1
        settings = with_value(settings, setting, parts[0] if is_shared else parts)
    return settings


def _with_option(part: Any, option: str, value: str) -> Any:
    if not isinstance(part, str):
        return with_value(part, option, value)
    if "." in option:
        return with_value(CODES.build(part), option, value)
    name, options = parse(part)  # A code stays a spec, as it is still to fit its grid.
    return write(name, options | {option: value})


def link_value(settings: Experiment, link: Link, path: str, text: str) -> Any:
    """As the sweep's `text` was converted."""
    if listed := _listed(link).get(path):
        return value_at(listed[0].part, listed[0].option)
    if path == "harq" and settings.harq and text.isdigit():
        return settings.harq.transmissions
    if path == "impair" and not link.impair:
        return "none"
    return identify(link.qam) if path == "qam" else value_at(settings, path)


def _roots(choice: Choice, on_slots: bool) -> dict[str, Any]:
    """A detector is its own `detector`, and on slots it has an `estimator`, as a receiver has."""
    roots = {"": choice.part}
    if choice.takes("detector") and "detector" not in option_names(type(choice.part)):
        roots["detector."] = choice.part
        if on_slots:
            roots["estimator."] = choice.around.get("estimator") or ESTIMATORS.build("ls")
    return roots


def receiver_paths(choice: Choice, on_slots: bool) -> list[str]:
    roots = _roots(choice, on_slots)
    paths = [path for prefix, root in roots.items() for path in paths_of(root, prefix)]
    return paths + ["estimator"] * ("estimator." in roots)


def choice_with_value(choice: Choice, path: str, value: Any) -> tuple[Choice, Any]:
    """Also the value, as the part has converted it."""
    choice, own = choice._replace(stated=choice.stated | {path}), paths_of(choice.part)
    if path in own or path.startswith("detector."):
        path = path if path in own else path.removeprefix("detector.")
        choice = choice._replace(part=with_value(choice.part, path, value))
        return choice, value_at(choice.part, path)
    if not (rest := path.partition(".")[2]):
        return choice.but("estimator", value), ESTIMATORS.build(value)
    estimator = with_value(_roots(choice, True)["estimator."], rest, value)
    return choice.but("estimator", estimator), value_at(estimator, rest)
