"""The one-year value at risk of a forecast's values."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortnet import limits
from mortnet.actuarial.books.values import BookValues
from mortnet.actuarial.capital import LONGEVITY_STRESS, MORTALITY_STRESS, capital_frame
from mortnet.actuarial.inputs.book import BOOK_OPTIONS, Book, book_and_terms
from mortnet.actuarial.inputs.curves import with_curve_read
from mortnet.actuarial.stress import stressed
from mortnet.actuarial.surface import Surface, valuation_year
from mortnet.actuarial.valuation import contract_values
from mortnet.core.refit_cache import RefitCache
from mortnet.data.labelled import Label, labelled_table, spouses_of
from mortnet.errors import MortnetError, warn
from mortnet.estimation.batches import Context
from mortnet.estimation.runners import open_runner
from mortnet.forecasting.model_projection import ModelProjection
from mortnet.forecasting.next_year import NextYear, RefitProjection, refitted_totals
from mortnet.forecasting.projection import Projection
from mortnet.forecasting.transformed import TransformedProjection
from mortnet.notices import Notice
from mortnet.results.fitted_population import PART_OF_SEVERAL
from mortnet.results.projected_population import ProjectedPopulation
from mortnet.settings.book_terms import BOOK_TERMS, BookTerms
from mortnet.settings.days import share_of_year
from mortnet.settings.questions import ANNUITY_TERMS, REFITS_RULE, Contract
from mortnet.settings.rules import refuse_unknown

#: What is valued: a contract, or a book with its terms.
Asked = Contract | tuple[Book, BookTerms]


def asked_for(
    age: object, interest: object, portfolio: Any, kannisto: bool, terms: Mapping[str, Any]
) -> Asked:
    """Return what the arguments ask to value: an annuity at these ages, or a book with its terms."""
    if portfolio is None:
        refuse_unknown("term of an annuity", terms, ANNUITY_TERMS)
        return Contract.of("annuity", age, with_curve_read(interest), **terms)
    if age is not None:
        raise MortnetError("give an age or a portfolio, not both")
    refuse_unknown("term of a portfolio", terms, (*BOOK_TERMS, *BOOK_OPTIONS))
    return book_and_terms(portfolio, interest, kannisto, terms)


def stress_of(asked: Asked) -> float:
    """Return the standard stress factor on q, in the direction that raises the value."""
    return MORTALITY_STRESS if isinstance(asked, Contract) and asked.kind == "insurance" else LONGEVITY_STRESS


def capital_of(
    by: Sequence[str],
    populations: Mapping[Label, ProjectedPopulation],
    asked: Sequence[Asked],
    refits: object,
    kannisto: bool,
) -> list[pd.DataFrame]:
    """Return a table of capital for each value that is asked for, all from the same refits."""
    surfaces = {label: one.underlying for label, one in populations.items()}
    points = {label: replace(surface, with_paths=False) for label, surface in surfaces.items()}
    first = valuation_year([*surfaces.values()])
    oldest = max(surface.grid(kannisto, single=True).ages[-1] for surface in surfaces.values())
    dated = [_dated(one, first) for one in asked]
    for one, _, _ in dated:
        # Value the point forecast first, so that bad arguments are refused before the slow refits.
        _values(one, by, points, kannisto)
    last = max(first + 1, *(year + oldest - youngest for _, year, youngest in dated))
    refitted = _refitted_surfaces(by, populations, REFITS_RULE.check("capital.refits", refits), last)
    tables = []
    for one, year, _ in dated:
        under_stress = {
            label: stressed(surface, stress_of(one), kannisto) for label, surface in points.items()
        }
        table = capital_frame(
            _values(one, by, surfaces, kannisto),
            _values(one, by, refitted, kannisto),
            _values(one, by, under_stress, kannisto=False),
        )
        warn(_incoherence_warnings(table))
        labels = pd.DataFrame({"year": [year]})
        if isinstance(one, Contract):
            labels = labelled_table(
                by, ((label, pd.DataFrame({"year": year, "age": one.ages})) for label in surfaces)
            )
        tables.append(labels.join(table))
    return tables


def _incoherence_warnings(table: pd.DataFrame) -> list[Notice]:
    """Warn if one year needs more capital than all years do, by more than the sampling error."""
    error = np.hypot(table["one_year_se"], table["run_off_se"])
    if not (table["one_year"] > table["run_off"] + error).any():
        return []
    text = (
        "the one-year value at risk is above the run-off's: the model revises its trend by more than its own "
        "intervals allow for"
    )
    return [Notice("incoherent_capital", text, "calibrate=true sets the intervals from past errors")]


def _dated(asked: Asked, first: int) -> tuple[Asked, int, int]:
    """Return the contract or book with its valuation year filled in, that year, and the youngest age."""
    if isinstance(asked, Contract):
        year = first if asked.year is None else asked.year
        ages = asked.ages if asked.spouse_age is None else (*asked.ages, asked.spouse_age)
        return replace(asked, year=year), year, math.floor(min(ages))
    book, terms = asked
    terms = terms.dated(first)
    paid = book.in_force(terms.day)[0]
    youngest = np.nanmin([paid.ages(terms.day), paid.ages(terms.day, "spouse_")])
    younger = min(0, terms.common.age_rating, paid.lives["age_rating"].fillna(0).min())
    # A year of age that begins within a calendar year ends in the next.
    return (book, terms), terms.day.year, math.floor(youngest + younger) - bool(share_of_year(terms.day))


def _values(asked: Asked, by: Sequence[str], surfaces: Mapping[Label, Surface], kannisto: bool) -> Tensor:
    """Return the values [draw, n]: one for a book, or one for each population and age of a contract."""
    if not isinstance(asked, Contract):
        book, terms = asked
        return BookValues(book, replace(terms, kannisto=kannisto), by, surfaces).draws[:, None]
    values = []
    for label, surface in surfaces.items():
        spouses = spouses_of(by, label)
        values.append(
            contract_values(surface, asked, kannisto, None if spouses == label else surfaces.get(spouses))
        )
    return torch.cat(values, 1)


def _refitted_surfaces(
    by: Sequence[str], populations: Mapping[Label, ProjectedPopulation], refits: int, last: int
) -> dict[Label, Surface]:
    """Return surfaces whose paths, up to the `last` year, are the forecasts of the refits that converged."""
    years = {}
    positions = {}
    forecasts = {}
    for stream, (label, one) in enumerate(populations.items()):
        estimate = one.fitted.forecaster.estimate
        if (position := one.fitted.position) is None or (estimate.joint is not None and not by):
            raise MortnetError(f"{PART_OF_SEVERAL}; ask the whole forecast for its capital")
        until = max(last, one.axes.years[0] + one.axes.year_step)
        own = one.projector.model_projection(position).extend(until)
        assert isinstance(own, ModelProjection)
        forecasts[label] = one.projector.projection(position, replace(one.case, counted=False)).extend(until)
        limits.KEPT_RATES.check(
            refits * len(populations) * own.point[0].numel(),
            "the refits' forecasts need",
            "use fewer refits or populations",
        )
        positions[label] = source = estimate.source_of(position)
        years[label] = NextYear(own, refits, stream if estimate.joint is None else source, one.case.scenarios)
    totals = _refit(
        next(iter(populations.values())), [*zip(positions.values(), years.values(), strict=True)], refits
    )
    converged = torch.stack([total.isfinite().flatten(0, 1).all(0) for total in totals]).all(0)
    if (failed := refits - int(converged.sum())) > refits // 2:
        raise MortnetError(f"{failed} of {refits} refits did not converge, so there is no value at risk")
    if failed:
        text = f"{failed} of {refits} refits did not converge, and are left out of the value at risk"
        warn([Notice("not_converged", text, topic="refits")])
    surfaces = {}
    for (label, one), total in zip(populations.items(), totals, strict=True):
        projection: Projection = RefitProjection(forecasts[label], total[..., converged] if failed else total)
        for factors in one.fitted.base_tables:
            projection = TransformedProjection(projection, factors.data, factors)
        surface = one.underlying
        past = surface.past.sum(0, keepdim=True)
        rating = surface.rating and replace(surface.rating, errors=None)
        data = surface.data.all_causes()
        surfaces[label] = replace(surface, data=data, past=past, projection=projection, rating=rating)
    return surfaces


def _refit(one: ProjectedPopulation, years: Sequence[tuple[int, NextYear]], refits: int) -> list[Tensor]:
    """Refit the model with each simulated next year, and return the refits' all-cause forecasts.

    Each item of `years` has the position of a modelled population, and that population's next year.
    """
    forecaster = one.fitted.forecaster
    estimate = forecaster.estimate
    data = estimate.adjusted
    labelled = [(data.labels[position], year) for position, year in years]
    with open_runner(forecaster.options) as runner:
        runner.refit_cache = RefitCache(refits)
        context = Context(runner, estimate.seed)
        if estimate.joint is not None:
            return refitted_totals(estimate.given, data, labelled, refits, context)
        # The refits of one population share their past, so each population is a batch of its own.
        totals = []
        for label, year in labelled:
            alone = replace(data, labels=(label,), members=(data[label],))
            totals += refitted_totals(estimate.given, alone, [(label, year)], refits, context)
        return totals
