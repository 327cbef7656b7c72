"""`mortnet.basis`: a base table under a published scale of improvements, with no model."""

from collections.abc import Mapping
from typing import NamedTuple

from mortnet.actuarial.inputs.basis import BaseTable, BySex, Scale, Sources, read_base, read_scale
from mortnet.actuarial.rebasing import scaled
from mortnet.actuarial.surface import Surface
from mortnet.data.labelled import SEX, Labelled
from mortnet.results.answers import Answers
from mortnet.settings.questions import base_year
from mortnet.threads import limit_threads


class _Table(NamedTuple):
    surface: Surface


class Basis(Answers):
    """A base table under a published scale. Made by `mortnet.basis`.

    It answers as a `Fit` does, by default for the table's own year.
    """

    def __init__(self, surface: Surface) -> None:
        self._by = ()
        self._populations = {(): _Table(surface)}

    def __repr__(self) -> str:
        return f"Basis({self._populations[()].surface.data.source})"


class Bases(Answers, Labelled[Basis]):
    """A `Basis` for each sex. Its tables have a column `sex`."""

    def __init__(self, surfaces: Mapping[str, Surface]) -> None:
        self.by = self._by = (SEX,)
        self._populations = {(sex,): _Table(surface) for sex, surface in surfaces.items()}
        self.labels = tuple(self._populations)

    def _item(self, position: int) -> Basis:
        return Basis(self._populations[self.labels[position]].surface)


@limit_threads
def basis(table: Sources, year: int, scale: Sources | None = None) -> Basis | Bases:
    """Return a base table with a published scale of improvements, and no model.

    Args:
        table: `age` and `qx`, as a table or XTbML; or a mapping from the sexes to such tables.
        year: The year for which the table holds. The scale applies from the next.
        scale: `age`, `year` and `improvement`, or a column for each year, or XTbML. By default there is none.

    Example:
        >>> mortnet.basis("t3534.xml", 2012, "t3610.xml").annuity(65, 0.04, year=2020)
    """
    year = base_year(year)
    return basis_of(read_base(table), year, None if scale is None else read_scale(scale))


def basis_of(tables: BySex[BaseTable], year: int, scales: BySex[Scale] | None) -> Basis | Bases:
    sexes = [*(scales.tables if scales and None in tables.tables else tables.tables)]
    surfaces = {
        str(sex): scaled(tables.of(sex), year, scales.of(sex) if scales else None, sex) for sex in sexes
    }
    return Basis(*surfaces.values()) if len(surfaces) == 1 else Bases(surfaces)
