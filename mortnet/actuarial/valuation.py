"""Values of contracts on a surface, and how they and life expectancy follow each cause and age."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortnet.actuarial.inputs.book_places import same_sex_warning
from mortnet.actuarial.inputs.table_cells import contract_cells
from mortnet.actuarial.life_tables import along
from mortnet.actuarial.surface import ENDING, Surface
from mortnet.data.age_grid import AgeGrid
from mortnet.data.labelled import OTHER_SEX
from mortnet.data.periods import period_of
from mortnet.demography.present_values import annuity, insurance
from mortnet.demography.table import LifeTable
from mortnet.errors import MortnetError, warn
from mortnet.forecasting.plausibility import LIFETIME_FACTOR, RISK_FACTOR
from mortnet.settings.questions import Contract

SOLVENCY = 0.995
_LATE_OPEN_AGE = 90


def contract_year(surface: Surface, contract: Contract) -> int:
    """By default the first of a forecast, or the last of the data."""
    return surface.own_years[0 if surface.future else -1] if contract.year is None else contract.year


def value_frame(
    surface: Surface, contract: Contract, kannisto: bool, spouse: Surface | None = None
) -> pd.DataFrame:
    year = contract_year(surface, contract)
    values = contract_values(surface, contract, kannisto, spouse)
    for_life = contract.kind == "annuity" and not contract.deferred
    widest = LIFETIME_FACTOR if for_life else RISK_FACTOR
    counting = surface.future is not None and surface.future.drawing["interval"] == "observed"
    columns = surface.banded(
        "value", values, subject=f"the {contract.kind}", widest=None if counting else widest
    )
    table = pd.DataFrame({"year": year, "age": contract.ages, **columns})
    return with_quantile(table, values) if surface.future else table


def with_quantile(table: pd.DataFrame, values: Tensor) -> pd.DataFrame:
    """From values [draw, row]."""
    paths = values[min(1, len(values) - 1) :].numpy()
    table["quantile_995"] = np.quantile(paths, SOLVENCY, axis=0)
    table.attrs["quantile_995_error"] = _quantile_error(paths).tolist()
    return table


def contract_values(
    surface: Surface, contract: Contract, kannisto: bool, spouse: Surface | None = None
) -> Tensor:
    """[draw, age]."""
    contract = replace(contract, year=contract_year(surface, contract))
    lives = _lives(surface, contract, kannisto)
    values = [_value(contract, life) for life in lives]
    if contract.spouse_age is None:
        return torch.stack(values, 1)
    if spouse is None and surface.data.sex in OTHER_SEX:
        warn([same_sex_warning(surface.data.sex)])
    (second,) = _lives(spouse or surface, replace(contract, ages=(contract.spouse_age,)), kannisto)
    if len({len(life.q) for life in (*lives, second)} - {1}) > 1:
        raise MortnetError("the forecasts of the two lives need the same number of paths")
    both = torch.stack(torch.broadcast_tensors(*(_value(contract, life, second) for life in lives)), 1)
    if contract.joint:
        return both
    return torch.stack(values, 1) + contract.spouse_share * (_value(contract, second)[:, None] - both)


def closed_warning(subject: str, grid: AgeGrid) -> str:
    end = grid.ages[-1] + 1
    return f"the {subject} stops at age {end}, where the table ends; kannisto=true extends it to 110"


def open_group_warnings(subject: str, grid: AgeGrid) -> list[str]:
    """Warn of an open age group that begins so early that its constant hazard moves a value."""
    if not grid.is_open or grid.ages[-1] >= _LATE_OPEN_AGE:
        return []
    return [
        f"the {subject} keeps mortality level from age {grid.ages[-1]}, where the open group begins, which "
        "overstates the chance of a very long life; kannisto=true lets it rise to 110"
    ]


class _Life(NamedTuple):
    #: [draw, year], and [draw] after them if the table is open.
    q: Tensor
    open_rate: Tensor | None


def _lives(surface: Surface, contract: Contract, kannisto: bool) -> list[_Life]:
    grid = surface.grid(kannisto, single=True)
    cells = contract_cells(surface.data, grid, contract, contract_year(surface, contract))
    lives = [
        _life(surface, contract, grid, own[0][1], rates)
        for own, (rates, _) in zip(cells, along(surface, grid, cells, []), strict=True)
    ]
    last = max(contract.ages) + contract.deferred + (math.inf if contract.term is None else contract.term)
    if not grid.is_open and last > grid.ages[-1] + 1 and not all(ends_all(life.q[0]) for life in lives):
        warn([closed_warning(contract.kind, grid)])
    if last > grid.ages[-1] + 1:
        warn(open_group_warnings(contract.kind, grid))
    return lives


def ends_all(q: Tensor) -> bool:
    """Whether the last of these probabilities is 1, as that of a published table is."""
    return bool(q[-1] > ENDING)


def _quantile_error(paths: np.ndarray) -> np.ndarray:
    """Of the quantile of draws [path, n]: sqrt(p (1 - p) / paths) over the density.

    The density there is that of an exponential tail through two quantiles that the paths fix well.
    """
    low, high = np.quantile(paths, [0.9, 0.98], axis=0)
    return (high - low) / np.log(0.1 / 0.02) * np.sqrt(SOLVENCY / ((1 - SOLVENCY) * len(paths)))


def _life(surface: Surface, contract: Contract, grid: AgeGrid, first: int, rates: Tensor) -> _Life:
    """From the rates [draw, age] of a life from that position of the grid on."""
    own = slice(first, first + rates.shape[1])
    surface.check(rates, grid, f"the {contract.kind}", first)
    q = LifeTable.from_rates(rates, grid.ages[own], grid.widths[own], surface.data.sex, grid.infant).q
    return _Life(q[:, :-1], rates[:, -1]) if grid.is_open and own.stop == len(grid.ages) else _Life(q, None)


def _value(contract: Contract, life: _Life, second: _Life | None = None) -> Tensor:
    """[draw]; with a `second`, while both live."""
    c = contract
    if c.kind == "insurance":
        return insurance(life.q, c.interest, open_rate=life.open_rate, term=c.term, deferred=c.deferred)
    return annuity(
        life.q, c.interest, open_rate=life.open_rate, term=c.term, deferred=c.deferred, timing=c.timing,
        frequency=c.frequency, escalation=c.escalation, escalates=c.escalates, within_year=c.within_year,
        second=second.q if second else None, second_open_rate=second.open_rate if second else None,
    )  # fmt: skip


def value_gradient(surface: Surface, contract: Contract, grid: AgeGrid) -> pd.DataFrame:
    """For the contract's first age."""
    life = contract_cells(surface.data, grid, contract, contract_year(surface, contract))[0]
    return _gradient(
        surface, grid, life, lambda rates: _value(contract, _life(surface, contract, grid, life[0][1], rates))
    )


def expectancy_gradient(surface: Surface, year: int, first: int, grid: AgeGrid) -> pd.DataFrame:
    def expectancy(rates: Tensor) -> Tensor:
        surface.check(rates, grid, str(year))
        return LifeTable.from_rates(rates, grid.ages, grid.widths, surface.data.sex, grid.infant).e[:, first]

    return _gradient(surface, grid, [(year, at) for at in range(len(grid.ages))], expectancy)


def _gradient(
    surface: Surface, grid: AgeGrid, life: list[tuple[int, int]], measure: Callable[[Tensor], Tensor]
) -> pd.DataFrame:
    """Of a measure of the rates in those cells, for a change in a cause and age that holds in every year."""
    data = surface.data
    years = [*surface.years([year for year, _ in life], paths=False)]
    with torch.inference_mode(False), torch.enable_grad():
        added, scaled = (surface.past.new_zeros(surface.past.shape[:2], requires_grad=True) for _ in range(2))
        rates = {}
        for year in years:
            known = ~year.total.isnan()
            total = (year.by_cause.nan_to_num() * scaled.exp() + added).sum(1).where(known, torch.nan)
            rates[year.period] = surface.rates(total, year.period, grid)
        cells = [rates[period_of(data, year, forecast=True)][:, at] for year, at in life]
        slopes = torch.autograd.grad(measure(torch.stack(cells, 1)).sum(), (added, scaled))
    labels = pd.MultiIndex.from_product([data.ages, data.causes], names=["age", "cause"])
    columns = {
        name: part.T.flatten().numpy()
        for name, part in zip(("per_rate", "per_log_rate"), slopes, strict=True)
    }
    return pd.DataFrame(columns, labels).reset_index()
