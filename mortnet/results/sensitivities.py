"""The derivatives of a quantity by the assumptions that it rests on."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from statistics import fmean

import numpy as np
import torch
from torch import Tensor

from mortnet.actuarial.quantities import Quantity, gradients
from mortnet.actuarial.surface import Surface
from mortnet.adjustments.shocks.fading import Fading
from mortnet.adjustments.shocks.term import shock_term
from mortnet.data.labelled import Columns, Label
from mortnet.errors import quietly
from mortnet.estimation.given_inputs import FADING_KEYS
from mortnet.forecasting.shifts import ShiftedProjection, other_fading
from mortnet.results.projected_population import ProjectedPopulation
from mortnet.settings.common import LONG_RUN_RATES

# The step of the central difference in the long-run rate.
_STEP = 1e-5


def sensitivities(quantity: Quantity, label: Label, among: Mapping[Label, ProjectedPopulation]) -> Columns:
    """Return the table `assumption,base,derivative` of one population's quantity, or of a book."""
    populations = {each: among[each] for each in quantity.reads(label, among)}
    later = _by_later_assumptions(quantity, label, populations)
    rows = _by_long_run(quantity, label, populations) | later
    base, derivative = np.array([*rows.values()]).T
    return {"assumption": np.array([*rows], dtype=object), "base": base, "derivative": derivative}


def _by_long_run(
    quantity: Quantity, label: Label, populations: Mapping[Label, ProjectedPopulation]
) -> dict[str, tuple[float, float]]:
    """Return the long-run rate and the derivative by it, if the model assumes such a rate.

    The derivative is a central difference. Two cached refits serve any number of values, whereas autograd
    would need a backward pass through the fit for each value.
    """
    assumed = next(filter(None, (one.own.fitted.long_run for one in populations.values())), None)
    if assumed is None:
        return {}

    @quietly()
    def value_at(rate: float) -> float:
        surfaces = {
            each: one.with_long_run(assumed.setting_at(rate)).surface for each, one in populations.items()
        }
        return quantity.value(label, surfaces).item()

    lowest, highest = LONG_RUN_RATES
    below = max(lowest, assumed.rate - _STEP)
    above = min(highest, assumed.rate + _STEP)
    return {"long_run": (assumed.rate, (value_at(above) - value_at(below)) / (above - below))}


@torch.inference_mode(False)
@torch.enable_grad()
def _by_later_assumptions(
    quantity: Quantity, label: Label, populations: Mapping[Label, ProjectedPopulation]
) -> dict[str, tuple[float, float]]:
    """Return each assumption that comes after the fit, and the derivative by it."""
    base: dict[str, float] = {}
    if (fading := _fading_of(populations)) is not None:
        base |= {f"shock.{key}": getattr(fading, key) for key in FADING_KEYS}
    base["mortality_level"] = 1.0
    curves = {"interest": quantity.interest, "inflation": quantity.inflation}
    base |= {name: fmean(curve) for name, curve in curves.items() if curve}
    inputs = {
        name: torch.tensor(value, dtype=torch.float64, device="cpu", requires_grad=True)
        for name, value in base.items()
    }

    shift = None
    if fading is not None:
        shift = partial(other_fading, {key: inputs[f"shock.{key}"] for key in FADING_KEYS})
    level = inputs["mortality_level"]
    surfaces = {each: _scaled(one.point(shift).surface, level) for each, one in populations.items()}
    moved = {
        name: level.new_tensor(curve) + (inputs[name] - base[name]) for name, curve in curves.items() if curve
    }
    if "interest" in moved:
        quantity = quantity.at_interest(moved["interest"])
    if "inflation" in moved:
        quantity = quantity.at_inflation(moved["inflation"])
    derivatives = gradients(quantity.value(label, surfaces), inputs)
    return {name: (base[name], derivative.item()) for name, derivative in derivatives.items()}


def _fading_of(populations: Mapping[Label, ProjectedPopulation]) -> Fading | None:
    """Return the assumptions on how a shock fades, if any of the populations has had a shock."""
    for one in populations.values():
        for position in one.fitted.positions:
            term = shock_term(one.projector.model_projection(position).model)
            if term is not None and term.shock_years.any():
                return term.fading
    return None


def _scaled(surface: Surface, level: Tensor) -> Surface:
    """Return the surface with all its death rates, past and future, multiplied by the level."""
    assert surface.projection is not None
    projection = ShiftedProjection(surface.projection, lambda _: level.log())
    return replace(surface, past=surface.past * level, projection=projection)
