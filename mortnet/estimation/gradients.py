"""An `Estimate` made again from other inputs, as a differentiable function of them.

The steps are those of `estimate`: remove the shocks, fit the model, and estimate any ratios to a reference.
The discrete choices of the first estimate are kept, such as its shock years.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mortnet.adjustments.reference.ratio import Ratio
from mortnet.adjustments.shocks.pooled import PopulationShocks, joint_terms_like
from mortnet.adjustments.shocks.term import ShockTerm, shock_adjusted, shock_term
from mortnet.core.batch import Batch, ModelTrainer, Run
from mortnet.core.fits import fitted_log_rates
from mortnet.core.gradients import fitted_again
from mortnet.core.joint import JointModel, population_model
from mortnet.core.model import Model
from mortnet.core.offsets import offset_at, offsets_of, with_offsets
from mortnet.data.container import MortalityData
from mortnet.data.populations import Populations
from mortnet.errors import warn
from mortnet.estimation.fitted import Estimate, population_models
from mortnet.estimation.warnings import convergence_warnings
from mortnet.kernels.tracking import is_tracking


@dataclass(frozen=True)
class Inputs:
    """The inputs that take the place of an estimate's own."""

    #: Tables by the position of the modelled population, and by that of the experience.
    modelled: Mapping[int, MortalityData] = field(default_factory=dict)
    experience: Mapping[int, MortalityData] = field(default_factory=dict)
    #: Continuous settings of the model, and assumptions on how a shock fades.
    settings: Mapping[str, Tensor | float] = field(default_factory=dict)
    fading: Mapping[str, Tensor] = field(default_factory=dict)


def refitted(estimate: Estimate, inputs: Inputs, runner: ModelTrainer, wanted: int | None = None) -> Estimate:
    """Return the estimate from these inputs, which is differentiable in them while gradients are tracked.

    A population that none of the inputs can move keeps the fit that it has. So do the populations that were
    fitted apart from the modelled one at the position `wanted`, if that is given.
    """
    refit = _Refit(estimate, inputs, runner)
    if estimate.joint is None:
        joint = None
        models = tuple(
            refit.separately(at) if wanted in (None, at) else model
            for at, model in enumerate(estimate.models)
        )
    else:
        joint = refit.jointly(estimate.joint)
        models = population_models(joint, len(estimate.models))
    result = replace(estimate, modelled=refit.modelled, models=models, joint=joint)
    if estimate.experience is None:
        return result
    result = replace(result, experience=_with_tables(estimate.experience, inputs.experience))
    return replace(result, ratios=tuple(_ratio(result, at, inputs) for at in range(len(estimate.ratios))))


class _Refit:
    """Fits the modelled populations of an estimate again."""

    def __init__(self, estimate: Estimate, inputs: Inputs, runner: ModelTrainer) -> None:
        self._estimate = estimate
        self._inputs = inputs
        self._runner = runner
        self.modelled = _with_tables(estimate.modelled, inputs.modelled)

    def separately(self, position: int) -> Model:
        """Return the model of one population that is fitted on its own, with its shock term."""
        model = self._estimate.models[position]
        term = shock_term(model)
        if position in self._inputs.modelled or self._inputs.settings:
            table = self.modelled.members[position]
            if term is not None and (position in self._inputs.modelled or term.dwarfs_trend):
                term = term.estimated_from(model.masked(table))
            adjusted = shock_adjusted(table, term)
            model = self._fit(model, adjusted, [position])
            term = _on_top_of(term, model, adjusted)
        return with_offsets(model, shock_term=term and term.with_fading(self._inputs.fading))

    def jointly(self, joint: JointModel) -> JointModel:
        """Return the joint model of all the populations, with their shock terms."""
        count = len(self.modelled)
        shocks = offsets_of(joint).get("population_shocks")
        terms: list[ShockTerm | None] = [None] * count if shocks is None else shocks.terms
        if self._inputs.modelled or self._inputs.settings:
            if shocks is not None and (self._inputs.modelled or any(t and t.dwarfs_trend for t in terms)):
                terms = joint_terms_like(shocks, self.modelled)
            tables = tuple(map(shock_adjusted, self.modelled.members, terms))
            joint = self._fit(joint, replace(self.modelled, members=tables)._aligned, range(count))
            for position, table in enumerate(tables):
                terms[position] = _on_top_of(terms[position], population_model(joint, position), table)
        terms = [term and term.with_fading(self._inputs.fading) for term in terms]
        return with_offsets(joint, population_shocks=PopulationShocks.of(terms, count))

    def _fit(self, model: Model, data: MortalityData | Populations, positions: Sequence[int]) -> Any:
        previous = with_offsets(model)
        is_repeat = _has_same_settings(previous, self._inputs.settings) and all(
            _has_same_values(self.modelled.members[at], self._estimate.modelled.members[at])
            for at in positions
        )
        run = Run(
            self._estimate.seed,
            runner=self._runner,
            previous=previous,
            is_repeat=is_repeat,
            has_same_data=not any(at in self._inputs.modelled for at in positions),
        )
        changed = previous.view(None, **self._inputs.settings)
        if is_repeat and not is_tracking():
            return changed
        fit = fitted_again(changed, Batch(data, torch.device("cpu"), run))
        warn(convergence_warnings(fit, fit.name))
        return fit


def _on_top_of(term: ShockTerm | None, model: Model, data: MortalityData) -> ShockTerm | None:
    return term.on_top_of(fitted_log_rates(model, data)) if term and term.dwarfs_trend else term


def _ratio(estimate: Estimate, position: int, inputs: Inputs) -> Ratio:
    """Return an experience's ratio to its reference. `estimate` has the new fits and the earlier ratios."""
    source = estimate.sources[position]
    is_moved = source in inputs.modelled or (estimate.joint is not None and inputs.modelled)
    if not (is_moved or position in inputs.experience or inputs.settings or inputs.fading):
        return estimate.ratios[position]
    table = estimate.observed.members[position]
    model = estimate.models[source]
    fitted = fitted_log_rates(model, estimate.modelled.members[source])
    return Ratio.estimate(table, fitted + offset_at(model, table.axes.years))


def _with_tables(data: Populations, tables: Mapping[int, MortalityData]) -> Populations:
    if not tables:
        return data
    return replace(data, members=tuple(tables.get(at, table) for at, table in enumerate(data.members)))


def _has_same_values(table: MortalityData, other: MortalityData) -> bool:
    pairs = (table.rates, other.rates), (table.exposure, other.exposure)
    return all(new is old or np.array_equal(np.asarray(new), np.asarray(old), True) for new, old in pairs)


def _has_same_settings(model: Model, settings: Mapping[str, Tensor | float]) -> bool:
    """Return whether the model was fitted with these values, as far as they bear on its fit."""
    projection = model.spec.having("projection")
    numbers = {key: value.item() if isinstance(value, Tensor) else value for key, value in settings.items()}
    return all(key in projection or number == model.setting_values[key] for key, number in numbers.items())
