"""The chart of the members' weights."""

import pandas as pd
from matplotlib.figure import Figure

from mortnet.charts.canvas import canvas, colour, legend
from mortnet.settings.plain_names import plain_name


def weight_bars(used: pd.DataFrame) -> Figure:
    """Draw stacked bars of the mean weights by horizon, from the rows of `members.csv` that have weight."""
    wide = used.groupby(["horizon", "member"], sort=False)["weight"].mean().unstack(sort=False)
    figure, panel = canvas()
    width = 0.8 * wide.index.min()
    below = wide.cumsum(axis=1) - wide
    bars = [
        panel.bar(wide.index, wide[name], width, below[name], color=colour(i)) for i, name in enumerate(wide)
    ]
    panel.set(xlabel="Years ahead", ylabel="Mean weight", ylim=(0, 1))
    legend(figure, bars, [plain_name(name) for name in wide.columns])
    return figure
