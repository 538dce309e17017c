"""Running a study into a directory, where each part resumes by itself."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w

from mimodet.common.extras import require
from mimodet.common.progress import console
from mimodet.formats.atomic import despite_held_files, write_text
from mimodet.formats.settings import read_settings
from mimodet.parts.kinds import build
from mimodet.results import plots
from mimodet.results.directory import lock_directory
from mimodet.results.tables import Table, to_csv
from mimodet.results.views import Picture, Series, View, x_column
from mimodet.runtime.threads import threads as use_threads
from mimodet.simulation import experiment, runner
from mimodet.simulation.experiment import Experiment
from mimodet.studies import probes, report
from mimodet.studies.claims import Data
from mimodet.studies.looks import Finding, Wanted, settle
from mimodet.studies.study import FORMAT, Figure, Keys, Study, load_study
from mimodet.training.loop import train


def reproduce(
    path: Path, out: Path, full: bool, threads: int | None, scheduler: str | None
) -> list[Finding]:
    study, copy = load_study(path), out / "study.toml"
    if copy.exists() and (other := read_settings(copy, FORMAT).get("title", "")) != study.title:
        raise ValueError(f"{out} holds another study, {other!r}; choose another directory")
    if not copy.exists() and (out / report.NAME).exists():
        raise ValueError(f"{out} holds a {report.NAME} but no study; choose another directory")
    if study.weights and not (out / "weights").exists():
        require("torch", "train")  # Now, and not minutes into the run.
    with lock_directory(out), use_threads(threads):
        if not copy.exists():  # The user may have edited it since.
            write_text(copy, tomli_w.dumps(read_settings(path, FORMAT)))
        run, data, images = _Run(study, out, full, scheduler), {}, {}
        for number, (name, figure) in enumerate(study.figures.items(), 1):
            console.print(f"{name} ({number} of {len(study.figures)}): {figure.caption}")
            try:
                data[name], images[name] = (run.probe if figure.probe else run.simulate)(
                    name, figure
                )
            except ValueError as error:
                raise ValueError(f"figure {name}: {error}") from None
        looks = {n: 1 if full or f.probe else f.looks for n, f in study.figures.items()}
        findings = settle(study.claims, data, looks, run.again)
        report.write(out, study, findings, images, full)
    return findings


def _data(results: Table, x: str, metric: str) -> Data:
    return Data(results.rows, x, metric, results.ordered())


class _Run:
    """Each method makes one figure, and returns its data and its images."""

    def __init__(self, study: Study, out: Path, full: bool, scheduler: str | None) -> None:
        self._study, self._out, self._full = study, out, full
        self._place = {"scheduler": scheduler} if scheduler else {}
        self._suffix = "-full" if full else ""
        self._first: dict[str, tuple[list[Experiment], Data]] = {}

    def _budget(self, changes: Keys) -> Keys:
        return changes if self._full else {}

    def _train(self, name: str) -> str:
        """Returns the weights' path from a figure's folder."""
        file = f"weights/{name}{self._suffix}.safetensors"
        if not (self._out / file).exists():
            flags = dict(self._study.weights[name])
            flags |= self._budget(flags.pop("full", {}))
            (self._out / "weights").mkdir(exist_ok=True)
            console.print(f"Training {name}")
            train(flags.pop("detector", name), out=self._out / file, progress=True, **flags)
        return f"../{file}"

    def _with_weights(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: self._with_weights(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self._with_weights(item) for item in value]
        for name in self._study.weights:
            if isinstance(value, str) and f"{{{name}}}" in value:
                value = value.replace(f"{{{name}}}", self._train(name))
        return value

    def simulate(self, name: str, figure: Figure) -> tuple[Data, list[Path]]:
        settings = self._with_weights(figure.settings)
        # Weights trained for longer make other detectors, which cannot share the counts.
        folder = self._out / (name if settings == figure.settings else name + self._suffix)
        folder.mkdir(exist_ok=True)
        file = folder / "experiment.toml"
        write_text(file, tomli_w.dumps({"format": experiment.FORMAT, **settings}))
        experiments = []
        for number, changes in enumerate(({}, *figure.more)):
            changes = self._with_weights(changes) | self._place
            changes |= self._budget(changes.pop("full", figure.full))
            experiments.append(Experiment.load(file, **changes))
            results = runner.run(experiments[-1], folder, plots=number == len(figure.more))
        for metric in figure.plots:
            drawn = plots.draw({"": results}, View(metric=metric))
            with despite_held_files():
                plots.save(drawn, folder / f"{metric}.png")
        data = _data(results, x_column(results), experiments[-1].metric or results.main_metric)
        self._first[name] = experiments, data
        is_one_point = len({(entry.value, entry.snr_db) for entry in results.entries}) == 1
        main = "blocks" if is_one_point and results.block_rows else "curves"
        return data, [folder / f"{image}.png" for image in (main, *figure.plots)]

    def again(self, name: str, look: int, wanted: Wanted) -> Data:
        """Some points of a simulated figure, with another seed."""
        console.print(f"{name}: look {look} at the claims that are still open")
        (experiments, first), folder = self._first[name], self._out / name / f"look-{look}"
        axis = f"{experiments[0].axis}_db"
        only = {(e.label, e.value, getattr(e, axis)): draws for e, draws in wanted}
        for given in experiments:
            reseeded = replace(given, seed=(given.seed + look - 1) % 2**64)
            results = runner.run(reseeded, folder, only=only, plots=False)
        return _data(results, first.x, first.metric)

    def probe(self, name: str, figure: Figure) -> tuple[Data, list[Path]]:
        settings = figure.settings | self._budget(figure.full)
        data, folder = (
            build("probe", probes.CLASSES, str(figure.probe), **settings).run(),
            self._out / name,
        )
        folder.mkdir(exist_ok=True)
        with despite_held_files():
            write_text(folder / "results.csv", to_csv(data.rows))
        images = {
            metric: folder / f"{metric}.png" for metric in (data.metric, *figure.plots) if data.x
        }
        for metric, image in images.items():
            curves: dict[str, Any] = {}
            for row in data.rows:
                if metric in row:
                    curves.setdefault(row["detector"], []).append(row)
            ax = plots.new_axes()
            ax.set_yscale("log")
            series = [Series(label, "", rows) for label, rows in curves.items()]
            with despite_held_files():
                plots.save(plots.draw_picture(Picture(series, data.x, metric), View(), ax), image)
        return data, list(images.values())
