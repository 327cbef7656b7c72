"""A base table with improvements: a forecast's, or a published scale's."""

from collections.abc import Mapping, Sequence
from functools import partial

from torch import Tensor

from mortnet.actuarial.answers import Answers
from mortnet.actuarial.inputs.basis import BaseTable, BySex, Scale, Sources, read_base, read_scale
from mortnet.actuarial.rebasing import CarriedFuture, ReductionFactors, scaled
from mortnet.actuarial.surface import Surface
from mortnet.core.joint import Derived
from mortnet.data.container import MortalityData
from mortnet.data.labelled import SEX
from mortnet.errors import MortnetError
from mortnet.estimation.checkpoint import Checkpoint
from mortnet.files import FilePath
from mortnet.forecasting.future import Future
from mortnet.kernels.likelihood import to_rates
from mortnet.results.each import EachAnswers
from mortnet.results.fit import Fit
from mortnet.results.forecast import closing_rule
from mortnet.results.request import Request
from mortnet.settings.questions import base_year
from mortnet.threads import limit_threads

_LEVEL_DISCARDED = (
    "the base table sets the level of mortality, so the experience's own ratio to its reference is "
    "discarded; leave out base_table.path to value on the experience"
)


class _Carried(Derived):
    def __init__(self, origin: Future, carrier: ReductionFactors) -> None:
        super().__init__(origin.model)
        self.origin = origin.model
        self._carrier = carrier
        self.register_buffer("shift", origin.shift)

    def forward(self, years: Tensor) -> Tensor:
        return self._carrier(to_rates(self.origin(years) + self.get_buffer("shift")).sum(0)).log()[None]


class RebasedFit(Fit):
    """Its data are the base table's rates in each year of the `origin`'s."""

    def __init__(self, origin: Fit, steady: Surface, base: BaseTable, year: int) -> None:
        assert steady.future is not None
        self.origin = origin
        self.carrier = ReductionFactors(base, year, steady)
        model = _Carried(steady.future, self.carrier)
        super().__init__(Checkpoint(model, self.carrier.data, origin.seed, 0.0), origin.running)
        self.warnings = ()

    @property
    def ends_all(self) -> bool:
        return self.carrier.ends_all

    def new_future(self, request: Request) -> tuple[Future, list[str]]:
        future, doubts = self.origin.future(request)
        return self.carried(future), self.still_true(doubts)

    def still_true(self, doubts: Sequence[str]) -> list[str]:
        """Of the origin's warnings, and with its own."""
        closed = [closing_rule(self.data.axes)] if not self.carrier.ends_all else []
        kept = [text for text in doubts if text != closing_rule(self.origin.data.axes)]
        level = [_LEVEL_DISCARDED] if self.origin.reference else []
        return [*dict.fromkeys([*kept, *closed, *self.carrier.warnings, *level])]

    def simulate(
        self, horizon: int = 100, *, population: float | None = None, seed: int | None = None
    ) -> MortalityData:
        raise MortnetError("a base table is not simulated, as it has no people; simulate the model's own fit")

    def save(self, path: FilePath) -> None:
        raise MortnetError(
            "a fit on a base table is not saved; save the model's own fit, and rebase its forecast again"
        )

    def carried(self, origin: Future) -> Future:
        return CarriedFuture(
            _Carried(origin, self.carrier),
            self.data,
            origin.steps,
            {**origin.drawing, "interval": "underlying"},
            partial(self._carried_further, origin),
            scenarios=origin.scenarios,
            origin=origin,
            carrier=self.carrier,
        )

    def _carried_further(self, origin: Future, horizon: int) -> Future:
        return self.carried(origin.further(horizon))


class Basis(Answers):
    """A base table under a published scale. Made by `mortnet.basis`. It answers as a `Fit` does, by default
    for the table's own year."""

    def __init__(self, surface: Surface) -> None:
        self._surface = surface

    @property
    def surface(self) -> Surface:
        return self._surface

    def __repr__(self) -> str:
        return f"Basis({self._surface.data.source})"


class Bases(EachAnswers[Basis]):
    """The same for each sex."""

    def __init__(self, each: Mapping[str, Basis], year: int) -> None:
        self.by = (SEX,)
        self.labels = tuple((sex,) for sex in each)
        self._each = [*each.values()]
        self._year = year

    def _item(self, position: int) -> Basis:
        return self._each[position]

    @property
    def valuation_year(self) -> int:
        return self._year


@limit_threads
def basis(table: Sources, year: int, scale: Sources | None = None) -> Basis | Bases:
    """A base table with a published scale of improvements, and no model.

    Args:
        table: `age` and `qx`, as a table or XTbML; or a mapping from the sexes to such tables.
        year: That for which the table holds. The scale applies from the next.
        scale: `age`, `year` and `improvement`, or a column for each year, or XTbML. By default there is none.

    Example:
        >>> mortnet.basis("t3534.xml", 2012, "t3610.xml").annuity(65, 0.04, year=2020)
    """
    year = base_year(year)
    return basis_of(read_base(table), year, None if scale is None else read_scale(scale))


def basis_of(tables: BySex[BaseTable], year: int, scales: BySex[Scale] | None) -> Basis | Bases:
    sexes = [*(scales.tables if scales and None in tables.tables else tables.tables)]
    each = {
        sex: Basis(scaled(tables.of(sex), year, scales.of(sex) if scales else None, sex)) for sex in sexes
    }
    return each[sexes[0]] if len(each) == 1 else Bases({str(sex): one for sex, one in each.items()}, year)
