"""The analysis of change between two valuations of one scheme.

Each step changes one input and starts from the value of the previous step, so the steps add up. Only the
later book is valued. The earlier book is known only by its value and its cash flows.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from mortnet.adjustments.reference.alignment import own_extent
from mortnet.core.registry import STANDARD_TABLE
from mortnet.data.populations import Populations
from mortnet.demography.present_values import log_discount
from mortnet.errors import MortnetError, quietly
from mortnet.estimation.fitted import Estimate
from mortnet.estimation.other_data import fitted_to, own_panel, shock_options
from mortnet.files import FilePath
from mortnet.forecasting.forecaster import Forecaster
from mortnet.results.changes import as_forecast, check_comparable
from mortnet.results.fit import public_fit
from mortnet.results.fitted_panel import FittedPanel
from mortnet.results.forecast_questions import ForecastQuestions
from mortnet.results.saved_valuation import Opening, forecast_of, read_opening
from mortnet.results.valuation import Valuation
from mortnet.settings.book_terms import BookTerms
from mortnet.settings.days import years_between
from mortnet.threads import limit_threads
from mortnet.training.options import TrainerOptions


@limit_threads
def analysis_of_change(before: Valuation | FilePath, after: Valuation) -> pd.DataFrame:
    """Return the table of `analysis_of_change.csv`: the steps from one valuation's value to a later one's.

    Its columns are `step,change,value`. After the `opening` value come:

    - `unwinding`: the interest that was assumed, for the time that has passed;
    - `payments`: those that were expected in that time;
    - `members`: the later book, with its actual pensions, in place of the expected survivors;
    - `experience`: the scheme's later deaths and exposures, against the earlier national data;
    - `national_data`: the later national data;
    - `assumptions`: the later model, settings, base table and terms, including inflation;
    - `interest`: the later rate or curve, which gives the `closing` value.

    Args:
        before: A valuation on a forecast, or the folder of results in which the command wrote one.
        after: The later valuation.

    Example:
        >>> mortnet.analysis_of_change("2023", forecast.valuation(members, 0.04, date="2024-03-31"))
    """
    if not isinstance(after, Valuation):
        raise MortnetError("the later valuation must be a Valuation, as from forecast.valuation")
    with quietly():
        opening = Opening.of(before) if isinstance(before, Valuation) else read_opening(before)
        values = _values(opening, after)
    table = pd.DataFrame({"step": [*values], "value": [*values.values()]})
    return table.assign(change=table["value"].diff().fillna(0.0))[["step", "change", "value"]]


def _values(opening: Opening, after: Valuation) -> dict[str, float]:
    """Return the value after each step."""
    old = opening.forecast
    new = forecast_of(after)
    check_comparable(old, new)
    if (passed := years_between(opening.terms.day, after.date)) < 0:
        raise MortnetError(f"the earlier valuation is of {opening.terms.day}, after this one of {after.date}")
    terms = _rolled_forward(opening.terms, after._terms, passed)

    def value(forecast: ForecastQuestions, terms: BookTerms) -> float:
        return Valuation(after._book, terms, forecast)._point_value

    share_passed = (passed - np.arange(len(opening.payments))).clip(0, 1)
    paid = float(share_passed @ opening.payments)
    to_come = opening.value - float(share_passed @ opening.present_values[: len(share_passed)])
    expected = to_come / float(np.exp(_log_discount_at(opening.terms.interest, np.array([passed]))[0]))
    values = {"opening": opening.value, "unwinding": expected + paid, "payments": expected}
    values["members"] = value(old, terms)
    values |= {step: value(forecast, terms) for step, forecast in _on_later_data(old, new).items()}
    values["assumptions"] = value(new, replace(after._terms, interest=terms.interest))
    values["interest"] = values["closing"] = after._point_value
    return values


def _rolled_forward(earlier: BookTerms, later: BookTerms, passed: float) -> BookTerms:
    """Return the earlier terms on the later date, with the forward rates that their curves implied."""

    def forward(spot: tuple[float, ...]) -> tuple[float, ...]:
        if len(spot) <= 1:
            return spot
        term = np.arange(len(spot) + 2)
        discount = _log_discount_at(spot, passed + term)
        return tuple(np.expm1((discount[0] - discount[1:]) / term[1:]).tolist())

    inflation = forward(earlier.inflation)
    common = earlier.common
    if not inflation and later.inflation:
        # The later book may need an inflation curve. Pensions that were level must not start to follow it.
        inflation = later.inflation
        common = replace(common, escalation=common.escalation or 0.0)
    return replace(
        earlier, date=later.date, interest=forward(earlier.interest), inflation=inflation, common=common
    )


def _log_discount_at(spot: tuple[float, ...], times: np.ndarray) -> np.ndarray:
    whole = log_discount(spot, int(times.max()) + 1, torch.from_numpy(times)).numpy()
    return np.interp(times, np.arange(len(whole)), whole)


def _on_later_data(old: ForecastQuestions, new: ForecastQuestions) -> dict[str, ForecastQuestions]:
    """Return the earlier model's forecasts for the steps `experience` and `national_data`.

    The first is refitted to the later experience, and the second to the later national data too. If the two
    fits have different kinds of reference, their whole difference counts as a change of assumptions.
    """
    before, after = (each._fit._estimate for each in (old, new))
    forecasts = dict.fromkeys(("experience", "national_data"), old)
    if len({(each.experience is None, each.given.name == STANDARD_TABLE) for each in (before, after)}) > 1:
        return forecasts
    options = new._fit._forecaster.options

    def on(national: Populations) -> ForecastQuestions:
        refit = fitted_to(own_panel(after, national), replace(before, uncertainty=None), options)
        return _same_forecast_of(old, refit, options)

    if before.experience and after.experience and not _have_same_counts(before.experience, after.experience):
        forecasts = dict.fromkeys(forecasts, on(before.modelled))
    if not _have_same_counts(before.modelled, after.modelled):
        is_same_fit = _assumptions(before) == _assumptions(after)
        forecasts["national_data"] = (
            _same_forecast_of(old, after, options) if is_same_fit else on(after.modelled)
        )
    return forecasts


def _same_forecast_of(
    forecast: ForecastQuestions, fitted: Estimate, options: TrainerOptions
) -> ForecastQuestions:
    """Return the point forecast of another fit, with this forecast's options, scenarios and base tables."""
    request = forecast._first.projector.request
    fit = public_fit(FittedPanel(Forecaster(replace(fitted, uncertainty=None), options)))
    other = as_forecast(fit, jump_off=request.jump_off, shock=request.shock, infant=request.infant)
    for base in forecast._bases:
        other = other._on_base(*base)
    return other._under(forecast._first.case.scenarios)


def _assumptions(fitted: Estimate) -> tuple[object, ...]:
    return fitted.given.name, repr(fitted.given.setting_values), fitted.seed, shock_options(fitted)


def _have_same_counts(one: Populations, other: Populations) -> bool:
    """Return whether two panels have the same rates in the years with data, and the same rating factors."""

    def content(data: Populations) -> list[object]:
        tables = [own_extent(table) if table.exposure is not None else table for table in data.members]
        cells = [table.rating_cells for table in tables]
        arrays = [table.rates for table in tables] + [each.exposure for each in cells if each]
        return [data.labels, *(table.axes for table in tables), *(array.tobytes() for array in arrays)]

    return content(one) == content(other)
