"""From an experiment's settings to the links and receivers that it stands for."""

import dataclasses
import itertools
import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mimodet.channels.choice import open_channel, read_source, size_of
from mimodet.channels.gain import with_measured_gain
from mimodet.channels.rayleigh import Rayleigh
from mimodet.coding.users import choose_users
from mimodet.common.limits import MAX_POINTS, check_memory
from mimodet.engine.base import Detector
from mimodet.files.constellations import choose_modulation
from mimodet.impairments.interference import Interference
from mimodet.links.base import Link
from mimodet.links.blocks import BlockLink
from mimodet.links.bounds import BOUNDS, LargeSystem
from mimodet.links.flat import FlatLink
from mimodet.links.harq import HarqLink
from mimodet.links.rare.population import gaussians_of
from mimodet.links.slots import SlotLink
from mimodet.modulation.qam import square_qam
from mimodet.parts.kinds import kind_of
from mimodet.parts.options import unknown
from mimodet.parts.revisions import Algorithm
from mimodet.receivers.registry import Choice, choose
from mimodet.simulation import sweeps
from mimodet.simulation.experiment import Experiment
from mimodet.simulation.settings import Spec
from mimodet.simulation.sweep_order import applying_order
from mimodet.simulation.sweeps import Sweep, Value, as_value

_WHERE = {
    "receiver": "is for OFDM slots; give a grid, such as --grid 48",
    "block receiver": "learns from block to block; it needs pilot_blocks and data_blocks",
    "bound": "is a bound, and in block experiments no curve sees the truth",
}


@dataclass(frozen=True)
class Curve:
    """One receiver on one link."""

    label: str
    value: Value | tuple[Value, ...]  # Of each sweep, or None where that does not reach this curve.
    link: Link
    receiver: Algorithm
    settings: Experiment  # With the swept values.


@dataclass(frozen=True)
class Plan:
    link: Link  # Before any sweep.
    swept: str | None  # The sweeps' keys, with commas between them.
    curves: list[Curve]


class _Variant(NamedTuple):
    """A curve that is still being set up."""

    label: str
    values: tuple[Value, ...]
    settings: Experiment
    link: Link
    choice: Choice


def make_plan(experiment: Experiment) -> Plan:
    choices = _choices(experiment)
    if experiment.baseline is not None and experiment.baseline not in choices:
        raise unknown("baseline", experiment.baseline, choices)
    settings = _with_open_channel(experiment, experiment)
    link, each = _make_link(settings), _sweeps_of(experiment)
    if len(paths := [path for sweep in each for path in sweep.paths]) > len(set(paths)):
        raise ValueError(f"{max(paths, key=paths.count)} is swept twice")
    if math.prod(len(sweep.steps) for sweep in each) > MAX_POINTS:
        raise ValueError(f"the sweeps have too many combinations; the limit is {MAX_POINTS:,}")
    variants = [_Variant(label, (), settings, link, own) for label, own in choices.items()]
    order = applying_order(each, {part.name.replace("-", "_") for part in link.impair or ()})
    for number in order:
        variants = _swept(variants, each[number], experiment)
    for v in {(id(v.link), v.label): v for v in variants if each[1:]}.values():
        sweeps.check_distinct([path for n in order for path in each[n].paths], v.link, v.choice)
    variants = _in_given_order(variants, order)
    curves = [
        Curve(
            v.label,
            v.values if each[1:] else (*v.values, None)[0],
            v.link,
            _receiver(v),
            v.settings,
        )
        for v in variants
    ]
    return Plan(link, ",".join(sweep.key for sweep in each) or None, curves)


def _in_given_order(variants: list[_Variant], order: list[int]) -> list[_Variant]:
    """The values and the curves, as if the sweeps had been applied as they were given."""
    if order == sorted(order):
        return variants
    places = [order.index(number) for number in sorted(order)]
    variants = [v._replace(values=tuple(v.values[place] for place in places)) for v in variants]
    columns = zip(*((v.label, *v.values) for v in variants), strict=True)
    ranks = [{value: rank for rank, value in enumerate(dict.fromkeys(c))} for c in columns]
    return sorted(variants, key=lambda v: list(map(dict.__getitem__, ranks, (v.label, *v.values))))


def _sweeps_of(experiment: Experiment) -> list[Sweep]:
    given = experiment.sweep or ()
    return [Sweep.of(text) for text in ([given] if isinstance(given, str) else given)]


def _is_csi_aware(experiment: Experiment) -> bool:
    """A run records this, so it is false where there is no error, or a sweep is yet to set it."""
    if experiment.csi_aware is not None:
        return experiment.csi_aware
    swept = {path for sweep in _sweeps_of(experiment) for path in sweep.paths}
    return (experiment.csi_error > 0 or "csi_error" in swept) and "csi_aware" not in swept


def _choices(experiment: Experiment) -> dict[str, Choice]:
    """By label. Each estimator goes with every receiver that has not named its own."""
    named, is_used = [], not experiment.estimator
    for label, spec in _with_baseline(experiment).items():
        choice = choose(spec)
        if experiment.estimator and choice.takes("estimator") and "estimator" not in choice.stated:
            for own in (estimators := experiment.estimator):
                name, is_used = f"{label}, {own}" if len(estimators) > 1 else label, True
                named.append((name, choice.but("estimator", own)))
        else:
            named.append((label, choice))
    if not is_used:
        warnings.warn(
            "estimator has no effect without a receiver that leaves it open", stacklevel=5
        )
    for spec in experiment.bounds:
        name, colon, options = spec.partition(":")
        bound = BOUNDS.build(spec)
        named.append((f"{name}-{bound._word}{colon}{options}", choose(bound)))
    last, choices = dict(named), {}
    for label, choice in named:
        if choice[:2] != last[label][:2]:
            warnings.warn(
                f"two curves have the label {label!r}; one becomes '{label} ({choice.part})'",
                stacklevel=5,
            )
            label += f" ({choice.part})"
        choices[label] = choice
    return choices


def _with_baseline(experiment: Experiment) -> dict[str, Spec]:
    """A baseline that is no label, but names a detector, joins the others."""
    specs, baseline = experiment.detectors, experiment.baseline
    if baseline is None or baseline in specs or any(baseline.startswith(f"{s}, ") for s in specs):
        return specs
    try:
        choose(baseline.partition(":")[0])
    except ValueError:
        return specs
    return specs | {baseline: baseline}


def _with_open_channel(settings: Experiment, source: Experiment) -> Experiment:
    """So that a sweep reads no file again."""
    return replace(settings, **read_source(source, source.grid is not None))


def _make_link(experiment: Experiment) -> Link:
    rx, tx = size_of(experiment, channel := open_channel(experiment))
    slots = HarqLink if experiment.harq else SlotLink
    kind = BlockLink if experiment.data_blocks else slots if experiment.grid else FlatLink
    grid, code = experiment.grid and experiment.grid.with_streams(tx), experiment.code
    qam = None if experiment.qam is None else choose_modulation(experiment.qam)
    codes, qam, powers = choose_users(
        tx, qam, code or ("rs" if kind is BlockLink else None), experiment.powers, grid
    )
    code = codes if len(set(map(str, codes))) > 1 else next(iter(codes), None)
    channel = channel._for_users(tuple(own.layers for own in codes) or (1,) * tx)
    channel.check(rx, tx)
    settled = {
        "channel": channel,
        "rx": rx,
        "tx": tx,
        "grid": grid,
        "qam": qam,
        "code": code,
        "powers": powers,
        "csi_aware": _is_csi_aware(experiment),
    }
    names = (field.name for field in dataclasses.fields(kind))
    link = kind(**{name: settled.get(name, getattr(experiment, name)) for name in names})
    if experiment.rare:
        gaussians_of(link.channel, rx, tx)
    numbers = link.block * (
        link.channels_per_draw * rx * tx
        + 4 * link.vectors_per_draw // link.slots_per_draw * (rx + tx)
    )
    check_memory("one block of draws", 4 * numbers * link.dtype.itemsize)
    if experiment.vectors is not None and experiment.vectors % link.vectors_per_draw:
        raise ValueError(
            f"vectors is {experiment.vectors}; expected a multiple of {link.vectors_per_draw}, "
            "the vectors in one independent draw"
        )
    return _with_measured_gains(link)


def _with_measured_gains(link: Link) -> Link:
    """Those of users' own models: the link's, and the interferers'."""
    blocks = link.channels_per_draw if isinstance(link, BlockLink) else 0
    channel = with_measured_gain(link.channel, link.rx, link.tx, link.cell.grid, blocks)
    impair = link.impair and tuple(
        part._for_cell(link.cell) if isinstance(part, Interference) else part
        for part in link.impair
    )
    is_same = channel is link.channel and impair is None
    return link if is_same else replace(link, channel=channel, impair=impair)


def _receiver(variant: _Variant) -> Algorithm:
    link, choice = variant.link, variant.choice
    if link.turbo and isinstance(link, SlotLink):
        if choice.takes("passes") and "passes" not in choice.stated:
            choice = choice.but("passes", 1 + link.turbo)
        else:
            warnings.warn(f"turbo has no effect on {choice.part}", stacklevel=5)
    if choice.around and not isinstance(link, SlotLink):
        raise ValueError(f"an estimator {_WHERE['receiver']}")
    receiver: Any = choice.part
    if not isinstance(receiver, (*link.takes, Detector)):
        raise ValueError(f"{receiver} {_WHERE[kind_of(type(receiver)).word]}")
    receiver = (
        receiver if isinstance(receiver, link.takes) else link.around(receiver, choice.around)
    )
    if isinstance(receiver, LargeSystem):
        is_plain = isinstance(link, FlatLink) and type(link.channel) is Rayleigh
        if not is_plain or link.code or len(set(link.gains)) > 1:
            raise ValueError("large-system is for flat Rayleigh channels, equal powers and no code")
        square_qam(receiver.name, link.qam)
    link.check(receiver)
    return receiver


def _swept(variants: list[_Variant], sweep: Sweep, experiment: Experiment) -> list[_Variant]:
    """Variants that shared a link still do, so that their receivers see the same draws."""
    of_receivers = [sweeps.receiver_paths(v.choice, bool(experiment.grid)) for v in variants]
    known = dict.fromkeys(itertools.chain(*of_receivers))
    of_link = dict.fromkeys(
        path for v in variants for path in sweeps.link_paths(v.settings, v.link, known)
    )
    for path in sweep.paths:
        if path not in known | of_link:
            raise sweeps.unknown_path(path, known | of_link)
        if path in of_link and sweeps.is_stated(experiment, variants[0].link, path):
            warnings.warn(f"the sweep overrules the {path} that is given", stacklevel=5)

    def relinked(variant: _Variant, step: dict[str, str]) -> tuple[_Variant, list[Any]]:
        paths = [
            path
            for path in sweeps.link_paths(variant.settings, variant.link, known)
            if path in step
        ]
        settings = sweeps.with_link_values(
            variant.settings, variant.link, {p: step[p] for p in paths}
        )
        if "channel" in paths:
            settings = _with_open_channel(settings, replace(experiment, channel=step["channel"]))
        link = _make_link(settings) if paths else variant.link
        values = [
            step[p] if p == "channel" else sweeps.link_value(settings, link, p, step[p])
            for p in paths
        ]
        return variant._replace(settings=settings, link=link), values

    links, swept = {}, {}
    for variant, own in zip(variants, of_receivers, strict=True):
        # Papers count different things on one axis: iterations/moves sets the first that one has.
        paths = [path for path in sweep.paths if path in own and path not in of_link]
        paths = [path for path in paths if "." in path] + [p for p in paths if "." not in p][:1]
        for path in paths:
            if (
                variant.choice.is_spec
                and {path, path.removeprefix("detector.")} & variant.choice.stated
            ):
                raise ValueError(
                    f"{variant.label} sets {path}, which the sweep sets too; drop one of them"
                )
        for number, step in enumerate(sweep.steps):
            if (place := (id(variant.link), number)) not in links:
                links[place] = relinked(variant, step)
            (linked, values), choice = links[place], variant.choice
            for path in paths:
                choice, value = sweeps.choice_with_value(choice, path, step[path])
                values = [*values, value]
            key = variant.label, (*variant.values, as_value(values))
            swept[key] = _Variant(*key, linked.settings, linked.link, choice)
    return list(swept.values())
