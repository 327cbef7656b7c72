"""The long-run improvement that a damped trend assumes: at every age, as a table, and in words."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortnet.core.description import LongRun
from mortnet.data.axes import Axes
from mortnet.kernels.age_correlation import midpoints, positions
from mortnet.trend.age_dynamics import Constants, Number
from mortnet.trend.dynamics import usual_slopes
from mortnet.trend.stated_rates import Row, completed, mean_rate, moved

#: One rate, or rates by age and by cause.
Stated = Number | tuple[Row, ...]


def stated_slopes(stated: Stated, axes: Axes, middle: Tensor, prior: Constants) -> Tensor:
    """Return the yearly changes [cause, age] of the log rates that the setting `long_run` stands for.

    One rate gets the prior's shape over age. Rates by age are interpolated, and are level beyond their ends.
    """
    if not isinstance(stated, tuple):
        return usual_slopes(stated, middle, positions(middle), prior).expand(len(axes.causes), -1)
    rows = completed(stated, float(prior["long_run"]))
    slopes = []
    for cause in axes.causes:
        own = [row[1:] for row in rows if row[0] == cause] or [row[1:] for row in rows if row[0] is None]
        if own[0][0] is None:
            slopes.append(usual_slopes(own[0][1], middle, positions(middle), prior))
        else:
            ages, rates = np.array(sorted(own)).T
            slopes.append(middle.new_tensor(np.log1p(-np.interp(axes.ages, ages, rates))))
    return torch.stack(slopes)


def long_run_table(stated: Stated, axes: Axes, prior: Constants) -> pd.DataFrame:
    """Return the table `cause,age,long_run` of the assumed yearly improvements."""
    middle = midpoints(
        *(torch.tensor(part, dtype=torch.float64, device="cpu") for part in (axes.ages, axes.age_widths))
    )
    rates = 0.0 - stated_slopes(stated, axes, middle, prior).expm1()
    table = replace(axes, years=axes.years[-1:]).table(long_run=rates[..., None].numpy())
    return table[["cause", "age", "long_run"]].sort_values(
        "cause", key=lambda names: names.map(axes.causes.index), kind="stable", ignore_index=True
    )


def assumed_long_run(stated: float | tuple[Row, ...], prior: Constants) -> LongRun:
    """Describe the assumption of a trend that tends to these yearly improvements."""
    start = "Death rates go on at their recent pace at first, and tend to"
    end = "This is an assumption, not an estimate."
    if isinstance(stated, tuple):
        rows = completed(stated, float(prior["long_run"]))
        words = f"{start} the falls that were stated by age or by cause, which long_run.csv lists. {end}"
        return LongRun(mean_rate(stated), words, partial(moved, rows))
    young = "is faster at ages under 55 and " if prior["improvement.young"] > 1 else ""
    taper = f"tapers off from age {prior['taper.start']:.0f} to nothing at {prior['taper.end']:.0f}"
    return LongRun(stated, f"{start} a fall of about {100 * stated:.3g}% a year, which {young}{taper}. {end}")
