"""A run's table as users get it, able to load and to plot itself."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mimodet.results.directory import read_table
from mimodet.results.tables import Table
from mimodet.results.views import make_view

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Results(Table):
    """Iterating gives a dict per detector and point, so `pandas.DataFrame(results.rows)` works."""

    @classmethod
    def load(cls, directory: str | os.PathLike[str]) -> "Results":
        """The results in a run directory, finished or not."""
        return cls(**vars(read_table(directory)))

    def plot(
        self,
        metric: str | None = None,
        ax: "Axes | None" = None,
        *,
        by_block: bool = False,
        by_stream: bool = False,
        **view: Any,
    ) -> "Figure":
        """Draw `metric` (ber, ser, nmse_db, ...) with its intervals, on `ax` or a new figure.

        `by_block` draws a block experiment's SER against the block's index. `by_stream` draws each
        stream's error rate, at the point where a detector is nearest to the target. `view` holds
        the other flags of `mimodet plot`, such as x, style, curves and ylim.
        """
        from matplotlib import pyplot

        from mimodet.results.plots import SIZES, draw

        chosen = make_view(view | {"metric": metric}, by_block, by_stream)
        ax = ax or pyplot.subplots(figsize=SIZES[chosen.style], layout="constrained")[1]
        return draw({"": self}, chosen, ax)

    def export(self, path: str | os.PathLike[str], **view: Any) -> None:
        """Write an image, a .dat table for pgfplots or a .tex table, as `mimodet plot` does."""
        from mimodet.results.exports import write

        write({"": self}, make_view(view), Path(path))
