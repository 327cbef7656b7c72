"""The forecast of several populations that users hold."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortnet import limits
from mortnet.actuarial.answers import save_q_of
from mortnet.actuarial.inputs.basis import BaseTable, BySex, Sources, read_base
from mortnet.actuarial.life_tables import gain_frame
from mortnet.actuarial.shifts import Shift
from mortnet.core.description import Description
from mortnet.core.joint import IndependentFits
from mortnet.core.model import Model
from mortnet.data.axes import TOTAL, Floats, Integers, Span
from mortnet.data.checks import check_forecast
from mortnet.data.labelled import (
    SEX,
    Label,
    attempted,
    gathered,
    joined_tables,
    labelled_table,
    left_out_warnings,
    name_of,
    of_each,
)
from mortnet.data.pooling import peer_groups, sexes_by_region
from mortnet.errors import MortnetError, quietly, warn
from mortnet.files import FilePath, as_path
from mortnet.notices import Notice
from mortnet.results.each import EachAnswers, for_each
from mortnet.results.forecast import Forecast
from mortnet.results.request import Request
from mortnet.settings.questions import KANNISTO, RELATIVE_TO, Scenario, base_year
from mortnet.threads import limit_threads_of_methods

if TYPE_CHECKING:
    from mortnet.results.populations_fit import PopulationsFit

_LONGEST_SUFFIX = 48


class _UnlikeError(MortnetError):
    """Two populations have no gap, which need not cost their other results."""


@limit_threads_of_methods
class PopulationsForecast(EachAnswers[Forecast]):
    """Made by `PopulationsFit.forecast`. It answers as a `Forecast` does, with a column for each name.

    `forecast["Tasmania", "female"]` is one population's `Forecast`, and `forecast["all", "female"]` that of a
    sum. Their paths belong together. `rate`, `lower` and `upper` are [label, cause, age, year].
    """

    def __init__(
        self,
        fit: "PopulationsFit",
        request: Request,
        each: Mapping[Label, Forecast],
        remarks: Sequence[str],
        bases: Sequence[tuple[BySex[BaseTable], int]] = (),
    ) -> None:
        self._bases = bases
        self._remarks = tuple(remarks)
        self.fit = fit
        self._request = request
        self._each = list(each.values())
        self.by, self.labels, first = fit.by, tuple(each), self._each[0]
        self.horizon = first.horizon
        self.level = first.level
        self.paths = first.paths
        self.seed = first.seed
        self.jump_off = first.jump_off
        self.interval = first.interval
        self.infant = first.infant
        self.axes = fit.data.axes.future(self.horizon).with_total()
        if bases:
            self.axes = replace(first.axes, years=self.axes.years)
        self.converged = all(one.converged for one in self._each)
        self.calibrated = all(one.calibrated for one in self._each)
        said = ((label, one.warnings) for label, one in each.items())
        self.warnings = (*gathered(said, len(self._parts)), *remarks)

    @classmethod
    def of(cls, fit: "PopulationsFit", request: Request) -> "PopulationsForecast":
        """Internal. A population that has no forecast is left out, and so are the sums that it is in."""
        check_forecast(fit.data, request.horizon, "underlying", request.drawing["paths"])
        each, remarks = of_each(
            ((label, label) for label in fit), lambda label: fit[label].forecast_for(request)
        )
        return cls(fit, request, each, remarks)

    def _item(self, position: int) -> Forecast:
        return self._each[position]

    @cached_property
    def _parts(self) -> dict[Label, Forecast]:
        """Without the sums."""
        return {label: one for label, one in self.items() if TOTAL not in label}

    @cached_property
    def model(self) -> Model:
        """Gives the log rates [population, cause, age, year]: `fit.model`, or else its refit."""
        if all(one.model is one.fit.model for one in self._parts.values()):
            return self.fit.model
        return IndependentFits({label: one.model for label, one in self._parts.items()})

    @cached_property
    def origin(self) -> "PopulationsForecast | None":
        """Internal: of base tables' forecasts, the model's own."""
        each = {label: one.origin for label, one in self.items() if one.origin}
        return PopulationsForecast(self.fit, self._request, each, ()) if each else None

    @cached_property
    def description(self) -> Description | None:
        """Internal: what a joint refit says of itself."""
        return self.fit.refit_description(self._request)

    @property
    def causes(self) -> tuple[str, ...]:
        return self.axes.causes

    @property
    def ages(self) -> Integers:
        return np.array(self.axes.ages)

    @property
    def years(self) -> Integers:
        """Those that all have. In the tables, one whose data end early has the years since then too."""
        return np.array(self.axes.years)

    @property
    def valuation_year(self) -> int:
        return self.axes.years[0]

    @property
    def closing_rule(self) -> str:
        return self._each[0].closing_rule

    @property
    def ends_all(self) -> bool:
        """Internal: as `Forecast.ends_all`."""
        return all(one.ends_all for one in self._each)

    def _check_one_grid(self) -> None:
        for label, one in self.items():
            if (one.axes.shape[:2], one.axes.years[-1]) != (self.axes.shape[:2], self.axes.years[-1]):
                raise MortnetError(
                    f"{name_of(label)} does not fit in one array with the rest; use forecast[label]"
                )

    def _stacked(self, name: str) -> Floats:
        self._check_one_grid()
        return np.stack([getattr(one, name)[..., -len(self.years) :] for one in self._each])

    @property
    def rate(self) -> Floats:
        return self._stacked("rate")

    @property
    def lower(self) -> Floats:
        return self._stacked("lower")

    @property
    def upper(self) -> Floats:
        return self._stacked("upper")

    to_frame = for_each(Forecast.to_frame)
    life_expectancy = for_each(Forecast.life_expectancy)
    death_distribution = for_each(Forecast.death_distribution)
    gini = for_each(Forecast.gini)
    gain = for_each(Forecast.gain)
    improvements = for_each(Forecast.improvements)
    capital = Forecast.capital

    def indices(self) -> pd.DataFrame:
        """As `Forecast.indices`."""
        if self.fit.description:
            return self.fit.description.index_table(self.horizon, self.level)
        return labelled_table(self.by, ((label, one.indices()) for label, one in self._parts.items()))

    def sample_paths(self) -> Tensor:
        """The rates [population, path, year, cause, age] behind the intervals, without sums or the total."""
        self._check_one_grid()
        each = self.paths * len(self._each[0].fit.data.causes) * len(self.ages) * len(self.years)
        limits.KEPT_RATES.check(len(self._parts) * each, f"keeping {self.paths:,} paths makes")
        return torch.stack([one.sample_paths()[:, -len(self.years) :] for one in self._parts.values()])

    def sum(self, **labels: Any) -> Forecast:
        """The `Forecast` of some of the populations as one, such as `forecast.sum(region=["NT", "WA"])`."""
        whole = self.fit.sum(**labels).forecast_for(self._request).under(self._each[0].scenarios)
        for base in self._bases:
            whole = whole.on_base(*base)
        return whole

    def gap(
        self,
        one: object,
        other: object,
        age: int | None = None,
        years: Span = None,
        *,
        kannisto: bool = KANNISTO,
    ) -> pd.DataFrame:
        """`year,age,gap,lower,upper`: one's period life expectancy less the other's, path by path.

        Each is a label, or a `Forecast` from `sum`. The age is by default the first.
        """
        first, second = (each if isinstance(each, Forecast) else self[each] for each in (one, other))
        grid = first.surface.grid(kannisto)
        if grid != second.surface.grid(kannisto) or first.axes.year_step != second.axes.year_step:
            raise _UnlikeError("a gap needs two populations with the same ages and periods")
        chosen = first.surface.chosen((self.axes.years[0], self.axes.years[-1]) if years is None else years)
        table = gain_frame(second.surface, first.surface, chosen, grid, "gap")
        shown = table["age"] == grid.ages[0 if age is None else grid.position("age", age)]
        return table.loc[shown, ["year", "age", "gap", "lower", "upper"]].reset_index(drop=True)

    def gaps(self, age: int | None = None, *, kannisto: bool = KANNISTO) -> pd.DataFrame:
        """The table of `gaps.csv`: the `gap` of each region to the sum of its peers, and of women to men."""
        data = self.fit.data
        pairs = list[tuple[Label, Label]]()
        groups = peer_groups(data)
        sexes = [(data.labels[f], data.labels[m]) for f, m in sexes_by_region(data)]
        if len(groups) > 1 or not sexes:
            pairs += [(data.labels[at], whole) for whole, group in groups.items() for at in group]
        pairs += [*sexes, *([tuple(groups)] if len(groups) == 2 else [])]  # type: ignore[list-item]
        known = set(self.labels)
        asked = [((*one, name_of(other)), (one, other)) for one, other in pairs if {one, other} <= known]
        try:
            tables, messages = of_each(asked, lambda pair: self.gap(*pair, age, kannisto=kannisto))
        except _UnlikeError as error:
            tables = {}
            messages = [Notice("no_gaps", f"there are no gaps: {error}")]
        warn(messages)
        if not tables:
            return pd.DataFrame(columns=[*self.by, "against", "year", "age", "gap", "lower", "upper"])
        return labelled_table((*self.by, "against"), tables.items())

    def scenario(
        self,
        cause: str | Sequence[str],
        change: float,
        *,
        by: int | None = None,
        ages: Span = None,
        relative_to: str = RELATIVE_TO,
    ) -> "PopulationsForecast":
        """As `Forecast.scenario`, in every population."""
        scenario = Scenario.of(cause, change, by, ages, relative_to)
        changed = self.under((*self._each[0].scenarios, scenario))
        warn(message for message in changed.warnings if message not in self.warnings)
        return changed

    def under(self, scenarios: tuple[Scenario, ...]) -> "PopulationsForecast":
        """Internal: on the same paths. Its warnings name any population that the scenarios do not suit."""
        each, messages = of_each(self.items(), lambda one: one.under(scenarios), "the scenario")
        return PopulationsForecast(self.fit, self._request, each, (*self._remarks, *messages), self._bases)

    def point(self, shift: Shift | None = None) -> "PopulationsForecast":
        """Internal: as `Forecast.point`."""
        each = {label: one.point(shift) for label, one in self.items()}
        return PopulationsForecast(self.fit, self._request, each, self._remarks, self._bases)

    def rebased(self, table: Sources, year: int) -> "PopulationsForecast":
        """As `Forecast.rebased`, each on the table of its sex. A sum that has no table is left out."""
        return self.on_base(read_base(table), base_year(year))

    def on_base(self, tables: BySex[BaseTable], year: int) -> "PopulationsForecast":
        """Internal."""
        sexes = [one.fit.data.sex for one in self._parts.values()]
        remarks = []
        if None in tables.tables and len(set(sexes)) > 1:
            remarks.append(f"{tables.source} names no sex, and is the base table of both")
        if len(set(sexes)) < len(sexes):
            names = " and ".join(name for name in self.by if name != SEX)
            remarks.append(
                f"the base table sets one level of mortality for every {names}, so their own levels are "
                "discarded and only their improvements differ; leave out base_table.path to keep them"
            )
        kept = (
            (label, one)
            for label, one in self.items()
            if label in self._parts or tables.has(one.fit.data.sex or "total")
        )
        with quietly():
            each, failed = attempted(kept, lambda one: one.on_base(tables, year))
        remarks += left_out_warnings(failed.items())
        bases = (*self._bases, (tables, year))
        rebased = PopulationsForecast(self.fit, self._request, each, (*self._remarks, *remarks), bases)
        warn(message for message in rebased.warnings if message not in self.warnings)
        return rebased

    def save_improvements(self, path: FilePath, years: Span = None, *, kannisto: bool = KANNISTO) -> None:
        """As `Forecast.save_improvements`, in a file for each population, such as `scale_male.xml`."""
        paths = _labelled_paths(as_path(path), self.labels)
        _, messages = of_each(
            ((label, label) for label in self),
            lambda label: self[label].save_improvements(paths[label], years, kannisto=kannisto),
            "the scale",
        )
        warn(messages)

    def save_q(self, path: FilePath, years: Span = None, *, kannisto: bool = KANNISTO) -> None:
        """As `Forecast.save_q`. Each sheet begins with a column for each name."""
        save_q_of(
            path, self.by, dict(self.items()), years or (self.axes.years[0], self.axes.years[-1]), kannisto
        )

    @torch.no_grad()
    def summary(self) -> dict[str, Any]:
        """What `summary.json` says under `forecast`."""
        keys = (
            "horizon",
            "level",
            "jump_off",
            "interval",
            "paths",
            "seed",
            "infant",
            "closing_rule",
            "scenarios",
            "shock",
        )
        shared = {key: value for key, value in self._each[0].summary().items() if key in keys}
        own = self.description.summary() if self.description else {}
        return shared | {"calibrated": self.calibrated, "converged": self.converged} | own

    @torch.no_grad()
    def tables(self) -> dict[str, pd.DataFrame]:
        """As `Forecast.tables`."""
        own = {label: one.tables() for label, one in self._parts.items()}
        return (self.description.tables() if self.description else {}) | joined_tables(self.by, own)

    def __repr__(self) -> str:
        which = f"{len(self._parts)} by {' and '.join(self.by)}"
        return f"PopulationsForecast({which}, {self.years[0]} to {self.years[-1]}, {self.level:g}% intervals)"


def populations_of(forecast: Forecast | PopulationsForecast) -> dict[Label, Forecast]:
    """One population has the empty label."""
    return {(): forecast} if isinstance(forecast, Forecast) else dict(forecast.items())


def _labelled_paths(path: Path, labels: Sequence[Label]) -> dict[Label, Path]:
    """Return the path with each label in its name, and with a number if two labels would give one name."""
    paths = {}
    taken = set()
    for number, label in enumerate(labels):
        suffix = re.sub(r"\W+", "_", "_".join(("", *label)))[:_LONGEST_SUFFIX]
        suffix += f"-{number}" if suffix.casefold() in taken else ""
        taken.add(suffix.casefold())
        paths[label] = path.with_stem(path.stem + suffix)
    return paths
