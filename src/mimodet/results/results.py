"""A run's table as users get it, able to load and to plot itself."""

import os
from typing import TYPE_CHECKING

from mimodet.results.directory import read_table
from mimodet.results.tables import Table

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
    ) -> "Figure":
        """Draw `metric` (ber, ser, nmse_db, ...) with its intervals, on `ax` or a new figure.

        `by_block` draws a block experiment's SER against the block's index. `by_stream` draws each
        stream's error rate, at the point where a detector is nearest to the target.
        """
        from matplotlib import pyplot

        from mimodet.results.plots import SIZE, draw

        ax = ax or pyplot.subplots(figsize=SIZE, layout="constrained")[1]
        return draw(
            {"": self}, ax, metric, "block" if by_block else "stream" if by_stream else None
        )
