"""Hindcasts for a model whose fit makes none: it is fitted again up to each inner origin, in one batch."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mortnet.core.fits import as_fits
from mortnet.core.joint import joint_model, population_model
from mortnet.core.model import Hindcasts, Model
from mortnet.core.needs import check_needs, usable_populations
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.data.labelled import Label
from mortnet.data.pooling import pooled
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError
from mortnet.modelling.hindcasts import HINDCAST_HORIZON, first_periods, inner_lengths
from mortnet.modelling.jump_off import Observed, point_forecast

if TYPE_CHECKING:
    from mortnet.training.runner import Runner

#: Fewer hindcasts than this cannot show how errors grow.
FEWEST_ORIGINS = 2


def wants_calibration(model: Model, calibrate: bool | str) -> bool:
    return model.calibrate_by_default if isinstance(calibrate, str) else calibrate


def refitted_hindcasts(
    model: Model, data: MortalityData, jump_off: str, seed: int, runner: "Runner"
) -> Hindcasts:
    """Origins that the model cannot be fitted up to, or at which it does not converge, are left out."""
    parts = [first_periods(data, length) for length in inner_lengths(model.masked(data))]
    parts = [part for part in parts if _can_fit(model, part)]
    steps = data.axes.steps(HINDCAST_HORIZON)
    length = torch.tensor([len(part.years) for part in parts], dtype=torch.long, device="cpu")
    if not parts:
        return Hindcasts(
            length, length.new_empty(0, *data.rates.shape[:2], steps, dtype=torch.float64), jump_off
        )
    windows = Windows(parts, runner.device, "points")
    runner.announce("calibration")
    fits = runner.train(model.cloned(), windows, seed)
    ahead = runner.forecaster(fits, windows, steps, seed)
    log_rate = point_forecast(ahead, Observed.by(model, parts), steps, jump_off)[0]
    # Steps beyond the data are never scored, and a model's offset need not reach them.
    unscored = length[:, None] + torch.arange(steps, device="cpu") >= len(data.years)
    log_rate = log_rate.where(~unscored[:, None, None], log_rate[..., :1])
    sound = fits.converged & ahead.converged & log_rate.isfinite().flatten(1).all(1)
    return Hindcasts(length[sound], log_rate[sound], jump_off)


def _can_fit(model: Model, data: MortalityData) -> bool:
    try:
        check_needs(model.spec, model.given, data)
    except MortnetError:
        return False
    return True


def usable(hindcasts: Hindcasts, name: str) -> tuple[Hindcasts | None, list[str]]:
    """The hindcasts, or a warning if they are too few."""
    if len(hindcasts.length) >= FEWEST_ORIGINS:
        return hindcasts, []
    return None, [
        f"the intervals are not calibrated, and may be too narrow: {name} could be tested from fewer than "
        f"{FEWEST_ORIGINS} origins within these years"
    ]


def joint_hindcasts(
    given: Model, data: Populations, jump_off: str, seed: int, runner: "Runner"
) -> dict[Label, Hindcasts]:
    """Of each population, from joint fits to them all up to each origin."""
    steps = data.axes.steps(HINDCAST_HORIZON)
    made = {label: list[tuple[int, Tensor]]() for label in data}
    runner.announce("calibration")
    for length in inner_lengths(pooled(data.members, data.axes, data.source)):
        origin = data.axes.years[length - 1]
        joint = joint_model(given)
        try:
            part = usable_populations(
                given.spec, given.given, data.select(years=(data.axes.years[0], origin)), True
            )
        except MortnetError:
            continue
        assert joint is not None
        ahead = runner.joint_forecaster(runner.train_jointly(joint, part, seed), part, steps, seed)
        for at, (label, table) in enumerate(part.items()):
            if table.years[-1] == origin < data[label].years[-1] and joint.converged and ahead.converged:
                model = population_model(ahead, at)
                log_rate = point_forecast(
                    as_fits(model, table), Observed.by(model, [table]), steps, jump_off
                )[0, 0]
                made[label] += [(len(table.years), log_rate)] if log_rate.isfinite().all() else []
    none = torch.empty(0, *data.axes.shape[:2], steps, dtype=torch.float64, device="cpu")
    return {
        label: Hindcasts(
            none.new_tensor([length for length, _ in found], dtype=torch.long),
            torch.cat([none, *(log_rate[None] for _, log_rate in found)]),
            jump_off,
        )
        for label, found in made.items()
    }
