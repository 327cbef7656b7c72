"""A user's base table, carried on by a forecast's improvements or by a published scale."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from mortnet.actuarial.inputs.basis import BaseTable, Scale
from mortnet.actuarial.surface import Surface, rates_of_q, yearly_q
from mortnet.data.age_grid import TOP, AgeGrid
from mortnet.data.axes import TOTAL, Axes, Floats
from mortnet.data.container import MortalityData
from mortnet.forecasting.future import Future
from mortnet.forecasting.starting_points import base_year_warnings
from mortnet.settings.options import LONGEST_HORIZON
from mortnet.settings.questions import INFANT

# From this age on, a base table has too few lives for its improvements to matter.
_FEW_LEFT = 100


def _table(axes: Axes, q: Tensor, sex: str | None, source: str, infant: str = INFANT) -> MortalityData:
    """From q [year, age]."""
    closed = AgeGrid(False, True, (axes.ages, axes.age_widths), axes.ages, axes.age_widths, [], infant)
    return MortalityData(
        axes, rates_of_q(q, closed, sex).T[None].contiguous().numpy(), None, None, sex, source
    )


def _improved(base: BaseTable, factors: Tensor) -> Tensor:
    """[..., age]. A q of 1 ends the table in every year."""
    q = factors.new_tensor(base.q.tolist())
    return (q * factors).clamp(max=1).where(q < 1, 1.0)


def _axes(base: BaseTable, years: tuple[int, ...], step: int) -> Axes:
    return Axes((TOTAL,), base.ages, (1.0,) * len(base.ages), years, step)


def scaled(base: BaseTable, year: int, scale: Scale | None, sex: str | None) -> Surface:
    """From the table's `year` on."""
    years = tuple(range(year, year + LONGEST_HORIZON))
    factors = torch.ones(len(years), 1, dtype=torch.float64, device="cpu")
    if scale:
        factors = torch.from_numpy(scale.factors(base.ages, year, years[-1]).T)
    source = f"{base.source} improved by {scale.source}" if scale else base.source
    data = _table(_axes(base, years, 1), _improved(base, factors), sex, source)
    return Surface(
        data, torch.from_numpy(data.rates.copy()), about={"base year": str(year)}, usual_years=(year,)
    )


class ReductionFactors:
    """q(x, t) = base(x) (q_model(x, t) / q_model(x, base year))^w(x)

    w is 1 up to the model's last age, whose improvements go on beyond it while w falls to 0 at 110.
    """

    def __init__(self, base: BaseTable, year: int, model: Surface) -> None:
        self._base = base
        self._model = model
        self._grid = model.grid(False, single=True)
        ages = model.past.new_tensor(base.ages)
        own = self._grid.ages
        self._nearest = (ages.clamp(own[0], own[-1]) - own[0]).long()
        self._weight = ((TOP - ages) / max(1, TOP - own[-1])).clamp(min=0).where(ages > own[-1], 1.0)
        self.ends_all = bool(base.q[-1] == 1)
        self._start = self._q(next(model.years([year], paths=False)).total)
        data = model.data
        axes = _axes(base, data.axes.years, data.year_step)
        q = self.q(model.past.sum(0).T)
        source = f"{base.source} in {year}, improved as {data.source}"
        self.data = replace(_table(axes, q, data.sex, source, model.infant), simulated=data.simulated)
        self._own = AgeGrid.of(self.data, False, single=True, infant=model.infant)
        assert model.future is not None
        #: What the user should know of the table on these improvements.
        self.warnings = base_year_warnings(model.future, year)
        if base.ages[0] < own[0]:
            self.warnings.append(
                f"below {own[0]}, the forecast's first age, the base table improves as at that age"
            )
        if own[-1] < min(base.ages[-1], _FEW_LEFT):
            self.warnings.append(
                f"beyond {own[-1]}, the forecast's last age, improvements fall to none at {TOP}"
            )

    def _q(self, total: Tensor) -> Tensor:
        return yearly_q(self._model.rates(total, 0, self._grid), self._grid, self._model.data.sex)[
            ..., self._nearest
        ]

    def q(self, total: Tensor) -> Tensor:
        return _improved(self._base, (self._q(total) / self._start[0]) ** self._weight)

    def __call__(self, total: Tensor) -> Tensor:
        """Rates [the table's age, ...] from the model's for all causes [age, ...]."""
        return rates_of_q(self.q(total.movedim(0, -1)), self._own, self.data.sex).movedim(-1, 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class CarriedFuture(Future):
    """Its scenarios are those of the causes of its `origin`."""

    origin: Future
    carrier: ReductionFactors

    @cached_property
    def shift(self) -> Tensor:
        return self.origin.shift.new_zeros(1, 1, 1)

    @cached_property
    def baseline(self) -> Floats:
        return self.carrier(self.origin.under((), "underlying").point.sum(0))[None].numpy()

    @cached_property
    def point(self) -> Tensor:
        return self.carrier(self.origin.under(self.scenarios, "underlying").point.sum(0))[None]

    def drawn(self) -> Iterator[tuple[Tensor, Tensor]]:
        for _, total in self.origin.under(self.scenarios, "underlying").paths():
            rates = self.carrier(total).contiguous()
            yield rates[None], rates
