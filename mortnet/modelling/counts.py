"""The deaths and exposures that a count model is fitted to, and the tables of how well it fits them."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortnet.core.tensors import death_tensor, exposure_tensor
from mortnet.core.windows import Windows
from mortnet.data.axes import Mask
from mortnet.data.container import MortalityData
from mortnet.data.log_rates import HALF_A_DEATH, gap_warnings
from mortnet.errors import counted, listing
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.likelihood import Counts
from mortnet.notices import Notice


def has_no_survivors(data: MortalityData) -> Mask:
    """Mark the cells with a rate of 2 or more, where the initial exposure E + D/2 leaves no survivor."""
    return np.asarray(np.nan_to_num(data.rates) >= 2)


def counts_of(windows: Windows, weight: Tensor, binomial: bool) -> Counts:
    """Return the counts [window and cause, age, year]. Binomial counts have the initial exposure, E + D/2."""
    deaths = windows.stack(death_tensor)
    exposure = windows.stack(exposure_tensor)[:, None].expand_as(deaths)
    if binomial:
        exposure = (exposure + deaths / 2).where(
            ~windows.stack(has_no_survivors), deaths + (deaths / 2).clamp(max=0.5)
        )
    counts = Counts(deaths.flatten(0, 1), exposure.flatten(0, 1), weight.flatten(0, 1), binomial)
    return counts.only(counts.weight > 0)


def observed_counts(windows: Windows) -> Counts:
    """Return the Poisson counts [window and cause, age, year], with a weight of one in each known cell."""
    return counts_of(windows, windows.stack(lambda data: 1.0 * ~data.missing), binomial=False)


def filled_deaths(windows: Windows, deaths: Tensor, exposure: Tensor) -> Tensor:
    """Return the deaths [window, cause, age, year] with their gaps filled.

    A cause that is missing in a cell where another is known gets the deaths of its interpolated rate.
    """
    return deaths.where(exposure > 0, exposure.amax(1, keepdim=True) * windows.log_rate.exp())


def thin_series(deaths: Tensor, exposure: Tensor, fewest_years: int) -> tuple[Tensor, Tensor]:
    """Find the series that have deaths in so few years that their trend may have no best fit.

    Return that mask and each series' mean log rate, both [..., age, 1]. The mean counts half a death more,
    and a series without data takes the mean of the neighbouring ages.
    """
    lived = exposure.sum(-1)
    usual = ((deaths.sum(-1) + HALF_A_DEATH) / lived.clamp(min=1)).log()
    return (deaths > 0).sum(-1, keepdim=True) < fewest_years, interpolate(usual, lived > 0)[..., None]


def thin_warnings(data: MortalityData, fewest_years: int) -> list[str]:
    """Warn of the series that `thin_series` finds."""
    thin = (data.rates > 0).sum(2) < fewest_years
    if not thin.any():
        return []
    ages = listing([data.axes.age_label(int(age)) for age in np.flatnonzero(thin.any(0))])
    text = (
        f"at ages {ages} too few years have deaths for a trend: half a death, spread over the years, "
        f"is added to {counted(int(thin.sum()), 'row')} of cells by cause and age"
    )
    return [Notice("thin_ages", text, topic="thin_series")]


def statistics_table(data: MortalityData, used: Counts, link: Tensor, parameters: Tensor) -> pd.DataFrame:
    """Return the goodness-of-fit statistics, with a row for each cause and a last row for their sum."""
    weighted = used.weight > 0
    size = weighted.sum((1, 2))
    link = link * weighted
    columns = {
        "deviance": (used.weight * used.deviance(link)).sum((1, 2)),
        "loglik": used.log_likelihood(link),
        "n_parameters": parameters.clamp(min=0).minimum(size),
        "n_cells": size,
    }
    if data.axes.by_cause:
        columns = {name: torch.cat([part, part.sum(0, keepdim=True)]) for name, part in columns.items()}
    causes = data.axes.with_total().causes
    table = pd.DataFrame({"cause": causes} | {name: part.numpy() for name, part in columns.items()})
    n_parameters = table["n_parameters"]
    freedom = table["n_cells"] - table["n_parameters"]
    return table.assign(
        aic=2 * n_parameters - 2 * table["loglik"],
        bic=n_parameters * np.log(table["n_cells"].clip(lower=1)) - 2 * table["loglik"],
        dispersion=table["deviance"] / freedom.where(freedom > 0),
    )


def statistics_summary(table: pd.DataFrame) -> dict[str, Any]:
    """Return the last row of a `statistics_table` as values that JSON can hold."""
    whole = table.drop(columns="cause").to_dict("records")[-1]
    return {str(key): None if pd.isna(value) else value for key, value in whole.items()}


def residuals_table(data: MortalityData, used: Counts, link: Tensor) -> pd.DataFrame:
    """Return the observed deaths, expected deaths and deviance residual of each cell."""
    arrays = {"deaths": used.deaths, "expected": used.expected(link), "residual": used.residuals(link)}
    shown = {name: part.where(used.weight > 0, torch.nan).numpy() for name, part in arrays.items()}
    return data.axes.table(weight=used.weight.numpy(), **shown)


def count_warnings(data: MortalityData) -> list[str]:
    """Warn of zero rates in data without exposures, and of missing cells."""
    zeros = int((data.rates == 0).sum())
    if not zeros or data.exposure is not None:
        return [*gap_warnings(data)]
    text = f"zero deaths in {counted(zeros, 'cell')}: the smallest rate at their age is taken for one death"
    return [Notice("zeros", text, topic="implied_deaths"), *gap_warnings(data)]
