"""A simulated population that follows a fitted model (SriDaran et al. 2021, appendix B)."""

import torch

from mortnet.core.fits import as_fits
from mortnet.core.model import Model
from mortnet.core.offsets import offset_at
from mortnet.data.container import MortalityData, rates_from
from mortnet.errors import MortnetError
from mortnet.forecasting.point import latest_exposure
from mortnet.kernels.draws import poisson, streams
from mortnet.kernels.likelihood import to_rates
from mortnet.settings.options import PEOPLE


@torch.no_grad()
def simulate_from(
    model: Model, data: MortalityData, horizon: int, population: float | None, seed: int
) -> MortalityData:
    """Simulate Poisson deaths for the coming years, from one random path of the model's rates.

    The exposures are the latest ones, scaled to `population` people if that is given.
    """
    if data.exposure is None:
        raise MortnetError(f"a simulation needs exposures, and {data.source} has only rates")
    axes = data.axes.future(horizon)
    exposure = latest_exposure(data)
    if population is not None:
        people = PEOPLE.check("population", population)
        exposure = exposure * people * axes.year_step / exposure.sum()
    exposure = exposure.expand(-1, len(axes.years)).contiguous()
    # Two streams, so that populations of any size have the same true rates.
    (walk, chance) = streams(seed, exposure.device)
    steps = len(axes.years)
    log_rate = model.simulate_errors(steps, walk) + as_fits(model, data).project(steps)[0]
    log_rate = log_rate + offset_at(model, axes.years)
    deaths = poisson(to_rates(log_rate) * exposure, chance).numpy()
    source = f"population simulated from {model.name} on {data.source}"
    return MortalityData(
        axes, rates_from(deaths, exposure.numpy()), deaths, exposure.numpy(), data.sex, source, simulated=True
    )
