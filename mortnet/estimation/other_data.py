"""Fits the model of an estimate to other data, such as later years or only the earlier ones."""

from dataclasses import replace

from mortnet.adjustments.reference.alignment import own_extent
from mortnet.adjustments.shocks.fading import Fading
from mortnet.adjustments.shocks.term import ShockOptions, shock_term
from mortnet.data.populations import Populations
from mortnet.estimation.batches import Context
from mortnet.estimation.estimate import estimate, suited_to
from mortnet.estimation.fitted import Estimate
from mortnet.estimation.panel import Panel
from mortnet.estimation.runners import open_runner
from mortnet.training.options import TrainerOptions


def own_panel(fitted: Estimate, modelled: Populations) -> Panel:
    """Return the panel of these `modelled` populations, with any experience of the estimate against them."""
    if fitted.experience is None:
        return Panel(modelled)
    return Panel(fitted.experience._map(own_extent), modelled)


def fitted_to(panel: Panel, like: Estimate, options: TrainerOptions) -> Estimate:
    """Fit a panel with the model, the seed and the options of another estimate. Nothing is logged."""
    with open_runner(replace(options, log_dir=None, resume_dir=None)) as runner:
        context = Context(runner, like.seed, shock_options(like), like.uncertainty)
        return estimate(like.given, [suited_to(like.given, panel)], context)[0]


def shock_options(fitted: Estimate) -> ShockOptions:
    """Return a fit's options for shocks. A checkpoint before format 4 records only the fading."""
    if fitted.shocks is not None:
        return fitted.shocks
    term = shock_term(fitted.models[0])
    return ShockOptions(None, Fading()) if term is None else ShockOptions("auto", term.fading)
