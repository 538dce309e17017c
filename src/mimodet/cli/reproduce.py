"""mimodet reproduce"""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from mimodet.cli import common
from mimodet.cli.common import flag
from mimodet.common.progress import console


def reproduce(
    study: Annotated[
        str | None, typer.Argument(help="A study's name, or your own study file. None lists them.")
    ] = None,
    out: Annotated[Path | None, flag("The directory. A study in it is resumed.")] = None,
    full: Annotated[bool, flag("Use the paper's budget, which takes hours.", "--full")] = False,
    threads: common.Threads = None,
    scheduler: common.Scheduler = None,
    plugins: common.Plugins = None,
) -> None:
    """Rerun a paper or 3GPP's tests, and check the claims. Writes plots and report.md.

    \b
    Example:
      mimodet reproduce irsd --out runs/irsd
    """
    from mimodet.studies.study import load_study, study_file, study_names

    if study is None:
        for name in study_names():
            print(f"{name:<13}{load_study(study_file(name)).title}")
        return
    path = study_file(study)
    if out is None:
        raise ValueError(f"--out is missing; expected a directory, such as runs/{path.stem}")
    from mimodet.studies import report, runner

    common.load_plugins(plugins)
    findings = runner.reproduce(path, out, full, threads, scheduler)
    texts = Counter(finding.claim.text for finding in findings)
    for finding in findings:
        text, figure, published, _, ours, interval, _, verdict = report.cells(finding)
        paper = f"; paper {published}" if published else ""
        text = f"{figure}, {text}" if texts[text] > 1 else text
        print(f"{verdict:<24}{text}: {ours} ({interval}){paper}")
    print(f"\n{report.tally(findings)}")
    console.print(f"Wrote {out / report.NAME}")
