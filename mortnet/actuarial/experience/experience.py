"""`mortnet.experience`, and the questions that an experience answers."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mortnet.actuarial.experience.base_year import in_base_year, middle_year, without_years
from mortnet.actuarial.experience.expected import ratios, summed, with_expected
from mortnet.actuarial.experience.graduation import gompertz
from mortnet.actuarial.experience.own_table import Part, SchemeTable, graduation_of, percentage_of
from mortnet.actuarial.experience.standards import PublishedTables, Standard, published_tables
from mortnet.actuarial.experience.study import Study
from mortnet.actuarial.experience.tables import as_tables
from mortnet.actuarial.inputs.members import read_records
from mortnet.data.axes import Span, parse_span
from mortnet.data.container import MortalityData
from mortnet.data.labelled import SEX, Label
from mortnet.data.populations import Populations
from mortnet.data.rating_cells import AMOUNT
from mortnet.data.readers.sources import Source
from mortnet.errors import MortnetError, counted, warn
from mortnet.notices import as_strings
from mortnet.settings.days import Day
from mortnet.settings.options import LEVEL, option
from mortnet.settings.questions import ESCALATIONS, YEAR, checked_names, optional
from mortnet.settings.rules import Rule
from mortnet.threads import limit_threads, limit_threads_of_methods

Names = str | Sequence[str] | None
_CELL = ("year", "age")
_GOMPERTZ_AGE = 60


@limit_threads_of_methods
class Experience:
    """Members' records as deaths and exposures. Made by `mortnet.experience`, and accepted by `mortnet.fit`.

    Ages are ages last birthday, and exposures are central: the years that were lived in each cell.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        self.source = study.records.table.source
        self.simulated = study.records.is_simulated
        first, last = study.days if study.records.has_years else (None, None)
        #: The first and the last day that are studied. Records without any date have neither.
        self.start: datetime.date | None = first
        self.end: datetime.date | None = last
        #: The warnings about the records, as data.
        self.notices = study.notices

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of the `notices`."""
        return as_strings(self.notices)

    def to_frame(self, by: Names = None) -> pd.DataFrame:
        """Return the table of `experience.csv`: `deaths` and `exposure`, and the same by any amounts.

        Args:
            by: What to sum by: `year`, `age`, `amount` for five bands of it, or any column of the records.
                The default is any sex, the year and the age.
        """
        names = self._names(by, self._cell_names)
        table = summed(self._cells(names), names)
        return table.drop(columns=["deaths_squared", "exposure_squared"], errors="ignore")

    def actual_expected(
        self, standard: Any, by: Names = None, *, level: float = LEVEL, **options: Any
    ) -> pd.DataFrame:
        """Return `actual,expected,ratio,lower,upper` by lives, and the same with `_amount` by any amounts.

        Args:
            standard: A nation's data, a fit, a forecast, a `mortnet.basis`, or a table of `age` and `qx`.
            by: What to sum by, as for `to_frame`. The default is any sex, and `[]` gives one row.
            level: The level of the intervals, in per cent.
            options: The `year`, `scale` and further options of `mortnet.basis`, for a table.

        Example:
            >>> experience.actual_expected(nation, by=["sex", "amount"])
        """
        names = self._names(by, self._sex)
        cells = self._cells([*self._sex, *names, *self._shared_names(standard)])
        rates = Standard.of(standard, cells["year"].to_numpy() if self.start else None, options)
        sums = summed(with_expected(cells, rates, self._study.sex), names)
        return ratios(sums, names, option("level", level))

    def base_table(
        self,
        standard: Any = None,
        *,
        reference: Any = None,
        base_year: int | None = None,
        ignore_years: Any = None,
        level: float = LEVEL,
        **options: Any,
    ) -> SchemeTable:
        """Return a base table for each sex, by amounts if the records have any.

        Args:
            standard: A `mortnet.basis`, or a table of `age` and `qx`. The result is a credibility-weighted
                percentage of the standard. Without a standard, the result is a graduation of the deaths.
            reference: A fit or a forecast of the nation. Its rates adjust each year's exposure to the base
                year, which removes the excess of a shock.
            base_year: The year that the table holds for, with a `reference`. The default is the standard's
                year, or else the study's last without an excess.
            ignore_years: Years to leave out, or `none`. Without a `reference`, the default is 2020 to 2022.
            options: The `year`, `scale` and further options of `mortnet.basis`, for a table.

        Example:
            >>> experience.base_table("t3534.xml", year=2012, reference=mortnet.fit("auto", nation)).summary()
        """
        published = None if standard is None else published_tables(standard, options)
        if published is None and (standard is not None or options):
            raise MortnetError("the standard of a base table must be a table of age and qx, or a basis")
        cells, year, adjustment = self._in_one_year(published, reference, base_year, ignore_years)
        level = option("level", level)
        parts = dict[Label, Part]()
        for key, own in cells.groupby([SEX], observed=True) if self._sex else [((), cells)]:
            label = tuple(map(str, key))
            if published is None:
                parts[label] = graduation_of(own, level)
                continue
            base, q = published.q(label[0] if label else None, np.array([year or 0]))
            rates = Standard.of(published, own["year"].to_numpy() if self.start else None, {})
            parts[label] = percentage_of(base.ages, q[:, 0], with_expected(own, rates, None), level)
        method = f"a percentage of {published.source}" if published else "Whittaker-Henderson graduation"
        method += f" by {'amounts' if self._study.has(AMOUNT) else 'lives'}{adjustment}"
        return SchemeTable(parts, year, method, self.source, self.simulated)

    def gompertz(self, rating: Names = None) -> pd.DataFrame:
        """Fit log hazard = level + slope (age - 60) + effects to the exact ages, by maximum likelihood.

        Args:
            rating: Columns of categories, by default any sex. Each one's commonest category is its baseline,
                and that of the sex is male.

        Returns:
            The table `term,estimate,standard_error`, with the `log_likelihood` in its `attrs`.
        """
        study = self._study
        entry, exit, died = study.exact_ages()
        terms = {"level": np.ones(len(entry))}
        for name in self._names(rating, self._sex):
            codes, labels = study.grouping(name)
            baseline = labels.index("male") if "male" in labels else np.bincount(codes).argmax()
            terms |= {f"{name}={label}": codes == at for at, label in enumerate(labels) if at != baseline}
        design = np.stack([*terms.values()], 1)
        estimate, error, likelihood = gompertz(entry - _GOMPERTZ_AGE, exit - _GOMPERTZ_AGE, died, design)
        table = pd.DataFrame({"term": [*terms, "slope"], "estimate": estimate, "standard_error": error})
        table.attrs["log_likelihood"] = likelihood
        return table

    def to_data(
        self, *, reference: MortalityData | Populations | None = None, rating: Names = None, by: Names = None
    ) -> MortalityData | Populations:
        """Return the deaths and exposures by lives, as `mortnet.fit` uses them. They hold no member's row.

        Args:
            reference: The population whose age groups and periods they are to have.
            rating: Rating factors. With a reference, the default is any `amount`.
            by: The columns that tell populations apart. The default is the sex, if the records have both,
                and whatever else the reference is by.
        """
        study = self._study
        factors = self._names(rating, [AMOUNT] if reference is not None and study.has(AMOUNT) else [])
        if factors and reference is None:
            raise MortnetError("rating factors are estimated against a reference; give reference.path")
        names = self._names(by, [*(() if study.sex else self._sex), *self._shared_names(reference)])
        like = None if reference is None else reference.axes
        return as_tables(study, names, factors, like)

    def summary(self) -> dict[str, Any]:
        """Return what `summary.json` says under `experience`."""
        records = self._study.records
        total = self.to_frame([]).iloc[0]
        return {
            "source": self.source,
            "start": self.start and str(self.start),
            "end": self.end and str(self.end),
            "rows": len(records.table.cells),
            "people": records.people,
            "deaths": int(total["deaths"]),
            "exposure": float(total["exposure"]),
            "revaluation": self._study.revaluation,
            "columns": {role: records.table.header[at] for role, at in records.columns.items()},
        }

    def __repr__(self) -> str:
        period = f", {self.start} to {self.end}" if self.start else ""
        return f"Experience({self.source}: {counted(self._study.records.people, 'member')}{period})"

    @property
    def _sex(self) -> list[str]:
        return [SEX] if self._study.has(SEX) else []

    @property
    def _cell_names(self) -> list[str]:
        return [*self._sex, *(_CELL if self.start else ["age"])]

    def _shared_names(self, other: object) -> list[str]:
        """Return the names in `other.by` for which the records have a column."""
        return [name for name in getattr(other, "by", ()) if self._study.has(name)]

    def _names(self, given: Names, usual: Sequence[str]) -> list[str]:
        names = [*dict.fromkeys(usual if given is None else checked_names("by and rating", given))]
        if "year" in names and not self.start:
            raise MortnetError(f"{self.source} has ages and no dates, so it has no year")
        return names

    def _cells(self, names: Sequence[str]) -> pd.DataFrame:
        cells = self._study.cells({name: self._study.grouping(name) for name in names if name not in _CELL})
        return cells if self.start else cells.drop(columns="year")

    def _in_one_year(
        self, published: PublishedTables | None, reference: Any, asked: object, ignore_years: object
    ) -> tuple[pd.DataFrame, int | None, str]:
        """Return the cells for a base table, the table's year, and a description of any adjustment."""
        cells = self._cells([*self._sex, *self._shared_names(reference)])
        cells = without_years(cells, ignore_years, has_reference=reference is not None)
        year = optional(YEAR, "base_year", asked)
        if reference is not None:
            year = year or (published.year if published else None)
            cells, year = in_base_year(cells, reference, self._study.sex, year)
            return cells, year, f", taken to {year} by the reference's rates and free of its shocks"
        if year is not None:
            raise MortnetError("base_year needs a reference, whose rates take the deaths to that year")
        is_improved = published is not None and published.scales is not None
        return cells, published.year if published and is_improved else middle_year(cells), ""


@limit_threads
def experience(
    records: Source,
    start: Day | None = None,
    end: Day | None = None,
    *,
    revaluation: float | None = None,
    sex: str | None = None,
    ages: Span = None,
    **options: Any,
) -> Experience:
    """Read members' records, and return their experience over a study period.

    Args:
        records: A file or a DataFrame with a row for each member or spell. Its columns are `date_of_birth`,
            `entry_date`, `exit_date` and `exit_reason`, and perhaps `id`, `sex`, `amount` and rating factors.
            `entry_age`, and `exit_age` or `duration`, may stand for the dates.
        start: The first day that is studied, such as "2015-01-01"; by default the first entry.
        end: The last day that is studied; by default the last entry or exit.
        revaluation: The yearly rate at which pensions rose. The amounts of those who have left are raised by
            it, so that they compare with today's.
        sex: `male` or `female`, to study one sex alone.
        ages: The first and the last age last birthday to study.
        options: `columns`, as in `{"exit_date": "Ceased"}`; `labels`, as in
            `{"exit_reason": {"D": "death"}}`; `sheet`, `where`, `decimal` and `encoding`, as for
            `mortnet.read`; and `date_order`, which is `day_first` or `month_first`.

    Example:
        >>> experience = mortnet.experience(mortnet.simulate(members=5000), "2012-01-01", revaluation=0.02)
        >>> experience.to_frame(by="year")
    """
    rate = optional(Rule(number=ESCALATIONS), "experience.revaluation", revaluation)
    chosen = optional(Rule(words=("female", "male")), "data.sex", sex)
    study = Study.of(read_records(records, options, chosen), start, end, rate, parse_span("data.ages", ages))
    result = Experience(study)
    warn(result.notices)
    return result
