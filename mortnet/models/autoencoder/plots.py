"""The chart of how the rates respond to the latent number."""

import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mortnet.charts.canvas import canvas


def sensitivity_lines(table: pd.DataFrame) -> Figure:
    """Draw one cause's sensitivities over age, with a line for each year."""
    figure, panel = canvas()
    wide = table.pivot(index="age", columns="year", values="sensitivity")
    years = wide.columns.to_numpy()
    shades = ScalarMappable(Normalize(years[0], years[-1]), "viridis_r")
    panel.axhline(0, color="0.4", linewidth=0.8)
    panel.set_prop_cycle(color=shades.to_rgba(years))
    panel.plot(wide.index, wide.to_numpy(), "-" if len(wide) > 1 else "o", linewidth=1)
    panel.set(xlabel="Age", ylabel="Change in the log rate per unit")
    figure.colorbar(shades, ax=panel, ticks=MaxNLocator(5, integer=True))
    return figure
