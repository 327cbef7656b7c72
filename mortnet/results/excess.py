"""Excess deaths: the observed deaths, less those that a forecast from earlier years expects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortnet.actuarial.surface import Surface, label_columns
from mortnet.adjustments.shocks.years import ENOUGH_DEATHS, episodes
from mortnet.data.axes import Span
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.labelled import Columns, Label, labelled_table, of_each
from mortnet.data.periods import excess_years
from mortnet.data.pooling import yearly_deaths
from mortnet.errors import MortnetError, listing, quietly, warn
from mortnet.estimation.fitted import Estimate
from mortnet.estimation.other_data import fitted_to, own_panel
from mortnet.forecasting.forecaster import Forecaster
from mortnet.forecasting.point import with_total
from mortnet.forecasting.projector import Projector
from mortnet.forecasting.request import Request
from mortnet.kernels.draws import poisson, streams
from mortnet.notices import Notice
from mortnet.results.fitted_population import FittedPopulation, ModelledPopulation
from mortnet.results.projected_population import ProjectedPopulation
from mortnet.settings.questions import YEAR
from mortnet.training.options import TrainerOptions


class Excess(NamedTuple):
    #: The excess in each year, and its cumulative sum.
    yearly: pd.DataFrame
    cumulative: pd.DataFrame
    #: The baseline in words.
    baseline: str


class _Deaths(NamedTuple):
    #: The observed deaths [year, cause], and the baseline's expected deaths [draw, year, cause].
    observed: Tensor
    expected: Tensor
    #: The baseline's rates, with the level of its intervals.
    surface: Surface


def excess_deaths(
    by: tuple[str, ...],
    populations: Mapping[Label, FittedPopulation],
    years: Span,
    until: object,
    request: Request,
) -> Excess:
    """Return the excess deaths in `years`, against the forecast of the model refitted up to `until`."""
    first = next(iter(populations.values()))
    if first.base_tables:
        raise MortnetError("a base table has no deaths; ask the model's own fit for the excess")
    fitted = first.forecaster.estimate
    observed = fitted.observed
    chosen = excess_years(observed.axes, years)
    step = observed.axes.year_step
    origin = _default_origin(fitted, chosen[0] - step) if until is None else YEAR.check("excess.until", until)
    if origin >= chosen[0]:
        raise MortnetError(f"excess.until must be before {chosen[0]}, the first year of the excess")
    forecaster = _fitted_until(first.forecaster, origin)
    earlier = forecaster.estimate
    horizon = chosen[-1] - earlier.modelled.axes.years[-1]
    projector = Projector(forecaster, replace(request, horizon=horizon))
    each = dict[int, _Deaths]()

    def deaths_of(position: int) -> _Deaths:
        if position not in each:
            label = observed.labels[position]
            if label not in earlier.observed.labels:
                raise MortnetError(f"its years up to {origin} are too few for a baseline")
            own = ModelledPopulation(forecaster, earlier.observed.labels.index(label), None)
            baseline = ProjectedPopulation.of(own, projector)
            if not (baseline.converged and own.model.converged):
                warn([Notice("not_converged", "the fit of the baseline for excess deaths did not converge")])
            each[position] = _observed_and_expected(
                observed.members[position], baseline.underlying, chosen, (request.seed, position)
            )
        return each[position]

    def tables_of(population: FittedPopulation) -> tuple[Columns, Columns]:
        parts = [deaths_of(position) for position in population.positions]
        seen = torch.stack([part.observed for part in parts]).sum(0)
        expected = torch.stack([part.expected for part in parts]).sum(0)
        surface = parts[0].surface
        yearly = _columns(_Deaths(seen, expected, surface), chosen)
        return yearly, _columns(_Deaths(seen.cumsum(0), expected.cumsum(1), surface), chosen)

    results, notices = of_each(populations.items(), tables_of, "excess deaths")
    warn(notices)
    axes = earlier.modelled.axes
    words = f"the forecast of {fitted.given.name} fitted to {axes.years[0]}-{axes.years[-1] + step - 1}"
    tables = [labelled_table(by, ((label, both[at]) for label, both in results.items())) for at in (0, 1)]
    for table in tables:
        table.attrs["baseline"] = words
    return Excess(tables[0], tables[1], words)


def _default_origin(fitted: Estimate, year: int) -> int:
    """Return `year`, or the last year before the shock if `year` is a shock year."""
    tables = [
        table for table in fitted.modelled.members if table.year_step == 1 and table.exposure is not None
    ]
    largest = max(tables, key=yearly_deaths, default=None)
    if largest is None or yearly_deaths(largest) < ENOUGH_DEATHS:
        return year
    shock_years = {each for episode in episodes(largest) for each in episode.years}
    while year in shock_years:
        year -= 1
    return year


def _fitted_until(forecaster: Forecaster, origin: int) -> Forecaster:
    fitted = forecaster.estimate
    options = TrainerOptions(forecaster.options.accelerator, trainer=forecaster.options.trainer)
    try:
        with quietly():
            earlier = fitted_to(own_panel(fitted, fitted.modelled).up_to(origin), fitted, options)
    except MortnetError as error:
        raise MortnetError(f"there is no baseline from the years up to {origin}: {error}") from error
    return Forecaster(earlier, options)


def _observed_and_expected(
    data: MortalityData, baseline: Surface, years: Sequence[int], seed: Sequence[int]
) -> _Deaths:
    """Sum the observed and expected deaths over the cells with data. The paths include Poisson noise."""
    if data.exposure is None:
        raise MortnetError(f"{data.source} has no exposures, so its deaths are not known")
    if lacking := [year for year in years if year not in data.years[years_with_data(data)]]:
        raise MortnetError(f"{data.source} has no deaths for {listing(lacking)}")
    periods = [data.axes.years.index(year) for year in years]
    exposure = torch.from_numpy(np.where(data.missing, 0, data.exposure)[..., periods]).movedim(2, 0)
    observed = (torch.from_numpy(np.nan_to_num(data.rates[..., periods])).movedim(2, 0) * exposure).sum(-1)
    by_year = list[Tensor]()
    for block in baseline.blocks(years):
        own = slice(len(by_year), len(by_year) + len(block.periods))
        by_year += (block.by_cause * exposure[own]).sum(-1).unbind(1)
    expected = torch.stack(by_year, 1)
    expected[1:] = poisson(expected[1:], streams(seed, expected.device, 1)[0])
    return _Deaths(observed, expected, baseline)


def _columns(deaths: _Deaths, years: Sequence[int]) -> Columns:
    surface = deaths.surface
    observed = with_total(deaths.observed, surface.data, -1)
    expected = with_total(deaths.expected, surface.data, -1)
    points = {"deaths": observed.numpy().flatten(), "expected": expected[0].numpy().flatten()}
    return (
        label_columns(year=years, cause=surface.data.axes.with_total().causes)
        | points
        | surface.banded("excess", observed - expected)
    )
