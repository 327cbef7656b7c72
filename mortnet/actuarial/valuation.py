"""Values of contracts on a surface, and the gradients of values and life expectancy by cause and age."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortnet.actuarial.inputs.book_places import same_sex_warning
from mortnet.actuarial.inputs.table_cells import contract_cells, whole_ages
from mortnet.actuarial.life_tables import Life, position_of, rates_along
from mortnet.actuarial.surface import CLOSING_Q, Surface, label_columns
from mortnet.data.age_grid import TOP, AgeGrid
from mortnet.data.labelled import OTHER_SEX, Columns
from mortnet.demography.present_values import annuity, insurance
from mortnet.demography.table import LifeTable
from mortnet.errors import MortnetError, warn
from mortnet.forecasting.plausibility import LIFETIME_FACTOR, RISK_FACTOR
from mortnet.notices import Notice
from mortnet.settings.questions import YEAR, Contract, optional

SOLVENCY = 0.995
_LATE_OPEN_AGE = 90


def contract_year(surface: Surface, contract: Contract) -> int:
    return surface.valuation_year if contract.year is None else contract.year


def value_frame(
    surface: Surface, contract: Contract, kannisto: bool, spouse: Surface | None = None
) -> pd.DataFrame:
    """Return the table of `annuity.csv` or `insurance.csv`."""
    year = contract_year(surface, contract)
    values = contract_values(surface, contract, kannisto, spouse)
    for_life = contract.kind == "annuity" and not contract.deferred
    widest = LIFETIME_FACTOR if for_life else RISK_FACTOR
    columns = surface.banded(
        "value", values, subject=f"the {contract.kind}", widest=None if surface.counted else widest
    )
    table = pd.DataFrame({"year": year, "age": contract.ages, **columns})
    return with_quantile(table, values) if surface.projection else table


def with_quantile(table: pd.DataFrame, values: Tensor) -> pd.DataFrame:
    """Add the 99.5% quantile of values [draw, row] to their table, and its error to the table's `attrs`."""
    paths = values[min(1, len(values) - 1) :].numpy()
    table["quantile_995"] = np.quantile(paths, SOLVENCY, axis=0)
    table.attrs["quantile_995_error"] = _quantile_error(paths).tolist()
    return table


def contract_values(
    surface: Surface, contract: Contract, kannisto: bool, spouse: Surface | None = None
) -> Tensor:
    """Return a contract's value [draw, age] at each of its ages."""
    contract = replace(contract, year=contract_year(surface, contract))
    lives = _lives(surface, contract, kannisto)
    values = [_value(contract, life) for life in lives]
    if contract.spouse_age is None:
        return torch.stack(values, 1)
    if spouse is None and surface.data.sex in OTHER_SEX:
        warn([same_sex_warning(surface.data.sex)])
    (second,) = _lives(spouse or surface, replace(contract, ages=(contract.spouse_age,)), kannisto)
    if len({len(part.q) for life in (*lives, second) for _, part in life} - {1}) > 1:
        raise MortnetError("the forecasts of the two lives need the same number of paths")
    # The spouse's pension begins at the death, whether or not a guarantee is still paid.
    for_life = replace(contract, guarantee=0)
    both = torch.stack(torch.broadcast_tensors(*(_value(for_life, life, second) for life in lives)), 1)
    if contract.joint:
        return both
    return torch.stack(values, 1) + contract.spouse_share * (_value(for_life, second)[:, None] - both)


def older_weight(beyond: Tensor | float, q: Tensor) -> Tensor:
    """Return the weight of the older of the two whole ages that stand for a life of a fractional age.

    With uniform deaths, such a life survives as a mixture of lives at those two ages. `beyond` is the
    fraction of the age, and `q` is the probability of dying at the younger whole age.
    """
    surviving = beyond * (1 - q)
    return surviving / (1 - beyond + surviving)


def closed_warning(subject: str, grid: AgeGrid) -> Notice:
    text = f"the {subject} stops at age {grid.ages[-1] + 1}, where the table ends"
    advice = f"kannisto=true extends it to {TOP}" if grid.ages[-1] < TOP else ""
    return Notice("table_ends", text, advice, topic=f"{subject} stops")


def open_group_warnings(subject: str, grid: AgeGrid) -> list[Notice]:
    """Warn of an open age group that begins so early that its constant hazard moves a value."""
    if not grid.is_open or grid.ages[-1] >= _LATE_OPEN_AGE:
        return []
    text = (
        f"the {subject} keeps mortality level from age {grid.ages[-1]}, where the open group begins, which "
        "overstates the chance of a very long life"
    )
    return [Notice("early_open_age", text, "kannisto=true lets it rise to 110", topic=f"{subject} is level")]


class _Life(NamedTuple):
    #: The probabilities of dying [draw, year], and the rate [draw] after them if the table is open.
    q: Tensor
    open_rate: Tensor | None


#: A life of an exact age, as one or two lives of whole ages with their weights.
_Mixture = list[tuple[Tensor | float, _Life]]


def _mixture(age: float, lives: Mapping[int, _Life]) -> _Mixture:
    below = lives[math.floor(age)]
    if not age % 1 or math.ceil(age) not in lives:
        return [(1.0, below)]
    older = older_weight(age % 1, below.q[0, 0])
    return [(1 - older, below), (older, lives[math.ceil(age)])]


def _lives(surface: Surface, contract: Contract, kannisto: bool) -> list[_Mixture]:
    grid = surface.grid(kannisto, single=True)
    cells = contract_cells(surface.data, grid, contract, contract_year(surface, contract))
    lives = [
        _life(surface, contract, grid, own[0][1], rates)
        for own, (rates, _) in zip(cells, rates_along(surface, grid, cells, []), strict=True)
    ]
    last = (
        math.ceil(max(contract.ages))
        + contract.deferred
        + (math.inf if contract.term is None else contract.term)
    )
    if not grid.is_open and last > grid.ages[-1] + 1 and not all(is_closed(life.q[0]) for life in lives):
        warn([closed_warning(contract.kind, grid)])
    if last > grid.ages[-1] + 1:
        warn(open_group_warnings(contract.kind, grid))
    by_age = dict(zip(whole_ages(contract.ages, grid), lives, strict=True))
    return [_mixture(age, by_age) for age in contract.ages]


def is_closed(q: Tensor) -> bool:
    """Return whether the last of these probabilities is 1, as that of a published table is."""
    return bool(q[-1] > CLOSING_Q)


def _quantile_error(paths: np.ndarray) -> np.ndarray:
    """Return the standard error of the quantile of [path, n]: sqrt(p (1 - p) / paths) over the density.

    The density is that of an exponential tail through the 90% and 98% quantiles, which the paths estimate
    well.
    """
    low, high = np.quantile(paths, [0.9, 0.98], axis=0)
    return (high - low) / np.log(0.1 / 0.02) * np.sqrt(SOLVENCY / ((1 - SOLVENCY) * len(paths)))


def _life(surface: Surface, contract: Contract, grid: AgeGrid, first: int, rates: Tensor) -> _Life:
    """Return a life with these rates [draw, age], which begin at the position `first` of the grid."""
    own = slice(first, first + rates.shape[1])
    surface.check(rates[:, None], grid, [f"the {contract.kind}"], first)
    q = LifeTable.from_rates(rates, grid.ages[own], grid.widths[own], surface.data.sex, grid.infant).q
    return _Life(q[:, :-1], rates[:, -1]) if grid.is_open and own.stop == len(grid.ages) else _Life(q, None)


def _value(terms: Contract, life: _Mixture, second: _Mixture | None = None) -> Tensor:
    """Return the value [draw] on one life, or with a `second` while both live."""
    others: Sequence[tuple[Tensor | float, _Life | None]] = second or [(1.0, None)]
    parts = [
        weight * other_weight * _value_at_whole_ages(terms, own, other)
        for weight, own in life
        for other_weight, other in others
    ]
    return sum(parts[1:], parts[0])


def _value_at_whole_ages(terms: Contract, life: _Life, second: _Life | None) -> Tensor:
    if terms.kind == "insurance":
        return insurance(
            life.q, terms.interest, open_rate=life.open_rate, term=terms.term, deferred=terms.deferred
        )
    return annuity(
        life.q,
        terms.interest,
        open_rate=life.open_rate,
        term=terms.term,
        deferred=terms.deferred,
        timing=terms.timing,
        frequency=terms.frequency,
        escalation=terms.escalation,
        escalates=terms.escalates,
        within_year=terms.within_year,
        second=second.q if second else None,
        second_open_rate=second.open_rate if second else None,
        guarantee=terms.guarantee,
    )


def value_gradient(surface: Surface, contract: Contract, kannisto: bool) -> Columns:
    """Return the gradient of a contract's value at its first age."""
    grid = surface.grid(kannisto, single=True)
    contract = replace(contract, ages=contract.ages[:1])
    cells = contract_cells(surface.data, grid, contract, contract_year(surface, contract))

    def value(rates: Tensor) -> Tensor:
        parts = zip(whole_ages(contract.ages, grid), cells, rates.split([*map(len, cells)], 1), strict=True)
        lives = {age: _life(surface, contract, grid, own[0][1], part) for age, own, part in parts}
        return _value(contract, _mixture(contract.ages[0], lives))

    return _gradient(surface, grid, [cell for own in cells for cell in own], value)


def expectancy_gradient(surface: Surface, age: int | None, year: int | None, kannisto: bool) -> Columns:
    """Return the gradient of period life expectancy, by default at the first age in the last year."""
    grid = surface.grid(kannisto)
    period = optional(YEAR, "year", year) or surface.own_years[-1]
    first = position_of(grid, age)

    def expectancy(rates: Tensor) -> Tensor:
        surface.check(rates[:, None], grid, [period])
        return LifeTable.from_rates(rates, grid.ages, grid.widths, surface.data.sex, grid.infant).e[:, first]

    return _gradient(surface, grid, [(period, at) for at in range(len(grid.ages))], expectancy)


def _gradient(surface: Surface, grid: AgeGrid, life: Life, measure: Callable[[Tensor], Tensor]) -> Columns:
    """Differentiate a measure of a life's rates [1, cell] by a change in a cause and age in every year."""
    data = surface.data
    blocks = [*surface.blocks([year for year, _ in life], paths=False)]
    periods = [period for block in blocks for period in block.periods]
    cells = [periods.index(surface.period_of(year)) for year, _ in life], [age for _, age in life]
    with torch.inference_mode(False), torch.enable_grad():
        by_cause = torch.cat([block.by_cause for block in blocks], 1)
        addend = by_cause.new_zeros(by_cause.shape[2:], requires_grad=True)
        log_factor = by_cause.new_zeros(by_cause.shape[2:], requires_grad=True)
        total = (by_cause.nan_to_num() * log_factor.exp() + addend).sum(2)
        rates = surface.rates(total.where(~by_cause.sum(2).isnan(), torch.nan), periods, grid)
        per_rate, per_log_rate = torch.autograd.grad(measure(rates[:, *cells]).sum(), (addend, log_factor))
    return label_columns(age=data.axes.ages, cause=data.causes) | {
        "per_rate": per_rate.T.flatten().numpy(),
        "per_log_rate": per_log_rate.T.flatten().numpy(),
    }
