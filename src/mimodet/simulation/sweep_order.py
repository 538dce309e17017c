"""The order in which sweeps are applied, so that a row is what its labels say."""

import itertools

from mimodet.parts.specs import leading
from mimodet.receivers.registry import stated_paths
from mimodet.simulation.sweeps import Sweep

_LEADING_OPTIONS = {"grid": "subcarriers", "harq": "transmissions"}  # As in --grid 48.


def applying_order(sweeps: list[Sweep], impairments: set[str]) -> list[int]:
    """The sweeps' numbers. One that replaces a part comes before those that set its options.

    `impairments` has the names of the experiment's own. Other sweeps stay in the given order.
    """
    impairments = impairments | {
        _name(step["impair"]) for sweep in sweeps for step in sweep.steps if "impair" in step
    }

    def sets_part_of(first: Sweep, second: Sweep) -> bool:
        pairs = itertools.product(first.paths, second.paths)
        return any(_holds(outer, inner, impairments) for outer, inner in pairs)

    order, waiting = [], list(range(len(sweeps)))
    while waiting:
        for number in waiting:
            if not any(sets_part_of(sweeps[n], sweeps[number]) for n in waiting if n != number):
                break
        else:
            keys = " and ".join(sweeps[number].key for number in waiting)
            raise ValueError(f"the sweeps {keys} replace each other's parts; split one of them")
        order.append(number)
        waiting.remove(number)
    for first, second in itertools.permutations(sweeps, 2):
        _check_stated_options(first, second, impairments)
    return order


def _name(spec: str) -> str:
    return spec.partition(":")[0].strip().replace("-", "_")


def _holds(outer: str, inner: str, impairments: set[str]) -> bool:
    """Whether setting the path `outer` undoes what was set at `inner`."""
    owner, _, option = inner.partition(".")
    if owner in impairments and option:
        inner = f"impair.{inner}"
    if inner.startswith(f"{outer}.") or (outer, owner) == ("channel", "pick"):
        return True
    # code.mcs is for all users, and code.2.mcs for one of them.
    setting, _, option = outer.partition(".")
    return setting in ("code", "impair") and inner.split(".", 2)[::2] == [setting, option]


def _check_stated_options(first: Sweep, second: Sweep, impairments: set[str]) -> None:
    """A swept part's label would show an option that another sweep has changed."""
    for step, inner in itertools.product(first.steps, second.paths):
        for outer, spec in step.items():
            if "." in outer or not _holds(outer, inner, impairments):
                continue
            if outer in _LEADING_OPTIONS:
                stated = set(leading(outer, spec, _LEADING_OPTIONS[outer]))
            else:
                stated = set(stated_paths(spec)) if "=" in spec else set()
            *owners, option = inner.split(".")
            if outer not in ("code", "impair"):
                option = inner.removeprefix(f"{outer}.")
            if option in stated and impairments.intersection(owners) <= {_name(spec)}:
                raise ValueError(f"{outer}={spec} sets {option}, which the sweep {inner} sets too")
