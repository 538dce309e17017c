"""mimodet train"""

from pathlib import Path
from typing import Annotated

import typer

from mimodet.cli import common
from mimodet.cli.common import flag


def train(
    detector: Annotated[
        str, typer.Argument(help="name or name:key=value,..., as in ths:layers=20.")
    ],
    qam: Annotated[str, flag("A square QAM: 4 or qpsk, 16, ... 4096.")],
    snr: Annotated[str, flag("dB: one value, low:high for a range, or a list to draw from.")],
    out: Annotated[Path, flag("The .safetensors file to write.")],
    rx: common.Rx = None,
    tx: Annotated[
        str | None, flag("Streams: one number, or low:high or a list to draw from.")
    ] = None,
    channel: common.ChannelSpec = None,
    variable: common.Variable = None,
    axes: common.Axes = None,
    normalize: common.Normalize = None,
    pick: common.Pick = None,
    steps: Annotated[int | None, flag("Default: the detector's own, as for the next two.")] = None,
    learning_rate: Annotated[float | None, flag("Adam's, at its peak.")] = None,
    batch: Annotated[int | None, flag("Channel draws in a step.")] = None,
    incremental: Annotated[
        bool | None,
        flag("Add layers one by one, or (default) train all.", "--incremental/--all-layers"),
    ] = None,
    mixed_precision: Annotated[
        bool | None, flag("Multiply in bfloat16, where that is faster.", "--mixed-precision")
    ] = None,
    seed: Annotated[int | None, flag("Default: 0.")] = None,
    device: Annotated[str | None, flag("PyTorch's name for it. Default: cpu.")] = None,
    threads: common.Threads = None,
    plugins: common.Plugins = None,
) -> None:
    """Train a learned detector. After an interruption, the same command goes on.

    \b
    Example:
      mimodet train ths --rx 32 --tx 50 --qam 4 --snr 20 --out ths.safetensors
    """
    flags = {key: value for key, value in locals().items() if value is not None}
    import mimodet

    common.load_plugins(flags.pop("plugins", None))
    trained = mimodet.train(**flags, progress=True)
    own = "".join(f" --plugin {path}" for path in plugins or ())
    print(f"Wrote {out}. Use it as -d {trained.name}:weights={out}{own}")
