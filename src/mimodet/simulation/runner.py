"""Running an experiment."""

import itertools
import os
import time
import warnings
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mimodet.common.progress import Report, progress_bars
from mimodet.common.tracebacks import UsersFramesOnly
from mimodet.parts.uses import Use
from mimodet.results.counts import Tally
from mimodet.results.directory import open_directory
from mimodet.results.entries import SHARE_METRICS, USUAL_SHARE, Entry
from mimodet.results.results import Results
from mimodet.results.tables import Table
from mimodet.simulation import provenance
from mimodet.simulation.caveats import about_network, find_caveats
from mimodet.simulation.climbs import Climbs
from mimodet.simulation.cluster import cluster_workers
from mimodet.simulation.experiment import Experiment
from mimodet.simulation.floors import Checks, Floors
from mimodet.simulation.local import local_workers
from mimodet.simulation.plan import Plan, make_plan
from mimodet.simulation.schedule import Cell, Outlook, Schedule, Task
from mimodet.simulation.workers import Done, Workers, pass_on

Budgets = Mapping[tuple[str, Any, float], int]  # By label, swept value and point.

_SAVE_SECONDS = 0.25
_SAVING_SHARE = 0.02  # Of the time, at most. Saving holds the interpreter lock.


def simulate(
    experiment: Experiment,
    out: str | os.PathLike[str] | None = None,
    *,
    client: Any = None,
    progress: bool = False,
) -> Results:
    """Run the experiment.

    With `out`, the results go to that directory as they come, and what it already holds of this
    experiment is kept and not computed again. `client` is a Dask client to run on.
    """
    if not isinstance(experiment, Experiment):
        raise ValueError(f"experiment is {type(experiment).__name__}; expected an Experiment")
    with UsersFramesOnly():
        return run(experiment, None if out is None else Path(out), client, progress, by_stream=True)


def run(
    experiment: Experiment,
    out: Path | None,
    client: Any = None,
    progress: bool = True,
    *,
    by_stream: bool = False,
    prints: bool = False,
    only: Budgets | None = None,
    plots: bool = True,
) -> Results:
    """With `only`, just those points get exactly so many draws.

    `by_stream` adds the plot of the streams, which takes seconds if there are hundreds. `prints`
    says that the caller shows the experiment's metric.
    """
    plan = make_plan(experiment)
    is_exact = only is not None or experiment.exact_draws(1) is not None
    offers = {
        Use.RULES: experiment.exact_draws(1) is None,
        Use.RARE: experiment.rare,
        Use.LOCAL: client is None and experiment.scheduler is None,
        Use.OWN_CLIENT: client is None,
        Use.DIRECTORY: out is not None,
        Use.OUTPUT: out is not None or prints or experiment.metric in SHARE_METRICS,
    }
    for caveat in find_caveats(plan, {use for use in offers if offers[use]}):
        warnings.warn(caveat, stacklevel=3)
    results = _empty_results(experiment, plan)
    with ExitStack() as stack:
        if offers[Use.LOCAL]:
            workers = stack.enter_context(local_workers(plan, experiment.threads))
        else:
            workers = stack.enter_context(cluster_workers(client or experiment.scheduler, plan))
            for curve in plan.curves:  # A worker's warning would go to its own log.
                with curve.link.checking(experiment.points[0], [curve.receiver]):
                    pass
        save: Callable[[], None] = lambda: None  # noqa: E731
        if out is not None:
            record = provenance.record(experiment, plan)
            directory = stack.enter_context(open_directory(out, results, record))
            results, save = directory.results, directory.save_state
        cells = _cells(experiment, plan, results, only)
        try:
            with progress_bars(progress) as report:
                schedule = Schedule(experiment, cells, is_exact, workers.appetite)
                _work_through(schedule, workers, save, report)
                climbs = Climbs(experiment, cells)
                for _ in ("pilots", "ladders"):
                    _work_through(climbs, workers, save, report)
                _work_through(Checks(experiment, cells, workers.appetite), workers, save, report)
                _work_through(Floors(experiment, cells), workers, save, report)
            for caveat in climbs.caveats():
                warnings.warn(caveat, stacklevel=3)
        finally:
            if out is not None:
                directory.save_state()
                directory.save_tables()
        if out is not None and plots:
            directory.save_plots(experiment.formats, experiment.metric, by_stream)
    return Results(**vars(results))


def _empty_results(experiment: Experiment, plan: Plan) -> Table:
    entries = []
    for curve in plan.curves:
        spec, parts = str(curve.receiver), provenance.curve_parts(curve.receiver, curve.link)
        about = about_network(curve)
        for point in experiment.points:
            snr, ebn0 = (curve.link.decibels(point, axis) for axis in ("snr", "ebn0"))
            entries.append(Entry(curve.label, curve.value, snr, ebn0, spec, Tally(), parts, *about))
    title = provenance.title(experiment, plan.link, plan.swept)
    link, shared = provenance.link_identity(plan.link), provenance.link_parts(plan.link)
    table = Table(link, title, plan.swept, experiment.target, entries, shared)
    table.baseline = experiment.baseline
    if experiment.metric in SHARE_METRICS:
        table.throughput = experiment.metric
        table.target = experiment.changed().get("target", USUAL_SHARE)
    return table


def _cells(experiment: Experiment, plan: Plan, results: Table, only: Budgets | None) -> list[Cell]:
    entries = {(e.label, e.value, getattr(e, results.axis)): e for e in results.entries}
    cells = []
    for curve in plan.curves:
        before, most = None, curve.settings.most_draws(curve.link.vectors_per_draw)
        for point in experiment.points:
            place = curve.label, curve.value, point
            if limit := most if only is None else only.get(place):
                before = Cell(curve, point, entries[place], before, limit)
                cells.append(before)
    return cells


def _work_through(
    schedule: Schedule | Climbs | Floors, workers: Workers, save: Callable[[], None], report: Report
) -> None:
    upcoming = schedule.tasks()
    flying: deque[tuple[Task, Any]] = deque()
    unsaved, next_report, next_save = False, 0.0, 0.0
    try:
        while True:
            workers.review(schedule.outlook if isinstance(schedule, Schedule) else Outlook)
            room = max(workers.capacity() - len(flying), 0)
            new = list(itertools.islice(upcoming, room))
            among = len(flying) + len(new) if len(new) < room else None
            flying += ((task, workers.submit(task, among)) for task in new)
            if not flying:
                return
            task, future = flying[0]
            if (now := time.monotonic()) >= next_report:
                report(*schedule.describe(task))
                next_report = now + _SAVE_SECONDS
            if unsaved and now >= next_save:
                save()
                unsaved = False
                next_save = now + max(_SAVE_SECONDS, (time.monotonic() - now) / _SAVING_SHARE)
            if not schedule.is_wanted(task):
                flying.popleft()[1].cancel()
            elif (done := workers.result(future, _SAVE_SECONDS)) is not None:
                schedule.add(flying.popleft()[0], done.outcomes)
                _add_stages(task.cells, done)
                pass_on(done.warnings, task.cells[0].curve.link)
                unsaved = True
    finally:
        for _, future in flying:
            future.cancel()


def _add_stages(cells: list[Cell], done: Done) -> None:
    for cell, stages in zip(cells, done.stages, strict=True):
        for name, seconds in stages.items():
            cell.entry.stages[name] = cell.entry.stages.get(name, 0.0) + max(seconds, 0)
