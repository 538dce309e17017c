"""mimodet compile"""

import time
from typing import Annotated

import typer

from mimodet.cli import common


def compile_ahead(
    names: Annotated[
        list[str] | None,
        typer.Argument(help="Those of `mimodet list`. Default: all.", show_default=False),
    ] = None,
    rare: Annotated[
        bool,
        common.flag("Also for double precision, real symbols and over 320 streams.", "--all"),
    ] = False,
    threads: common.Threads = None,
) -> None:
    """Compile kernels for this CPU ahead of their first use, as for a container or a cluster.

    \b
    Example:
      mimodet compile ep joint
    """
    from mimodet.common.progress import progress_bars
    from mimodet.simulation.compiling import cache_folder, jobs_for, run_jobs

    jobs, start, folder = jobs_for(names or [], rare), time.monotonic(), cache_folder()
    with progress_bars(True) as report:
        run_jobs(jobs, threads, report)
    print(f"The kernels are ready after {time.monotonic() - start:.0f} s, under {folder}")
