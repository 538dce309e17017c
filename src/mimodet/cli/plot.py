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
        flag("A .png, .pdf or .svg file. Default: DIR/curves.png, or curves.png for several."),
    ] = None,
    by_stream: Annotated[
        bool, flag("Draw each stream's rate, as streams.png.", "--by-stream")
    ] = False,
) -> None:
    """Draw the curves of one or more runs.

    \b
    Example:
      mimodet plot runs/first runs/second --metric ser --out both.pdf
    """
    from mimodet.results import plots
    from mimodet.results.results import Results

    several = len(directories) > 1
    out = out or (Path() if several else directories[0]) / (
        "streams.png" if by_stream else "curves.png"
    )
    plots.check_format(out)
    names = [path.resolve().name if several else "" for path in directories]
    if len(set(names)) < len(names):
        names = [str(path) for path in directories]
    runs = {name: Results.load(path) for name, path in zip(names, directories, strict=True)}
    plots.save(plots.draw(runs, plots.new_axes(), metric, "stream" if by_stream else None), out)
    print(f"Wrote {out}")
