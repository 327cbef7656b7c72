"""The deaths and exposures that a count model is fitted to, and the tables of how well it fits them."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortnet.data.axes import Mask
from mortnet.data.container import MortalityData
from mortnet.kernels.likelihood import Counts
from mortnet.models.windows import Windows


def overfull(data: MortalityData) -> Mask:
    """The cells with a rate of 2 or more, where E + D/2 leaves no survivor."""
    return np.asarray(np.nan_to_num(data.rates) >= 2)


def counts_of(windows: Windows, weight: Tensor, binomial: bool) -> Counts:
    """[window and cause, age, year]. The binomial's exposure is the initial one, E + D/2."""
    deaths = windows.stack(lambda data: np.nan_to_num(np.asarray(data.deaths)))
    exposure = windows.stack(lambda data: np.nan_to_num(np.asarray(data.exposure)))[:, None].expand_as(deaths)
    if binomial:
        exposure = (exposure + deaths / 2).where(
            ~windows.stack(overfull), deaths + (deaths / 2).clamp(max=0.5)
        )
    counts = Counts(deaths.flatten(0, 1), exposure.flatten(0, 1), weight.flatten(0, 1), binomial)
    return counts.only(counts.weight > 0)


def statistics_table(data: MortalityData, used: Counts, link: Tensor, parameters: Tensor) -> pd.DataFrame:
    """A row for each cause and, last, for their sum."""
    weighted = used.weight > 0
    size, link = weighted.sum((1, 2)), link * weighted
    columns = {
        "deviance": (used.weight * used.deviance(link)).sum((1, 2)),
        "loglik": used.log_likelihood(link),
        "n_parameters": parameters.clamp(min=0).minimum(size),
        "n_cells": size,
    }
    if data._axes.by_cause:
        columns = {name: torch.cat([part, part.sum(0, keepdim=True)]) for name, part in columns.items()}
    causes = data._axes.with_total().causes
    table = pd.DataFrame({"cause": causes} | {name: part.numpy() for name, part in columns.items()})
    spent, freedom = table["n_parameters"], table["n_cells"] - table["n_parameters"]
    return table.assign(
        aic=2 * spent - 2 * table["loglik"],
        bic=spent * np.log(table["n_cells"].clip(lower=1)) - 2 * table["loglik"],
        dispersion=table["deviance"] / freedom.where(freedom > 0),
    )


def statistics_summary(table: pd.DataFrame) -> dict[str, Any]:
    """That table's last row, as JSON takes it."""
    whole = table.drop(columns="cause").to_dict("records")[-1]
    return {str(key): None if pd.isna(value) else value for key, value in whole.items()}


def residuals_table(data: MortalityData, used: Counts, link: Tensor) -> pd.DataFrame:
    arrays = {"deaths": used.deaths, "expected": used.expected(link), "residual": used.residuals(link)}
    shown = {name: part.where(used.weight > 0, torch.nan).numpy() for name, part in arrays.items()}
    return data._axes.table(weight=used.weight.numpy(), **shown)
