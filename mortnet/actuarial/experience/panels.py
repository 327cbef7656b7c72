"""The panel of a fit, from data or members' records, and from a reference that may be a standard table."""

from typing import Any

from mortnet.actuarial.experience.experience import Experience, Names
from mortnet.actuarial.experience.standards import PublishedTables
from mortnet.data.container import MortalityData
from mortnet.data.covariate_table import CovariateSource
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError
from mortnet.estimation.panel import Panel, as_populations


def is_standard_table(reference: object) -> bool:
    return _published(reference) is not None


def _published(reference: object) -> PublishedTables | None:
    return reference if isinstance(reference, PublishedTables) else getattr(reference, "_published", None)


def modelled_panel_of(data: Any, reference: Any, rating: Names, covariates: CovariateSource | None) -> Panel:
    """Return the `panel_of` a search or a backtest, which need a reference that a model is fitted to."""
    if is_standard_table(reference):
        raise MortnetError(
            "no model is fitted to a standard table, so there is nothing to tune or to backtest"
        )
    return panel_of(data, reference, rating, covariates)


def panel_of(
    data: Any, reference: Any, rating: Names = None, covariates: CovariateSource | None = None
) -> Panel:
    """Return the panel of what a user gave to a fit."""
    if isinstance(data, Experience):
        reference = for_all_causes(reference)
        data = data_of(data, reference, rating)
    elif rating:
        raise MortnetError("rating factors need members' records; see mortnet.experience")
    if (published := _published(reference)) is None:
        return Panel.of(data, reference).with_covariates(covariates)
    if covariates is not None:
        raise MortnetError("no model is fitted to a standard table, so it takes no covariates")
    tables = _in_years_of(published, data)
    if isinstance(tables, Populations) and isinstance(data, MortalityData):
        tables = _in_years_of(published.only(data.sex, {}), data)
    return Panel.of(data, tables)


def data_of(
    experience: Experience, reference: Any, rating: Names, by: Names = None
) -> MortalityData | Populations:
    """Return `Experience.to_data` for a reference that may be a standard table."""
    if (published := _published(reference)) is not None:
        reference = _in_years_of(published, experience.to_data())
    return experience.to_data(reference=reference, rating=rating, by=by)


def for_all_causes(reference: Any) -> Any:
    """Return the reference without any causes, since members' records have none."""
    if reference is None or is_standard_table(reference) or not as_populations(reference).axes.by_cause:
        return reference
    return (
        reference._map(MortalityData.all_causes)
        if isinstance(reference, Populations)
        else reference.all_causes()
    )


def _in_years_of(
    published: PublishedTables, data: MortalityData | Populations
) -> MortalityData | Populations:
    years = as_populations(data).years
    return published.as_data(int(years[0]), int(years[-1]))
