"""One population's question, put to each of several. The answers make one table."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import pandas as pd

from mortnet.actuarial.answers import Answers, Interest
from mortnet.actuarial.inputs.book import read_book
from mortnet.actuarial.portfolio import Valuation
from mortnet.actuarial.surface import Surface
from mortnet.data.labelled import (
    Label,
    Labelled,
    labelled_table,
    of_each,
    spouses_of,
)
from mortnet.data.readers.sources import Source
from mortnet.errors import warn
from mortnet.settings.questions import KANNISTO, TIMING, BookTerms
from mortnet.threads import limit_threads_of_methods

_Item = TypeVar("_Item", bound=Answers)
_Arguments = ParamSpec("_Arguments")


def for_each(
    method: Callable[Concatenate[Any, _Arguments], pd.DataFrame],
) -> Callable[Concatenate[Any, _Arguments], pd.DataFrame]:
    @wraps(method)
    def asked(
        self: "EachAnswers[Any]", /, *arguments: _Arguments.args, **keywords: _Arguments.kwargs
    ) -> pd.DataFrame:
        if method.__name__ in ("annuity", "insurance", "annuity_gradient") and keywords.get("year") is None:
            keywords["year"] = self.valuation_year

        def answer(label: Label) -> pd.DataFrame:
            if keywords.get("spouse_age") is not None and keywords.get("spouse") is None:
                return method(self[label], *arguments, **keywords | {"spouse": self.spouses(label)})  # type: ignore[arg-type]
            return method(self[label], *arguments, **keywords)

        tables, messages = of_each(((label, label) for label in self), answer)
        warn(messages)
        return labelled_table(self.by, tables.items())

    return asked


@limit_threads_of_methods
class EachAnswers(Labelled[_Item]):
    """What `Answers` are of one population."""

    @property
    def valuation_year(self) -> int:
        """Internal: that of a contract that names none, which is the same for them all."""
        raise NotImplementedError

    def spouses(self, label: Label) -> _Item | None:
        """Internal: that of the other sex in the same place."""
        other = spouses_of(self.by, label)
        return self[other] if other != label and other in self.labels else None

    def valuation(
        self,
        table: Source,
        interest: Interest,
        year: int | None = None,
        *,
        timing: str = TIMING,
        kannisto: bool = KANNISTO,
        sheet: str | None = None,
        decimal: str | None = None,
    ) -> Valuation:
        """As `Forecast.valuation`. The book has a column for each name, and is valued as one."""
        terms = BookTerms.of(interest, self.valuation_year if year is None else year, timing, kannisto)
        return Valuation(read_book(table, sheet, decimal), terms, self.by, self.surfaces)

    @property
    def surfaces(self) -> dict[Label, Surface]:
        """Internal."""
        return {label: one.surface for label, one in self.items()}

    portfolio = Answers.portfolio
    standardised = for_each(Answers.standardised)
    expected_deaths = for_each(Answers.expected_deaths)
    life_table = for_each(Answers.life_table)
    annuity = for_each(Answers.annuity)
    insurance = for_each(Answers.insurance)
    dying_of = for_each(Answers.dying_of)
    decomposition = for_each(Answers.decomposition)
    life_expectancy_gradient = for_each(Answers.life_expectancy_gradient)
    annuity_gradient = for_each(Answers.annuity_gradient)  # type: ignore[arg-type]
