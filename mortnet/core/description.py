"""The description of a fitted model: in tables, in `summary.json`, on the terminal and in the report."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortnet.data.axes import TOTAL, Axes
from mortnet.data.container import MortalityData
from mortnet.data.log_rates import gap_warnings
from mortnet.data.pooling import peer_groups
from mortnet.data.populations import Populations
from mortnet.notices import Notice

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_AXES = ("component", "cause", "age", "year", "cohort")


@dataclass(frozen=True)
class Factor:
    """One fitted array of a model, with its axes named from component, cause, age, year and cohort.

    In a joint model, an axis may also be population, or group for what the populations of one sex share.

    Attributes:
        name: Its name in the table of factors.
        axes: The name of each axis of the values.
        values: The fitted numbers.
        components: The numbers of the components, if they are not 1, 2, ...
        sd: The standard deviation of each value of a projected index, if its forecast has a distribution.
    """

    name: str
    axes: tuple[str, ...]
    values: Tensor
    components: tuple[int, ...] | None = None
    sd: Tensor | None = None


@dataclass(frozen=True)
class LongRun:
    """The long-run rate of improvement that a model assumes."""

    #: The improvement as a share a year, such as 0.015. Of rates by age or by cause, it is their mean.
    rate: float
    #: The assumption in a sentence or two, for a reader who does not know the model.
    words: str
    #: If the rates are by age or by cause: a function that returns the setting with all moved by an amount.
    moved: Callable[[float], Any] | None = None

    def setting_at(self, rate: float) -> Any:
        """Return the value of the setting `long_run` that moves the `rate` to this one."""
        return rate if self.moved is None else self.moved(rate - self.rate)

    def named(self, rate: float) -> str:
        """Return a few words for the assumption with this rate."""
        if self.moved is None:
            return f"{100 * rate:.3g}% a year"
        change = round(rate - self.rate, 10)
        if not change:
            return "stated by age or cause"
        return f"{100 * abs(change):.3g}% a year {'faster' if change > 0 else 'slower'}"


class Description:
    """The tables, summary, warnings and plots of a `model` that was fitted to `data`.

    Override the parts that apply to the model. Each part is computed when it is asked for.
    """

    #: Sentences that the report sets before the model's plots.
    caption = ""

    data: Any

    def __init__(self, model: Any, data: MortalityData | Populations) -> None:
        self.model = model
        self.data = data

    @property
    def long_run(self) -> LongRun | None:
        """The long-run improvement that the model assumes; None if it takes that from the data."""
        return None

    @property
    def residual_caption(self) -> str:
        """Sentences under the report's map of residuals, on any pattern that the model leaves by design."""
        return ""

    @property
    def raw_names(self) -> tuple[str, ...]:
        """The technical names in the notes and warnings, which the report replaces with plain words."""
        return ()

    def factors(self) -> list[Factor]:
        """Return the arrays of `factors.csv`: by default each parameter, with its entries as components."""
        return [Factor(name, ("component",), part.flatten()) for name, part in self.model.named_parameters()]

    def indices(self, steps: int) -> list[Factor]:
        """Return the factors that run over years, for `steps` periods after the data. The default is none."""
        return []

    def summary(self) -> dict[str, Any]:
        """Return plain values for `summary.json`, beyond those that every model has."""
        return {"n_parameters": sum(part.numel() for part in self.model.parameters())}

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return further tables by name. The command writes each to a file of that name."""
        return {}

    def warnings(self) -> list[str]:
        """Return what the user should know of the fit, beginning with what was done to zeros and gaps."""
        return [] if isinstance(self.data, Populations) else gap_warnings(self.data)

    def chosen_terms(self, steps: int) -> pd.DataFrame | None:
        """Return the terms for each `horizon` and `cause` of a backtest's table, if the model chooses any."""
        return None

    def notes(self) -> list[tuple[str, str]]:
        """Return lines for the terminal and the report, each after a word that labels it."""
        return []

    def plots(self) -> dict[str, "Figure"]:
        """Return figures by title: by default, those of the factors that run over ages, years or cohorts."""
        from mortnet.charts.tables import factor_charts

        return factor_charts(self.factor_table(), by=getattr(self.data, "by", ()))

    @cached_property
    @torch.no_grad()
    def pictures(self) -> dict[str, bytes]:
        """The plots as PNG files, drawn once for both TensorBoard and the report."""
        from mortnet.charts.canvas import png

        return {title: png(figure) for title, figure in self.plots().items()}

    @torch.no_grad()
    def factor_table(self) -> pd.DataFrame:
        """Return the table of `factors.csv`, with a row for each entry of the `factors`."""
        return _as_table(self.factors(), self.data, self.data.axes)

    @torch.no_grad()
    def index_table(self, horizon: int, level: float) -> pd.DataFrame:
        """Return the projected `indices` for `horizon` years, with normal intervals of `level` percent.

        The ends of the intervals are NaN for an index that has no `sd`.
        """
        future = self.data.axes.future(horizon)
        indices = self.indices(len(future.years))
        spreads = [
            replace(each, values=each.values * torch.nan if each.sd is None else each.sd) for each in indices
        ]
        table = _as_table(indices, self.data, future).drop(columns=["age", "cohort"])
        half_width = NormalDist().inv_cdf(0.5 + level / 200) * _as_table(spreads, self.data, future)["value"]
        return table.assign(lower=table["value"] - half_width, upper=table["value"] + half_width)


def _as_table(factors: list[Factor], data: Any, axes: Axes) -> pd.DataFrame:
    tables = []
    labels: dict[str, tuple[Any, ...]] = {
        "cause": axes.with_total().causes,
        "age": axes.ages,
        "year": axes.years,
        "cohort": axes.cohorts,
    }
    by: tuple[str, ...] = getattr(data, "by", ())
    places = {"population": data.labels, "group": tuple(peer_groups(data))} if by else {}
    for factor in factors:
        values = factor.values
        positions = np.indices(values.shape).reshape(len(factor.axes), values.numel())
        labels["component"] = factor.components or tuple(range(1, max(values.shape, default=0) + 1))
        columns: dict[str, Any] = dict.fromkeys(by, TOTAL)
        for axis, at in zip(factor.axes, positions, strict=True):
            if axis in places:
                columns |= dict(zip(by, np.array(places[axis], dtype=object)[at].T, strict=True))
            else:
                columns[axis] = np.array(labels[axis])[at]
        tables.append(pd.DataFrame({"factor": factor.name, **columns, "value": values.flatten().numpy()}))
    table = pd.concat(tables or [pd.DataFrame()], ignore_index=True).reindex(
        columns=[*by, "factor", *_AXES, "value"]
    )
    return table.astype(dict.fromkeys(("component", "age", "year", "cohort"), "Int64"))


def order_factors(order: Tensor, axes: tuple[str, ...], name: str = "arima") -> list[Factor]:
    """Return the factors p, d and q from the orders [..., 3] of the ARIMA models that were chosen."""
    return [Factor(f"{name}_{letter}", axes, order[..., i].double()) for i, letter in enumerate("pdq")]


def rank_warnings(asked: int | str, used: int) -> list[str]:
    """Warn if the data allowed only a lower rank than the one that was asked for."""
    if isinstance(asked, int) and used < asked:
        text = f"these data have room for rank {used} at most, which is used in place of rank {asked}"
        return [Notice("rank", text, topic="rank_reduced")]
    return []
