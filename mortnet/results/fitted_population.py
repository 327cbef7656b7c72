"""One population of a fit: a modelled population, a sum of them, or a base table applied to either."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mortnet.actuarial.rebasing import RebasedModel, RebasedProjection, ReductionFactors
from mortnet.actuarial.surface import Surface
from mortnet.adjustments.reference.alignment import own_extent
from mortnet.adjustments.reference.description import ExperienceDescription
from mortnet.adjustments.reference.rating import Rating
from mortnet.adjustments.reference.ratio import reference_ratio
from mortnet.adjustments.shocks.description import ExcessDescription
from mortnet.adjustments.shocks.term import shock_term
from mortnet.adjustments.shocks.years import ENOUGH_DEATHS
from mortnet.core.description import Description, LongRun
from mortnet.core.fits import fitted_log_rates
from mortnet.core.model import Model
from mortnet.core.needs import check_table
from mortnet.core.offsets import offset_at, with_offsets
from mortnet.core.pools import summed
from mortnet.data.axes import Axes
from mortnet.data.container import MortalityData, years_with_data
from mortnet.data.labelled import Columns
from mortnet.data.log_rates import gap_notes, gap_warnings, log_rates
from mortnet.data.pooling import held_exposure, yearly_deaths
from mortnet.errors import MortnetError
from mortnet.estimation.diagnostics import data_warnings
from mortnet.estimation.fitted import Estimate
from mortnet.estimation.warnings import convergence_warnings, of_reference, table_warnings
from mortnet.forecasting.forecaster import Forecaster
from mortnet.forecasting.plausibility import TRUNCATED, truncation_warnings
from mortnet.forecasting.point import with_total
from mortnet.forecasting.projection import Projection
from mortnet.forecasting.projector import Case, Projector
from mortnet.forecasting.simulation import simulate_from
from mortnet.forecasting.sums import Sum, SumProjection
from mortnet.kernels.likelihood import to_rates
from mortnet.notices import Notice, as_notices, as_strings

#: Why a population of a joint fit, or a sum, cannot be fitted again or saved on its own.
PART_OF_SEVERAL = "this is part of a fit to several populations"


class FittedPopulation(ABC):
    """The fitted rates of one population, from which its projections are made."""

    forecaster: Forecaster
    #: Gives the log rates [cause, age, year].
    model: Model
    data: MortalityData
    #: The reference population, if there is one.
    reference: MortalityData | None = None
    #: The base tables that were applied to the model's own rates, in order.
    base_tables: tuple[ReductionFactors, ...] = ()

    @abstractmethod
    def projection(self, projector: Projector, case: Case) -> Projection:
        """Return this population's projection in one case of a forecast."""

    @abstractmethod
    def forecast_notices(self, projector: Projector) -> list[Notice]:
        """Return the notices of this population's forecast that do not depend on the paths."""

    @abstractmethod
    def refitted(self, forecaster: Forecaster) -> "FittedPopulation":
        """Return the same population in another fit, before any base table."""

    @abstractmethod
    def simulate(self, horizon: int, population: float | None, seed: int) -> MortalityData:
        """Return one simulated future, as data with Poisson deaths."""

    @abstractmethod
    def estimate_alone(self) -> Estimate:
        """Return what a checkpoint of this population alone holds."""

    @abstractmethod
    def of_forecaster(self, forecaster: Forecaster) -> "FittedPopulation":
        """Return the same population in the same fit under other future covariates."""

    @property
    @abstractmethod
    def position(self) -> int | None:
        """The position of this population among the estimate's observed ones. A sum has none."""

    @property
    def positions(self) -> Sequence[int]:
        """The positions of all the observed populations that make up this one."""
        assert self.position is not None
        return [self.position]

    @property
    def notices(self) -> Sequence[Notice]:
        return ()

    @property
    def adjusted(self) -> MortalityData:
        """The table that the model was trained on."""
        return self.data

    @property
    def own_data(self) -> MortalityData:
        """The data on their original ages and years, not reindexed to a reference."""
        return self.data

    @property
    def is_closed(self) -> bool:
        """Whether the life table runs to the end of life, so that life expectancy is not truncated."""
        return self.data.axes.open_age

    @cached_property
    def descriptions(self) -> list[Description]:
        """The description of the model, followed by those of any shock term and any reference."""
        return [self.model.describe(self.data)]

    @property
    def long_run(self) -> LongRun | None:
        """The long-run improvement that the model assumes, if it does."""
        return None

    @property
    def rating(self) -> Rating | None:
        """The effects of the members' rating factors, if there are any."""
        return None

    def log_rates(self) -> Tensor:
        """Return the fitted log rates. They are not cached, since the user may change a parameter."""
        return fitted_log_rates(self.model, self.adjusted) + offset_at(self.model, self.data.axes.years)

    @property
    def surface(self) -> Surface:
        modelled = self.reference or self.data
        years = modelled.years[years_with_data(modelled)] if self.reference else modelled.years
        about = {"model": self.model.name, "fitted to": f"{years[0]}-{years[-1]}"}
        if self.reference:
            about["reference"] = self.reference.source
        weights = self.reference.exposure if self.reference else None
        return Surface(
            self.data, to_rates(self.log_rates()), about=about, age_weights=weights, rating=self.rating
        )

    def fitted(self) -> Columns:
        rates = with_total(to_rates(self.log_rates()), self.data)
        return self.data.axes.with_total().columns(rate=rates.numpy())

    @torch.no_grad()
    def summary(self, seconds: float, warnings: Sequence[str]) -> dict[str, Any]:
        """Return this population's part of `summary.json`."""
        data = self.own_data
        observed = log_rates(self.model.masked(self.data))
        error = np.nanmean((observed - self.log_rates().numpy()) ** 2)
        varies = np.nanmax(observed) > np.nanmin(observed)
        return {
            "model": self.model.name,
            "converged": bool(self.model.converged),
            "iterations": int(self.model.iterations),
            "seconds": seconds,
            **{key: value for each in self.descriptions for key, value in each.summary().items()},
            "log_mse": float(error),
            "explained_variation": float(1 - error / np.nanvar(observed)) if varies else 1.0,
            "settings": self.model.setting_values,
            "seed": self.forecaster.estimate.seed,
            "data": {
                "source": data.source,
                "simulated": data.simulated,
                "sex": data.sex,
                "causes": list(data.causes),
                "ages": [data.axes.ages[0], data.axes.ages[-1]],
                "years": [data.axes.years[0], data.axes.years[-1]],
                "zero_cells": int((data.rates == 0).sum()),
                "missing_cells": int(data.missing.sum()),
                "preparation": [*as_strings(data.preparation)],
            },
            "warnings": [*as_strings([*data.notes, *warnings])],
            "notes": [*as_strings(self.notes())],
        }

    def notes(self) -> Sequence[str]:
        """Return notes on how gaps in the training data were treated."""
        return gap_notes(self.adjusted)


class ModelledPopulation(FittedPopulation):
    """One observed population of an `Estimate`."""

    def __init__(self, forecaster: Forecaster, position: int, joint: Description | None) -> None:
        """`joint` is the description of the joint model, if there is one."""
        estimate = forecaster.estimate
        self.forecaster = forecaster
        self._position = position
        self._source = estimate.source_of(position)
        self._joint = joint
        self._modelled = estimate.modelled.members[self._source]
        self.model = estimate.observed_models[position]
        self.data = estimate.observed.members[position]
        self.reference = None if estimate.experience is None else self._modelled

    def projection(self, projector: Projector, case: Case) -> Projection:
        return projector.projection(self._position, case)

    def forecast_notices(self, projector: Projector) -> list[Notice]:
        return projector.notices(self._position)

    def refitted(self, forecaster: Forecaster) -> FittedPopulation:
        return ModelledPopulation(forecaster, self._position, self._joint)

    def simulate(self, horizon: int, population: float | None, seed: int) -> MortalityData:
        check_table(self.model.spec, self.model.given, self.adjusted, horizon)
        return simulate_from(self.model, self.data, horizon, population, seed)

    def estimate_alone(self) -> Estimate:
        if self._joint is not None:
            raise MortnetError(f"{PART_OF_SEVERAL}, which is saved whole")
        return self.forecaster.estimate.only(self._position)

    def of_forecaster(self, forecaster: Forecaster) -> FittedPopulation:
        return ModelledPopulation(forecaster, self._position, self._joint)

    @property
    def position(self) -> int:
        return self._position

    @property
    def adjusted(self) -> MortalityData:
        return self.forecaster.estimate.adjusted.members[self._source]

    @property
    def own_data(self) -> MortalityData:
        return self.data if self.reference is None else own_extent(self.data)

    @cached_property
    @torch.no_grad()
    def descriptions(self) -> list[Description]:
        descriptions = [with_offsets(self.model).describe(self.adjusted)]
        if (term := shock_term(self.model)) is not None:
            descriptions.append(ExcessDescription(term, self._modelled))
        if (ratio := reference_ratio(self.model)) is not None:
            model = with_offsets(self.model, shock_term=term)
            fitted = fitted_log_rates(model, self._modelled) + offset_at(model, self._modelled.axes.years)
            descriptions.append(
                ExperienceDescription(ratio, self.data, self._modelled, to_rates(fitted).numpy())
            )
        return descriptions

    @property
    def long_run(self) -> LongRun | None:
        return (self._joint or self.descriptions[0]).long_run

    @property
    def rating(self) -> Rating | None:
        ratio = reference_ratio(self.model)
        if ratio is None or ratio.rating_effects is None or self.data.rating_cells is None:
            return None
        return Rating(self.data.rating_cells.factors, ratio.rating_effects)

    @cached_property
    @torch.no_grad()
    def notices(self) -> Sequence[Notice]:
        seen = self.model.masked(self._modelled)
        messages: list[str] = [*self.descriptions[0].warnings()]
        # In a joint fit, a small population's spikes are noise. Shocks are reported for its pool instead.
        if self._joint is not None and yearly_deaths(self._modelled) < ENOUGH_DEATHS:
            messages += data_warnings(seen)
        else:
            messages += table_warnings(seen, shock_term(self.model))
        if self.reference is not None:
            messages = [*of_reference(self._without_lag(messages)), *self.descriptions[-1].warnings()]
        return as_notices([*messages, *convergence_warnings(self.model, self.model.name)])

    def notes(self) -> Sequence[str]:
        if self.reference is None:
            return super().notes()
        last = self._last_year_with_data
        lag = Notice("reference_lag", f"the data end in {last}, and are forecast up to {self.data.years[-1]}")
        return of_reference([*super().notes(), *([lag] if last < self.data.years[-1] else [])])

    @property
    def _last_year_with_data(self) -> int:
        return int(self._modelled.years[years_with_data(self._modelled)][-1])

    def _without_lag(self, messages: Sequence[str]) -> Sequence[str]:
        """Leave out the warning of gaps if they are only the years after the reference's last."""
        if gap_warnings(self._modelled.select(years=(0, self._last_year_with_data))):
            return messages
        return [notice for notice in as_notices(messages) if notice.topic != "gaps"]


class PopulationSum(FittedPopulation):
    """The sum of populations on one grid.

    If `sums` partitions the populations, the projection adds up those partial sums instead of the
    populations.
    """

    model: Sum

    def __init__(
        self, parts: Sequence[FittedPopulation], axes: Axes, source: str, sums: Sequence["PopulationSum"] = ()
    ) -> None:
        tables = [part.data for part in parts]
        self.forecaster = parts[0].forecaster
        self.parts = parts
        self.model = Sum([part.model for part in parts], tables, axes)
        self.data = summed(tables, axes, source)
        self.reference = parts[0].reference
        last_shares = dict(zip(parts, self.model.shares[..., -1], strict=True))
        self._terms = sums or parts
        shares = [torch.stack([last_shares[part] for part in inner.parts]).sum(0) for inner in sums]
        self._shares = torch.stack(shares or [*last_shares.values()])

    def projection(self, projector: Projector, case: Case) -> Projection:
        def add_up() -> Projection:
            terms = [term.projection(projector, case) for term in self._terms]
            steps = self.data.axes.steps(projector.request.horizon)
            return SumProjection(self.model, self.data, steps, terms, self._shares)

        return projector.shared((self, case), add_up)

    def forecast_notices(self, projector: Projector) -> list[Notice]:
        return []

    def refitted(self, forecaster: Forecaster) -> FittedPopulation:
        parts = [part.refitted(forecaster) for part in self.parts]
        return PopulationSum(parts, self.data.axes, self.data.source)

    def simulate(self, horizon: int, population: float | None, seed: int) -> MortalityData:
        raise MortnetError("a sum is not simulated; simulate the fit to all the populations")

    def estimate_alone(self) -> Estimate:
        raise MortnetError("a sum is part of a fit to several populations, which is saved whole")

    def of_forecaster(self, forecaster: Forecaster) -> FittedPopulation:
        parts = [part.of_forecaster(forecaster) for part in self.parts]
        return PopulationSum(parts, self.data.axes, self.data.source)

    @property
    def position(self) -> None:
        return None

    @property
    def positions(self) -> Sequence[int]:
        return [position for part in self.parts for position in part.positions]

    @property
    def long_run(self) -> LongRun | None:
        return self.parts[0].long_run

    @property
    def surface(self) -> Surface:
        """The rates, with the summed exposures and age weights. A part that ends early is held level."""
        axes = self.data.axes
        people = np.asarray(sum(held_exposure(part.data, axes) for part in self.parts))
        weights = None
        if self.reference is not None:
            weights = np.asarray(sum(held_exposure(part.reference or part.data, axes) for part in self.parts))
        return replace(super().surface, data=replace(self.data, exposure=people), age_weights=weights)


class RebasedPopulation(FittedPopulation):
    """A base table that follows another population's improvements. Its data are its own past rates."""

    def __init__(self, origin: FittedPopulation, projection: Projection, factors: ReductionFactors) -> None:
        """`projection` is the origin's, from which the `factors` were taken."""
        self.forecaster = origin.forecaster
        self.model = RebasedModel(projection, factors)
        self.data = factors.data
        self.base_tables = (*origin.base_tables, factors)
        self._origin = origin
        self._factors = factors

    def projection(self, projector: Projector, case: Case) -> Projection:
        underlying = replace(case, counted=False)
        inner = self._origin.projection(projector, underlying)
        return projector.shared((self, underlying), partial(RebasedProjection, inner, self._factors))

    def forecast_notices(self, projector: Projector) -> list[Notice]:
        notices = [notice for notice in self._origin.forecast_notices(projector) if notice.kind != TRUNCATED]
        notices += [] if self.is_closed else truncation_warnings(self.data.axes)
        notices += self._factors.notices
        if self._origin.reference is not None:
            text = (
                "the base table sets the level of mortality, so the experience's own ratio to its reference "
                f"is discarded{', and so are its rating factors' if self._origin.rating else ''}"
            )
            notices.append(Notice("base_level", text, "leave out base_table.path to value on the experience"))
        return [*dict.fromkeys(notices)]

    def refitted(self, forecaster: Forecaster) -> FittedPopulation:
        return self._origin.refitted(forecaster)

    def simulate(self, horizon: int, population: float | None, seed: int) -> MortalityData:
        raise MortnetError("a base table is not simulated, as it has no people; simulate the model's own fit")

    def estimate_alone(self) -> Estimate:
        raise MortnetError(
            "a fit on a base table is not saved; save the model's own fit, and rebase its forecast again"
        )

    def of_forecaster(self, forecaster: Forecaster) -> FittedPopulation:
        raise MortnetError("give the covariates to the model's own fit, and rebase its forecast again")

    @property
    def position(self) -> int | None:
        return self._origin.position

    @property
    def positions(self) -> Sequence[int]:
        return self._origin.positions

    @property
    def is_closed(self) -> bool:
        return self._factors.is_closed
