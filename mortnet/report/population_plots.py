"""The charts of a population projection."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator

from mortnet.charts import canvas
from mortnet.data.axes import TOTAL
from mortnet.data.labelled import OTHER_SEX, SEX
from mortnet.errors import MortnetError
from mortnet.report.words import cause_words
from mortnet.results.population_projection import PopulationProjection
from mortnet.threads import limit_threads

_CAUSES_APART = 9
# An open age group is drawn as if it had so many years.
_OPEN_WIDTH = 5
_COUNTS = EngFormatter(sep="")


@limit_threads
def pyramid(projection: PopulationProjection, year: int | None = None) -> Figure:
    """Draw the people by age on 1 January, by default of the last year, with the first year's as an outline.

    Men are on the left and women on the right if the populations are by sex. Regions are drawn as their sum.
    """
    check_is_projection(projection)
    sides = people_by_sex(projection)
    first, last = projection.years[0], projection.years[-1] + 1
    year = int(projection.years[-1]) if year is None else year
    if not first <= year <= last:
        raise MortnetError(f"the projection has the people of {first} to {last}, not of {year}")
    sexes = [sex for sex in sides if sex != TOTAL]
    figure, panel = canvas.canvas(height=3.8)
    for sex, rows in sides.items():
        start, now = (rows[rows["year"] == each] for each in (first, year))
        ages = now["age"].to_numpy()
        edges = np.append(ages, ages[-1] + min(_OPEN_WIDTH, ages[-1] - ages[-2] if len(ages) > 1 else 1))
        scale = (-1 if sex == "male" and len(sexes) > 1 else 1) / np.diff(edges)
        shade = canvas.colour(int(sex == "female"))
        before, point, lower, upper = (
            scale * part.to_numpy()
            for part in (start["population"], now["population"], now["lower"], now["upper"])
        )
        bars = panel.stairs(
            point, edges, orientation="horizontal", fill=True, color=shade, alpha=0.45, linewidth=0
        )
        band = panel.stairs(
            upper,
            edges,
            baseline=lower,
            orientation="horizontal",
            fill=True,
            color=shade,
            alpha=0.6,
            linewidth=0,
        )
        outline = panel.stairs(before, edges, orientation="horizontal", color="0.2")
        if sexes:
            is_left = scale[0] < 0
            panel.text(
                0.02 if is_left else 0.98,
                0.97,
                f"{sex.capitalize()}s",
                transform=panel.transAxes,
                ha="left" if is_left else "right",
                va="top",
            )
    if len(sexes) > 1:
        reach = 1.03 * max(map(abs, panel.get_xlim()))
        panel.set_xlim(-reach, reach)
    panel.xaxis.set_major_locator(MaxNLocator(6))
    panel.xaxis.set_major_formatter(FuncFormatter(lambda count, _: _COUNTS(abs(count))))
    panel.set(
        xlabel="People in each year of age",
        ylabel="Age",
        title=canvas.plain(drawn_population(projection, SEX)),
    )
    canvas.legend(figure, [outline, bars, band], [first, year, f"{projection.level:g}% interval"])
    return figure


@limit_threads
def deaths(projection: PopulationProjection) -> Figure:
    """Draw each year's deaths, stacked by cause, with the interval of their total.

    Several populations are drawn as their sum.
    """
    check_is_projection(projection)
    total, causes = deaths_by_cause(projection)
    years = total["year"].to_numpy()
    figure, panel = canvas.canvas(height=3.8)
    if len(causes.columns):
        below = np.zeros(len(years))
        bars = []
        for at, (_, counts) in enumerate(causes.items()):
            bars.append(panel.bar(years, counts, 1, below, color=canvas.colour(at), linewidth=0))
            below = below + counts.to_numpy()
        canvas.legend(figure, bars, [*causes.columns])
    point, lower, upper = (total[name].to_numpy() for name in ("deaths", "lower", "upper"))
    canvas.fan(panel, years, point, lower, upper, "0.15" if len(causes.columns) else canvas.BLUE)
    panel.yaxis.set_major_formatter(_COUNTS)
    panel.set(
        ylabel="Deaths a year", ylim=(0, 1.05 * upper.max()), title=canvas.plain(drawn_population(projection))
    )
    return figure


def check_is_projection(given: object) -> None:
    if not isinstance(given, PopulationProjection):
        raise MortnetError(
            f"this takes a projection, as forecast.project() gives, not a {type(given).__name__}"
        )


def people_by_sex(projection: PopulationProjection) -> dict[str, pd.DataFrame]:
    """Return the rows of people that a pyramid draws: those of each sex, or else those of the whole."""
    table = projection.to_frame()
    sexes = [sex for sex in ("male", "female") if SEX in projection._by and sex in set(table[SEX])]
    return {sex: _whole(projection, table, sex) for sex in sexes or [TOTAL]}


def deaths_by_cause(projection: PopulationProjection) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the whole's rows of all deaths, and its deaths [year, cause] with the small causes joined."""
    rows = _whole(projection, projection.deaths(), TOTAL)
    causes = rows[rows["cause"] != TOTAL].pivot(index="year", columns="cause", values="deaths")
    causes = causes[causes.sum().sort_values(ascending=False).index].rename(columns=cause_words)
    if len(causes.columns) > _CAUSES_APART + 1:
        rest = causes.iloc[:, _CAUSES_APART:]
        causes = causes.iloc[:, :_CAUSES_APART].assign(
            **{f"{len(rest.columns)} more causes": rest.sum(axis=1)}
        )
    return rows[rows["cause"] == TOTAL], causes


def drawn_population(projection: PopulationProjection, ignored: str = "") -> str:
    """Name the last population, which is the one that is drawn, unless it is the sum of them all."""
    last = projection.totals().iloc[-1]
    return ", ".join(last[name] for name in projection._by if name != ignored and last[name] != TOTAL)


def _whole(projection: PopulationProjection, table: pd.DataFrame, sex: str) -> pd.DataFrame:
    """Return the rows of the last population, of this sex or of any. That is the sum, if there is one."""
    rows = table if sex not in OTHER_SEX else table[table[SEX] == sex]
    names = rows[[*projection._by]]
    return rows[(names == names.iloc[-1]).all(axis=1)]
