"""The charts that set several populations side by side."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mortnet.charts import canvas
from mortnet.data.axes import TOTAL, Floats, Integers
from mortnet.data.implied_counts import with_counts
from mortnet.data.labelled import Label, name_of
from mortnet.data.pooling import peer_groups
from mortnet.data.populations import Populations
from mortnet.results.fitted_population import FittedPopulation
from mortnet.settings.questions import find_causes

# Up to this many populations have bands, and up to the second a colour each. More are coloured by their
# group.
_WITH_BANDS = 3
_WITH_NAMES = 10
# A chart with a row for each population names at most this many.
_MOST_ROWS = 60

#: A population's observed points, and its forecast with the ends of its interval.
Series = tuple[Integers, Floats, Integers, Floats, Floats, Floats]


def overlaid(data: Populations, series: Mapping[Label, Series], finish: Callable[[Axes], object]) -> Figure:
    """Draw a few populations each with its band, or many as thin lines behind the bands of their sums."""
    figure, panel = canvas.canvas(canvas.WIDE)
    groups = peer_groups(data)
    few = len(data) <= _WITH_BANDS
    named = len(data) <= _WITH_NAMES
    shades = {
        data.labels[at]: canvas.colour(at if named else number)
        for number, group in enumerate(groups.values())
        for at in group
    }
    shades |= {
        label: "0.1" if named else canvas.colour(number) for number, label in enumerate(groups) if not few
    }
    lines: dict[str, Any] = {}
    for label, (past, seen, future, *band) in series.items():
        if label not in shades:
            continue
        if few or TOTAL in label:
            panel.plot(past, seen, ".", color=shades[label], markersize=3, zorder=3)
            lines[name_of(label)] = canvas.fan(panel, future, band[0], band[1], band[2], shades[label])
            continue
        style: dict[str, Any] = {
            "color": shades[label],
            "linewidth": 1 if named else 0.5,
            "alpha": 1 if named else 0.3,
        }
        panel.plot(past, seen, color=shades[label], linewidth=0.5, alpha=style["alpha"] / 2)
        line = panel.plot(future, band[0], **style)[0]
        lines |= {name_of(label): line} if named else {}
    finish(panel)
    canvas.legend(figure, [*lines.values()], [*lines])
    return figure


def _distinct(labels: Sequence[Label]) -> list[str]:
    varying = [len(set(values)) > 1 for values in zip(*labels, strict=True)]
    return [
        name_of(tuple(value for value, varies in zip(label, varying, strict=True) if varies) or label)
        for label in labels
    ]


def residuals(whole: Populations, fitted: Mapping[Label, FittedPopulation], cause: str) -> Figure:
    """Map each population's deaths in each year against the fit's, in standard deviations of the count."""
    years = whole.years
    labels = whole.labels[:: -(-len(whole) // (2 * _MOST_ROWS))]
    values = np.full((len(labels), len(years)), np.nan)
    for row, label in enumerate(labels):
        data = with_counts(fitted[label].data)
        causes = find_causes([cause], data.causes, TOTAL)
        actual = np.asarray(data.deaths)[causes].sum(0)
        expected = np.nansum(
            fitted[label].surface.past.numpy()[causes].sum(0) * data.exposure + 0 * actual, 0
        )
        surprise = (np.nansum(actual, 0) - expected) / np.sqrt(np.where(expected > 0, expected, np.nan))
        values[row, np.isin(years, data.years)] = surprise[np.isin(data.years, years)]
    figure, panel = canvas.canvas(canvas.WIDE, max(2.4, 0.9 + 0.15 * min(len(labels), _MOST_ROWS)))
    panel.grid(False)
    limit = max(4.0, float(np.nanquantile(np.abs(values), 0.95)))
    every = -(-len(labels) // _MOST_ROWS)
    extent = years[0], years[-1] + whole.year_step, len(labels) - 0.5, -0.5
    shades = colormaps["RdBu_r"].with_extremes(bad="0.8")
    image = panel.imshow(
        values, shades, vmin=-limit, vmax=limit, aspect="auto", extent=extent, interpolation="nearest"
    )
    panel.set_yticks(
        range(0, len(labels), every), [canvas.plain(name) for name in _distinct(labels)[::every]], fontsize=8
    )
    figure.colorbar(
        image, ax=panel, label="Standard deviations", extend="both", shrink=min(1, 3 / figure.get_figheight())
    )
    return figure
