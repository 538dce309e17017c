"""mimodet plot"""

from pathlib import Path
from typing import Annotated

import typer

from mimodet.cli.common import flag


def plot(
    directories: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Run directories.")],
    metric: Annotated[str | None, flag("ber (default), ser, nmse_db, ...")] = None,
    out: Annotated[
        Path | None,
        flag(
            "A .png, .pdf or .svg image, a .dat table for pgfplots, or the summary as .tex. "
            "Default: DIR/curves.png, or curves.png for several."
        ),
    ] = None,
    by_stream: Annotated[
        bool, flag("Draw each stream's rate, as streams.png.", "--by-stream")
    ] = False,
    x: Annotated[
        str | None,
        flag("multiplications, seconds_per_vector, snr_db, ebn0_db or a swept option.", "--x"),
    ] = None,
    at: Annotated[
        float | None, flag("Keep this SNR alone. Else a cost meets the needed SNR.")
    ] = None,
    target: Annotated[float | None, flag("The rate of a needed SNR. Default: the run's.")] = None,
    baseline: Annotated[
        str | None, flag("For the gains in a .tex table. Default: the run's.")
    ] = None,
    curves: Annotated[
        list[str] | None, flag("Choose a curve: LABEL, or 'LABEL as NAME'. Repeatable.", "--curve")
    ] = None,
    style: Annotated[str | None, flag("screen (default), or paper for a journal's column.")] = None,
    title: Annotated[str | None, flag("Default: the link, or none for a paper.")] = None,
    xlim: Annotated[str | None, flag("As low:high.")] = None,
    ylim: Annotated[str | None, flag("As low:high, such as 1e-5:1.")] = None,
    intervals: Annotated[
        bool | None,
        flag(
            "Show 95% intervals also for points without errors, or none at all.",
            "--intervals/--no-intervals",
        ),
    ] = None,
    math: Annotated[
        bool | None, flag("Set $...$ in names and the title as mathematics.", "--math")
    ] = None,
) -> None:
    """Draw the curves of one or more runs, or write them as a table.

    \b
    Example:
      mimodet plot runs/first runs/second --metric ser --out both.pdf
    """
    flags = {key: value for key, value in locals().items() if value is not None}
    from mimodet.parts.options import option_names
    from mimodet.results import exports
    from mimodet.results.results import Results
    from mimodet.results.views import View, make_view

    view = make_view({k: flags[k] for k in option_names(View) if k in flags}, False, by_stream)
    several = len(directories) > 1
    out = out or (Path() if several else directories[0]) / (
        "streams.png" if by_stream else "curves.png"
    )
    names = [path.resolve().name if several else "" for path in directories]
    if len(set(names)) < len(names):
        names = [str(path) for path in directories]
    runs = {name: Results.load(path) for name, path in zip(names, directories, strict=True)}
    exports.write(runs, view, out)
    print(f"Wrote {out}")
