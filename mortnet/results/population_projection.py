"""`PopulationProjection`: the numbers of people that a forecast leads to."""

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortnet import limits
from mortnet.actuarial.inputs.expectancies import read_expectancies
from mortnet.actuarial.population.paths import Projected, YearsLost
from mortnet.actuarial.surface import Surface, label_columns
from mortnet.data.axes import Integers
from mortnet.data.labelled import Columns, Label, is_sum, joined_columns
from mortnet.data.readers.sources import Source
from mortnet.errors import MortnetError, collected_warnings, warn
from mortnet.notices import Notice, as_strings
from mortnet.results.averted import deaths_averted
from mortnet.results.display import as_html, chart
from mortnet.results.projecting import Projecting
from mortnet.settings.questions import FLAG
from mortnet.threads import limit_threads_of_methods

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@limit_threads_of_methods
class PopulationProjection:
    """People by age and deaths by cause, on every path of a forecast. Made by `Forecast.project`.

    With several populations, each table begins with a column for each name in `by`, and sums are taken path
    by path. The intervals include only the uncertainty of future death rates.
    """

    #: The calendar years of the deaths. The people are counted on 1 January of each, and of the next.
    years: Integers
    level: float
    #: Whether the projection is closed to migration, and whether it has births.
    closed: bool
    has_births: bool
    notices: tuple[Notice, ...]

    def __init__(self, projecting: Projecting) -> None:
        self._projecting = projecting
        self._by = projecting.by
        self._populations = projecting.populations
        self.years = np.array(projecting.years)
        self.level = next(iter(self._populations.values())).projector.request.level
        self.closed = projecting.given.migration is None
        self.has_births = projecting.given.has_births
        self._tables: dict[str, dict[Label, Columns]] = {}
        with collected_warnings() as of_paths:
            self._make_tables()
        self.notices = tuple(dict.fromkeys([*self._scope_notices(), *projecting.notices, *of_paths]))
        warn(self.notices)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of the `notices`."""
        return as_strings(self.notices)

    def to_frame(self) -> pd.DataFrame:
        """Return the table of `projection.csv`: `year,age,population,lower,upper` on each 1 January."""
        return self._table("population")

    def deaths(self) -> pd.DataFrame:
        """Return the table of `projected_deaths.csv`: `year,cause,deaths,lower,upper`."""
        return self._table("deaths")

    def totals(self) -> pd.DataFrame:
        """Return the table of `projection_totals.csv`: all the people on 1 January, and that year's flows.

        The next year's `population` is this one's plus `births` and `migration`, less `deaths` and `exits`.
        """
        return self._table("totals")

    def dependency_ratio(self) -> pd.DataFrame:
        """Return the table of `dependency_ratio.csv`: the people above working age per person of working age.

        Without births, the table ends before the first missing cohort would reach working age.
        """
        if not self._has_ratio:
            first, last = self._projecting.working_ages
            raise MortnetError(
                f"the dependency ratio needs people of all the ages from {first} to above {last}; "
                "projection.working_ages sets those"
            )
        return self._table("ratio")

    def years_of_life_lost(self, standard: Source | None = None, **options: Any) -> pd.DataFrame:
        """Return `year,cause,years_lost,lower,upper` of the projected deaths.

        The `standard` is as for `Forecast.years_of_life_lost`, and the `options` say how it is read.
        """
        return self._years_lost(YearsLost(read_expectancies(standard, options)))

    def deaths_averted(self, *, cumulative: bool = False) -> pd.DataFrame:
        """Return the table of `deaths_averted.csv`: `year,cause,baseline,deaths,averted,lower,upper`.

        The `baseline` is the same projection without the scenarios, on the same paths. Those who are spared
        die later, so other causes have a negative number. `cumulative` sums each column up to the year.

        Example:
            >>> forecast.scenario("cancer", -0.3, by=2040).project().deaths_averted(cumulative=True)
        """
        return deaths_averted(self._projecting)[FLAG.check("cumulative", cumulative)]

    def sample_paths(self) -> tuple[Tensor, Tensor]:
        """Return the people [path, year + 1, age] and the deaths [path, year, cause] behind the intervals.

        With several populations, both have a first axis for the populations, without their sums.
        """
        first = self._surface(next(iter(self._populations)))
        assert first.projection is not None
        size = len(self._populations) * first.projection.path_count * len(self.years) * len(first.data.ages)
        limits.KEPT_RATES.check(size, "keeping the paths of this projection makes")
        blocks = defaultdict[Label, list[Tensor]](list)
        runs = dict(self._projecting.run(on_people=lambda label, block: blocks[label].append(block[1:])))
        parts = [label for label in self._populations if not is_sum(label)]
        if len({(blocks[label][0].shape, runs[label].deaths.shape) for label in parts}) > 1:
            raise MortnetError("these populations do not fit in one array; project forecast[label]")
        people = torch.stack([torch.cat(blocks[label], 1) for label in parts])
        deaths = torch.stack([runs[label].deaths[1:] for label in parts])
        return (people, deaths) if self._by else (people[0], deaths[0])

    def plot(self, kind: str = "pyramid", **options: Any) -> "Figure":
        """Return a matplotlib figure of the `pyramid` or the `deaths`, as `mortnet.plots` draws them."""
        return chart(self, kind, ["pyramid", "deaths"], options)

    def summary(self) -> dict[str, Any]:
        """Return what `summary.json` says under `projection`."""
        return {
            "years": [int(self.years[0]), int(self.years[-1])],
            "closed": self.closed,
            "has_births": self.has_births,
            "inputs": {"people": "the data's last exposures"} | self._projecting.given.readings(),
            "working_ages": [*self._projecting.working_ages],
        }

    def __repr__(self) -> str:
        return f"PopulationProjection({self._in_brief()})"

    def _in_brief(self) -> str:
        births = "with births" if self.has_births else "without births"
        migration = "closed to migration" if self.closed else "with migration"
        return f"{self.years[0]} to {self.years[-1]}, {births}, {migration}"

    def _repr_html_(self) -> str:
        totals = self.totals()
        ends = totals[totals["year"].isin(self.years[[0, -1]])]
        return as_html("Population projection", {"Years": self._in_brief()}, self.warnings, ends)

    @property
    def _has_ratio(self) -> bool:
        return "ratio" in self._tables

    def _surface(self, label: Label) -> Surface:
        return self._populations[label].underlying

    def _table(self, name: str) -> pd.DataFrame:
        return self._projecting.joined(self._tables[name])

    def _make_tables(self) -> None:
        bands = defaultdict[Label, list[Columns]](list)

        def band(label: Label, people: Tensor) -> None:
            bands[label].append(self._surface(label).banded("population", people))

        for label, projected in self._projecting.run(on_people=band):
            warn(self._projecting.emigration_warnings(label, projected))
            for name, table in self._tables_of(label, projected, joined_columns(bands.pop(label))).items():
                self._tables.setdefault(name, {})[label] = table

    def _tables_of(self, label: Label, projected: Projected, by_age: Columns) -> dict[str, Columns]:
        surface = self._surface(label)
        grid = self._projecting.grid_of(label)
        days = [*self.years, self.years[-1] + 1]
        people, working, older = projected.stocks.unbind(-1)
        births, migration, exits = projected.flows[0].numpy().T.copy()
        tables = {
            "population": label_columns(year=days, age=grid.groups[0]) | by_age,
            "deaths": self._projecting.by_cause(label, "deaths", projected.deaths),
            "totals": {
                "year": self.years,
                **surface.banded("population", people[:, :-1]),
                "births": births,
                "deaths": projected.deaths[0].sum(-1).numpy(),
                "migration": migration,
                "exits": exits,
            },
        }
        first, last = self._projecting.working_ages
        whole = len(days) if self.has_births else first - grid.ages[0] + 1
        if whole > 0 and last < grid.ages[-1] and working[:, :whole].all():
            tables["ratio"] = label_columns(year=days[:whole]) | surface.banded(
                "ratio", (older / working)[:, :whole]
            )
        return tables

    def _years_lost(self, lost: YearsLost) -> pd.DataFrame:
        return self._projecting.joined(
            {
                label: self._projecting.by_cause(label, "years_lost", own.deaths)
                for label, own in self._projecting.run(lost)
            }
        )

    def _scope_notices(self) -> list[Notice]:
        """Say whom the projection leaves out."""
        grid = self._projecting.grid_of(next(iter(self._tables["totals"])))
        newcomers = "no births" if grid.ages[0] == 0 else f"nobody who reaches age {grid.ages[0]} later"
        notices = []
        if self.closed and not self.has_births:
            text = f"the projection is closed: it has no migration and {newcomers}"
            notices.append(Notice("closed", f"{text}, and follows those who are there in {self.years[0]}"))
        elif self.closed:
            notices.append(Notice("closed", "the projection is closed to migration"))
        elif not self.has_births and grid.ages[0] == 0:
            notices.append(Notice("no_births", "the projection has no births"))
        if any(table["exits"].any() for table in self._tables["totals"].values()):
            text = f"those who outlive age {grid.ages[-1]} leave the projection, with their deaths"
            notices.append(Notice("exits", text, "kannisto=true follows them to the end of life"))
        return notices
