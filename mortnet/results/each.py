"""One population's question, put to each of several. The answers make one table."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import pandas as pd

from mortnet.actuarial.answers import Answers
from mortnet.data.labelled import (
    Labelled,
    labelled_table,
    of_each,
)
from mortnet.errors import warn

_Item = TypeVar("_Item")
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
        tables, messages = of_each(self.items(), lambda one: method(one, *arguments, **keywords))
        warn(messages)
        return labelled_table(self.by, tables.items())

    return asked


class EachAnswers(Labelled[_Item]):
    """What `Answers` are of one population."""

    @property
    def valuation_year(self) -> int:
        """Internal: that of a contract that names none, which is the same for them all."""
        raise NotImplementedError

    life_table = for_each(Answers.life_table)
    annuity = for_each(Answers.annuity)
    insurance = for_each(Answers.insurance)
    dying_of = for_each(Answers.dying_of)
    decomposition = for_each(Answers.decomposition)
    life_expectancy_gradient = for_each(Answers.life_expectancy_gradient)
    annuity_gradient = for_each(Answers.annuity_gradient)  # type: ignore[arg-type]
