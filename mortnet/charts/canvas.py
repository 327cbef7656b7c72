"""What all the charts share. Figures belong to no window."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from mortnet.data.axes import Floats, Integers

BLUE = "#1f5a8a"
#: The widths in inches for one chart to a row of the page, and for two. Both stay legible on a phone.
WIDE = 6.2
NARROW = 5.0
_LONGEST_LABEL = 26


def canvas(width: float = NARROW, height: float = 3.3) -> tuple[Figure, Axes]:
    """Return a new figure and its one panel, in the style of the reports."""
    figure = Figure(figsize=(width, height), layout="constrained")
    panel = figure.subplots()
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(axis="y", alpha=0.25)
    panel.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    return figure, panel


def plain(label: object) -> str:
    """Return a user's label cut short, and escaped so that a dollar sign starts no formula."""
    text = "".join(character if character.isprintable() else " " for character in str(label))
    return (text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…").replace("$", r"\$")


def colour(position: int) -> Any:
    """Return the colour for this position: ten strong colours, and then their pale forms."""
    return colormaps["tab20"](2 * position % 20 + position // 10 % 2)


def legend(
    figure: Figure, handles: Sequence[Any], labels: Sequence[object], title: str | None = None, most: int = 20
) -> None:
    """Add a legend under the chart, which keeps its size.

    One line needs no legend, and more than `most` lines cannot be told apart, so they get none.
    """
    if 1 < len(handles) <= most:
        names = [plain(label) for label in labels]
        columns = min(len(names), 5, max(2, int(figure.get_figwidth() * 13 // (max(map(len, names)) + 7))))
        figure.set_figheight(figure.get_figheight() + 0.19 * (-(-len(names) // columns) + bool(title)))
        figure.legend(
            handles, names, title=title, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
        )


def log_rate_axis(panel: Axes, per: int) -> None:
    """Give the panel a logarithmic axis of deaths per `per` person-years."""
    panel.set_yscale("log")
    low, high = panel.get_ylim()
    panel.yaxis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
    panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    panel.yaxis.set_minor_formatter(NullFormatter() if high > 3 * low else panel.yaxis.get_major_formatter())
    panel.set_ylabel(f"Deaths per {per:,} person-years")


def fan(panel: Axes, at: Integers, point: Floats, lower: Floats, upper: Floats, shade: Any) -> Any:
    """Draw a point forecast with its interval, and return the point forecast's line."""
    # A single year is drawn with some width, or it would not show.
    spread = at if len(at) > 1 else at + np.array([-0.4, 0.4])
    point, lower, upper = (np.broadcast_to(part, spread.shape) for part in (point, lower, upper))
    panel.fill_between(spread, lower, upper, color=shade, alpha=0.25, linewidth=0)
    return panel.plot(spread, point, color=shade)[0]


def age_year_map(
    values: Floats,
    ages: Integers,
    widths: Floats,
    years: Integers,
    limit: float,
    name: str,
    colours: str = "RdBu_r",
) -> Figure:
    """Draw values [age, year] up to ±`limit`, by default in red above zero and blue below. NaN is grey."""
    figure, panel = canvas()
    panel.grid(False)
    step = years[1] - years[0] if len(years) > 1 else 1
    edges = (
        np.append(years, years[-1] + step),
        np.append(ages, ages[-1] + (widths[-1] if np.isfinite(widths[-1]) else 5)),
    )
    shades = colormaps[colours].with_extremes(bad="0.8")
    mesh = panel.pcolormesh(*edges, values, cmap=shades, vmin=-limit, vmax=limit)
    panel.set_ylabel("Age")
    figure.colorbar(mesh, ax=panel, label=name, extend="both")
    return figure


def png(figure: Figure) -> bytes:
    """Return a figure as a PNG file. It is drawn once, where `savefig` would draw it twice."""
    buffer = io.BytesIO()
    figure.dpi = 130
    FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})
    return buffer.getvalue()
