"""A user's base table, projected by a forecast's improvements or by a published scale."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from mortnet.actuarial.inputs.base_table import BaseTable
from mortnet.actuarial.inputs.scale import Scale
from mortnet.actuarial.surface import Surface, rates_of_q, yearly_q
from mortnet.core.joint import Derived
from mortnet.data.age_grid import TOP, AgeGrid
from mortnet.data.axes import TOTAL, Axes
from mortnet.data.container import MortalityData
from mortnet.forecasting.projection import Change, Projection, graduated_past, rates_in
from mortnet.forecasting.starting_points import base_year_warnings
from mortnet.forecasting.transformed import TransformedProjection
from mortnet.kernels.likelihood import to_rates
from mortnet.notices import Notice
from mortnet.settings.options import LONGEST_HORIZON
from mortnet.settings.questions import INFANT

# From this age on, a base table has too few lives for its improvements to matter.
_NEGLIGIBLE_AGE = 100


def _table(axes: Axes, q: Tensor, sex: str | None, source: str, infant: str = INFANT) -> MortalityData:
    """Make a table of all causes from q [year, age]."""
    closed = AgeGrid(False, True, (axes.ages, axes.age_widths), axes.ages, axes.age_widths, [], infant)
    return MortalityData(
        axes, rates_of_q(q, closed, sex).T[None].contiguous().numpy(force=True), None, None, sex, source
    )


def _improved(base: BaseTable, factors: Tensor) -> Tensor:
    """Return the base table's q times the factors [..., age]. A q of 1 ends the table in every year."""
    q = factors.new_tensor(base.q.tolist())
    return (q * factors).clamp(max=1).where(q < 1, 1.0)


def _axes(base: BaseTable, years: tuple[int, ...], step: int) -> Axes:
    return Axes((TOTAL,), base.ages, (1.0,) * len(base.ages), years, step)


def scaled(base: BaseTable, year: int, scale: Scale | None, sex: str | None) -> Surface:
    """Return the surface of a base table under a published scale, from the table's `year` on."""
    years = tuple(range(year, year + LONGEST_HORIZON))
    factors = torch.ones(len(years), 1, dtype=torch.float64, device="cpu")
    if scale:
        factors = torch.from_numpy(scale.factors(base.ages, year, years[-1]).T)
    source = f"{base.source} improved by {scale.source}" if scale else base.source
    data = _table(_axes(base, years, 1), _improved(base, factors), sex, source)
    about = {"base year": str(year), "base table": base.reading} | ({"scale": scale.reading} if scale else {})
    return Surface(data, torch.from_numpy(data.rates.copy()), about=about, usual_years=(year,))


class ReductionFactors:
    """Projects a base table by a forecast's improvements:

        q(x, t) = base(x) (q_model(x, t) / q_model(x, base year))^w(x)

    w is 1 up to the model's last age. Older ages use that age's improvements, and w falls to 0 at 110.
    """

    def __init__(self, base: BaseTable, year: int, model: Surface) -> None:
        assert model.projection is not None
        self.base = base
        self.year = year
        self._model = model
        self._grid = model.grid(False, single=True)
        ages = model.past.new_tensor(base.ages)
        youngest, oldest = self._grid.ages[0], self._grid.ages[-1]
        self._nearest = (ages.clamp(youngest, oldest) - youngest).long()
        self._weight = ((TOP - ages) / max(1, TOP - oldest)).clamp(min=0).where(ages > oldest, 1.0)
        self._base_year_q = self._model_q(next(model.blocks([year], paths=False)).total[0, 0])
        #: Whether all die within the table, because its last q is 1.
        self.is_closed = bool(base.q[-1] == 1)
        axes = _axes(base, model.data.axes.years, model.data.year_step)
        source = f"{base.source} in {year}, improved as {model.data.source}"
        table = _table(axes, self.q(model.past.sum(0).T), model.data.sex, source, model.infant)
        #: The base table's rates in each year of the model's data.
        self.data = replace(table, simulated=model.data.simulated)
        self._base_grid = AgeGrid.of(self.data, False, single=True, infant=model.infant)
        #: The warnings about combining this table with these improvements.
        self.notices = base_year_warnings(model.projection, year) + base.sex_warnings(model.data.sex)
        if base.ages[0] < youngest:
            text = f"below {youngest}, the forecast's first age, the base table improves as at that age"
            self.notices.append(Notice("base_ages", text, topic="young base ages"))
        if oldest < min(base.ages[-1], _NEGLIGIBLE_AGE):
            text = f"beyond {oldest}, the forecast's last age, improvements fall to none at {TOP}"
            self.notices.append(Notice("base_ages", text))

    def _model_q(self, total: Tensor) -> Tensor:
        rates = self._model.rates(total, (), self._grid)
        return yearly_q(rates, self._grid, self._model.data.sex)[..., self._nearest]

    def q(self, total: Tensor) -> Tensor:
        """Return the table's q [..., age] in years whose all-cause rates [..., age] the model gives."""
        return _improved(self.base, (self._model_q(total) / self._base_year_q) ** self._weight)

    def __call__(self, total: Tensor) -> Tensor:
        """Return the table's rates [age, ...] from the model's all-cause rates [age, ...]."""
        return rates_of_q(self.q(total.movedim(0, -1)), self._base_grid, self.data.sex).movedim(-1, 0)


class RebasedModel(Derived):
    """Gives the log rates of a base table under the improvements of a projection's model."""

    #: What the projection's jump-off adds to its model's log rates.
    shift: Tensor

    def __init__(self, projection: Projection, factors: ReductionFactors) -> None:
        super().__init__(projection.model)
        self.origin = projection.model
        self._factors = factors
        self._graduation = partial(projection.moved_by, graduated_past)
        self.register_buffer("shift", projection.jump_off_shift)

    def forward(self, years: Tensor) -> Tensor:
        graduation = self._graduation(tuple(torch.as_tensor(years).long().tolist()))
        return self._factors(to_rates(self.origin(years) + self.shift + graduation).sum(0)).log()[None]


class RebasedProjection(TransformedProjection):
    """A base table that follows another projection, on the point forecast and on every path."""

    def __init__(self, inner: Projection, factors: ReductionFactors) -> None:
        super().__init__(inner, factors.data, factors)
        self._factors = factors
        self.model = RebasedModel(inner, factors)
        # The rebased model already includes the jump-off, and is not itself a fit.
        self.jump_off = "fitted"
        self.is_refit = False

    @property
    def past(self) -> Tensor:
        # The rebased model is already graduated.
        return to_rates(self.fitted)

    def moved_by(self, change: Change, years: tuple[int, ...]) -> Tensor:
        rates = rates_in(self.inner, years)
        moved = rates * self.inner.moved_by(change, years).exp()
        return (self._factors(moved.sum(0)) / self._factors(rates.sum(0))).log()[None]

    def _around(self, inner: Projection) -> Projection:
        return RebasedProjection(inner, self._factors)
