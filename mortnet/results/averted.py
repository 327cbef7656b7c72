"""The deaths that a scenario averts: a population projection with it, against the same one without it."""

import pandas as pd
from torch import Tensor

from mortnet.data.labelled import Columns, Label
from mortnet.errors import MortnetError
from mortnet.forecasting.point import with_total
from mortnet.results.projecting import Projecting


def deaths_averted(projecting: Projecting) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the deaths averted in each year, and up to each year."""
    if not next(iter(projecting.populations.values())).scenario_names:
        raise MortnetError(
            "deaths are averted by a scenario, as in forecast.scenario('cancer', -0.3).project()"
        )
    yearly: dict[Label, Columns] = {}
    cumulative: dict[Label, Columns] = {}
    for (label, before), (_, after) in zip(projecting.run(baseline=True), projecting.run(), strict=True):
        yearly[label] = _difference(projecting, label, before.deaths, after.deaths)
        cumulative[label] = _difference(projecting, label, before.deaths.cumsum(1), after.deaths.cumsum(1))
    return projecting.joined(yearly), projecting.joined(cumulative)


def _difference(projecting: Projecting, label: Label, before: Tensor, after: Tensor) -> Columns:
    """Return the table of two sets of deaths [draw, year, cause], with the interval of their difference."""
    averted = projecting.by_cause(label, "averted", before - after)
    data = projecting.populations[label].fitted.data
    baseline, deaths = (with_total(each[0], data, -1).numpy().flatten() for each in (before, after))
    return {
        "year": averted["year"],
        "cause": averted["cause"],
        "baseline": baseline,
        "deaths": deaths,
    } | averted
