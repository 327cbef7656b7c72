"""The one-year value at risk of a forecast's values."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortnet import limits
from mortnet.actuarial.capital import LONGEVITY_STRESS, MORTALITY_STRESS, Surfaces, capital_frame
from mortnet.actuarial.inputs.book import Book, read_book
from mortnet.actuarial.portfolio import Valuation
from mortnet.actuarial.rebasing import CarriedFuture, ReductionFactors
from mortnet.actuarial.valuation import contract_values
from mortnet.core.joint import Derived, JointModel
from mortnet.core.refit_cache import RefitCache
from mortnet.data.labelled import Label, is_sum, labelled_table, spouses_of
from mortnet.errors import MortnetError, warn
from mortnet.estimation.runners import open_runner
from mortnet.forecasting.next_year import Refits, jointly_refitted, refitted
from mortnet.results.forecast import Forecast
from mortnet.results.populations_forecast import PopulationsForecast, populations_of
from mortnet.settings.questions import ANNUITY_TERMS, REFITS_RULE, TIMING, BookTerms, Contract
from mortnet.settings.rules import refuse_unknown

Asked = Contract | tuple[Book, BookTerms]


def capital_of(
    forecast: Forecast | PopulationsForecast, asked: Sequence[Asked], refits: object, kannisto: bool
) -> list[pd.DataFrame]:
    """A table for each value, all from the same refits."""
    by = forecast.by if isinstance(forecast, PopulationsForecast) else ()
    each = {label: one for label, one in populations_of(forecast).items() if not is_sum(label)}
    first = int(forecast.years[0])
    surfaces = {label: replace(one.surface, future=one.steady.future) for label, one in each.items()}
    top = max(one.grid(kannisto, single=True).ages[-1] for one in surfaces.values())
    dated = [_dated(one, first) for one in asked]
    last = max(year + top - youngest for _, year, youngest in dated)
    for one, _, _ in dated:
        # So that a mistake is refused before the refits.
        _values(one, by, kannisto)(
            {label: replace(each, with_paths=False) for label, each in surfaces.items()}
        )
    again = _refitted(forecast, each, REFITS_RULE.check("capital.refits", refits), max(last, first + 1))
    tables = []
    for one, year, _ in dated:
        table = capital_frame(_values(one, by, kannisto), surfaces, again, stress_of(one))
        if isinstance(one, Contract):
            labels = labelled_table(
                by, ((label, pd.DataFrame({"year": year, "age": one.ages})) for label in each)
            )
        else:
            labels = pd.DataFrame({"year": [year]})
        tables.append(labels.join(table))
    return tables


def stress_of(asked: Asked) -> float:
    """Return the standard factor on q that raises this value."""
    return MORTALITY_STRESS if isinstance(asked, Contract) and asked.kind == "insurance" else LONGEVITY_STRESS


def _dated(asked: Asked, first: int) -> tuple[Asked, int, int]:
    """With its year, and the age of its youngest life."""
    if isinstance(asked, Contract):
        year = first if asked.year is None else asked.year
        return (
            replace(asked, year=year),
            year,
            min(*asked.ages, asked.ages[0] if asked.spouse_age is None else asked.spouse_age),
        )
    book, terms = asked
    year = first if terms.year is None else terms.year
    return (
        (book, replace(terms, year=year)),
        year,
        math.floor(np.nanmin([book.ages(year), book.ages(year, "spouse_")])),
    )


def _values(asked: Asked, by: Sequence[str], kannisto: bool) -> Callable[[Surfaces], Tensor]:
    def values(surfaces: Surfaces) -> Tensor:
        if not isinstance(asked, Contract):
            return Valuation(*asked, by, surfaces).draws[:, None]
        spouses = {
            label: surfaces.get(other) for label in surfaces if (other := spouses_of(by, label)) != label
        }
        return torch.cat(
            [contract_values(one, asked, kannisto, spouses.get(label)) for label, one in surfaces.items()], 1
        )

    return values


def _refitted(
    whole: Forecast | PopulationsForecast, each: Mapping[Label, Forecast], refits: int, last: int
) -> Surfaces:
    """Whose paths, up to the `last` year, are the forecasts of the refits that converged."""
    futures = {}
    origins = {}
    carriers = dict[Label, list[ReductionFactors]]()
    for label, one in each.items():
        assert one.steady.future is not None
        future = futures[label] = one.steady.future.reaching(
            max(last, one.axes.years[0] + one.axes.year_step)
        )
        carriers[label] = []
        while isinstance(future, CarriedFuture):
            carriers[label].insert(0, future.carrier)
            future = future.origin.under(future.scenarios, "underlying")
        origins[label] = future
    limits.KEPT_RATES.check(
        refits * sum(one.point[0].numel() for one in futures.values()),
        "the refits' forecasts need",
        "use fewer refits or populations",
    )
    with open_runner(whole.fit.running) as runner:
        runner.refit_cache = RefitCache(refits)
        if isinstance(whole, PopulationsForecast) and isinstance(whole.fit.checkpoint.model, JointModel):
            fitted = whole.fit.checkpoint
            places = [whole.fit.data._position(label) for label in each]
            places = [fitted.sources[at] for at in places] if fitted.experience else places
            pairs = [*zip(places, origins.values(), strict=True)]
            found = jointly_refitted(fitted.given, fitted.calm, pairs, refits, whole.fit.seed, runner)
        else:
            models = [(one.origin or one).fit.model for one in each.values()]
            if any(isinstance(model, Derived) for model in models):
                raise MortnetError(
                    "this is part of a fit to several populations; ask the whole forecast for its capital"
                )
            found = [
                refitted(model, future, refits, whole.fit.seed, runner, stream)
                for stream, (model, future) in enumerate(zip(models, origins.values(), strict=True))
            ]
    sound = torch.stack([totals.isfinite().flatten(0, 1).all(0) for totals in found]).all(0)
    if (failed := refits - int(sound.sum())) > refits // 2:
        raise MortnetError(f"{failed} of {refits} refits did not converge, so there is no value at risk")
    if failed:
        warn([f"{failed} of {refits} refits did not converge, and are left out of the value at risk"])
    surfaces = {}
    for (label, future), totals in zip(futures.items(), found, strict=True):
        totals = reduce(
            lambda rates, carrier: carrier(rates), carriers[label], totals[..., sound] if failed else totals
        )
        surface = each[label].surface
        again = Refits(
            future.model,
            future.data,
            future.steps,
            future.drawing,
            future.further,
            central=future.point.sum(0),
            totals=totals,
        )
        surfaces[label] = replace(
            surface, data=surface.data.all_causes(), past=surface.past.sum(0, keepdim=True), future=again
        )
    return surfaces


def asked_for(
    age: object, interest: object, portfolio: Any, kannisto: bool, terms: Mapping[str, Any]
) -> Asked:
    """An annuity at those ages, or a book."""
    if portfolio is None:
        refuse_unknown("term of an annuity", terms, ANNUITY_TERMS)
        return Contract.of("annuity", age, interest, **terms)
    if age is not None:
        raise MortnetError("give an age or a portfolio, not both")
    refuse_unknown("term of a portfolio", terms, ("year", "timing", "sheet", "decimal"))
    book = read_book(portfolio, terms.get("sheet"), terms.get("decimal"))
    return book, BookTerms.of(interest, terms.get("year"), terms.get("timing", TIMING), kannisto)
