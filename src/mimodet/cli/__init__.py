"""The `mimodet` command. Each command imports what it needs when it runs, so that help is quick."""

import gc
import os
import sys
import warnings

import typer

from mimodet import __version__
from mimodet.cli import compiling, detect, inspect, listing, plot, reproduce, simulate, train
from mimodet.common.progress import announce_compiling, console
from mimodet.common.tracebacks import users_line

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command(cls=simulate.Grouped)(simulate.simulate)
app.command()(detect.detect)
app.command()(train.train)
app.command()(reproduce.reproduce)
app.command()(plot.plot)
app.command()(inspect.inspect)
app.command("compile")(compiling.compile_ahead)
app.command("list")(listing.list_choices)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"mimodet {__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: bool = typer.Option(False, "--version", callback=_show_version, help="Show and exit."),
) -> None:
    """Recover x from y = Hx + n, and measure how well each detector does it.

    \b
    Example:
      mimodet simulate --rx 64 --tx 32 --qam 16 --snr 8:2:16 -d lmmse -d ep --out runs/first
    """


def run(arguments: list[str]) -> int:
    """Run a command and return its exit code."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: console.print(f"Warning: {message}")
            app(arguments, prog_name="mimodet")
    except SystemExit as exit:
        return int(exit.code or 0)
    except Exception as error:
        is_expected = isinstance(error, ValueError | OSError | ModuleNotFoundError | MemoryError)
        if not ((line := users_line(error)) or is_expected):
            raise
        kind = "" if is_expected else f"{type(error).__name__}: "
        console.print(f"Error: {kind}{error}" + f"\n  {line}" * bool(line))
        return 2
    return 0


def main() -> None:
    gc.set_threshold(50_000)  # At Python's 700, it collects again and again during imports.
    announce_compiling()
    for stream in (sys.stdout, sys.stderr):  # A legacy console may lack signs such as σ.
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        code = run(sys.argv[1:])
    except KeyboardInterrupt:
        code = 130
    if code == 130:
        console.print("Interrupted.")
        sys.stdout.flush()
        os._exit(code)  # All is saved, and Python would wait for the kernels still running.
    gc.freeze()  # No cycle needs collecting on the way out.
    sys.exit(code)
