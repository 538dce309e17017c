"""mimodet simulate"""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from mimodet.cli import common
from mimodet.cli.common import flag
from mimodet.common.printing import printable
from mimodet.common.progress import console

if TYPE_CHECKING:
    from mimodet.results.results import Results
    from mimodet.results.tables import Row

GROUPS = {
    "Channel": "rx tx channel variable axes normalize pick",
    "Users": "qam code powers",
    "Flat channels, slots or blocks": "vectors_per_channel grid harq pilot_blocks data_blocks",
    "Impairments": "impair",
    "Receivers": "detectors bounds estimator turbo csi_error csi_aware noise_error precision",
    "Points and budget": "snr ebn0 sweep vectors slots trials min_errors max_vectors stop_below",
    "Rare errors": "rare tolerance max_ladders",
    "Running and reporting": "target baseline metric formats seed threads scheduler",
}
_SHOWN = "throughput", "throughput_mbps", "channel_nmse_db", "transmissions"  # Unasked.


def simulate(
    file: Annotated[
        Path | None, typer.Argument(metavar="[EXPERIMENT.toml]", help="Flags override its keys.")
    ] = None,
    rx: common.Rx = None,
    tx: common.Tx = None,
    qam: Annotated[str | None, flag(common.QAM_HELP)] = None,
    snr: Annotated[str | None, flag("dB, as start:step:stop or a comma list.")] = None,
    ebn0: Annotated[str | None, flag("Eb/N0 in dB, in place of --snr.")] = None,
    detectors: Annotated[
        list[str] | None, flag("name or name:key=value,... Repeatable.", "-d", "--detector")
    ] = None,
    bounds: Annotated[
        list[str] | None,
        flag("Add mf (no interference), ml, or the limit large-system.", "--bound"),
    ] = None,
    sweep: Annotated[
        list[str] | None,
        flag("Vary any option, as in code.mcs=4,14. Repeatable.", metavar="PATH=VALUES"),
    ] = None,
    channel: common.ChannelSpec = None,
    variable: common.Variable = None,
    axes: common.Axes = None,
    normalize: common.Normalize = None,
    pick: common.Pick = None,
    powers: Annotated[str | None, flag("Each user's, in dB, as in 0,-3,-10.")] = None,
    csi_error: Annotated[float | None, flag("Variance of the error in each entry of H.")] = None,
    csi_aware: Annotated[
        bool | None,
        flag("Tell detectors the noise that it adds. Default: yes.", "--csi-aware/--csi-unaware"),
    ] = None,
    noise_error: Annotated[float | None, flag("dB by which detectors overrate the noise.")] = None,
    vectors_per_channel: Annotated[int | None, flag("Vectors on each draw. Default: 1.")] = None,
    precision: Annotated[str | None, flag("single (default) or double.")] = None,
    code: Annotated[
        list[str] | None, flag("ldpc, tb or rs:key=value,... Once, or once for each user.")
    ] = None,
    turbo: Annotated[int | None, flag("Times that the decoder feeds the detector.")] = None,
    pilot_blocks: Annotated[int | None, flag("Run block by block, with these first.")] = None,
    data_blocks: Annotated[int | None, flag("Coded blocks after the pilots.")] = None,
    trials: Annotated[int | None, flag("Exactly this many per point, block by block.")] = None,
    grid: common.GridSpec = None,
    harq: Annotated[
        str | None, flag("At most so many transmissions, then key=value,... See `list harq`.")
    ] = None,
    impair: Annotated[
        list[str] | None, flag("interference, offset, adc or evm:key=value,... Repeatable.")
    ] = None,
    estimator: Annotated[
        list[str] | None,
        flag(f"{common.ESTIMATOR_HELP} Repeatable. Also as in -d ep:estimator=ls."),
    ] = None,
    slots: Annotated[
        int | None,
        flag("Exactly this many per point, on a grid. --harq rounds it up to whole runs."),
    ] = None,
    vectors: Annotated[str | None, flag("Exactly this many per point.", metavar="N")] = None,
    min_errors: Annotated[
        str | None, flag("End a point once this many draws had errors. Default: 100.", metavar="N")
    ] = None,
    max_vectors: Annotated[
        str | None,
        flag("End a point here at the latest. Default: 1e6, but 100 draws or more.", metavar="N"),
    ] = None,
    stop_below: Annotated[float | None, flag("Skip higher SNRs once BER is below this.")] = None,
    rare: Annotated[
        bool | None, flag("Reach rates too low to count, by splitting.", "--rare/--no-rare")
    ] = None,
    tolerance: Annotated[
        float | None, flag("Their 95% interval, as a share. Default: 0.3.")
    ] = None,
    max_ladders: Annotated[
        int | None, flag("End a curve here at the latest. Default: 512.")
    ] = None,
    target: Annotated[
        float | None,
        flag(
            "Report the SNR for this rate (1e-3), or this share of the greatest throughput (0.7)."
        ),
    ] = None,
    baseline: Annotated[
        str | None, flag("Report each detector's gain in dB over this one.", metavar="DETECTOR")
    ] = None,
    metric: Annotated[
        str | None, flag("What to plot: ber (default), ser, throughput_mbps, ...")
    ] = None,
    formats: Annotated[list[str] | None, flag("Also plot as pdf or svg.", "--format")] = None,
    seed: Annotated[int | None, flag("Default: 0.")] = None,
    threads: common.Threads = None,
    scheduler: common.Scheduler = None,
    plugins: common.Plugins = None,
    out: Annotated[Path | None, flag("The run directory. A run in it is resumed.")] = None,
) -> None:
    """Measure error rates against SNR.

    \b
    Example:
      mimodet simulate --rx 64 --tx 32 --qam 16 --snr 8:2:16 -d lmmse -d ep --out runs/first
    """
    flags = {key: value for key, value in locals().items() if value is not None}
    from mimodet.parts.options import option_names
    from mimodet.simulation import runner
    from mimodet.simulation.experiment import Experiment

    common.load_plugins(plugins)
    settings = {key: flags[key] for key in option_names(Experiment) if key in flags}
    experiment = Experiment.load(file, **settings) if file else Experiment(**settings)
    print_results(runner.run(experiment, out, by_stream=True, prints=True), experiment.metric)
    if out is not None:
        console.print(f"Wrote {out / 'results.csv'} and {out / 'curves.png'}")


class Grouped(TyperCommand):
    """Its help lists the flags in the groups that an Experiment has them in."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        flags = {own.name: own.get_help_record(ctx) for own in self.get_params(ctx)}
        for title, names in GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([flags.pop(name) or ("", "") for name in names.split()])
        with formatter.section("Others"):
            formatter.write_dl([record for record in flags.values() if record])


def _rate(row: "Row", name: str) -> str:
    return f"{row[name]:.2e}" if row[name] else f"< {row[f'{name}_high']:.1e}"


def _microseconds(row: "Row") -> str:
    value = row["seconds_per_vector"] * 1e6
    return f"{value:,.1f}" if value >= 1 else f"{value:.2g}"


def _whole(key: str, row: "Row") -> str:
    return f"{row[key]:,.0f}" if key in row else ""


def print_results(results: "Results", metric: str | None) -> None:
    main, axis, rows = results.main_metric, results.axis, results.rows
    axis_name = "SNR" if axis == "snr_db" else "Eb/N0"
    naming: dict[str, Any] = {"detector": lambda row: row["detector"]}
    for swept in results.swept_columns:
        naming[swept] = lambda row, key=swept: "" if row[key] is None else str(row[key])
    columns = naming | {
        f"{axis_name} (dB)": lambda row: f"{row[axis]:g}",
        "vectors": lambda row: f"{row['vectors']:,}",
        main.upper(): lambda row: _rate(row, main),
        "95% interval": lambda row: f"{row[f'{main}_low']:.1e} to {row[f'{main}_high']:.1e}",
        "SER": lambda row: _rate(row, "ser"),
    }
    if "method" in rows[0]:
        columns["method"] = lambda row: row["method"]
    if any("ber_floor_limit" in row for row in rows):
        columns["no floor above"] = lambda row: (
            f"{row['ber_floor_limit']:.1e}" if "ber_floor_limit" in row else ""
        )
    if "code" in results.link:
        columns["coded BER"] = lambda row: _rate(row, "coded_ber")
    if "grid" in results.link:
        columns["bits per element"] = lambda row: f"{row['throughput']:.3f}"
        columns["Mb/s"] = lambda row: f"{row['throughput_mbps']:.3f}"
        columns["channel NMSE (dB)"] = lambda row: (
            f"{row['channel_nmse_db']:.1f}" if "channel_nmse_db" in row else ""
        )
    if any("transmissions" in row for row in rows):
        columns["transmissions"] = lambda row: f"{row.get('transmissions', 1):.2f}"
    if metric not in (None, main, "ser", *_SHOWN):
        columns[str(metric)] = lambda row: f"{row[metric]:.4g}" if metric in row else ""
    _print(results.title, columns, rows)

    needed, goal = f"{axis}_needed", f"{main.upper()} {results.target:g}"
    goal = f"{100 * results.target:g}% throughput" if results.throughput else goal
    columns = naming | {
        f"{axis_name} for {goal}": lambda row: (
            "not crossed" if row[needed] is None else f"{row[needed]:.2f} dB"
        ),
        "CPU µs per vector": _microseconds,
    }
    summary = results.summary()
    if "method" in rows[0]:
        columns["slope"] = lambda row: "" if row["slope"] is None else f"{row['slope']:.1f}"
    for key in ("multiplications", "parameters"):
        if any(key in row for row in summary):
            columns[key] = partial(_whole, key)
    if results.baseline is not None:
        columns[f"against {results.baseline}, with a 95% interval"] = lambda row: row["comparison"]
    _print("Summary", columns, summary)
    if total := sum((seconds := results.cpu_seconds).values()):
        shares = ", ".join(f"{stage} {spent / total:.0%}" for stage, spent in seconds.items())
        print(printable(f"CPU time: {total:,.2f} s, of which {shares}."))
    for label, note in {row["detector"]: row["note"] for row in summary if "note" in row}.items():
        print(printable(f"Note on {label}: {note}."))
    for row in rows:
        if row.get("cut_short"):
            console.print(
                f"Warning: {printable(row['detector'])} ran out of its budget on "
                f"{row['cut_short']:,} of {row['vectors']:,} vectors at {row[axis]:g} dB."
            )


def _print(title: str, columns: dict[str, Any], rows: "list[Row]") -> None:
    cells = [[show(row) for show in columns.values()] for row in rows]
    common.print_table(title, list(columns), cells)
