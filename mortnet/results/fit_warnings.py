"""What a fit warns of, the same in a forecast and at each origin of a backtest."""

import torch

from mortnet.adjustments.reference.description import ExperienceDescription
from mortnet.adjustments.reference.ratio import reference_ratio
from mortnet.adjustments.shocks.term import ShockTerm, shock_term
from mortnet.adjustments.shocks.years import shock_warnings
from mortnet.core.description import Description
from mortnet.core.fits import fitted_log_rates
from mortnet.core.joint import Derived
from mortnet.core.model import Model, follows_gradient
from mortnet.core.offsets import offset_at, with_offsets
from mortnet.data.container import MortalityData
from mortnet.estimation.diagnostics import data_warnings
from mortnet.kernels.likelihood import to_rates


def table_warnings(seen: MortalityData, term: ShockTerm | None) -> list[str]:
    """Warn of the data that a model has seen, and of any shock in them that its `term` does not treat."""
    return [*untreated_shock_warnings(seen, term), *data_warnings(seen)]


def untreated_shock_warnings(seen: MortalityData, term: ShockTerm | None) -> list[str]:
    return shock_warnings(seen, None if term is None else term.shock_years.numpy())


@torch.no_grad()
def describe_experience(model: Model, reference: MortalityData, experience: MortalityData) -> Description:
    """Describe an experience against the model of its reference, which has a ratio to it."""
    ratio = reference_ratio(model)
    assert ratio is not None
    without_ratio = with_offsets(model, shock_term=shock_term(model))
    log_rates = fitted_log_rates(model, reference) + offset_at(without_ratio, reference.axes.years)
    return ExperienceDescription(ratio, experience, reference, to_rates(log_rates).numpy())


def of_reference(messages: list[str]) -> list[str]:
    """Return the messages with the words that say that they are not about the user's own experience."""
    return [f"in the reference, {text}" for text in messages]


def convergence_warnings(model: Model, subject: str) -> list[str]:
    if model.converged:
        return []
    limits = [f"model.{key}" for key in model.spec.having("limit")]
    given = model.like if isinstance(model, Derived) else model
    if follows_gradient(given) and not (limits and "max_epochs" in given.trainer_defaults):
        limits = ["trainer.max_epochs"]
    advice = f"; raise {' or '.join(limits)}" if limits else ""
    return [f"{subject} did not converge, and its last iterate is used{advice}"]
