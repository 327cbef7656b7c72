"""`Valuation`: the tables of a valued book of lives."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
from torch import Tensor

from mortnet.actuarial.books.idiosyncratic_risk import mixture_quantiles
from mortnet.actuarial.books.values import BookValues
from mortnet.actuarial.inputs.book import Book
from mortnet.actuarial.surface import Surface
from mortnet.actuarial.valuation import SOLVENCY, with_quantile
from mortnet.data.labelled import Label
from mortnet.errors import counted, quietly, warn
from mortnet.notices import Notice
from mortnet.settings.book_terms import BookTerms
from mortnet.settings.options import LEVEL
from mortnet.threads import limit_threads, limit_threads_of_methods

# Cash flows end when less than this share of them is left.
_NEGLIGIBLE = 1e-9
_FEW_LIVES = 20
#: The usual stresses: half a percentage point of interest, inflation or improvement, and a tenth of q.
_HALF_A_POINT = 0.005
_MORTALITY_STRESS = 0.9
# The change in the force of interest that gives the duration.
_STEP = 1e-7

Surfaces = Mapping[Label, Surface]


class Rates(Protocol):
    """What a book is valued on: a fit, a forecast or a basis."""

    _by: tuple[str, ...]

    def _surfaces(self) -> dict[Label, Surface]: ...

    def _improving_faster(self, step: float) -> tuple[str, Surfaces] | None: ...


@limit_threads_of_methods
class Valuation:
    """A valued book of lives. Made by `Forecast.valuation`; each table is worked out when it is asked for."""

    def __init__(self, book: Book, terms: BookTerms, rates: Rates, others: Surfaces | None = None) -> None:
        """`others` are the surfaces of any populations that the `rates` lack."""
        self._book = book
        self._rates = rates
        self._surfaces = {**(others or {}), **rates._surfaces()}
        self._surface = next(iter(self._surfaces.values()))
        self._values = BookValues(book, terms, rates._by, self._surfaces)
        self._terms = self._values.terms
        self._placed = self._values.portfolio.placed
        #: The day at whose start the book is valued, and its year.
        self.date = self._terms.day
        self.year = self.date.year
        #: The exact age of each member who is valued.
        self.ages = self._placed.age[:, 0]

    @property
    @limit_threads
    def draws(self) -> Tensor:
        """The value on the point forecast, and then on each path."""
        return self._values.draws

    @cached_property
    @limit_threads
    def duration(self) -> float:
        """The mean time to the payments in years, weighted by their present values (Macaulay's duration)."""
        lower = tuple((1 + rate) * math.exp(-_STEP) - 1 for rate in self._terms.interest)
        with quietly():
            before, after = self._point_value, float(self._point.flows(lower).sum())
        return math.log(after / before) / _STEP if before else 0.0

    def to_frame(self) -> pd.DataFrame:
        """Return the table of `portfolio.csv`.

        The interval includes the risk of the trend, and the estimation error of any experience and rating
        factors. It does not include the idiosyncratic risk of the individual lives; see `risks`.
        """
        values = self.draws[:, None]
        table = pd.DataFrame(self._surface.banded("value", values, subject="the portfolio"))
        return with_quantile(table, values) if self._surface.projection else table

    def summary(self) -> dict[str, Any]:
        """Return the `date`, the `value`, the `duration`, and the counts of the `members`."""
        return {
            "date": str(self.date),
            "value": float(self.draws[0]),
            "duration": self.duration,
            "members": self._placed.headcount._asdict(),
        }

    def cash_flows(self) -> pd.DataFrame:
        """Return the table of `cash_flows.csv`: each year's expected payments, and what they are worth today.

        A year begins on the anniversary of the valuation date.
        """
        paid = self._values.paid
        discounted = self._values.discounted
        left = paid[:, 0].flip(0).cumsum(0).flip(0)
        years = max(1, min(int((left > _NEGLIGIBLE * left[0]).sum()), len(discounted)))
        # In the last years hardly anyone is alive, so the interval may not contain the point forecast.
        with quietly():
            columns = self._surface.banded("payments", paid[:years].T)
        return pd.DataFrame(
            {"year": self.year + np.arange(years), **columns, "present_value": discounted[:years, 0].numpy()}
        )

    def lives(self) -> pd.DataFrame:
        """Return the table of `portfolio_lives.csv`: the book's columns, with each life's `value` and `sd`.

        The table has a row for each member who is valued. No other result holds data on individual members.
        """
        table = self._placed.book.table
        value, variance = self._values.each.T.numpy()
        own = {"valued_age": self.ages, "value": value, "sd": np.sqrt(variance)}
        taken = ["line", *own, *table.header]
        header = [
            name if taken.count(name) == 1 else f"{name} ({at})" for at, name in enumerate(table.header, 1)
        ]
        given = table.cells.set_axis(header, axis=1).reset_index(names="line")
        return given.assign(**own)

    def risks(self) -> pd.DataFrame:
        """Return the table of `portfolio_risks.csv`: the spread of the value by source of risk.

        The rows are the `trend`, the idiosyncratic risk of the individual `lives`, and `both`. The sum over
        the lives is taken as normally distributed.
        """
        variance = self._values.each[:, 1]
        # The effective number of lives: a sum of that many equal lives would be as close to normal.
        if variance.any() and (lives := float(variance.sum() ** 2 / variance.square().sum())) < _FEW_LIVES:
            warn([_few_lives_warning(lives)])
        draws = self.draws
        idiosyncratic_sd = float(variance.sum().sqrt())
        rows = []
        paths = draws[min(1, len(draws) - 1) :]
        tail = (1 - (self._surface.level or LEVEL) / 100) / 2
        for risk, centres, spread in (
            ("trend", paths, 0.0),
            ("lives", draws[:1], idiosyncratic_sd),
            ("both", paths, idiosyncratic_sd),
        ):
            ends = mixture_quantiles(centres, spread, centres.new_tensor([tail, 1 - tail, SOLVENCY]))
            rows.append(
                (risk, math.hypot(float(centres.std(correction=0)), spread), *ends.clamp(min=0).tolist())
            )
        return pd.DataFrame(rows, columns=["risk", "sd", "lower", "upper", "quantile_995"])

    @quietly()
    def stresses(self) -> pd.DataFrame:
        """Return the table of `portfolio_stresses.csv`: the value under each of the standard stresses.

        The columns are `assumption,stress,value,change,relative`. Interest, any inflation and the long-run
        improvement move by half a percentage point each way. One stress lowers mortality by 10%. Another
        lowers it until the members' life expectancy, weighted by their amounts, is one year longer.
        """
        table = pd.DataFrame([*self._stressed_values()], columns=["assumption", "stress", "value"])
        change = table["value"] - self._point_value
        return table.assign(change=change, relative=change / (self._point_value or 1))

    def __repr__(self) -> str:
        when = self.year if (self.date.month, self.date.day) == (1, 1) else None
        return f"Valuation({len(self.ages):,} lives {f'in {when}' if when else f'on {self.date}'})"

    @cached_property
    def _point(self) -> BookValues:
        """The values without paths, which are quick to work out again."""
        return self._under(self._terms)

    @property
    def _point_value(self) -> float:
        return float(self._known.draws[0])

    @property
    def _known(self) -> BookValues:
        """The values on the paths if they have been worked out, and else the quicker `_point`."""
        return self._values if self._values.is_worked_out else self._point

    def _point_flows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected payments of each year, and their present values."""
        present_values = self._known.discounted[:, 0]
        return self._known.paid[: len(present_values), 0].numpy(), present_values.numpy()

    @quietly()
    def _under(self, terms: BookTerms, surfaces: Surfaces | None = None) -> BookValues:
        points = {
            label: replace(each, with_paths=False) for label, each in (surfaces or self._surfaces).items()
        }
        return BookValues(self._book, terms, self._rates._by, points)

    def _stressed_values(self) -> Iterator[tuple[str, str, float]]:
        terms = self._terms
        steps = {f"{100 * step:+g}% a year": step for step in (-_HALF_A_POINT, _HALF_A_POINT)}

        def value(surfaces: Surfaces | None = None, **changes: Any) -> float:
            return float(self._under(replace(terms, **changes), surfaces).draws[0])

        for words, step in steps.items():
            yield "interest", words, float(self._point.flows([rate + step for rate in terms.interest]).sum())
        for words, step in steps.items() if terms.inflation else ():
            yield "inflation", words, value(inflation=tuple(rate + step for rate in terms.inflation))
        for words, step in steps.items():
            if (faster := self._rates._improving_faster(step)) is not None:
                yield faster[0], words, value(faster[1])
        yield "mortality", f"{_MORTALITY_STRESS - 1:+.0%}", value(mortality=_MORTALITY_STRESS)
        if (factor := self._point.factor_for_a_year_of_life()) is not None:
            yield "life_expectancy", "+1 year", value(mortality=factor)


def _few_lives_warning(lives: float) -> Notice:
    text = (
        "the chance of the lives is taken as normal, which is rough for a book whose risk is that of "
        f"{counted(round(lives), 'equal member')}; rely on its sd, and not on its bounds"
    )
    return Notice("few_lives", text)
