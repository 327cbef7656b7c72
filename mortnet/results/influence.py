"""The derivative of a quantity by the deaths in each cell of the data, through the whole fit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import isclose

import numpy as np
import pandas as pd
from torch import Tensor

from mortnet.actuarial.quantities import Quantity, gradients
from mortnet.core.fits import fitted_log_rates
from mortnet.core.offsets import offset_at
from mortnet.core.tensors import rate_tensor, with_variation
from mortnet.data.axes import Axes, Floats
from mortnet.data.container import MortalityData
from mortnet.data.labelled import Columns, Label, gathered, labelled_table, of_each
from mortnet.data.outliers import isolated_outliers, usual_rates
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, quietly, warn
from mortnet.estimation.gradients import Inputs
from mortnet.kernels.likelihood import to_rates
from mortnet.kernels.tracking import tracking
from mortnet.notices import Notice
from mortnet.progress import tracked
from mortnet.results.projected_population import ProjectedPopulation
from mortnet.settings.rules import Rule

#: Whose deaths are meant: those of the data, or those of their reference population.
OF_RULE = Rule(words=("data", "reference"))
# An outlier is named if it moves the quantity by at least this share.
_LEAST_EFFECT = 3e-4
_MOST_NAMED = 5
# A refit to the same data gives the same value within this relative error, unless the model was changed.
_VALUE_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Influence:
    """How one number depends on the deaths of one population, or of the populations in a sum."""

    quantity: Quantity
    value: float
    axes: Axes
    #: The derivative by the log of the deaths: [cause, age, year].
    by_cell: Floats

    def columns(self) -> Columns:
        return self.axes.columns(influence=self.by_cell)


@dataclass(frozen=True, eq=False)
class Influences:
    """The influence of each population's deaths, by its label under the names `by`."""

    #: `data` or `reference`.
    of: str
    by: tuple[str, ...]
    each: Mapping[Label, Influence]

    def table(self) -> pd.DataFrame:
        """Return the table `year,age,cause,influence`, after a column for each of the names."""
        return labelled_table(self.by, ((label, one.columns()) for label, one in self.each.items()))


def influences(
    quantity: Quantity, populations: Mapping[Label, ProjectedPopulation], of: str = "data"
) -> Influences:
    """Return the influences on a quantity, and warn of any outlier that has a large one.

    A quantity that each population has is differentiated by that population's own deaths, and a book by
    those of every population.
    """
    chain = _Chain(quantity, populations, OF_RULE.check("of", of))
    found = chain.differentiated()
    warn(chain.notices(found))
    tables = chain.tables
    if quantity.is_of_all and quantity.by:
        (book,) = found.values()
        each = {tables.labels[at]: chain.influence(book, [at]) for at in book.by_rate}
        return Influences(of, tables.by, each)
    return Influences(
        of, quantity.by, {label: chain.influence(one, [*one.by_rate]) for label, one in found.items()}
    )


@dataclass
class _Gradient:
    value: float
    #: The derivative by each death rate [cause, age, year] of the tables at these positions.
    by_rate: dict[int, Floats]


class _Chain:
    """Differentiates each population's quantity by the deaths, through the projection and the fit."""

    def __init__(self, quantity: Quantity, populations: Mapping[Label, ProjectedPopulation], of: str) -> None:
        self._quantity = quantity
        self._populations = populations
        self._projector = next(iter(populations.values())).projector
        self._estimate = estimate = self._projector.forecaster.estimate
        if of == "reference" and estimate.experience is None:
            raise MortnetError("this fit has no reference, so of must be data")
        self._is_experience = of == "data" and estimate.experience is not None
        #: The tables whose deaths are varied.
        self.tables: Populations = estimate.observed if self._is_experience else estimate.modelled

    def differentiated(self) -> dict[Label, _Gradient]:
        """Return the gradient of each population's quantity. A book's gradient has the empty label."""
        found: dict[Label, _Gradient] = {}
        shown = self._projector.forecaster.options.progress
        for together in tracked([*self._fitted_together()], "influence", shown=shown):
            for label, part in self._through_one_fit(together).items():
                found.setdefault(label, _Gradient(part.value, {})).by_rate.update(part.by_rate)
        return {label: found[label] for label in self._values}

    @cached_property
    def _values(self) -> dict[Label, float]:
        """The value of each population's quantity. It is computed first, so bad arguments cost no refit."""
        labels = [()] if self._quantity.is_of_all else [*self._populations]
        points = {label: one.point() for label, one in self._populations.items()}
        values, notices = of_each(
            ((label, label) for label in labels),
            lambda label: self._value(label, points).item(),
            "the influence",
        )
        warn(notices)
        return values

    def _value(self, label: Label, populations: Mapping[Label, ProjectedPopulation]) -> Tensor:
        surfaces = {
            each: populations[each].surface for each in self._quantity.reads(label, self._populations)
        }
        return self._quantity.value(label, surfaces)

    @cached_property
    def _own_tables(self) -> dict[Label, set[int]]:
        """The positions of the tables by which each quantity is differentiated."""

        def tables_of(label: Label) -> set[int]:
            positions = self._populations[label].fitted.positions
            return {at if self._is_experience else self._estimate.source_of(at) for at in positions}

        if self._quantity.is_of_all:
            return {label: set().union(*map(tables_of, self._populations)) for label in self._values}
        return {label: tables_of(label) for label in self._values}

    def _fitted_together(self) -> Iterator[list[int]]:
        """Yield the positions of each fit's tables, one fit at a time, so that memory holds one graph."""
        positions = sorted(set[int]().union(*self._own_tables.values()))
        if self._estimate.joint is not None and not self._is_experience:
            yield positions
        else:
            yield from ([at] for at in positions)

    @tracking()
    def _through_one_fit(self, positions: Sequence[int]) -> dict[Label, _Gradient]:
        """Refit with gradients in these tables' rates, and differentiate each quantity that uses them."""
        rates = {at: rate_tensor(self.tables.members[at]).requires_grad_() for at in positions}
        varied = {at: with_variation(self.tables.members[at], part) for at, part in rates.items()}
        inputs = Inputs(experience=varied) if self._is_experience else Inputs(modelled=varied)
        projector = self._projector.refitted(inputs)
        found = {}
        labels = [label for label, own in self._own_tables.items() if own & rates.keys()]
        for label in labels:
            read = self._quantity.reads(label, self._populations)
            # `_values` has already raised the warnings of this value.
            with quietly():
                refitted = {each: self._populations[each].refitted(projector) for each in read}
                value = self._value(label, refitted)
            wanted = {at: rates[at] for at in self._own_tables[label] & rates.keys()}
            slopes = gradients(value, wanted, keep_graph=label != labels[-1])
            by_rate = {at: part.numpy() for at, part in slopes.items()}
            if not all(np.isfinite(part).all() for part in by_rate.values()):
                raise MortnetError(f"the {self._quantity.name} has no finite derivative by these deaths")
            found[label] = _Gradient(value.item(), by_rate)
        return found

    def influence(self, gradient: _Gradient, positions: Sequence[int]) -> Influence:
        """Return the influence of a change by the same share in the deaths of all these tables."""
        axes = self.tables.axes if len(positions) > 1 else self.tables.members[positions[0]].axes
        by_cell = np.zeros(axes.shape)
        for at in positions:
            table = self.tables.members[at]
            first = axes.years.index(table.axes.years[0])
            by_cell[..., first : first + len(table.years)] += gradient.by_rate[at] * np.nan_to_num(
                table.rates
            )
        return Influence(self._quantity, gradient.value, axes, by_cell)

    def notices(self, found: Mapping[Label, _Gradient]) -> list[Notice]:
        """Warn of influential outliers, and of a fit that a refit to the same data does not reproduce."""
        # A table's outliers are judged by the first quantity that uses the table. Sums come later.
        outliers: dict[int, list[Notice]] = {}
        for gradient in found.values():
            for at in gradient.by_rate.keys() - outliers.keys():
                outliers[at] = self._outlier_warnings(at, gradient)
        notices = gathered((self.tables.labels[at], outliers[at]) for at in sorted(outliers))
        if not all(
            isclose(found[label].value, own, rel_tol=_VALUE_TOLERANCE) for label, own in self._values.items()
        ):
            text = (
                "the influence is that of a new fit to the same data, which gives another value: "
                "the model has been changed since its fit, or an earlier release saved it"
            )
            notices.append(Notice("fit_differs", text))
        return notices

    def _outlier_warnings(self, position: int, gradient: _Gradient) -> list[Notice]:
        table = self.tables.members[position]
        usual = usual_rates(table)
        effects: dict[tuple[int, int, int], float] = {}
        # A gross error can draw the fit to itself, so a cell is compared with the nearest years too.
        for expected in (self._fitted_rates(position), usual):
            effect = np.abs(gradient.by_rate[position] * np.nan_to_num(table.rates - expected))
            matters = effect > _LEAST_EFFECT * abs(gradient.value)
            effects |= {cell: effect[cell] for cell in isolated_outliers(table, expected, matters)}
        cells = sorted(effects, key=lambda cell: -effects[cell])[:_MOST_NAMED]
        return [_outlier_notice(table, cell, usual[cell], self._quantity.name) for cell in cells]

    def _fitted_rates(self, position: int) -> Floats:
        """Return the fitted rates [cause, age, year] of a table, with any shock's excess."""
        estimate = self._estimate
        model = (estimate.observed_models if self._is_experience else estimate.models)[position]
        table = estimate.adjusted.members[estimate.source_of(position) if self._is_experience else position]
        return to_rates(fitted_log_rates(model, table) + offset_at(model, table.axes.years)).numpy()


def _outlier_notice(table: MortalityData, cell: tuple[int, int, int], usual: float, name: str) -> Notice:
    if table.deaths is None or table.exposure is None:
        own = f"the rate {table.rates[cell]:.3g}"
        suggested = f"{usual:.3g}"
    else:
        own = f"{table.deaths[cell]:,.0f} deaths"
        suggested = f"{usual * table.exposure[cell[1:]]:,.0f}"
    comparison = f", where the nearest years suggest {suggested}" if np.isfinite(usual) else ""
    text = f"{table.axes.cell(*cell)} stands out and moves the {name}: it has {own}{comparison}"
    return Notice("influential_outlier", text, "check that cell for a typing error")
