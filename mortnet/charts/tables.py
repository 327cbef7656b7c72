"""Charts of a table: a line for each of its columns, or a chart for each of a model's factors."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure

from mortnet.charts.canvas import canvas, colour, legend, plain

_MOST_FACTORS = 6
_MOST_COMPONENTS = 10


def factor_charts(
    table: pd.DataFrame, component: str = "Component", by: Sequence[str] = ()
) -> dict[str, Figure]:
    """Return charts by title from the table of `factors.csv`. The legends call a component `component`.

    Populations, which the columns `by` tell apart, take the place of the causes, of which the first is drawn.
    """
    charts = {}
    shown = 0
    if by and len(table):
        first = table["cause"].isna() | table["cause"].isin(table["cause"].dropna()[:1])
        table = table[first]
        labels = zip(*(table[name].tolist() for name in by), strict=True)
        table = table.assign(cause=[", ".join(label) for label in labels])
    for name, rows in table.groupby("factor", sort=False):
        axes = [axis for axis in ("age", "year", "cohort") if rows[axis].notna().all()]
        varying = [axis for axis in ("cause", "component") if rows[axis].nunique() > 1]
        if shown == _MOST_FACTORS:
            break
        title = f"Factor {name}"
        if not axes and name == "cause" and "cause" in varying:
            charts[title] = _loadings(rows.pivot(index="cause", columns="component", values="value"))
        if len(varying) == 2:
            first = rows["component"].min()
            rows = rows[rows["component"] == first]
            title = f"{title}, component {first}"
        if len(axes) != 1 or rows["value"].nunique() == 1:
            continue
        wide = rows.assign(line=rows[varying[0]] if varying else 0).pivot(
            index=axes[0], columns="line", values="value"
        )
        wide = wide.iloc[:, : _MOST_COMPONENTS if varying == ["component"] else None]
        heading = component if varying == ["component"] else None
        shown += 1
        charts[title] = line_chart(wide, axes[0].capitalize(), "", heading)
    return charts


def line_chart(
    wide: pd.DataFrame, across: str, up: str, title: str | None = None, *, log: bool = False
) -> Figure:
    """Draw a line for each column of a table, with the axis labels `across` and `up`."""
    figure, panel = canvas()
    at = wide.index.to_numpy(float)
    style = "-" if len(wide) > 1 else "o"
    lines = [
        panel.plot(at, column, style, color=colour(i), linewidth=1.2)[0]
        for i, column in enumerate(wide.to_numpy(float).T)
    ]
    panel.set(xlabel=across, ylabel=up)
    if log:
        panel.set_xscale("log")
    legend(figure, lines, [*wide.columns], title)
    return figure


def _loadings(wide: pd.DataFrame) -> Figure:
    figure, panel = canvas(height=max(3.3, 0.9 + 0.18 * min(len(wide), 40)))
    panel.grid(False)
    extent = 0.5, wide.shape[1] + 0.5, len(wide) - 0.5, -0.5
    image = panel.imshow(wide.to_numpy(float), "RdBu_r", vmin=-1, vmax=1, aspect="auto", extent=extent)
    every = -(-len(wide) // 40)
    panel.set_yticks(range(0, len(wide), every), [plain(label) for label in wide.index[::every]], fontsize=9)
    panel.set_xlabel("Component")
    figure.colorbar(image, ax=panel)
    return figure
