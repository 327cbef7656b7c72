"""The panel of a fit, from data or members' records, and from a reference that may be a standard table."""

from dataclasses import replace
from typing import Any

from mortnet.actuarial.experience.experience import Experience, Names
from mortnet.actuarial.experience.standards import PublishedTables
from mortnet.data.container import MortalityData
from mortnet.data.covariate_table import CovariateSource
from mortnet.data.populations import Populations
from mortnet.data.rating_cells import AMOUNT
from mortnet.errors import MortnetError, warn
from mortnet.estimation.panel import Panel, as_populations
from mortnet.notices import Notice

_BY_LIVES = Notice(
    "by_lives",
    "without a reference the rates are by lives, whatever the amount; as larger pensions are mostly paid "
    "for longer, their value tends to be too low",
    "give the nation's data or a standard table as reference.path",
)


def is_standard_table(reference: object) -> bool:
    return _published(reference) is not None


def _published(reference: object) -> PublishedTables | None:
    return reference if isinstance(reference, PublishedTables) else getattr(reference, "_published", None)


def modelled_panel_of(data: Any, reference: Any, rating: Names, covariates: CovariateSource | None) -> Panel:
    """Return the panel for tuning or a backtest. Both need a model, so a standard table is refused."""
    if is_standard_table(reference):
        raise MortnetError(
            "no model is fitted to a standard table, so there is nothing to tune or to backtest"
        )
    return panel_of(data, reference, rating, covariates)


def panel_of(
    data: Any, reference: Any, rating: Names = None, covariates: CovariateSource | None = None
) -> Panel:
    """Return the panel for the data, reference, rating factors and covariates that a user gave to a fit."""
    if isinstance(data, Experience):
        reference = for_all_causes(reference)
        data = data_of(data, reference, rating)
    elif rating:
        raise MortnetError("rating factors need members' records; see mortnet.experience")
    if (published := _published(reference)) is None:
        return Panel.of(data, reference).with_covariates(covariates)
    if covariates is not None:
        raise MortnetError("no model is fitted to a standard table, so it takes no covariates")
    if not as_populations(data).by and len(published.sexes) > 1:
        published = published.only(data.sex, {})
    return Panel.of(data, _in_years_of(published, data))


def data_of(
    experience: Experience, reference: Any, rating: Names, by: Names = None
) -> MortalityData | Populations:
    """Return `Experience.to_data` for a reference that may be a standard table."""
    if (published := _published(reference)) is not None:
        reference = _in_years_of(published, experience.to_data())
    data = experience.to_data(reference=reference, rating=rating, by=by)
    if reference is None and experience._study.has(AMOUNT):
        warn([_BY_LIVES])
        return replace(data, notes=(*data.notes, _BY_LIVES))
    return data


def for_all_causes(reference: Any) -> Any:
    """Return the reference without any causes, since members' records have none."""
    if reference is None or is_standard_table(reference) or not as_populations(reference).axes.by_cause:
        return reference
    return reference.all_causes()


def _in_years_of(
    published: PublishedTables, data: MortalityData | Populations
) -> MortalityData | Populations:
    years = as_populations(data).years
    return published.as_data(int(years[0]), int(years[-1]))
