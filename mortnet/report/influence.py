"""What an answer mostly rests on, as a sentence and as a map of ages and years."""

from dataclasses import dataclass

import numpy as np

from mortnet.actuarial.quantities import Expectancy
from mortnet.data.axes import Axes, Floats
from mortnet.data.labelled import is_sum
from mortnet.report.words import PENSION_AGE, cause_words, population_words
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.influence import Influence, Influences

# The sentence names the years with this share of the influence,
_YEARS_SHARE = 0.7
# and the ages with this share of those years' influence.
_AGES_SHARE = 0.8
# More runs of years than this are given as one span.
_MOST_RUNS = 3
_MOST_POPULATIONS = 2
# The map begins with the first year that has this share of the largest year's influence.
_VISIBLE = 0.02
#: The map shows millionths of the answer for 1% more deaths.
MAP_UNIT = "Millionths, for 1% more deaths"
_MAP_FACTOR = 1e6 * 0.01


@dataclass(frozen=True)
class Explanation:
    """The influence of one population's deaths on one answer, for a reader."""

    influence: Influence
    #: Whose deaths they are, such as `the reference's deaths`.
    deaths: str
    #: The population's name, if there are several.
    population: str

    @property
    def sentence(self) -> str:
        axes = self.influence.axes
        name = self.influence.quantity.name
        whose = f" ({self.population})" if self.population else ""
        size = np.abs(self.influence.by_cell)
        if not size.any():
            return f"The {name} does not depend on {self.deaths}{whose}."
        years = _largest(size.sum((0, 1)), _YEARS_SHARE)
        first, last = _shortest_run(size[..., years].sum((0, 2)), _AGES_SHARE)
        share = size[:, first : last + 1][..., years].sum() / size.sum()
        cells = f"at {_ages_words(axes, first, last)} in {_years_words(axes, years)}"
        sentences = [
            f"The {name} rests mostly on {self.deaths}{whose} {cells}, with {share:.0%} of the influence."
        ]
        if axes.by_cause:
            by_cause = size.sum((1, 2)) / size.sum()
            cause = cause_words(axes.causes[int(by_cause.argmax())])
            sentences.append(f"{cause} is the cause that counts most, with {by_cause.max():.0%}.")
        return " ".join([*sentences, self._largest_year()])

    def _largest_year(self) -> str:
        by_year = self.influence.by_cell.sum((0, 1))
        year = int(np.abs(by_year).argmax())
        direction = "raised" if by_year[year] > 0 else "lowered"
        percent = abs(by_year[year] / self.influence.value)
        return (
            f"1% more deaths in {self.influence.axes.years[year]} alone would have {direction} it by "
            f"{np.format_float_positional(percent, 2, fractional=False, trim='-')}%."
        )

    @property
    def map(self) -> tuple[tuple[int, ...], Floats]:
        """The years that are worth drawing, and the influence [age, year] of all causes in `MAP_UNIT`."""
        values = _MAP_FACTOR * self.influence.by_cell.sum(0) / (abs(self.influence.value) or 1.0)
        first = first_visible_year(values)
        return self.influence.axes.years[first:], values[:, first:]


def first_visible_year(values: Floats) -> int:
    """Return the position of the year at which a map of influences [age, year] begins."""
    size = np.abs(values).sum(0)
    return max(0, min(int((size >= _VISIBLE * size.max()).argmax()), len(size) - 2))


def colour_limit(values: Floats) -> float:
    """Return the end of the colour scale for influences. A few cells hold most of them, and may pass it."""
    size = np.abs(values[values != 0])
    return float(np.quantile(size, 0.99)) if len(size) else 1.0


def whose_deaths(forecast: ForecastQuestions) -> tuple[str, ...]:
    """Return the values of the argument `of` that a forecast has."""
    return ("data", "reference") if forecast._fit.reference else ("data",)


def explanations(found: Influences) -> list[Explanation]:
    """Return the explanations that there is room for: of the populations or sums that matter most."""
    labels = [*found.each]
    if len(labels) > _MOST_POPULATIONS + 1 and (sums := [label for label in labels if is_sum(label)]):
        labels = sums
    elif found.each[labels[0]].quantity.is_of_all:
        labels.sort(key=lambda label: -np.abs(found.each[label].by_cell).sum())
    deaths = "the deaths" if found.of == "data" else "the reference's deaths"
    return [
        Explanation(found.each[label], deaths, population_words(label, capital=False) if label else "")
        for label in labels[:_MOST_POPULATIONS]
    ]


def usual_quantity(forecast: ForecastQuestions, age: int | None, kannisto: bool) -> Expectancy:
    """Return what is explained if no value was asked for: cohort life expectancy, by default at 65."""
    if age is None:
        ages = forecast._first.surface.grid(kannisto, single=True).ages
        age = PENSION_AGE if PENSION_AGE in ages else ages[0]
    return Expectancy(
        by=forecast._by, age=age, year=int(forecast.years[0]), basis="cohort", kannisto=kannisto
    )


def _largest(sizes: Floats, share: float) -> list[int]:
    """Return the positions, in order, of the fewest sizes that hold this share of their sum."""
    order = np.argsort(-sizes, kind="stable")
    count = int(np.searchsorted(sizes[order].cumsum(), share * sizes.sum())) + 1
    chosen = sorted(order[:count].tolist())
    return chosen if len(_runs(chosen)) <= _MOST_RUNS else [*range(chosen[0], chosen[-1] + 1)]


def _shortest_run(sizes: Floats, share: float) -> tuple[int, int]:
    """Return the first and the last position of the shortest run that holds this share of the sum."""
    before = np.concatenate([[0.0], sizes.cumsum()])
    stops = np.searchsorted(before, before[:-1] + share * before[-1])
    first = int(np.where(stops < len(before), stops - np.arange(len(sizes)), len(before)).argmin())
    return first, int(stops[first]) - 1


def _runs(positions: list[int]) -> list[tuple[int, int]]:
    """Return the first and the last of each run of consecutive positions."""
    runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
    return [(int(run[0]), int(run[-1])) for run in runs]


def _years_words(axes: Axes, positions: list[int]) -> str:
    ends = [(axes.years[first], axes.years[last] + axes.year_step - 1) for first, last in _runs(positions)]
    *others, latest = (str(first) if first == last else f"{first}-{last}" for first, last in ends)
    return f"{', '.join(others)} and {latest}" if others else latest


def _ages_words(axes: Axes, first: int, last: int) -> str:
    if first == last:
        return f"age {axes.age_label(first)}"
    end = axes.ages[last] + axes.age_widths[last] - 1
    return f"ages {axes.ages[first]}" + (f"-{end:.0f}" if np.isfinite(end) else " and over")
